"""Taking the better of two segmentations in each place, by one minimum cut. For problems without blur."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from napari_potts.model.partition import Partition, Segmentation
from napari_potts.refinement.fit import Fit

SAME = 0.8  # the overlap, as intersection over union, from which two segments count as one
TOTAL_CAPACITY = 2**30  # SciPy's maximum flow works in int32


def crossover(fit: Fit, rival: Segmentation) -> Segmentation:
    """Each piece of the overlay of the two partitions keeps its segment or takes the rival's."""
    problem, own = fit.model.problem, fit.partition
    pieces = Partition.from_cuts(problem.lattice, own.cuts | rival.partition.cuts)
    slopes, sizes = pieces.sums(fit.gradient)
    # Each piece's segment if it stays and if it switches, as rows of `values`.
    values = np.concatenate([fit.values, rival.values])
    kept = own.labels[pieces.members]
    in_rival = rival.partition.labels[pieces.members]
    taken = _twins(kept, in_rival, sizes, own.count, rival.partition.count)[in_rival]
    shifts = values[taken] - values[kept]
    costs = (2 * slopes * shifts + fit.model.masses(pieces, sizes) * shifts**2).sum(axis=1)

    # The price of the border between pieces a and b, by which of them switch.
    pairs, lengths = pieces.borders()
    a, b = pairs.T
    jump_penalties = problem.gamma * lengths
    neither = jump_penalties * (kept[a] != kept[b])
    only_a = jump_penalties * (taken[a] != kept[b])
    only_b = jump_penalties * (kept[a] != taken[b])
    both = jump_penalties * (taken[a] != taken[b])
    # Where a mixed choice is cheaper than a cut can express, it is overpriced; so the energy cannot rise.
    only_a = np.maximum(only_a, neither + both - only_b)
    costs += np.bincount(a, only_a - neither, pieces.count) + np.bincount(b, both - only_a, pieces.count)

    switches = _minimum_cut(costs, a, b, only_a + only_b - neither - both)
    return Segmentation(pieces.renumbered(np.where(switches, taken, kept), len(values)), values)


def _twins(own: np.ndarray, rival: np.ndarray, sizes: np.ndarray, own_count: int, rival_count: int) -> np.ndarray:
    """For each rival segment, the own segment that is nearly the same, or else a new number."""
    overlaps = sparse.coo_array((sizes, (own, rival)), shape=(own_count, rival_count))
    overlaps.sum_duplicates()
    union = np.bincount(own, sizes)[overlaps.row] + np.bincount(rival, sizes)[overlaps.col] - overlaps.data
    is_same = overlaps.data > SAME * union
    table = own_count + np.arange(rival_count)
    table[overlaps.col[is_same]] = overlaps.row[is_same]
    return table


def _minimum_cut(costs: np.ndarray, a: np.ndarray, b: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The booleans x that minimise Σ costs·x + Σ penalties·[not x[a] and x[b]]."""
    nodes = np.arange(len(costs))
    source, sink = len(costs), len(costs) + 1
    tails = np.concatenate([a, np.where(costs > 0, source, nodes)]).astype(np.int32)
    heads = np.concatenate([b, np.where(costs > 0, nodes, sink)]).astype(np.int32)
    capacities = np.concatenate([penalties, np.abs(costs)])
    capacities *= TOTAL_CAPACITY / (capacities.sum() or 1)
    graph = sparse.csr_array((np.rint(capacities).astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    has_room = (graph - maximum_flow(graph, source, sink).flow) > 0
    reaches_sink = np.zeros(sink + 1, bool)
    reaches_sink[breadth_first_order(has_room.T, sink, return_predecessors=False)] = True
    return reaches_sink[:source]
