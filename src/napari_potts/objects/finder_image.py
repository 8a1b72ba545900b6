"""What the object finder sees of a result, or of a part of one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_potts.objects.filters import block_means
from napari_potts.shapes import Region, Shape, origin_of, shape_of, whole


@dataclass(frozen=True)
class FinderImage:
    """One channel, or a mixture of several, without axes of length one. Intensities are in units of the data's range.

    Attributes
    ----------
    restored, residual
        u and f − Au, in float32.
    spacing, blur
        For each axis, the pixel's side in units of the shortest, and the blur's σ in pixels.
    origin
        The index of the first pixel in the whole image, so that all tiles sample it on one grid.
    is_hazy, has_unknown_border
        See `Operator`.
    padding
        The pixels that are only a fill round the image, if there is one.
    """

    restored: np.ndarray
    residual: np.ndarray
    spacing: np.ndarray
    blur: np.ndarray
    origin: np.ndarray
    is_widefield: bool = False
    padding: np.ndarray | None = None
    has_unknown_border: bool = False

    @property
    def shape(self) -> Shape:
        return self.restored.shape

    @cached_property
    def box(self) -> Region:
        """The least region that holds all but the padding."""
        if self.padding is None or self.padding.all():
            return whole(self.shape)
        box = tuple(ndimage.find_objects((~self.padding).view(np.uint8))[0])
        return box if min(shape_of(box)) > 1 else whole(self.shape)  # a view has no axis of length one

    def part(self, region: Region) -> "FinderImage":
        """Return a region as a view of its own, whose edge counts as the image's."""
        return replace(
            self,
            restored=self.restored[region],
            residual=self.residual[region],
            origin=self.origin + origin_of(region),
            padding=None,
        )

    def facing(self, is_dark: bool) -> "FinderImage":
        """Return the view in which objects of this polarity are bright."""
        return replace(self, restored=-self.restored, residual=-self.residual) if is_dark else self

    def binned(self, factors: np.ndarray) -> "FinderImage":
        """Return the view with so many pixels along each axis averaged into one. The unit of length stays."""
        if (factors == 1).all():
            return self
        return replace(
            self,
            restored=block_means(self.restored, factors),
            residual=block_means(self.residual, factors),
            spacing=self.spacing * factors,
            blur=self.blur / factors,
            origin=self.origin // factors,
            padding=None,
        )
