"""Parallel-beam projection by Joseph's method. It runs pixel by pixel, so its adjoint has the same weights.

See Joseph 1982, doi:10.1109/TMI.1982.4307572.
"""

import numpy as np

from napari_potts.kernels.pool import claimed, kernel, subroutine

MARGIN = 2  # extra detector bins on each side, for the rays that miss the detector


@subroutine
def _footprints(angle: float, row: int, centre: float, bins: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Compute for each pixel of a row the first of the two detector bins that it reaches, and its weights in both."""
    size = len(bins)
    cos, sin = np.cos(angle), np.sin(angle)
    ray_length = 1 / max(abs(cos), abs(sin))  # the length of a ray within one row or column
    start = centre + MARGIN - cos * (size // 2) - sin * (row - size // 2)
    for x in range(size):
        position = min(max(start + cos * x, 0.0), size + MARGIN)
        bins[x] = np.int32(position)
        part = position - np.int32(position)
        left[x] = max(1 - part * ray_length, 0.0) * ray_length
        right[x] = max(1 - (1 - part) * ray_length, 0.0) * ray_length


@kernel
def project(
    queue: np.ndarray, tasks: int, image: np.ndarray, angles: np.ndarray, centre: float, padded: np.ndarray
) -> None:
    """Write the sinogram of a square image to `padded` (views, size + 2·MARGIN); a task is a view.

    `angles` are in radians, and `centre` is the bin on which the axis of rotation falls.
    """
    size = len(image)
    bins = np.empty(size, np.uint32)
    left = np.empty(size, image.dtype)
    right = np.empty(size, image.dtype)
    for view in claimed(queue, tasks):
        # Two separate sums, or each pixel would wait for the store of the previous pixel.
        lower = np.zeros(size + 2 * MARGIN)
        upper = np.zeros(size + 2 * MARGIN)
        for row in range(size):
            _footprints(angles[view], row, centre, bins, left, right)
            for x in range(size):
                lower[bins[x]] += left[x] * image[row, x]
                upper[bins[x]] += right[x] * image[row, x]
        for k in range(1, size + 2 * MARGIN):
            padded[view, k] = lower[k] + upper[k - 1]


@kernel
def back_project(
    queue: np.ndarray, tasks: int, padded: np.ndarray, angles: np.ndarray, centre: float, image: np.ndarray
) -> None:
    """Add the adjoint of `project`, applied to `padded`, to `image`; a task is a row."""
    size = len(image)
    bins = np.empty(size, np.uint32)
    left = np.empty(size, image.dtype)
    right = np.empty(size, image.dtype)
    for row in claimed(queue, tasks):
        for view in range(len(angles)):
            _footprints(angles[view], row, centre, bins, left, right)
            lower, upper = padded[view], padded[view][1:]
            for x in range(size):
                image[row, x] += left[x] * lower[bins[x]] + right[x] * upper[bins[x]]
