"""Combining two segmentations by one minimum cut, which takes the better one in each place.

This is a fusion move (Lempitsky, Rother, Roth and Blake 2010, doi:10.1109/TPAMI.2009.143).
It needs a problem without blur.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from napari_potts.model.partition import Partition, Segmentation
from napari_potts.solvers.refinement.fit import Fit

SAME = 0.8  # the overlap, as intersection over union, from which two segments count as one
TOTAL_CAPACITY = 2**30  # SciPy's maximum flow works in int32


def crossover(fit: Fit, second: Segmentation) -> Segmentation:
    """Overlay two partitions, and let each piece keep its segment of `fit` or take that of the `second` solution."""
    problem, own = fit.model.problem, fit.partition
    pieces = Partition.from_cuts(problem.lattice, own.cuts | second.partition.cuts)
    gradient_sums, sizes = pieces.sums(fit.gradient)
    # Each piece's segment if it stays and if it switches, as rows of `values`.
    values = np.concatenate([fit.values, second.values])
    kept = own.labels[pieces.first_pixels]
    in_second = second.partition.labels[pieces.first_pixels]
    taken = _matches(kept, in_second, sizes, own.count, second.partition.count)[in_second]
    shifts = values[taken] - values[kept]
    costs = (2 * gradient_sums * shifts + fit.model.curvatures(pieces, sizes) * shifts**2).sum(axis=1)

    # The jump penalty of the border between pieces a and b, by which of them switch.
    pairs, lengths = pieces.borders()
    a, b = pairs.T
    jump_penalties = problem.gamma * lengths
    neither = jump_penalties * (kept[a] != kept[b])
    only_a = jump_penalties * (taken[a] != kept[b])
    only_b = jump_penalties * (kept[a] != taken[b])
    both = jump_penalties * (taken[a] != taken[b])
    # A cut needs submodular terms. Others are raised for a mixed choice, so the true energy cannot rise.
    only_a = np.maximum(only_a, neither + both - only_b)
    costs += np.bincount(a, only_a - neither, pieces.count) + np.bincount(b, both - only_a, pieces.count)

    switches = _minimum_cut(costs, a, b, only_a + only_b - neither - both)
    return Segmentation(pieces.renumbered(np.where(switches, taken, kept), len(values)), values)


def _matches(own: np.ndarray, second: np.ndarray, sizes: np.ndarray, own_count: int, second_count: int) -> np.ndarray:
    """Return for each segment of the second solution the own segment that is nearly the same, or else a new number."""
    overlaps = sparse.coo_array((sizes, (own, second)), shape=(own_count, second_count))
    overlaps.sum_duplicates()
    union = np.bincount(own, sizes)[overlaps.row] + np.bincount(second, sizes)[overlaps.col] - overlaps.data
    is_same = overlaps.data > SAME * union
    table = own_count + np.arange(second_count)
    table[overlaps.col[is_same]] = overlaps.row[is_same]
    return table


def _minimum_cut(costs: np.ndarray, a: np.ndarray, b: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the booleans x that minimise Σ costs·x + Σ penalties·[not x[a] and x[b]]."""
    nodes = np.arange(len(costs))
    source, sink = len(costs), len(costs) + 1
    tails = np.concatenate([a, np.where(costs > 0, source, nodes)]).astype(np.int32)
    heads = np.concatenate([b, np.where(costs > 0, nodes, sink)]).astype(np.int32)
    capacities = np.concatenate([penalties, np.abs(costs)])
    capacities *= TOTAL_CAPACITY / (capacities.sum() or 1)
    graph = sparse.csr_array((np.rint(capacities).astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    is_unsaturated = (graph - maximum_flow(graph, source, sink).flow) > 0
    reaches_sink = np.zeros(sink + 1, bool)
    reaches_sink[breadth_first_order(is_unsaturated.T, sink, return_predecessors=False)] = True
    return reaches_sink[:source]
