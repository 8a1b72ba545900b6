"""The input of the object finder: one channel of a result, or of a part of a result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import Region, Shape, full_region, origin_of, shape_of
from napari_potts.objects.filters import block_means


@dataclass(frozen=True)
class FinderImage:
    """Holds one channel, or the mean of several, without axes of length one.

    Attributes
    ----------
    restored, residual
        The piecewise constant image u and the residual f − Au, as float32 in units of the data's range.
    spacing, blur
        Per axis, the pixel size in units of the smallest (the finder's unit of length), and the blur's σ in pixels.
    origin
        The index of the first pixel in the full image, so that all tiles subsample on the same grid.
    is_widefield, has_unknown_border
        See `Operator`.
    padding
        A mask of the fill pixels around the recorded image, or None if there are none.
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
    def unpadded_region(self) -> Region:
        """The bounding box of the pixels that are not padding."""
        if self.padding is None or self.padding.all():
            return full_region(self.shape)
        box = tuple(ndimage.find_objects((~self.padding).view(np.uint8))[0])
        return box if min(shape_of(box)) > 1 else full_region(self.shape)  # no axis may have length one

    def cropped(self, region: Region) -> "FinderImage":
        """Return a region as an image of its own, without padding."""
        return replace(
            self,
            restored=self.restored[region],
            residual=self.residual[region],
            origin=self.origin + origin_of(region),
            padding=None,
        )

    def with_bright_objects(self, is_dark: bool) -> "FinderImage":
        """Return the image, negated if its objects are dark."""
        return replace(self, restored=-self.restored, residual=-self.residual) if is_dark else self

    def binned(self, factors: np.ndarray) -> "FinderImage":
        """Return the image binned by a factor along each axis. The unit of length stays the same."""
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
