"""Measuring the width of an image's edges.

Across a step under a Gaussian blur σ, smoothed by a further Gaussian of scale s, the gradient is a Gaussian of variance
σ² + s². The second derivative of its logarithm gives that variance from the edge alone, whatever the object's size. The
scale is raised until the noise allows a measurement, like the minimum reliable scale of Elder and Zucker
(1998, doi:10.1109/34.689301).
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
TAPS_REACH = 5  # a filter's radius in scales; a third derivative needs more than a Gaussian does
SHORTEST_AXIS = 6  # scales; no scale is tried that an axis is too short for
LEAST_SCALE = 0.45  # of σ; a finer scale mostly measures the ripple of real optics, a coarser one the objects' softness

GRADIENT_SAMPLES = 1 << 13  # pixels
MOST_TILT = 0.5  # the largest lateral gradient of an object's top or bottom, over its gradient along z
LEAST_EDGE_SHARE = 0.3  # of the squared gradients must stand out from the noise
PIECE = 3  # edge widths; edges are measured in pieces of this length
# Quantiles of the pieces' widths. No edge is sharper than the blur, but many are softer.
SHARPEST = 0.1
TYPICAL = 0.4
MOST_SOFTNESS = 16  # a piece's squared width is at most so many times that of all edges together
LEAST_NOISE = 1e-6  # the standard deviation of rounding, in an image with a range of 1
STRONG = 0.3  # of the steepest gradients; weaker ones are texture
STEEPEST_PERCENTILE = 99.9
GRADIENT_SNR = 6  # the least signal-to-noise ratio of a gradient
CURVATURE_SNR = 1.3  # the least signal-to-noise ratio of the third derivative of a typical edge
FEWEST_POINTS = 6  # on edges, for a measurement
MOST_POINTS = 3000
POINT_LIKE = 6  # exponent on a contour's curvature; separates points, whose gradients fall twice as fast, from discs


class EdgeWidth(NamedTuple):
    """Holds the σ in pixels of the sharpest edges and of typical ones, and how many times wider the softest are.

    `roundness` is the mean curvature of the edges, times the width of a point: near 0 along lines, and 1 round points.
    """

    sharp: float
    typical: float
    scatter: float
    roundness: float


def edge_width(image: np.ndarray, axes: tuple[int, ...], scales: Iterable[float]) -> EdgeWidth | None:
    """Measure the edges across the `axes` of a float32 image of range 1, at the first of the `scales` that suits.

    With two axes, any others hold separate planes. One axis is the depth of a volume. Returns None if noise hides the
    edges at every scale.
    """
    second_differences = filter_separably(image, [np.ones(1)] * (image.ndim - 2) + [SECOND_DIFFERENCE] * 2)
    sample = second_differences.flat[sample_indices(image.shape, GRADIENT_SAMPLES)]
    noise = max(trimmed_variance(sample**2) ** 0.5, LEAST_NOISE)
    found = None
    for scale in scales:
        found = _Derivatives(image, axes, scale, noise, second_differences).edge_width() or found
        if found is not None and scale >= LEAST_SCALE * found.sharp:
            break
    return found


def growing_scales(first: float, length: int, step: float) -> Iterator[float]:
    """Yield scales that grow by the factor `step`, as long as they fit into an axis of this length."""
    scale = max(first, FINEST_SCALE)
    while scale <= length / SHORTEST_AXIS:
        yield scale
        scale *= step


@cache
def _taps(scale: float, order: int) -> np.ndarray:
    """Return the correlation kernel of the derivative of this order of a Gaussian."""
    radius = int(TAPS_REACH * scale + 0.5)
    places = np.arange(-radius, radius + 1) / scale
    gaussian = np.exp(-0.5 * places**2)
    return np.asarray(gaussian / gaussian.sum() * hermeval(places, np.eye(order + 1)[order]) / scale**order)


class _Derivatives:
    """Computes and caches the Gaussian derivatives of an image at one scale."""

    def __init__(
        self, image: np.ndarray, axes: tuple[int, ...], scale: float, noise: float, second_differences: np.ndarray
    ) -> None:
        self._image = image
        self._second_differences = second_differences
        self._axes = axes
        self._scale = scale
        self._noise = noise
        self._cache: dict[tuple[int, ...], np.ndarray] = {}

    def _filters(self, along: tuple[int, ...]) -> list[np.ndarray]:
        """Return the kernel for each axis that differentiates once along each entry of `along`."""
        is_depth = len(self._axes) == 1
        unused = _taps(self._scale, 0) if is_depth else np.ones(1)
        return [
            _taps(self._scale, along.count(axis)) if axis in self._axes else unused for axis in range(self._image.ndim)
        ]

    def _of(self, *along: int) -> np.ndarray:
        along = tuple(sorted(along))
        if along not in self._cache:
            self._cache[along] = filter_separably(self._image, self._filters(along))
        return self._cache[along]

    def _noise_in(self, order: int) -> float:
        return self._noise * float(np.prod([np.linalg.norm(taps) for taps in self._filters(self._axes[:1] * order)]))

    def _across(self, order: int, points: tuple[np.ndarray, ...], normals: dict[int, np.ndarray]) -> np.ndarray:
        """Return the derivative of this order along the normal at each point."""
        total = np.zeros(len(points[0]))
        for along in product(self._axes, repeat=order):
            total += self._of(*along)[points] * np.prod([normals[axis] for axis in along], axis=0)
        return total

    def edge_width(self) -> EdgeWidth | None:
        """Return the width of the edges at this scale, or None if the noise hides them."""
        gradients = np.sqrt(sum(self._of(axis) ** 2 for axis in self._axes))
        points = self._steep_points(gradients)
        if len(points[0]) < FEWEST_POINTS:
            return None
        gradient = gradients[points].astype(float)
        normals = {axis: self._of(axis)[points] / gradient for axis in self._axes}
        second = self._across(2, points, normals)
        # Shot noise is stronger on the edges than in the background.
        noise_ratio = np.mean(self._second_differences[points] ** 2, dtype=float) ** 0.5 / self._noise
        # This is gradient²/width² all across an edge. Noise adds the variance of a second derivative to both products.
        products = second**2 - gradient * self._across(3, points, normals) - 2 * (noise_ratio * self._noise_in(2)) ** 2
        curvature = products.sum() / (gradient**2).sum()
        if not curvature * np.average(gradient, weights=gradient) > CURVATURE_SNR * noise_ratio * self._noise_in(3):
            return None
        contour_curvatures = (sum(self._of(axis, axis)[points] for axis in self._axes) - second) / gradient

        pieces = self._pieces(points, PIECE / curvature**0.5)
        weights = np.bincount(pieces, gradient**2)
        curvatures = (np.bincount(pieces, products) / weights).clip(curvature / MOST_SOFTNESS)
        mean_contour_curvatures = np.bincount(pieces, np.abs(contour_curvatures) * gradient**2) / weights
        point_likeness = mean_contour_curvatures * np.sqrt(2 / curvatures)
        variances = (1 + np.minimum(point_likeness, 1) ** POINT_LIKE) / curvatures
        quantiles = [SHARPEST, TYPICAL, 1 - SHARPEST]
        squared_widths = np.quantile(variances, quantiles, weights=weights, method="inverted_cdf")
        sharp, typical, _ = np.sqrt((squared_widths - self._scale**2).clip(0)).tolist()
        scatter = float(np.sqrt(squared_widths[-1] / squared_widths[0]))
        return EdgeWidth(sharp, typical, scatter, float(np.average(np.minimum(point_likeness, 1), weights=weights)))

    def _pieces(self, points: tuple[np.ndarray, ...], side: float) -> np.ndarray:
        """Return for each point the number of the cube of this side that holds it, to average out noise in each."""
        cubes = [(index / max(side, 1)).astype(int) for index in points]
        return np.unique(np.ravel_multi_index(cubes, self._image.shape), return_inverse=True)[1]

    def _steep_points(self, gradients: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return an even sample of the pixels with a strong gradient."""
        sample = gradients.flat[sample_indices(gradients.shape, GRADIENT_SAMPLES)].astype(float)
        least = max(STRONG * np.percentile(sample, STEEPEST_PERCENTILE), GRADIENT_SNR * self._noise_in(1))
        is_steep = gradients > least
        edge_energy = np.square(gradients[is_steep], dtype=float).sum() / gradients.size
        if edge_energy < LEAST_EDGE_SHARE * (np.mean(sample**2) - len(self._axes) * self._noise_in(1) ** 2):
            is_steep[...] = False  # only dust stands out, and the objects' edges are still in the noise
        places = np.flatnonzero(is_steep)
        points = np.unravel_index(places[:: len(places) // MOST_POINTS + 1], gradients.shape)
        if len(self._axes) > 1:
            return points
        # Along the depth, only surfaces count whose normal points that way: a tilted one seems wider.
        lateral = sum(np.gradient(self._of(), axis=axis)[points] ** 2 for axis in (-2, -1))
        return tuple(index[lateral < (MOST_TILT * gradients[points]) ** 2] for index in points)
