"""Greedy merging on the graph of segments.

Giving segment i the value x costs Σ_c masses[i, c]·(x_c − targets[i, c])². Two segments merge when that
cost rises by less than their border is worth.
"""

import numpy as np

from napari_potts.kernels.components import find_root, number_roots
from napari_potts.kernels.pool import kernel, subroutine


@subroutine
def _merge_cost(masses: np.ndarray, targets: np.ndarray, bounds: np.ndarray, a: int, b: int) -> float:
    cost = 0.0
    for c in range(masses.shape[1]):
        m, n, x, y = masses[a, c], masses[b, c], targets[a, c], targets[b, c]
        low, high = bounds[c, 0], bounds[c, 1]
        if low <= min(x, y) and max(x, y) <= high:
            cost += m * n / (m + n) * (x - y) ** 2
        else:
            both = min(max((m * x + n * y) / (m + n), low), high)
            cost += m * ((both - x) ** 2 - (min(max(x, low), high) - x) ** 2)
            cost += n * ((both - y) ** 2 - (min(max(y, low), high) - y) ** 2)
    return cost


@subroutine
def _contract(parents: np.ndarray, pairs: np.ndarray, lengths: np.ndarray, edges: int) -> int:
    """Rewrite the first `edges` borders between roots, each once, and count them."""
    heads, following, seen = np.empty_like(parents), np.empty(edges, np.int32), np.empty_like(parents)
    heads[:], seen[:] = -1, -1
    for e in range(edges):
        a, b = find_root(parents, pairs[e, 0]), find_root(parents, pairs[e, 1])
        pairs[e, 0], pairs[e, 1] = min(a, b), max(a, b)
        if a != b:
            following[e], heads[min(a, b)] = heads[min(a, b)], e
    for a in range(len(parents)):
        e = heads[a]
        while e >= 0:
            b = pairs[e, 1]
            if seen[b] >= 0 and pairs[seen[b], 0] == a:
                lengths[seen[b]] += lengths[e]
                pairs[e, 1] = a
            else:
                seen[b] = e
            e = following[e]
    kept = 0
    for e in range(edges):
        if pairs[e, 0] != pairs[e, 1]:
            pairs[kept, 0], pairs[kept, 1], lengths[kept] = pairs[e, 0], pairs[e, 1], lengths[e]
            kept += 1
    return kept


@kernel
def merge_segments(
    pairs: np.ndarray,
    lengths: np.ndarray,
    masses: np.ndarray,
    targets: np.ndarray,
    bounds: np.ndarray,
    prices: np.ndarray,
    parents: np.ndarray,
) -> int:
    """Merge in rounds, one for each price of a unit of border; the last price is repeated while it helps.

    `parents` comes as 0, 1, 2, … and leaves as each segment's new number; the number of new segments is
    returned. The first member of each holds its mass and target. The graph is used up.
    """
    edges, turn = len(lengths), 0
    cheapest, ratios = np.empty(len(parents)), np.empty(edges)
    merged = 1
    while turn < len(prices) or merged:
        if merged:
            edges = _contract(parents, pairs, lengths, edges)
            cheapest[:] = np.inf
            for e in range(edges):
                a, b = pairs[e, 0], pairs[e, 1]
                ratios[e] = _merge_cost(masses, targets, bounds, a, b) / lengths[e]
                cheapest[a], cheapest[b] = min(cheapest[a], ratios[e]), min(cheapest[b], ratios[e])
        price, merged, turn = prices[min(turn, len(prices) - 1)], 0, turn + 1
        for e in range(edges):
            a, b = pairs[e, 0], pairs[e, 1]
            if ratios[e] > price or ratios[e] > max(cheapest[a], cheapest[b]):
                continue
            a, b = find_root(parents, a), find_root(parents, b)
            a, b = min(a, b), max(a, b)
            # The border can only have grown since it was measured, so the gain is at least this.
            if a != b and _merge_cost(masses, targets, bounds, a, b) / lengths[e] <= price:
                parents[b], merged = a, merged + 1
                for c in range(masses.shape[1]):
                    masses[a, c] += masses[b, c]
                    targets[a, c] += (targets[b, c] - targets[a, c]) * (masses[b, c] / masses[a, c])
    return number_roots(parents)
