"""The Euclidean distance transform and the maximum filter. Both are computed axis by axis, on all cores."""

from math import ceil, prod

import numpy as np

from napari_potts.kernels.lanes import LANES, load, scratch, store, where
from napari_potts.kernels.pool import claimed, kernel, run, subroutine

TASK_PIXELS = 1 << 14  # lines are grouped into tasks of about this many pixels


@subroutine
def _lower_envelope(lines: np.ndarray, lane: int, length: int, spacing: float, hull: np.ndarray) -> None:
    """Replace each value f(p) of one lane by the least f(q) + (spacing·(p − q))².

    This is the algorithm of Felzenszwalb and Huttenlocher (2012). The rows of `hull` receive
    the position of each parabola of the envelope, its height, and where it takes over from the previous one.

    See doi:10.4086/toc.2012.v008a019.
    """
    positions, heights, starts = hull[0], hull[1], hull[2]
    count = 0
    for p in range(length):
        height = lines[p * LANES + lane] / spacing**2
        is_within_zeros = height == 0 and 0 < p < length - 1
        if is_within_zeros and lines[(p - 1) * LANES + lane] == 0 and lines[(p + 1) * LANES + lane] == 0:
            continue
        if height == np.inf:
            continue
        start = -np.inf
        while count:
            last = positions[count - 1]
            start = (height - heights[count - 1] + p * p - last * last) / (2 * (p - last))
            if start > starts[count - 1]:
                break
            count -= 1
        positions[count], heights[count], starts[count] = p, height, start
        count += 1
    k = 0
    for p in range(length if count else 0):
        if lines[p * LANES + lane] > 0:
            while k + 1 < count and starts[k + 1] < p:
                k += 1
            lines[p * LANES + lane] = (heights[k] + (p - positions[k]) ** 2) * spacing**2


@subroutine
def _running_maximum(lines: np.ndarray, length: int, reach: int) -> None:
    """Replace each value by the highest of itself and the next 2·reach. Each pass doubles the window."""
    window = 1
    while window < 2 * reach + 1:
        step = min(window, 2 * reach + 1 - window)
        window += step
        for at in range(0, (length + 2 * reach + 1 - window) * LANES, LANES):
            here, there = load(lines, at), load(lines, at + step * LANES)
            store(lines, at, where(there > here, there, here))


@kernel
def _along_axis(
    queue: np.ndarray, tasks: int, image: np.ndarray, length: int, stride: int, reach: int, spacing: float
) -> None:
    """Apply a maximum filter of radius `reach` to each line of a flat image, or `_lower_envelope` if `reach` is 0."""
    count = len(image) // length
    groups = (count + LANES - 1) // LANES
    lines = scratch((length + 2 * reach) * LANES, image)
    hull = np.empty((3, length))
    firsts = np.empty(LANES, np.uint64)
    for task in claimed(queue, tasks):
        for group in range(task * groups // tasks, (task + 1) * groups // tasks):
            used = min(LANES, count - group * LANES)
            for lane in range(LANES):
                line = group * LANES + min(lane, used - 1)  # spare lanes repeat the last line
                firsts[lane] = line // stride * stride * length + line % stride
            are_adjacent = np.int64(firsts[LANES - 1] - firsts[0]) == LANES - 1 and stride > 1
            for p in range(length + 2 * reach):
                offset = np.uint64(min(max(p - reach, 0), length - 1) * stride)
                if are_adjacent:
                    store(lines, p * LANES, load(image, firsts[0] + offset))
                else:
                    for lane in range(LANES):
                        lines[np.uint64(p * LANES + lane)] = image[firsts[lane] + offset]
            if reach:
                _running_maximum(lines, length, reach)
            else:
                for lane in range(used):
                    _lower_envelope(lines, lane, length, spacing, hull)
            for p in range(length):
                offset = np.uint64(p * stride)
                if are_adjacent:
                    store(image, firsts[0] + offset, load(lines, p * LANES))
                else:
                    for lane in range(used):
                        image[firsts[lane] + offset] = lines[np.uint64(p * LANES + lane)]


def _run_along(image: np.ndarray, axis: int, reach: int, spacing: float) -> None:
    length, stride = image.shape[axis], prod(image.shape[axis + 1 :])
    if length > 1:
        run(_along_axis, ceil(image.size / TASK_PIXELS), image.reshape(-1), length, stride, reach, spacing)


def distance_transform(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the distance of each pixel from the nearest one outside the mask, in float32."""
    squares = np.ascontiguousarray(np.where(mask, np.float32(np.inf), np.float32(0)))
    for axis, pixel_size in enumerate(spacing):
        _run_along(squares, axis, 0, float(pixel_size))
    return np.sqrt(squares, out=squares)


def maximum_filter(image: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the maximum within reach[axis] pixels along each axis, in float32."""
    highest = np.array(image, np.float32, order="C")
    for axis in np.flatnonzero(reach).tolist():
        _run_along(highest, axis, int(reach[axis]), 0.0)
    return highest
