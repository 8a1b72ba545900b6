"""Arithmetic on entire images, in place and on all cores. BLAS is avoided: its sums depend on its thread count."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.pool import claimed, for_each, kernel, run, summing_kernel

CHUNK = 1 << 14  # elements in one task; fixed, so that sums do not depend on the number of threads
BAND = 1 << 17  # elements in a task for NumPy or SciPy; enough to outweigh the cost of passing it to a thread


def _chunks(size: int) -> int:
    """Return the number of tasks for `size` elements."""
    return ceil(size / CHUNK)


def in_bands(function: Callable[..., None], *arrays: np.ndarray) -> None:
    """Call `function` with matching flat pieces of contiguous arrays, on all cores. It writes into some of them."""
    flat = [array.reshape(-1) for array in arrays]
    for_each(
        lambda task: function(*(each[task * BAND : (task + 1) * BAND] for each in flat)), ceil(flat[0].size / BAND)
    )


@kernel
def _combine(queue: np.ndarray, tasks: int, out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """Compute `combine` on flat arrays."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        into = out[start : start + CHUNK]
        first, second = x[start:], y[start:]
        if out.ctypes.data == x.ctypes.data:  # spelled out, or the overlap would stop vectorisation
            for p in range(len(into)):
                into[p] = a * into[p] + b * second[p]
        else:
            for p in range(len(into)):
                into[p] = a * first[p] + b * second[p]


def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """Set out = a·x + b·y, and return `out`."""
    number = out.dtype.type
    run(_combine, _chunks(out.size), out.reshape(-1), number(a), x.reshape(-1), number(b), y.reshape(-1))
    return out


@kernel
def _copy(queue: np.ndarray, tasks: int, source: np.ndarray, out: np.ndarray) -> None:
    """Compute `copy_of` on flat arrays."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        into = out[start : start + CHUNK]
        piece = source[start:]
        for p in range(len(into)):
            into[p] = piece[p]


def copy_of(source: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return a copy of a contiguous array, in `out` if that is given."""
    out = np.empty_like(source) if out is None else out
    words = source.reshape(-1).view(np.int32)  # so that one kernel serves all types of 4 or 8 bytes
    run(_copy, _chunks(words.size), words, out.reshape(-1).view(np.int32))
    return out


@kernel
def _divide(queue: np.ndarray, tasks: int, out: np.ndarray, divisor: np.ndarray, shift: float) -> None:
    """Compute `divide` on flat arrays."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        into = out[start : start + CHUNK]
        piece = divisor[start:]
        for p in range(len(into)):
            into[p] /= piece[p] + shift


def divide(out: np.ndarray, divisor: np.ndarray, shift: float) -> np.ndarray:
    """Divide `out` by divisor + shift in place, and return it."""
    run(_divide, _chunks(out.size), out.reshape(-1), divisor.reshape(-1), out.dtype.type(shift))
    return out


@kernel
def _mix(queue: np.ndarray, tasks: int, out: np.ndarray, keep: float, matrix: np.ndarray, fields: np.ndarray) -> None:
    """Compute `mix` on flat images."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        for row in range(len(out)):
            into = out[row][start : start + CHUNK]
            for p in range(len(into)):
                into[p] *= keep
            for column in range(len(fields)):
                factor = matrix[row, column]
                field = fields[column][start:]
                if factor != 0:
                    for p in range(len(into)):
                        into[p] += factor * field[p]


def mix(out: np.ndarray, keep: float, matrix: np.ndarray, fields: np.ndarray) -> None:
    """Set out[i] = keep·out[i] + Σⱼ matrix[i, j]·fields[j]."""
    flat = out.reshape(len(matrix), -1)
    matrix = np.ascontiguousarray(matrix, out.dtype)
    run(_mix, _chunks(flat.shape[1]), flat, out.dtype.type(keep), matrix, fields.reshape(len(fields), -1))


class Comparison(NamedTuple):
    """Holds ⟨x, y⟩, ‖x − y‖, ‖x‖ and ‖y‖ of two images x and y."""

    dot: float
    distance: float
    first_norm: float
    second_norm: float

    @property
    def relative(self) -> float:
        """Return ‖x − y‖ / (‖x‖ + ‖y‖), or 0 if both images are zero."""
        if self.distance == 0:
            return 0.0
        return self.distance / (self.first_norm + self.second_norm)


@summing_kernel
def _compare(queue: np.ndarray, tasks: int, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    """Write each chunk's part of ⟨x, y⟩, ‖x − y‖², ‖x‖² and ‖y‖² to sums[task]."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        first = x[start : start + CHUNK]
        second = y[start:]
        xy = squared_distance = xx = yy = 0.0
        for p in range(len(first)):
            a, b = np.float64(first[p]), np.float64(second[p])
            xy += a * b
            squared_distance += (a - b) * (a - b)
            xx += a * a
            yy += b * b
        sums[task, 0] = xy
        sums[task, 1] = squared_distance
        sums[task, 2] = xx
        sums[task, 3] = yy


def compare(x: np.ndarray, y: np.ndarray) -> Comparison:
    """Return ⟨x, y⟩, ‖x − y‖, ‖x‖ and ‖y‖, summed in float64."""
    sums = np.empty((_chunks(x.size), len(Comparison._fields)))
    run(_compare, len(sums), x.reshape(-1), y.reshape(-1), sums)
    xy, squared_distance, xx, yy = sums.sum(axis=0).tolist()
    return Comparison(dot=xy, distance=squared_distance**0.5, first_norm=xx**0.5, second_norm=yy**0.5)


@summing_kernel
def _quadratic_difference(
    queue: np.ndarray, tasks: int, x: np.ndarray, y: np.ndarray, g: np.ndarray, h: np.ndarray, sums: np.ndarray
) -> None:
    """Write each chunk's part of ⟨x − y, g + h⟩ to sums[task]."""
    for task in claimed(queue, tasks):
        start = task * CHUNK
        xs, ys = x[start : start + CHUNK], y[start:]
        gs, hs = g[start:], h[start:]
        total = 0.0
        for p in range(len(xs)):
            total += np.float64((xs[p] - ys[p]) * (gs[p] + hs[p]))
        sums[task] = total


def quadratic_difference(x: np.ndarray, y: np.ndarray, g: np.ndarray, h: np.ndarray) -> float:
    """Return ⟨x − y, g + h⟩. This is q(x) − q(y) for a quadratic q whose gradients there are 2g and 2h."""
    sums = np.empty(_chunks(x.size))
    run(_quadratic_difference, len(sums), x.reshape(-1), y.reshape(-1), g.reshape(-1), h.reshape(-1), sums)
    return float(sums.sum())


def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Return ⟨x, y⟩, summed in float64."""
    return compare(x, y).dot
