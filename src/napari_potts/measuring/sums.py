"""Sums over the pixels of labelled regions, from which the table is made. Sums of an image's blocks can be added up.

Perimeters and surfaces follow the Cauchy–Crofton formula, which counts boundary crossings along several directions.
Counting pixel faces instead would make a disc's outline 27% too long, and a ball's surface 50% too large.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import Region, Shape, expand_region, full_region

SAMPLED_DIRECTIONS = 20_000  # points on the circle or sphere, to measure the angle that each lattice direction covers
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # radians; spreads points evenly over a sphere, as a Fibonacci lattice


def consecutive(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted values of a label image, with 0 first, and an int32 image of indices into those values."""
    names = np.unique(np.append(labels[labels > 0], labels.dtype.type(0)))
    return names, np.searchsorted(names, labels).astype(np.int32)


def covariances(pixels: np.ndarray, centroids: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the covariance matrix of each region's pixel coordinates. `products` is as in `Sums`."""
    ndim = centroids.shape[1]
    matrices = np.empty((len(pixels), ndim, ndim))
    for total, (a, b) in zip(products.T, combinations_with_replacement(range(ndim), 2), strict=True):
        matrices[:, a, b] = matrices[:, b, a] = total / pixels - centroids[:, a] * centroids[:, b]
    return matrices


def boundary_sizes(labels: np.ndarray, inner: Region, spacing: tuple[float, ...], count: int) -> np.ndarray:
    """Return for each label below `count` the perimeter or surface that its pixels within `inner` contribute.

    Everything outside `labels` counts as background, so a block of an image must come with a margin of one pixel.
    """
    outer, own = expand_region(inner, (1,) * labels.ndim, labels.shape)
    missing_margin = [
        (1 - part.start, 1 - (whole.stop - whole.start - part.stop)) for part, whole in zip(own, outer, strict=True)
    ]
    padded = np.pad(labels[outer], missing_margin)
    is_inner = np.pad(np.ones(labels[inner].shape, bool), 1).ravel()
    flat = padded.ravel()
    sizes = np.zeros(count)
    for step, weight in zip(*_crofton_weights(spacing), strict=True):
        offset = int(step @ np.cumprod((1, *padded.shape[:0:-1]))[::-1])
        crossings = np.flatnonzero(flat[offset:] != flat[:-offset])
        for ends in (crossings, crossings + offset):
            sizes += weight * np.bincount(flat[ends[is_inner[ends]]], minlength=count)
    return sizes


def interface_sizes(labels: np.ndarray, inner: Region, spacing: tuple[float, ...], count: int) -> np.ndarray:
    """Return a matrix whose entries (a, b) and (b, a) add up to the border between two labels below `count`.

    A crossing counts if it starts within `inner`. In one dimension, the border is the number of jumps.
    """
    sizes = np.zeros(count * count)
    steps, weights = _crofton_weights(spacing) if labels.ndim > 1 else (np.ones((1, 1), int), np.ones(1))
    for step, weight in zip(steps.tolist(), weights, strict=True):
        axes = zip(inner, step, labels.shape, strict=True)
        starts = tuple(slice(max(part.start, -shift), min(part.stop, length - shift)) for part, shift, length in axes)
        ends = tuple(slice(part.start + shift, part.stop + shift) for part, shift in zip(starts, step, strict=True))
        is_crossing = labels[starts] != labels[ends]
        sizes += weight * np.bincount(labels[starts][is_crossing] * count + labels[ends][is_crossing], None, count**2)
    return sizes.reshape(count, count)


@cache
def _crofton_weights(spacing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps to the neighbours, one of each opposite pair, and the length or area that a crossing adds."""
    ndim = len(spacing)
    steps = np.array([step for step in product((-1, 0, 1), repeat=ndim) if step > (0,) * ndim])
    lengths = np.linalg.norm(steps * spacing, axis=1)
    nearest = np.abs(_even_directions(ndim) @ (steps * spacing / lengths[:, None]).T).argmax(axis=1)
    shares = np.bincount(nearest, minlength=len(steps)) / SAMPLED_DIRECTIONS
    mean_cosine = 2 / np.pi if ndim == 2 else 1 / 2  # between a boundary's normal and a random line
    return steps, shares * np.prod(spacing) / lengths / mean_cosine


def _even_directions(ndim: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over half a circle or half a sphere."""
    places = (np.arange(SAMPLED_DIRECTIONS) + 0.5) / SAMPLED_DIRECTIONS
    if ndim == 2:
        return np.column_stack([np.cos(np.pi * places), np.sin(np.pi * places)])
    turns = GOLDEN_ANGLE * np.arange(SAMPLED_DIRECTIONS)
    radii = np.sqrt(1 - places**2)
    return np.column_stack([places, radii * np.cos(turns), radii * np.sin(turns)])


class Sums(NamedTuple):
    """Holds sums over pixels, with a row for each region of each block.

    Attributes
    ----------
    places, products
        The sums of the pixel coordinates (rows, axes), and of their pairwise products.
    surface
        The perimeter in 2-D, or the surface area in 3-D.
    restored
        The sums of the restored intensities (rows, channels).
    raw
        Five statistics of the raw intensities that are not NaN (rows, channels, 5): their number, their sum, the sum
        of their squared deviations from their mean, their minimum and their maximum.
    border
        Whether the region touches the border of the full image.
    """

    label: np.ndarray
    pixels: np.ndarray
    places: np.ndarray
    products: np.ndarray
    surface: np.ndarray
    restored: np.ndarray
    raw: np.ndarray
    border: np.ndarray

    @classmethod
    def joined(cls, blocks: Sequence["Sums"]) -> "Sums":
        """Return the rows of all blocks, concatenated."""
        return cls(*(np.concatenate(columns) for columns in zip(*blocks, strict=True)))


class Grid(NamedTuple):
    """Holds the shape of a full image, and its pixel spacing if that is known."""

    shape: Shape
    spacing: tuple[float, ...] | None

    @property
    def axis_spacing(self) -> np.ndarray:
        """The pixel spacing, or 1 for each axis if the spacing is unknown."""
        return np.array(self.spacing or (1.0,) * len(self.shape))

    @property
    def measured_axes(self) -> list[int]:
        """The axes that count for a region's size: y, x, and all others that are longer than one pixel."""
        return [axis for axis, length in enumerate(self.shape) if length > 1 or axis >= len(self.shape) - 2]

    @property
    def pixel_size(self) -> float:
        """The area or the volume of one pixel."""
        return float(self.axis_spacing[self.measured_axes].prod())

    @property
    def has_shapes(self) -> bool:
        """Whether the image is 2-D or 3-D, so that the shapes of its regions can be measured."""
        return len(self.measured_axes) in (2, 3)


class _Runs:
    """Run-length encodes a label image along its last axis. There are far fewer runs than pixels."""

    def __init__(self, labels: np.ndarray) -> None:
        flat = labels.ravel()
        is_start = np.ones(flat.size, bool)
        np.not_equal(flat[1:], flat[:-1], out=is_start[1:])
        is_start[:: labels.shape[-1]] = True
        self._starts = np.flatnonzero(is_start)
        self._is_labelled = flat[self._starts] > 0
        self.firsts = self._starts[self._is_labelled]
        self.lengths = np.diff(self._starts, append=flat.size)[self._is_labelled]
        self.names, self._rows = np.unique(flat[self.firsts], return_inverse=True)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum for each region, given a value for each run."""
        return np.bincount(self._rows, values, len(self.names)).astype(float)

    def reduced(self, ufunc: np.ufunc, image: np.ndarray, start: float) -> np.ndarray:
        """Return the reduction of each region's pixels in `image` by a ufunc, beginning with the value `start`."""
        result = np.full(len(self.names), start)
        ufunc.at(result, self._rows, ufunc.reduceat(image.ravel(), self._starts, dtype=float)[self._is_labelled])
        return result

    def statistics(self, image: np.ndarray) -> np.ndarray:
        """Return the five statistics of `Sums.raw` for each region."""
        values = image.astype(float)
        extremes = [self.reduced(ufunc, values, np.nan) for ufunc in (np.fmin, np.fmax)]
        is_missing = np.isnan(values)
        known = self.total(self.lengths)
        if is_missing.any():
            known -= self.reduced(np.add, is_missing, 0.0)
            values[is_missing] = 0
        total = self.reduced(np.add, values, 0.0)
        # Squares of the values themselves would lose the deviation to rounding where the offset is large.
        run_means = np.zeros(len(self._starts))
        run_means[self._is_labelled] = (total / known.clip(1))[self._rows]
        values -= np.repeat(run_means, np.diff(self._starts, append=values.size)).reshape(values.shape)
        values[is_missing] = 0
        return np.column_stack([known, total, self.reduced(np.add, np.square(values, out=values), 0.0), *extremes])


def measure_block(
    grid: Grid,
    origin: tuple[int, ...],
    labels: np.ndarray,
    restored: Iterable[np.ndarray],
    raw: Iterable[np.ndarray],
    inner: Region | None = None,
) -> Sums:
    """Return the sums over the regions in the block at `origin`. The images are given channel by channel.

    `labels` may have a margin around the block, which is then ``labels[inner]``; see `boundary_sizes`.
    """
    inner = inner or full_region(labels.shape)
    block = labels[inner]
    runs = _Runs(block)
    count = len(runs.names)
    centres = np.array(np.unravel_index(runs.firsts, block.shape), float) + np.array(origin)[:, None]
    centres[-1] += (runs.lengths - 1) / 2
    products = [runs.lengths * a * b for a, b in combinations_with_replacement(centres, 2)]
    products[-1] += runs.lengths * (runs.lengths.astype(float) ** 2 - 1) / 12  # the variance within a run
    return Sums(
        label=runs.names.astype(np.int64),
        pixels=runs.total(runs.lengths),
        places=np.column_stack([runs.total(runs.lengths * centre) for centre in centres]),
        products=np.column_stack([runs.total(product) for product in products]),
        surface=_surfaces(grid, labels, inner, runs.names) if grid.has_shapes and count else np.zeros(count),
        restored=_by_region([runs.reduced(np.add, channel, 0.0) for channel in restored], (count,)),
        raw=_by_region([runs.statistics(channel) for channel in raw], (count, 5)),
        border=np.isin(runs.names, _labels_on_border(block, origin, grid.shape)),
    )


def _by_region(channels: list[np.ndarray], shape: Shape) -> np.ndarray:
    """Return the arrays of the channels, of which there may be none, stacked along the second axis."""
    return np.reshape(channels, (len(channels), *shape)).swapaxes(0, 1)


def _surfaces(grid: Grid, labels: np.ndarray, inner: Region, names: np.ndarray) -> np.ndarray:
    """Return the perimeter or surface within `inner` of each of the regions with the sorted labels `names`."""
    extents = grid.measured_axes
    labels = labels.reshape([labels.shape[axis] for axis in extents])
    if names[-1] > labels.size or labels.dtype == np.uint64:  # too large, or of the wrong type, for np.bincount
        all_names, labels = consecutive(labels)
        names = np.searchsorted(all_names, names)
    spacing = tuple(grid.axis_spacing[extents].tolist())
    sizes = boundary_sizes(labels, tuple(inner[axis] for axis in extents), spacing, int(names[-1]) + 1)
    return np.asarray(sizes[names])


def _labels_on_border(labels: np.ndarray, origin: tuple[int, ...], shape: Shape) -> np.ndarray:
    """Return the labels on those faces of a block that lie on the image's border. An axis of length one has none."""
    faces = [np.empty(0, labels.dtype)]
    for axis, length in enumerate(shape):
        if length > 1 and origin[axis] == 0:
            faces.append(labels.take(0, axis).ravel())
        if length > 1 and origin[axis] + labels.shape[axis] == length:
            faces.append(labels.take(-1, axis).ravel())
    return np.concatenate(faces)
