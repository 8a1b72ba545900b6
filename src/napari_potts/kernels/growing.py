"""A first, fine partition of an image that is only nearly piecewise constant."""

import numpy as np

from napari_potts.kernels.components import find_root, number_roots, renumber
from napari_potts.kernels.pool import claimed, kernel, run
from napari_potts.kernels.sweep import BACKWARD


@kernel
def _grow(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    image: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    tolerance: float,
    labels: np.ndarray,
    counts: np.ndarray,
) -> None:
    channels, room = len(image), strips[1]
    parents, sizes, means = np.empty(room, np.int32), np.empty(room), np.empty((room, channels))
    for strip in claimed(queue, tasks):
        start, stop, count = strips[strip], strips[strip + 1], 0
        for p in range(start, stop):
            home = -1
            for s in range(len(offsets)):
                q = p - offsets[s]
                if q < start or not links[p] >> (BACKWARD + s) & 1 or labels[q] == home:
                    continue
                other = labels[q] = find_root(parents, labels[q])
                gap = apart = 0.0
                for c in range(channels):
                    gap += (image[c, p] - means[other, c]) ** 2
                    apart += (means[max(home, 0), c] - means[other, c]) ** 2
                if gap > tolerance or other == home:
                    continue
                if home < 0:
                    home = other
                elif apart <= tolerance:
                    home, other = min(home, other), max(home, other)
                    parents[other] = home
                    sizes[home] += sizes[other]
                    for c in range(channels):
                        means[home, c] += (means[other, c] - means[home, c]) * (sizes[other] / sizes[home])
            if home < 0:
                home = parents[count] = count
                sizes[home] = 0
                for c in range(channels):
                    means[home, c] = image[c, p]
                count += 1
            labels[p] = home
            sizes[home] += 1
            if sizes[home] <= 32:  # later pixels barely move the mean, and a fixed mean cannot creep up a slope
                for c in range(channels):
                    means[home, c] += (image[c, p] - means[home, c]) / sizes[home]
        counts[strip] = number_roots(parents[:count])
        for p in range(start, stop):
            labels[p] = parents[labels[p]]


def grow_regions(
    strips: np.ndarray, image: np.ndarray, links: np.ndarray, offsets: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """Labels from 0 of regions, each within one strip, whose pixels are within √tolerance of their mean."""
    labels, counts = np.empty(len(links), np.int32), np.zeros(len(strips), np.int64)
    run(_grow, len(strips) - 1, strips, image.reshape(len(image), -1), links, offsets, tolerance, labels, counts[1:])
    firsts = counts.cumsum()
    return renumber(strips, labels, np.arange(firsts[-1]), firsts), int(firsts[-1])
