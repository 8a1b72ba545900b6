"""Dividing a landscape into the hills that stand out."""

import numpy as np

from napari_potts.kernels.components import find_root
from napari_potts.kernels.pool import kernel


@kernel
def label_hills(
    heights: np.ndarray, order: np.ndarray, offsets: np.ndarray, prominence: float, labels: np.ndarray
) -> None:
    """A watershed from the top down; a hill that rises less than `prominence` above a pass joins its neighbour.

    `order` lists the pixels to label, highest first, and none lies on the edge of the array. `labels` comes
    filled with 0; each hill gets a number of its own.
    """
    parents, tops, count = np.zeros(len(order) + 1, np.int32), np.empty(len(order) + 1), 0
    for p in order:
        steepest = -1
        for offset in offsets:
            if labels[p + offset] and (steepest < 0 or heights[p + offset] > heights[steepest]):
                steepest = p + offset
        if steepest < 0:
            count += 1
            labels[p], parents[count], tops[count] = count, count, heights[p]
            continue
        labels[p] = labels[steepest]
        for offset in offsets:
            if labels[p + offset] and labels[p + offset] != labels[p]:
                a, b = find_root(parents, labels[p]), find_root(parents, labels[p + offset])
                if tops[max(a, b)] - heights[p] < prominence:
                    parents[max(a, b)] = min(a, b)
    for p in order:
        labels[p] = find_root(parents, labels[p])
