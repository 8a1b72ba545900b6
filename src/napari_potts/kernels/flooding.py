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
    """A watershed from the top down; a hill that rises less than `prominence` above a pass joins its neighbour.

    `order` lists the pixels to label, highest first, and none lies on the edge of the array. The neighbours lie at
    `offsets`, and so far away. `labels` comes filled with 0; each hill gets a number of its own.
    """
    parents = np.zeros(len(order) + 1, np.int32)
    tops = np.empty(len(order) + 1)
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
            tops[count] = heights[p]
            continue
        labels[p] = labels[uphill]
        for offset in offsets:
            if labels[p + offset] and labels[p + offset] != labels[p]:
                a = find_root(parents, labels[p])
                b = find_root(parents, labels[p + offset])
                lower = max(a, b)  # hills are numbered from the highest
                if tops[lower] - heights[p] < prominence:
                    parents[lower] = min(a, b)
    for p in order:
        labels[p] = find_root(parents, labels[p])


@kernel
def _propagate(
    labels: np.ndarray,
    compartments: np.ndarray,
    relief: np.ndarray,
    restored: np.ndarray,
    toll: np.float32,
    offsets: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Work in place on flat images, whose edge is in compartment 0. The neighbours lie at `offsets`."""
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
            further = cost + lengths[k] + abs(relief[q] - relief[p])
            if restored[q] != restored[p]:
                further += toll
            if further < costs[q] and compartments[q] == compartments[p]:
                costs[q] = further
                labels[q] = labels[p]
                heapq.heappush(queue, (further, q))


def propagate(
    seeds: np.ndarray,
    compartments: np.ndarray,
    relief: np.ndarray,
    restored: np.ndarray,
    toll: float,
    spacing: np.ndarray,
) -> np.ndarray:
    """Return for each pixel the label of the seed from which it is cheapest to reach, or 0.

    A step to a neighbour costs its length plus the change in the relief, and the `toll` if it crosses a border of the
    restored image. No step leads from one compartment into another, and there is none in compartment 0.
    """
    labels, compartments = (np.pad(np.ascontiguousarray(each, np.int32), 1) for each in (seeds, compartments))
    steps = np.array([step for step in product((-1, 0, 1), repeat=seeds.ndim) if any(step)])
    offsets = steps @ labels.strides // labels.itemsize
    lengths = np.linalg.norm(steps * spacing, axis=1).astype(np.float32)
    relief, restored = (np.pad(each, 1).astype(np.float32, copy=False).ravel() for each in (relief, restored))
    _propagate(labels.ravel(), compartments.ravel(), relief, restored, np.float32(toll), offsets, lengths)
    return labels[(slice(1, -1),) * seeds.ndim]
