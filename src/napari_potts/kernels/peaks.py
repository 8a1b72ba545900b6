"""Dividing a landscape into the hills that stand out."""

import numpy as np

from napari_potts.kernels.components import find_root
from napari_potts.kernels.pool import kernel

NO_PIXEL = -1


@kernel
def label_hills(
    heights: np.ndarray, order: np.ndarray, offsets: np.ndarray, prominence: float, labels: np.ndarray
) -> None:
    """A watershed from the top down; a hill that rises less than `prominence` above a pass joins its neighbour.

    `order` lists the pixels to label, highest first, and none lies on the edge of the array. `labels` comes
    filled with 0; each hill gets a number of its own.
    """
    parents = np.zeros(len(order) + 1, np.int32)
    tops = np.empty(len(order) + 1)
    count = 0
    for p in order:
        steepest = NO_PIXEL  # the highest neighbour that has a label
        for offset in offsets:
            q = p + offset
            if labels[q] and (steepest == NO_PIXEL or heights[q] > heights[steepest]):
                steepest = q
        if steepest == NO_PIXEL:  # the top of a new hill
            count += 1
            labels[p] = count
            parents[count] = count
            tops[count] = heights[p]
            continue
        labels[p] = labels[steepest]
        for offset in offsets:
            q = p + offset
            if labels[q] and labels[q] != labels[p]:  # p is a pass
                a = find_root(parents, labels[p])
                b = find_root(parents, labels[q])
                higher, lower = min(a, b), max(a, b)  # hills are numbered from the highest down
                if tops[lower] - heights[p] < prominence:
                    parents[lower] = higher
    for p in order:
        labels[p] = find_root(parents, labels[p])
