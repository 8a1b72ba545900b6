"""Separable filtering with symmetric taps and a mirrored border."""

from collections.abc import Sequence
from math import prod

import numpy as np

from napari_potts.kernels.arrays import copy_of
from napari_potts.kernels.lanes import AHEAD, LANES, load, prefetch, scratch, splat, store
from napari_potts.kernels.pool import claimed, kernel, run, subroutine

BLOCK = 4 * LANES  # four independent sums hide the latency of an addition
TASK_PIXELS = 1 << 14


def mirrored(length: int, before: int, after: int) -> np.ndarray:
    """Indices that extend an axis as … 1 0 | 0 1 … n−1 | n−1 n−2 …, however far."""
    index = np.arange(-before, length + after) % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


@subroutine
def _weighted_sum(source: np.ndarray, start: int, stride: int, taps: np.ndarray, out: np.ndarray, at: int) -> None:
    """out[at + p] = Σⱼ taps[j]·source[start + j·stride + p] for p below BLOCK."""
    a = b = c = d = splat(source, 0)
    for j in range(len(taps)):
        p, tap = start + j * stride, taps[j]
        a, b = a + load(source, p) * tap, b + load(source, p + LANES) * tap
        c, d = c + load(source, p + 2 * LANES) * tap, d + load(source, p + 3 * LANES) * tap
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@kernel
def _filter_lines(
    queue: np.ndarray, tasks: int, source: np.ndarray, index: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """Along the innermost axis. Each line is copied first, so `out` may be `source`."""
    length, radius = len(index) - len(taps) + 1, len(taps) // 2
    padded, filtered, rows = (
        np.zeros(len(index) + BLOCK, source.dtype),
        scratch(length + BLOCK, source),
        len(source) // length,
    )
    middle = padded[radius:]
    for task in claimed(queue, tasks):
        for row in range(task * rows // tasks, (task + 1) * rows // tasks):
            line, into = source[row * length :], out[row * length :]
            for p in range(length):
                middle[p] = line[p]
            for p in range(radius):
                padded[p], middle[length + p] = line[index[p]], line[index[radius + length + p]]
            for p in range(0, length, BLOCK):
                _weighted_sum(padded, p, 1, taps, filtered, p)
            for p in range(length):
                into[p] = filtered[p]


@kernel
def _filter_columns(
    queue: np.ndarray, tasks: int, source: np.ndarray, index: np.ndarray, taps: np.ndarray, out: np.ndarray, inner: int
) -> None:
    """Along an axis of stride `inner`, on a packed copy of BLOCK columns: rows far apart evict each other."""
    length, groups = len(index) - len(taps) + 1, -(-inner // BLOCK)
    packed, filtered = scratch(len(index) * BLOCK, source), scratch(BLOCK, source)
    packed[:] = 0
    for task in claimed(queue, tasks):
        column = task % groups * BLOCK
        first, width = task // groups * length * inner + column, min(BLOCK, inner - column)
        for row in range(len(index)):
            at = first + index[row] * inner
            if width < BLOCK:
                for p in range(width):
                    packed[row * BLOCK + p] = source[at + p]
                continue
            for p in range(0, BLOCK, LANES):
                prefetch(source, at + 2 * AHEAD * inner + p + LANES - 1)
                store(packed, row * BLOCK + p, load(source, at + p))
        for row in range(length):
            at = first + row * inner
            if width < BLOCK:
                _weighted_sum(packed, row * BLOCK, BLOCK, taps, filtered, 0)
                for p in range(width):
                    out[at + p] = filtered[p]
                continue
            for p in range(0, BLOCK, LANES):
                prefetch(out, at + AHEAD * inner + p + LANES - 1)
            _weighted_sum(packed, row * BLOCK, BLOCK, taps, out, at)


def filter_separably(image: np.ndarray, taps: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
    """Correlate a contiguous float array with one odd list of taps for each axis."""
    out = np.empty_like(image) if out is None else out
    source = image
    for axis, (length, weights) in enumerate(zip(image.shape, taps, strict=True)):
        if length == 1 or len(weights) == 1:
            continue
        inner, radius = prod(image.shape[axis + 1 :]), len(weights) // 2
        arguments = source.reshape(-1), mirrored(length, radius, radius), weights.astype(image.dtype), out.reshape(-1)
        if inner == 1:
            run(_filter_lines, -(-image.size // max(TASK_PIXELS, length)), *arguments)
        else:
            run(_filter_columns, image.size // (length * inner) * -(-inner // BLOCK), *arguments, inner)
        source = out
    return out if source is out else copy_of(image, out)


def gaussian_taps(sigma: float) -> np.ndarray:
    """A Gaussian of unit sum, cut off at 3σ."""
    radius = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2) if radius else np.ones(1)
    return np.asarray(taps / taps.sum())
