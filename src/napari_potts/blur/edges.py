"""How wide an image's edges are.

Across a step under a Gaussian blur σ, seen through a further Gaussian s, the slope is a Gaussian of variance σ² + s².
The curvature of its logarithm gives that variance, from the edge alone, whatever the size of the object behind it. The
scale s is raised until the noise allows a measurement.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermeval

from napari_potts.estimation.noise import SECOND_DIFFERENCE, trimmed_variance
from napari_potts.kernels.filtering import filter_separably
from napari_potts.model.intensity import sample_indices

FINEST_SCALE = 1.0  # pixels; derivatives of a narrower Gaussian cannot be sampled
TAPS_REACH = 5  # scales; a third derivative needs more than a Gaussian does
SHORTEST_AXIS = 6  # scales
LEAST_SCALE = 0.45  # of σ. A finer scale sees mostly the ripple of real optics; a coarser one, the objects' softness.

SLOPE_SAMPLES = 1 << 13
FACING = 0.5  # the most slope that a top or a bottom has sideways, for each along z
SEEN = 0.3  # the least share of the squared slopes that must stand out from the noise
PIECE = 3  # widths; edges are measured in pieces of this length
# Quantiles of the pieces' widths. No edge is sharper than the blur, but many are softer.
SHARPEST = 0.1
TYPICAL = 0.4
MOST_SOFTNESS = 16  # bounds a piece's variance, in those of the mean
LEAST_NOISE = 1e-6  # rounding, in an image with a range of 1
STRONG = 0.3  # of the steepest slopes; weaker ones are texture
STEEPEST_PERCENTILE = 99.9
SLOPE_SIGNAL = 6  # standard deviations of the noise in a slope
CURVATURE_SIGNAL = 1.3  # and in the third derivative of a typical edge
FEWEST_POINTS = 6
MOST_POINTS = 3000
POINT_LIKE = 6  # the power of an edge's bend that tells points, whose slopes fall twice as fast, from discs


class EdgeWidth(NamedTuple):
    """The σ in pixels of the sharpest edges and of typical ones, and how many times wider the softest are."""

    sharp: float
    typical: float
    scatter: float


def edge_width(image: np.ndarray, axes: tuple[int, ...], scales: Iterable[float]) -> EdgeWidth | None:
    """Across these `axes` of a float32 image of range 1, at the first of the `scales` that suits, if any does.

    With two axes, any others hold separate planes. One axis is the depth of a volume.
    """
    details = filter_separably(image, [np.ones(1)] * (image.ndim - 2) + [SECOND_DIFFERENCE] * 2)
    noise = max(trimmed_variance(details.flat[sample_indices(image.shape, SLOPE_SAMPLES)] ** 2) ** 0.5, LEAST_NOISE)
    found = None
    for scale in scales:
        found = _Derivatives(image, axes, scale, noise, details).edge_width() or found
        if found is not None and scale >= LEAST_SCALE * found.sharp:
            break
    return found


def scale_ladder(first: float, length: int, step: float) -> Iterator[float]:
    """Scales that grow by the factor `step`, as long as an axis of this length has room for them."""
    scale = max(first, FINEST_SCALE)
    while scale <= length / SHORTEST_AXIS:
        yield scale
        scale *= step


@cache
def _taps(scale: float, order: int) -> np.ndarray:
    """For correlating with this derivative of a Gaussian."""
    radius = int(TAPS_REACH * scale + 0.5)
    places = np.arange(-radius, radius + 1) / scale
    bell = np.exp(-0.5 * places**2)
    return np.asarray(bell / bell.sum() * hermeval(places, np.eye(order + 1)[order]) / scale**order)


class _Derivatives:
    """Of an image at one scale."""

    def __init__(
        self, image: np.ndarray, axes: tuple[int, ...], scale: float, noise: float, details: np.ndarray
    ) -> None:
        self._image = image
        self._details = details
        self._axes = axes
        self._scale = scale
        self._noise = noise
        self._known: dict[tuple[int, ...], np.ndarray] = {}

    def _filters(self, along: tuple[int, ...]) -> list[np.ndarray]:
        """Taps for each axis, to differentiate once along each entry of `along`."""
        is_depth = len(self._axes) == 1
        unused = _taps(self._scale, 0) if is_depth else np.ones(1)
        return [
            _taps(self._scale, along.count(axis)) if axis in self._axes else unused for axis in range(self._image.ndim)
        ]

    def _of(self, *along: int) -> np.ndarray:
        along = tuple(sorted(along))
        if along not in self._known:
            self._known[along] = filter_separably(self._image, self._filters(along))
        return self._known[along]

    def _noise_in(self, order: int) -> float:
        return self._noise * float(np.prod([np.linalg.norm(taps) for taps in self._filters(self._axes[:1] * order)]))

    def _across(self, order: int, points: tuple[np.ndarray, ...], normals: dict[int, np.ndarray]) -> np.ndarray:
        """The derivative of this order along the normal at each point."""
        total = np.zeros(len(points[0]))
        for along in product(self._axes, repeat=order):
            total += self._of(*along)[points] * np.prod([normals[axis] for axis in along], axis=0)
        return total

    def edge_width(self) -> EdgeWidth | None:
        """None if the noise hides the edges."""
        slopes = np.sqrt(sum(self._of(axis) ** 2 for axis in self._axes))
        points = self._steep_points(slopes)
        if len(points[0]) < FEWEST_POINTS:
            return None
        slope = slopes[points].astype(float)
        normals = {axis: self._of(axis)[points] / slope for axis in self._axes}
        second = self._across(2, points, normals)
        # Shot noise is stronger on the edges than in the background.
        noise_ratio = np.mean(self._details[points] ** 2, dtype=float) ** 0.5 / self._noise
        # This is slope²/width² all across an edge. Noise adds the variance of a second derivative to both products.
        products = second**2 - slope * self._across(3, points, normals) - 2 * (noise_ratio * self._noise_in(2)) ** 2
        curvature = products.sum() / (slope**2).sum()
        if not curvature * np.average(slope, weights=slope) > CURVATURE_SIGNAL * noise_ratio * self._noise_in(3):
            return None
        bends = (sum(self._of(axis, axis)[points] for axis in self._axes) - second) / slope

        pieces = self._pieces(points, PIECE / curvature**0.5)
        weights = np.bincount(pieces, slope**2)
        curvatures = (np.bincount(pieces, products) / weights).clip(curvature / MOST_SOFTNESS)
        likeness = np.bincount(pieces, np.abs(bends) * slope**2) / weights * np.sqrt(2 / curvatures)
        variances = (1 + np.minimum(likeness, 1) ** POINT_LIKE) / curvatures
        quantiles = [SHARPEST, TYPICAL, 1 - SHARPEST]
        seen = np.quantile(variances, quantiles, weights=weights, method="inverted_cdf")
        sharp, typical, _ = np.sqrt((seen - self._scale**2).clip(0)).tolist()
        return EdgeWidth(sharp, typical, float(np.sqrt(seen[-1] / seen[0])))

    def _pieces(self, points: tuple[np.ndarray, ...], side: float) -> np.ndarray:
        """For each point, the number of the cube of this side that it lies in. Their means have little noise."""
        cubes = [(index / max(side, 1)).astype(int) for index in points]
        return np.unique(np.ravel_multi_index(cubes, self._image.shape), return_inverse=True)[1]

    def _steep_points(self, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
        """An even sample of the places with a strong slope."""
        sample = slopes.flat[sample_indices(slopes.shape, SLOPE_SAMPLES)].astype(float)
        least = max(STRONG * np.percentile(sample, STEEPEST_PERCENTILE), SLOPE_SIGNAL * self._noise_in(1))
        is_steep = slopes > least
        seen = np.square(slopes[is_steep], dtype=float).sum() / slopes.size
        if seen < SEEN * (np.mean(sample**2) - len(self._axes) * self._noise_in(1) ** 2):
            is_steep[...] = False  # only dust stands out, and the objects' edges are still in the noise
        places = np.flatnonzero(is_steep)
        points = np.unravel_index(places[:: len(places) // MOST_POINTS + 1], slopes.shape)
        if len(self._axes) > 1:
            return points
        # Along the depth, only faces count that look that way: a slanted one is wider.
        sideways = sum(np.gradient(self._of(), axis=axis)[points] ** 2 for axis in (-2, -1))
        return tuple(index[sideways < (FACING * slopes[points]) ** 2] for index in points)
