"""Flooding an image with labels: the watershed transform, and propagation by Dijkstra's algorithm."""

import heapq
from itertools import product

import numpy as np

from napari_potts.kernels.components import find_root
from napari_potts.kernels.pool import kernel

NO_PIXEL = -1


@kernel
def label_basins(
    heights: np.ndarray,
    order: np.ndarray,
    offsets: np.ndarray,
    distances: np.ndarray,
    prominence: float,
    labels: np.ndarray,
) -> None:
    """Label the watershed basins around the maxima of `heights`, by flooding from the highest pixel down.

    A basin whose maximum rises less than `prominence` above a saddle is merged with its neighbour.
    `order` lists the pixels to label, highest first, and none lies on the edge of the array. A pixel's neighbours lie
    at the flat `offsets`, at the given `distances`. `labels` must hold zeros, and receives a number for each basin.
    """
    parents = np.zeros(len(order) + 1, np.int32)
    maxima = np.empty(len(order) + 1)
    count = 0
    for p in order:
        uphill = NO_PIXEL
        steepest = -np.inf
        for k in range(len(offsets)):
            q = p + offsets[k]
            if labels[q] and (heights[q] - heights[p]) / distances[k] > steepest:
                uphill = q
                steepest = (heights[q] - heights[p]) / distances[k]
        if uphill == NO_PIXEL:
            count += 1
            labels[p] = parents[count] = count
            maxima[count] = heights[p]
            continue
        labels[p] = labels[uphill]
        for offset in offsets:
            if labels[p + offset] and labels[p + offset] != labels[p]:
                a = find_root(parents, labels[p])
                b = find_root(parents, labels[p + offset])
                lower = max(a, b)  # basins are numbered from the highest maximum
                if maxima[lower] - heights[p] < prominence:
                    parents[lower] = min(a, b)
    for p in order:
        labels[p] = find_root(parents, labels[p])


@kernel
def _propagate(
    labels: np.ndarray,
    compartments: np.ndarray,
    intensity: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Compute `propagate` in place on flat images, whose edge is in compartment 0. The neighbours lie at `offsets`."""
    costs = np.where(labels > 0, np.float32(0), np.float32(np.inf))
    queue = [(np.float32(0), 0)][:0]  # numba needs an example to know the type
    for p in range(len(labels)):
        if labels[p] and compartments[p]:
            for offset in offsets:
                if not labels[p + offset]:
                    queue.append((np.float32(0), p))
                    break
    while queue:
        cost, p = heapq.heappop(queue)
        if cost > costs[p]:
            continue
        for k in range(len(offsets)):
            q = p + offsets[k]
            new_cost = cost + lengths[k] + abs(intensity[q] - intensity[p])
            if new_cost < costs[q] and compartments[q] == compartments[p]:
                costs[q] = new_cost
                labels[q] = labels[p]
                heapq.heappush(queue, (new_cost, q))


def neighbour_offsets(image: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat offsets from a pixel to all its neighbours, diagonal ones included, and their distances."""
    steps = np.array([step for step in product((-1, 0, 1), repeat=image.ndim) if any(step)])
    return steps @ image.strides // image.itemsize, np.linalg.norm(steps * spacing, axis=1)


def propagate(
    seeds: np.ndarray,
    compartments: np.ndarray,
    intensity: np.ndarray,
    spacing: np.ndarray,
) -> np.ndarray:
    """Return for each pixel the label of the seed with the cheapest path to it, or 0.

    This is the propagation of Jones, Carpenter and Golland (2005). A step to a neighbour costs its length, plus the
    change in `intensity`. No step leads from one compartment into another, and none lies in compartment 0.

    See doi:10.1007/11569541_54.
    """
    labels, compartments = (np.pad(np.ascontiguousarray(each, np.int32), 1) for each in (seeds, compartments))
    offsets, lengths = neighbour_offsets(labels, spacing)
    lengths = lengths.astype(np.float32)
    intensity = np.pad(intensity, 1).astype(np.float32, copy=False)
    _propagate(labels.ravel(), compartments.ravel(), intensity.ravel(), offsets, lengths)
    return labels[(slice(1, -1),) * seeds.ndim]
