"""Separable filtering with symmetric taps and a mirrored border."""

from collections.abc import Sequence

import numpy as np

from napari_potts.kernels.lanes import LANES, load, scratch, splat, store
from napari_potts.kernels.pool import claimed, kernel, run, subroutine

BLOCK = 4 * LANES  # four independent sums hide the latency of an addition
COLUMNS = 16 * BLOCK
TASK_PIXELS = 1 << 14


def mirrored(length: int, before: int, after: int) -> np.ndarray:
    """Indices that extend an axis as … 1 0 | 0 1 … n−1 | n−1 n−2 …, however far."""
    index = np.arange(-before, length + after) % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


@subroutine
def _weighted_sum(source: np.ndarray, starts: np.ndarray, taps: np.ndarray, count: int, out: np.ndarray) -> None:
    """out[p] = Σⱼ taps[j]·source[starts[j] + p] for p below count."""
    if count < BLOCK:
        for p in range(count):
            total = 0.0
            for j in range(len(taps)):
                total += taps[j] * source[starts[j] + p]
            out[p] = total
        return
    for block in range(0, count, BLOCK):
        p = min(block, count - BLOCK)
        a = b = c = d = splat(source, 0)
        for j in range(len(taps)):
            at, tap = starts[j] + p, taps[j]
            a, b = a + load(source, at) * tap, b + load(source, at + LANES) * tap
            c, d = c + load(source, at + 2 * LANES) * tap, d + load(source, at + 3 * LANES) * tap
        store(out, p, a)
        store(out, p + LANES, b)
        store(out, p + 2 * LANES, c)
        store(out, p + 3 * LANES, d)


@kernel
def _filter_axis(
    queue: np.ndarray, tasks: int, source: np.ndarray, inner: int, index: np.ndarray, taps: np.ndarray,
    rows_per_task: int, out: np.ndarray,
) -> None:  # fmt: skip
    length = len(index) - len(taps) + 1
    padded, starts = scratch(len(index), source), np.empty(len(taps), np.int64)
    rows = len(source) // (length if inner == 1 else inner)
    for task in claimed(queue, tasks):
        first, last = task * rows_per_task, min(rows, (task + 1) * rows_per_task)
        if inner == 1:
            for j in range(len(taps)):
                starts[j] = j
            for row in range(first, last):
                line, radius = source[row * length :], len(taps) // 2
                middle = padded[radius:]
                for p in range(length):
                    middle[p] = line[p]
                for p in range(radius):
                    padded[p], middle[length + p] = line[index[p]], line[index[radius + length + p]]
                _weighted_sum(padded, starts, taps, length, out[row * length :])
            continue
        pieces = -(-inner // COLUMNS)
        for piece in range(pieces):
            column, end = piece * inner // pieces, (piece + 1) * inner // pieces
            for row in range(first, last):
                place = row % length
                for j in range(len(taps)):
                    starts[j] = (row - place + index[place + j]) * inner + column
                _weighted_sum(source, starts, taps, end - column, out[row * inner + column :])


def filter_separably(image: np.ndarray, taps: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
    """Correlate a contiguous float array with one odd list of taps for each axis."""
    out = np.empty_like(image) if out is None else out
    axes = [axis for axis, weights in enumerate(taps) if len(weights) > 1 and image.shape[axis] > 1]
    if not axes:
        out[...] = image
    buffers = (out, np.empty_like(image) if len(axes) > 1 else out)
    for number, axis in enumerate(axes):
        length, inner, radius = image.shape[axis], int(np.prod(image.shape[axis + 1 :])), len(taps[axis]) // 2
        row = length if inner == 1 else inner
        rows_per_task = max(TASK_PIXELS // min(row, COLUMNS), 1)
        into = buffers[(len(axes) - 1 - number) % 2]
        run(
            _filter_axis, -(-image.size // (row * rows_per_task)), image.reshape(-1), inner,
            mirrored(length, radius, radius), taps[axis].astype(image.dtype), rows_per_task, into.reshape(-1),
        )  # fmt: skip
        image = into
    return out


def gaussian_taps(sigma: float) -> np.ndarray:
    """A Gaussian of unit sum, cut off at 3σ."""
    radius = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2) if radius else np.ones(1)
    return np.asarray(taps / taps.sum())
