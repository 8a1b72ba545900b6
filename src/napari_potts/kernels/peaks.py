"""Dividing a landscape into the hills that stand out."""

import numpy as np

from napari_potts.kernels.components import find_root
from napari_potts.kernels.pool import kernel

NO_PIXEL = -1


@kernel
def label_hills(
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
