"""Finding spots, such as single molecules, as the peaks of a Laplacian of a Gaussian above one threshold.

The filter is the scale-normalised one of Lindeberg (1998). It removes any even background, so that one
threshold holds in dim and in bright cells. It is applied to the data, where the noise is known best.

See doi:10.1023/A:1008045108935.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.model.settings import SpotSettings
from napari_potts.objects import finishing
from napari_potts.objects.filters import larger_curvature, smoothed
from napari_potts.objects.finder_image import LEAST_DETAIL, QUARTILE_OF_NOISE, FinderImage
from napari_potts.objects.finder_input import as_finder_image, data_of
from napari_potts.objects.watershed import watershed_basins
from napari_potts.problem.result import Result, solution_of
from napari_potts.problem.units import Units

SIGMA_PER_DIAMETER = 8**-0.5  # a filter of this σ responds most to a disc of that diameter
# The automatic threshold, in standard deviations of the response without spots, at the sensitivities 0.5 and 1.
# Noise and autofluorescence reach about five of them.
USUAL_FACTOR, LOWEST_FACTOR = 7, 3
BRIGHT_QUANTILE = 0.9  # at a sensitivity of 0, the threshold is this quantile of the strongest response in each square
NOISELESS_SPREAD = 0.002  # share of the data's range; replaces the standard deviation in an image without noise
BLOCK_SIDE = 17  # σ of the filter; the side of the squares in which that standard deviation is measured
MIN_ROUNDNESS = 0.4  # a peak's lesser curvature in the plane over its mean one; fibres and edges have less
MAX_SLOPE = 0.8  # the intensity's rise over one σ at a peak, over its response; at an edge it is 1 or more, at a spot 0
HOT_PIXEL_RATIO = 4  # a pixel that exceeds its neighbours by so many times its response is a defect of the camera
OUTLINE_SHARE = 0.3  # a spot's pixels have at least this share of its peak response


class Spots(NamedTuple):
    """Holds the labels of the spots, and the threshold that was used, in the data's units."""

    labels: np.ndarray
    threshold: float


def find_spots(
    result: Result,
    *,
    diameter: float = 4,
    channel: int | None = None,
    sensitivity: float = 0.5,
    threshold: float | None = None,
) -> np.ndarray:
    """Find small, bright spots, such as those of smFISH, with one threshold for the whole image.

    Parameters
    ----------
    result : Result
        The result of `solve`.
    diameter : float, default 4
        The diameter of a typical spot, in pixels along x. It is taken to be no less than the blur allows.
    channel : int, optional
        The channel that shows the spots, counted from 0. Default: the mean of all channels.
    sensitivity : float, default 0.5
        From 0 to 1. A higher value lowers the automatic threshold, and so finds dimmer spots.
    threshold : float, optional
        The least strength of a spot, in the data's units. The strength is about half of the spot's peak above its
        surroundings. Give one threshold for all images whose counts you compare. Default: from the image's noise.

    Returns
    -------
    numpy.ndarray
        int32 labels of the shape of ``result.labels``, from 1 up; 0 is the background.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((64, 64))
    >>> four_spots = 200 * np.exp(-((y % 32 - 16) ** 2 + (x % 32 - 16) ** 2) / 4)
    >>> result = potts.solve(np.random.default_rng(0).poisson(100 + four_spots))
    >>> int(potts.find_spots(result).max())
    4
    """
    values = {"diameter": diameter, "channel": channel, "sensitivity": sensitivity, "threshold": threshold}
    return detect(result, SpotSettings.checked({f"spot_{name}": value for name, value in values.items()})).labels


def detect(result: Result, options: SpotSettings) -> Spots:
    """Return the spots of an image that is not tiled."""
    solution = solution_of(result)
    data = data_of(solution, options.spot_channel)
    filtered = SpotFilter(as_finder_image(solution, options.spot_channel, data, data), options.spot_diameter)
    extent = extent_of(solution.units, options.spot_channel)
    threshold = choose_threshold([filtered], options, extent)
    labels = filtered.spots(threshold / extent)
    return Spots(finishing.numbered(labels, np.ones(labels.max() + 1, bool)).reshape(data.shape), threshold)


def extent_of(units: Units, channel: int | None) -> float:
    """Return the range of a channel in the data's units, or the mean range of all channels for None."""
    return float(units.extent.mean() if channel is None else units.extent[channel])


@dataclass(frozen=True)
class SpotFilter:
    """Filters an image, whose picture is the data, for spots of a diameter in pixels along x."""

    image: FinderImage
    diameter: float

    @cached_property
    def widths(self) -> np.ndarray:
        """The filter's σ along each axis, in pixels."""
        image = self.image
        widths = np.maximum(SIGMA_PER_DIAMETER * self.diameter * image.spacing[-1] / image.spacing, image.blur)
        return np.minimum(widths, image.shape)

    @property
    def radius(self) -> float:
        """The radius of a spot along its longest axis, in the unit of length."""
        return float((self.widths * self.image.spacing).max() / SIGMA_PER_DIAMETER / 2)

    @cached_property
    def _smooth(self) -> np.ndarray:
        return smoothed(self.image.picture, self.widths)

    @cached_property
    def response(self) -> np.ndarray:
        """The negative Laplacian, in which each axis is weighted by its σ²."""
        return _negative_laplacian(self._smooth, self.widths**2)

    def local_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard deviation of the response without spots, and its maximum, in each square of the plane."""
        blocks = self._squares(self.response)
        if self.image.padding is not None:  # it has no noise
            pairs = zip(blocks, self._squares(self.image.padding), strict=True)
            blocks = [block for block, is_padding in pairs if not is_padding.any()] or blocks
        quartiles = [np.partition(abs(block).ravel(), block.size // 4)[block.size // 4] for block in blocks]
        return np.array(quartiles) / QUARTILE_OF_NOISE, np.array([block.max() for block in blocks])

    def _squares(self, image: np.ndarray) -> list[np.ndarray]:
        planes = np.atleast_2d(image)
        side = int(np.ceil(BLOCK_SIDE * self.widths[-1]))
        bands = np.array_split(planes, max(planes.shape[-2] // side, 1), axis=-2)
        return [block for band in bands for block in np.array_split(band, max(band.shape[-1] // side, 1), axis=-1)]

    def spots(self, threshold: float) -> np.ndarray:
        """Return the labels of the peaks above a threshold in units of the data's range. They are not consecutive."""
        response, padding = self.response, self.image.padding
        mask = response > OUTLINE_SHARE * threshold
        if padding is not None:
            mask &= ~padding
        basins = watershed_basins(response[mask], mask, self.image.spacing, prominence=float(np.finfo(np.float32).eps))
        heights = np.zeros(basins.max() + 1, np.float32)
        np.maximum.at(heights, basins[mask], response[mask])
        is_peak = mask & (response == heights[basins]) & (response > threshold)
        is_spot = np.zeros(len(heights), bool)
        is_spot[basins[is_peak & self._has_shape_of_spot()]] = True
        return np.where(is_spot[basins] & (response > OUTLINE_SHARE * heights[basins]), basins, 0)

    def _has_shape_of_spot(self) -> np.ndarray:
        """Return for each pixel whether a peak there is round, lies on no edge, and is wider than a hot pixel."""
        ndim = self.response.ndim
        in_plane = np.arange(ndim) >= ndim - 2
        above_neighbours = _negative_laplacian(self.image.picture, in_plane / (2 * in_plane.sum()))
        is_wide = above_neighbours < HOT_PIXEL_RATIO * self.response
        if ndim == 1:
            return np.asarray(is_wide)
        mean_curvature = _negative_laplacian(self._smooth, in_plane * self.widths**2) / 2
        is_round = -larger_curvature(self._smooth, 1 / self.widths) > MIN_ROUNDNESS * mean_curvature
        rises = (ndimage.correlate1d(self._smooth, [-0.5, 0, 0.5], axis) * self.widths[axis] for axis in (-2, -1))
        return np.asarray(is_wide & is_round & (np.hypot(*rises) < MAX_SLOPE * self.response))


def _negative_laplacian(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros_like(image)
    for axis in np.flatnonzero(weights):
        total += ndimage.correlate1d(image, weights[axis] * np.array([-1, 2, -1]), axis)
    return total


def choose_threshold(parts: Sequence[SpotFilter], options: SpotSettings, extent: float) -> float:
    """Return the user's threshold, or one for some parts of an image, in the units of data with this `extent`.

    Cells are noisier than the empty space around them. So the spread that counts is that of the squares in which the
    response stands out from the image's usual spread.
    """
    if options.spot_threshold is not None:
        return options.spot_threshold
    spreads, maxima = np.hstack([part.local_spreads() for part in parts])
    measured = np.median(spreads)
    spread = measured if measured > LEAST_DETAIL else NOISELESS_SPREAD
    stands_out = maxima > USUAL_FACTOR * spread
    if stands_out.any():
        spread = max(np.median(spreads[stands_out]), spread)
    usual = USUAL_FACTOR * spread
    highest = max(np.quantile(maxima[stands_out], BRIGHT_QUANTILE) if stands_out.any() else 0, 2 * usual)
    threshold = np.interp(options.spot_sensitivity, (0, 0.5, 1), (highest, usual, LOWEST_FACTOR * spread))
    return float(f"{threshold * extent:.3g}")  # rounded, so that typing it in gives the same spots
