"""The input of the object finder: one channel of a result, or of a part of a result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import Region, Shape, full_region, origin_of, shape_of
from napari_potts.objects.filters import block_means, smoothed

QUARTILE_OF_NOISE = 0.3186  # the lower quartile of the absolute value of a standard normal variable
DETAIL_GAIN = 1.8  # makes up for the noise that a difference of Gaussians removes: 1.5 if white, 2.1 in stripes
# In a large image, the noise is estimated from every seventh pixel, for speed. In a small one, the choice would matter.
NOISE_STRIDE, LARGE_PIXELS = 7, 1 << 19
# Noise exceeds the steps between neighbouring pixels by no more than this factor. More is a crowd of small objects.
MAX_STEP_RATIO = 1.2
LEAST_DETAIL = 1e-6  # share of the data's range; anything less is rounding, where the data is constant or missing


@dataclass(frozen=True)
class FinderImage:
    """Holds one channel, or the mean of several, without axes of length one.

    Attributes
    ----------
    picture
        The deblurred picture, as float32 in units of the data's range.
    noise
        The `noise_level` of the data.
    spacing, blur
        Per axis, the pixel size in units of the smallest (the finder's unit of length), and the blur's σ in pixels.
    origin
        The index of the first pixel in the full image, so that all tiles subsample on the same grid.
    is_widefield, has_unknown_border
        See `Operator`.
    padding
        A mask of the fill pixels around the recorded image, or None if there are none.
    contrast
        The typical object's intensity above background, once it is known. It decides how much noise is removed.
    """

    picture: np.ndarray
    noise: float
    spacing: np.ndarray
    blur: np.ndarray
    origin: np.ndarray
    is_widefield: bool = False
    padding: np.ndarray | None = None
    has_unknown_border: bool = False
    contrast: float | None = None

    @property
    def shape(self) -> Shape:
        return self.picture.shape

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
            picture=self.picture[region],
            origin=self.origin + origin_of(region),
            padding=None,
        )

    def with_bright_objects(self, is_dark: bool) -> "FinderImage":
        """Return the image, negated if its objects are dark."""
        return replace(self, picture=-self.picture) if is_dark else self

    def binned(self, factors: np.ndarray) -> "FinderImage":
        """Return the image binned by a factor along each axis. The unit of length stays the same."""
        if (factors == 1).all():
            return self
        return replace(
            self,
            picture=block_means(self.picture, factors),
            spacing=self.spacing * factors,
            blur=self.blur / factors,
            origin=self.origin // factors,
            padding=None,
        )


def noise_level(parts: Sequence[np.ndarray], spacing: np.ndarray) -> float:
    """Return the standard deviation of the noise in some parts of the data, under a Gaussian with a σ of one pixel.

    It comes from the lower quartile of a difference of Gaussians, which ignores edges and most texture. Unlike an
    estimate from neighbouring pixels, this includes noise that they share, such as a camera's row and column noise.
    """
    stride = NOISE_STRIDE if sum(part.size for part in parts) > LARGE_PIXELS else 1
    details = (smoothed(part, 1 / spacing) - smoothed(part, 2 / spacing) for part in parts)
    in_plane = range(-min(len(spacing), 2), 0)
    steps = max(_spread((np.diff(part, axis=axis) for part in parts), stride) for axis in in_plane)
    return min(DETAIL_GAIN * _spread(details, stride), MAX_STEP_RATIO * steps)


def _spread(parts: Iterable[np.ndarray], stride: int) -> float:
    """Return the standard deviation that the lower quartile of the absolute values stands for."""
    samples = abs(np.concatenate([part.ravel()[::stride] for part in parts]))
    samples = samples[samples > LEAST_DETAIL]
    return float(np.quantile(samples, 0.25)) / QUARTILE_OF_NOISE if samples.size else 0.0
