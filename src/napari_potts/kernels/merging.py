"""Greedy region merging on the adjacency graph of the segments.

Giving segment i the value x costs Σ_c weights[i, c]·(x_c − targets[i, c])². Two segments merge when that
cost rises by less than the jump penalty of their common border.

See Koepfler, Lopez and Morel 1994, SIAM Journal on Numerical Analysis 31, 282–299.
"""

import numpy as np

from napari_potts.kernels.components import find_root, number_roots
from napari_potts.kernels.pool import allocating, kernel, subroutine

NO_EDGE = -1


@subroutine
def _merge_cost(weights: np.ndarray, targets: np.ndarray, bounds: np.ndarray, a: int, b: int) -> float:
    """Return the rise in cost if segments a and b share one value. All values are kept within `bounds`."""
    cost = 0.0
    for c in range(weights.shape[1]):
        m, n = weights[a, c], weights[b, c]
        x, y = targets[a, c], targets[b, c]
        low, high = bounds[c, 0], bounds[c, 1]
        if low <= min(x, y) and max(x, y) <= high:
            cost += m * n / (m + n) * (x - y) ** 2
        else:
            mean = (m * x + n * y) / (m + n)
            shared = min(max(mean, low), high)
            own_x = min(max(x, low), high)
            own_y = min(max(y, low), high)
            cost += m * ((shared - x) ** 2 - (own_x - x) ** 2)
            cost += n * ((shared - y) ** 2 - (own_y - y) ** 2)
    return cost


@allocating
def _contract(parents: np.ndarray, pairs: np.ndarray, lengths: np.ndarray, edges: int) -> int:
    """Contract the first `edges` edges to one edge for each pair of adjacent roots, and return their new number."""
    # Chain together the edges of each lower root.
    heads = np.empty_like(parents)
    heads[:] = NO_EDGE
    following = np.empty(edges, np.int32)
    for e in range(edges):
        a = find_root(parents, pairs[e, 0])
        b = find_root(parents, pairs[e, 1])
        lower, upper = min(a, b), max(a, b)
        pairs[e, 0], pairs[e, 1] = lower, upper
        if lower != upper:
            following[e] = heads[lower]
            heads[lower] = e
    # Along a chain, add each duplicate edge to the first one, and turn the duplicate into a loop.
    seen = np.empty_like(parents)
    seen[:] = NO_EDGE
    for lower in range(len(parents)):
        e = heads[lower]
        while e != NO_EDGE:
            upper = pairs[e, 1]
            first = seen[upper]
            if first != NO_EDGE and pairs[first, 0] == lower:
                lengths[first] += lengths[e]
                pairs[e, 1] = lower
            else:
                seen[upper] = e
            e = following[e]
    # Drop the loops.
    kept = 0
    for e in range(edges):
        if pairs[e, 0] != pairs[e, 1]:
            pairs[kept, 0], pairs[kept, 1] = pairs[e, 0], pairs[e, 1]
            lengths[kept] = lengths[e]
            kept += 1
    return kept


@kernel
def merge_segments(
    pairs: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    bounds: np.ndarray,
    jump_penalties: np.ndarray,
    parents: np.ndarray,
) -> int:
    """Merge in rounds, one for each of the `jump_penalties` per unit of border. The last is repeated until none merge.

    The graph is `pairs` (edges, 2) with their `lengths`, and is overwritten. `weights` and `targets` are (segments,
    channels), and `bounds` is (channels, 2).

    `parents` must hold 0, 1, 2, …, and receives each segment's new number. Return the number of new segments. The
    weight and the target of a new segment are left in the row of its first member.
    """
    edges = len(lengths)
    ratios = np.empty(edges)  # the cost of each merge for a unit of the border that it removes
    cheapest = np.empty(len(parents))  # the least ratio among each segment's edges
    turn = 0
    has_changed = True
    while turn < len(jump_penalties) or has_changed:
        if has_changed:
            edges = _contract(parents, pairs, lengths, edges)
            cheapest[:] = np.inf
            for e in range(edges):
                a, b = pairs[e, 0], pairs[e, 1]
                ratios[e] = _merge_cost(weights, targets, bounds, a, b) / lengths[e]
                cheapest[a] = min(cheapest[a], ratios[e])
                cheapest[b] = min(cheapest[b], ratios[e])
        jump_penalty = jump_penalties[min(turn, len(jump_penalties) - 1)]
        turn += 1
        has_changed = False
        for e in range(edges):
            a, b = pairs[e, 0], pairs[e, 1]
            # A merge must lower the energy, and be the cheapest of at least one of its two segments.
            if ratios[e] > jump_penalty or ratios[e] > max(cheapest[a], cheapest[b]):
                continue
            a, b = find_root(parents, a), find_root(parents, b)
            a, b = min(a, b), max(a, b)
            # The border can only have grown since it was measured, so the gain is at least this.
            if a != b and _merge_cost(weights, targets, bounds, a, b) / lengths[e] <= jump_penalty:
                parents[b] = a
                has_changed = True
                for c in range(weights.shape[1]):
                    weights[a, c] += weights[b, c]
                    targets[a, c] += (targets[b, c] - targets[a, c]) * (weights[b, c] / weights[a, c])
    return number_roots(parents)
