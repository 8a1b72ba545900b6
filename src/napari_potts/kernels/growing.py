"""Region growing, which gives a first, fine partition of an image that is only nearly piecewise constant."""

import numpy as np

from napari_potts.kernels.components import find_root, number_roots, renumber
from napari_potts.kernels.links import BACKWARD, FlatLattice
from napari_potts.kernels.pool import claimed, inlined, kernel, run

FIXED_MEAN_SIZE = 32  # pixels after which a region's mean is fixed, so that it cannot drift along a slope
NO_REGION = -1


@inlined
def _unite(parents: np.ndarray, sizes: np.ndarray, means: np.ndarray, a: int, b: int) -> int:
    """Join two regions under the lower of their numbers, and return that number."""
    kept, gone = min(a, b), max(a, b)
    parents[gone] = kept
    sizes[kept] += sizes[gone]
    share = sizes[gone] / sizes[kept]
    for c in range(means.shape[1]):
        means[kept, c] += (means[gone, c] - means[kept, c]) * share
    return kept


@inlined
def _add_pixel(sizes: np.ndarray, means: np.ndarray, region: int, image: np.ndarray, p: int) -> None:
    """Add pixel p to a region's size and mean."""
    sizes[region] += 1
    if sizes[region] <= FIXED_MEAN_SIZE:
        for c in range(len(image)):
            means[region, c] += (image[c, p] - means[region, c]) / sizes[region]


@kernel
def _grow(
    queue: np.ndarray,
    tasks: int,
    lattice: FlatLattice,
    image: np.ndarray,
    tolerance: float,
    labels: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Number the regions of each strip from 0, and count them. `image` is (channels, pixels).

    Each pixel in turn joins the first adjacent region whose mean is near its value, or else starts a new region.
    Further such regions are united with the first if their means are near each other too.
    """
    strips, links, offsets = lattice
    channels = len(image)
    most_regions = strips[1]
    parents = np.empty(most_regions, np.int32)
    sizes = np.empty(most_regions)
    means = np.empty((most_regions, channels))
    for strip in claimed(queue, tasks):
        start, stop = strips[strip], strips[strip + 1]
        count = np.int64(0)
        for p in range(start, stop):
            region = np.int64(NO_REGION)
            for s in range(len(offsets)):
                q = p - offsets[s]
                if q < start or not links[p] >> (BACKWARD + s) & 1 or labels[q] == region:
                    continue
                other = find_root(parents, labels[q])
                labels[q] = other
                reference = other if region == NO_REGION else region
                from_pixel = from_region = 0.0  # squared distances of the other region's mean
                for c in range(channels):
                    from_pixel += (image[c, p] - means[other, c]) ** 2
                    from_region += (means[reference, c] - means[other, c]) ** 2
                if from_pixel > tolerance or other == region:
                    continue
                if region == NO_REGION:
                    region = other
                elif from_region <= tolerance:
                    region = _unite(parents, sizes, means, region, other)
            if region == NO_REGION:
                region = count
                count += 1
                parents[region] = region
                sizes[region] = 0
                for c in range(channels):
                    means[region, c] = image[c, p]
            labels[p] = region
            _add_pixel(sizes, means, region, image, p)
        counts[strip] = number_roots(parents[:count])
        for p in range(start, stop):
            labels[p] = parents[labels[p]]


def grow_regions(lattice: FlatLattice, image: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
    """Label and count regions, each within one strip, whose pixels lie within √tolerance of their mean."""
    labels = np.empty(len(lattice.links), np.int32)
    counts = np.zeros(1 + lattice.strip_count, np.int64)  # with a leading 0 for the running sum
    run(_grow, lattice.strip_count, lattice, image.reshape(len(image), -1), tolerance, labels, counts[1:])
    firsts = counts.cumsum()
    count = int(firsts[-1])
    return renumber(lattice.strips, labels, np.arange(count), firsts), count
