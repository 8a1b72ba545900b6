"""Taking the better of two segmentations in each place, by one minimum cut. For problems without blur."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.refinement.fit import Fit

SAME = 0.8  # the overlap, as intersection over union, from which two segments count as one


def crossover(fit: Fit, rival: Segmentation) -> Segmentation:
    """Each piece of the overlay of the two partitions keeps its segment or takes the rival's."""
    problem, own = fit.model.problem, fit.partition
    pieces = Partition.from_cuts(problem.lattice, own.cuts | rival.partition.cuts)
    slopes, sizes = pieces.sums(fit.gradient)
    kept, taken = own.labels[pieces.members], rival.partition.labels[pieces.members]
    taken = _twins(kept, taken, sizes, own.count, rival.partition.count)[taken]
    values = np.concatenate([fit.values, rival.values])
    shifts = values[taken] - values[kept]
    costs = (2 * slopes * shifts + fit.model.masses(pieces, sizes) * shifts**2).sum(axis=1)
    pairs, lengths = pieces.borders()
    a, b = pairs.T
    neither, second, first, both = (
        problem.gamma * lengths * (x[a] != y[b]) for x in (kept, taken) for y in (kept, taken)
    )
    # Where a mixed choice is cheaper than a cut can express, it is overpriced; so the energy cannot rise.
    first = np.maximum(first, neither + both - second)
    costs += np.bincount(a, first - neither, pieces.count) + np.bincount(b, both - first, pieces.count)
    switches = _minimum_cut(costs, a, b, first + second - neither - both)
    return Segmentation(pieces.renumbered(np.where(switches, taken, kept), len(values)), values)


def _twins(own: np.ndarray, rival: np.ndarray, sizes: np.ndarray, own_count: int, rival_count: int) -> np.ndarray:
    """For each rival segment, the own segment that is nearly the same, or else a new number."""
    overlaps = sparse.coo_array((sizes, (own, rival)), shape=(own_count, rival_count)).tocsr().tocoo()
    union = np.bincount(own, sizes)[overlaps.row] + np.bincount(rival, sizes)[overlaps.col] - overlaps.data
    same = overlaps.data > SAME * union
    table = own_count + np.arange(rival_count)
    table[overlaps.col[same]] = overlaps.row[same]
    return table


def _minimum_cut(costs: np.ndarray, a: np.ndarray, b: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The booleans x that minimise Σ costs·x + Σ penalties·[not x[a] and x[b]]."""
    nodes = np.arange(len(costs))
    source, sink = len(costs), len(costs) + 1
    rows = np.concatenate([a, np.where(costs > 0, source, nodes)])
    columns = np.concatenate([b, np.where(costs > 0, nodes, sink)])
    capacities = np.concatenate([penalties, np.abs(costs)])
    whole = np.rint(capacities * (2**30 / (capacities.sum() or 1))).astype(np.int32)
    graph = sparse.csr_array((whole, (rows.astype(np.int32), columns.astype(np.int32))), shape=(sink + 1, sink + 1))
    spare = (graph - maximum_flow(graph, source, sink).flow) > 0
    switches = np.zeros(sink + 1, bool)
    switches[breadth_first_order(spare.T, sink, return_predecessors=False)] = True
    return switches[:source]
