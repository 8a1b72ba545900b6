"""Filtering with a symmetric kernel and a mirrored border, either separably or by the discrete cosine transform."""

from collections.abc import Sequence
from math import ceil, prod

import numpy as np
from scipy import fft, ndimage

from napari_potts.kernels.arrays import BAND, copy_of, divide
from napari_potts.kernels.lanes import AHEAD, LANES, load, prefetch, scratch, splat, store
from napari_potts.kernels.pool import claimed, for_each, kernel, run, subroutine, thread_count

BLOCK = 4 * LANES  # pixels filtered at once; four independent sums hide the latency of an addition
TASK_PIXELS = 1 << 14  # short lines are grouped into tasks of about this many pixels
GAUSSIAN_REACH = 3  # in σ; beyond lies 0.3% of the weight


def mirrored(length: int, before: int, after: int) -> np.ndarray:
    """Return indices that extend an axis as … 1 0 | 0 1 … n−1 | n−1 n−2 …, by any amount."""
    index = np.arange(-before, length + after) % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


@subroutine
def _weighted_sum(source: np.ndarray, start: int, stride: int, taps: np.ndarray, out: np.ndarray, at: int) -> None:
    """Set out[at + p] = Σⱼ taps[j]·source[start + j·stride + p] for p below BLOCK."""
    a = b = c = d = splat(source, 0)
    for j in range(len(taps)):
        p = start + j * stride
        tap = taps[j]
        a = a + load(source, p) * tap
        b = b + load(source, p + LANES) * tap
        c = c + load(source, p + 2 * LANES) * tap
        d = d + load(source, p + 3 * LANES) * tap
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@kernel
def _filter_lines(
    queue: np.ndarray, tasks: int, source: np.ndarray, index: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """Filter along the innermost axis, which `index` extends (see `mirrored`).

    Each line is copied first, so `out` may be `source`.
    """
    length = len(index) - len(taps) + 1
    radius = len(taps) // 2
    rows = len(source) // length
    padded = scratch(len(index) + BLOCK, source)
    for p in range(len(padded)):
        padded[p] = 0
    filtered = scratch(length + BLOCK, source)
    middle = padded[radius:]
    for task in claimed(queue, tasks):
        for row in range(task * rows // tasks, (task + 1) * rows // tasks):
            line = source[row * length :]
            into = out[row * length :]
            for p in range(length):
                middle[p] = line[p]
            for p in range(radius):
                padded[p] = line[index[p]]
                middle[length + p] = line[index[radius + length + p]]
            for p in range(0, length, BLOCK):
                _weighted_sum(padded, p, 1, taps, filtered, p)
            for p in range(length):
                into[p] = filtered[p]


@kernel
def _filter_columns(
    queue: np.ndarray, tasks: int, source: np.ndarray, index: np.ndarray, taps: np.ndarray, out: np.ndarray, inner: int
) -> None:
    """Filter along an axis of stride `inner`. BLOCK columns at a time are copied together, to avoid cache misses."""
    length = len(index) - len(taps) + 1
    groups = (inner + BLOCK - 1) // BLOCK
    packed = scratch(len(index) * BLOCK, source)
    for p in range(len(packed)):
        packed[p] = 0
    filtered = scratch(np.int64(BLOCK), source)
    for task in claimed(queue, tasks):
        slab = task // groups
        column = task % groups * BLOCK
        first = slab * length * inner + column
        width = min(BLOCK, inner - column)
        # Pack the columns, with their mirrored ends.
        for row in range(len(index)):
            at = first + index[row] * inner
            if width < BLOCK:
                for p in range(width):
                    packed[row * BLOCK + p] = source[at + p]
                continue
            for p in range(0, BLOCK, LANES):
                prefetch(source, at + 2 * AHEAD * inner + p + LANES - 1)
                store(packed, row * BLOCK + p, load(source, at + p))
        # Filter them, and write them back.
        for row in range(length):
            at = first + row * inner
            if width < BLOCK:
                _weighted_sum(packed, row * BLOCK, BLOCK, taps, filtered, np.int64(0))
                for p in range(width):
                    out[at + p] = filtered[p]
                continue
            for p in range(0, BLOCK, LANES):
                prefetch(out, at + AHEAD * inner + p + LANES - 1)
            _weighted_sum(packed, row * BLOCK, BLOCK, taps, out, at)


def filter_separably(image: np.ndarray, taps: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
    """Correlate a contiguous float array with a 1-D kernel of odd length along each axis."""
    out = np.empty_like(image) if out is None else out
    source = image
    for axis, (length, weights) in enumerate(zip(image.shape, taps, strict=True)):
        if length == 1 or len(weights) == 1:
            continue
        inner = prod(image.shape[axis + 1 :])
        radius = len(weights) // 2
        index = mirrored(length, radius, radius)
        axis_taps = weights.astype(image.dtype)
        if inner == 1:
            tasks = ceil(image.size / max(TASK_PIXELS, length))
            run(_filter_lines, tasks, source.reshape(-1), index, axis_taps, out.reshape(-1))
        else:
            slabs = image.size // (length * inner)
            tasks = slabs * ceil(inner / BLOCK)
            run(_filter_columns, tasks, source.reshape(-1), index, axis_taps, out.reshape(-1), inner)
        source = out
    return out if source is out else copy_of(image, out)


def filter_with_scipy(image: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """Return the result of `filter_separably` by SciPy, on all cores. This is slower, but needs no compiling."""
    out = np.array(image, order="C")
    for axis, weights in enumerate(taps):
        lines = out.reshape(prod(image.shape[:axis]), image.shape[axis], -1)
        across = 0 if len(lines) >= lines.shape[2] else 2
        bands = np.array_split(lines, min(ceil(image.size / BAND), lines.shape[across]), across)

        def correlate(number: int, bands: list[np.ndarray] = bands, weights: np.ndarray = weights) -> None:
            ndimage.correlate1d(bands[number], weights, axis=1, output=bands[number])

        for_each(correlate, len(bands))
    return out


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return a Gaussian kernel of unit sum and of width `sigma` in pixels, cut off at GAUSSIAN_REACH."""
    radius = int(GAUSSIAN_REACH * sigma + 0.5)
    if radius == 0:
        return np.ones(1)
    distances = np.arange(-radius, radius + 1) / sigma
    taps = np.exp(-0.5 * distances**2)
    return np.asarray(taps / taps.sum())


def filter_by_dct(image: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Multiply each DCT-II coefficient of an image by its gain."""
    axes = _long_axes(image)
    coefficients = fft.dctn(image, axes=axes, workers=thread_count())
    coefficients *= gains
    return np.asarray(fft.idctn(coefficients, axes=axes, overwrite_x=True, workers=thread_count()))


def solve_by_dct(image: np.ndarray, spectrum: np.ndarray, shift: float) -> None:
    """Divide each DCT-II coefficient by spectrum + shift, in place."""
    axes = _long_axes(image)
    coefficients = fft.dctn(image, axes=axes, overwrite_x=True, workers=thread_count())
    divide(coefficients, spectrum, shift)
    solution = fft.idctn(coefficients, axes=axes, overwrite_x=True, workers=thread_count())
    if not np.may_share_memory(solution, image):  # SciPy may work in place, but does not promise to
        image[...] = solution


def _long_axes(image: np.ndarray) -> list[int]:
    """Return the axes longer than one. Transforming others would make a plane round differently from its stack."""
    return [axis for axis, length in enumerate(image.shape) if length > 1] or [0]
