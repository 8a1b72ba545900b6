"""The hierarchy of a graph of segments by brightness, and the best disjoint choice from it.

Segments are added from the brightest to the darkest. Node i of the tree is the connected set that segment i belongs to
just after it was added: it and all brighter segments that it reaches through brighter ones.
"""

import numpy as np

from napari_potts.kernels.components import find_root
from napari_potts.kernels.pool import kernel

NO_NODE = -1


@kernel
def nest(order: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, sums: np.ndarray, parents: np.ndarray) -> None:
    """Fill in each node's parent, and turn each segment's row of `sums` into the total over its node.

    `order` lists the segments to use, brightest first. Segment i touches neighbours[starts[i]:starts[i + 1]].
    `parents` comes filled with NO_NODE.
    """
    roots = np.empty(len(parents), np.int32)
    roots[:] = NO_NODE
    for segment in order:
        roots[segment] = segment
        for k in range(starts[segment], starts[segment + 1]):
            if roots[neighbours[k]] == NO_NODE:
                continue
            child = find_root(roots, neighbours[k])
            if child != segment:
                roots[child] = parents[child] = segment
                for column in range(sums.shape[1]):
                    sums[segment, column] += sums[child, column]


@kernel
def choose(order: np.ndarray, parents: np.ndarray, scores: np.ndarray, owners: np.ndarray) -> None:
    """Give each segment the chosen node that it lies in. No chosen node holds another, and their scores add up highest.

    `owners` comes filled with NO_NODE, which stays where none is chosen.
    """
    best_within = np.zeros(len(parents))
    for node in order:
        if parents[node] != NO_NODE:
            best_within[parents[node]] += max(scores[node], best_within[node])
    for k in range(len(order) - 1, -1, -1):
        node = order[k]
        if parents[node] != NO_NODE and owners[parents[node]] != NO_NODE:
            owners[node] = owners[parents[node]]
        elif scores[node] > best_within[node]:
            owners[node] = node
