"""Spreading labels along the cheapest paths, by Dijkstra's algorithm."""

import heapq
from itertools import product

import numpy as np

from napari_potts.kernels.pool import kernel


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
