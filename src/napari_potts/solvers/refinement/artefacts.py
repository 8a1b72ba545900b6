"""Removing segments that are artefacts: thin ones along a blurred edge, and specks that only fit noise.

No merge removes a thin segment, since the energy falls only after the remaining border has moved to its middle.

The Potts energy penalises only borders, and a speck has hardly any. Among thousands of places, noise makes a speck
lower the energy in some. So under strong noise or outliers a segment must also be statistically significant, larger
than a few pixels, and thicker than one.
"""

import numpy as np
from scipy import sparse

from napari_potts.model.partition import Partition, roots
from napari_potts.solvers.refinement.fit import Fit

THIN = 0.8  # times 1/sharpness, so about three times a Gaussian's σ; a narrower segment counts as thin
SMALL = 4  # times `LocalModel.tiny_size`; a thin segment this small is suspect whatever its value
NO_BORDER = 1e-9  # keeps a segment that fills the image from dividing by zero

SIGNIFICANCE = 12  # variances of the noise that a segment must gain beyond the jump penalty of its border
SLIVER = 0.7  # size/perimeter of a segment one pixel thick, which comes from smoothing an edge in the first pass


def without_thin_segments(fit: Fit) -> Partition | None:
    """Join each thin segment that is small, or intermediate in value, to the thicker neighbour nearest in value.

    Return None if there is no such segment.
    """
    partition = fit.partition
    pairs, lengths = partition.borders()
    # Each border twice, once from either side.
    own, other = pairs.ravel(), pairs[:, ::-1].ravel()
    perimeters = np.bincount(own, np.repeat(lengths, 2), partition.count).clip(NO_BORDER)
    widths = 2 * fit.sizes * partition.lattice.spacing.prod() / perimeters
    is_suspect = (fit.sizes <= SMALL * fit.model.tiny_size) | _lies_between(fit.values, own, other)
    is_thin = is_suspect & (widths < THIN / fit.model.problem.sharpness)
    may_join = is_thin[own] & (widths[other] > widths[own])
    if not may_join.any():
        return None
    own, other = own[may_join], other[may_join]
    gaps = ((fit.values[own] - fit.values[other]) ** 2).sum(axis=1)
    farthest_first = np.argsort(-gaps, kind="stable")  # of several assignments to one entry, the last counts
    table = np.arange(partition.count)
    table[own[farthest_first]] = other[farthest_first]
    return partition.renumbered(table, partition.count)


def _lies_between(values: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return whether each segment has, in some channel, both a brighter and a darker neighbour."""
    lies_between = np.zeros(len(values), bool)
    for level in values.T:
        has_brighter = np.bincount(own, level[other] > level[own], len(values)) > 0
        has_darker = np.bincount(own, level[other] < level[own], len(values)) > 0
        lies_between |= has_brighter & has_darker
    return lies_between


def without_specks(fit: Fit, variance: float) -> Partition | None:
    """Join each speck to the larger neighbour for which the energy rises least. Return None if there is no speck."""
    partition = fit.partition
    pairs, lengths = partition.borders()
    borders = sparse.coo_array((lengths, tuple(pairs.T)), shape=(partition.count,) * 2)
    borders.sum_duplicates()
    is_first_smaller = fit.sizes[borders.row] <= fit.sizes[borders.col]
    small = np.where(is_first_smaller, borders.row, borders.col)
    large = np.where(is_first_smaller, borders.col, borders.row)
    curvatures = fit.curvatures[small] * fit.curvatures[large] / (fit.curvatures[small] + fit.curvatures[large])
    gains = (curvatures * (fit.values[small] - fit.values[large]) ** 2).sum(axis=1)
    gains -= fit.model.problem.gamma * borders.data
    # Scaling by the border's share of the perimeter keeps one short border from removing a segment.
    perimeters = np.bincount(pairs.ravel(), np.repeat(lengths, 2), partition.count)
    is_speck = gains < SIGNIFICANCE * variance * borders.data / perimeters[small]
    is_speck |= fit.sizes[small] <= fit.model.tiny_size
    is_speck |= (fit.sizes * partition.lattice.spacing.prod() < SLIVER * perimeters)[small]
    if not is_speck.any():
        return None
    # Prefer a neighbour that is no speck, or the nested shells of an object would all end up in the background.
    stays = ~np.isin(large, small[is_speck])
    best_last = np.flatnonzero(is_speck)[np.lexsort((-gains[is_speck], stays[is_speck]))]  # the last assignment counts
    table = np.arange(partition.count)
    table[small[best_last]] = large[best_last]
    return partition.renumbered(roots(table), partition.count)  # a speck may have joined another
