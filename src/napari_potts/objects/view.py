"""What the object finder sees of a result, or of a part of one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.objects.hierarchy import SegmentGraph
from napari_potts.shapes import Region, Shape, shape_of, whole

BOX_SHARE = 0.72  # of a square that a disc fills, roughly; its power 3/2 serves for a ball


@dataclass(frozen=True)
class View:
    """One channel, or a mixture of several, without axes of length one. Levels are in units of the data's range.

    Attributes
    ----------
    segments, levels
        Labels from 0, and the level of each.
    residual
        f − Au, in float32.
    sides, blur
        For each axis, the pixel's side in units of the shortest, and the blur's σ in pixels.
    is_hazy, has_unknown_border
        See `Operator`.
    padding
        The pixels that are only a fill round the image, if there is one.
    """

    segments: np.ndarray
    levels: np.ndarray
    residual: np.ndarray
    sides: np.ndarray
    blur: np.ndarray
    is_hazy: bool = False
    padding: np.ndarray | None = None
    has_unknown_border: bool = False

    @property
    def shape(self) -> Shape:
        return self.segments.shape

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.shape, "diagonal" if len(self.shape) <= 3 else "axes", tuple(self.sides))

    @cached_property
    def graph(self) -> SegmentGraph:
        return SegmentGraph(self.partition(self.segments))

    def partition(self, labels: np.ndarray) -> Partition:
        """Any labels from 0 on this view's pixels."""
        return Partition(self.lattice, np.ascontiguousarray(labels, np.int32).ravel(), int(labels.max()) + 1)

    @cached_property
    def box(self) -> Region:
        """The least region that holds all but the padding."""
        if self.padding is None or self.padding.all():
            return whole(self.shape)
        box = tuple(ndimage.find_objects((~self.padding).view(np.uint8))[0])
        return box if min(shape_of(box)) > 1 else whole(self.shape)  # a view has no axis of length one

    @cached_property
    def cropped(self) -> "View":
        """The `box` alone, so that the edge of a frame counts as the image's."""
        segments = self.segments[self.box]
        if segments.shape == self.shape:
            return self
        names, numbers = np.unique(segments, return_inverse=True)
        return replace(
            self, segments=numbers, levels=self.levels[names], residual=self.residual[self.box], padding=None
        )

    def facing(self, is_dark: bool) -> "View":
        """The view in which objects of this polarity are bright."""
        return self._inverted if is_dark else self

    @cached_property
    def _inverted(self) -> "View":
        return replace(self, levels=-self.levels, residual=-self.residual)

    def ball_pixels(self, radius: float) -> float:
        """The size of a ball, as far as it fits into a thin stack."""
        widths = np.minimum(2 * radius / self.sides, np.array(self.shape) * BOX_SHARE ** (-1 / 2))
        return float(np.maximum(widths, 1).prod() * BOX_SHARE ** (len(widths) / 2))


def smoothed(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Under a Gaussian with these σ in pixels, in float32."""
    return filter_separably(np.ascontiguousarray(image, np.float32), [gaussian_taps(width) for width in widths])
