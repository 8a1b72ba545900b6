"""Removing segments that noise alone would make.

The Potts energy prices only borders, and a speck has hardly any. Among thousands of places, noise finds some where one
pays. So under strong noise or outliers a segment must also be significant, and more than a few pixels large
and one thick.
"""

import numpy as np
from scipy import sparse

from napari_potts.model.partition import Partition, roots
from napari_potts.refinement.fit import Fit

SIGNIFICANCE = 12  # variances of the noise that a segment must gain beyond the price of its border
SLIVER = 0.7  # of size to perimeter; what is one pixel thick comes from smoothing an edge for the draft


def without_specks(fit: Fit, variance: float) -> Partition | None:
    """Each speck joins the larger neighbour that suits it best. None if there is none."""
    partition = fit.partition
    pairs, lengths = partition.borders()
    borders = sparse.coo_array((lengths, tuple(pairs.T)), shape=(partition.count,) * 2)
    borders.sum_duplicates()
    is_first_smaller = fit.sizes[borders.row] <= fit.sizes[borders.col]
    small = np.where(is_first_smaller, borders.row, borders.col)
    large = np.where(is_first_smaller, borders.col, borders.row)
    masses = fit.masses[small] * fit.masses[large] / (fit.masses[small] + fit.masses[large])
    gains = (masses * (fit.values[small] - fit.values[large]) ** 2).sum(axis=1)
    gains -= fit.model.problem.gamma * borders.data
    # The share keeps a segment with many neighbours from vanishing for one short border.
    perimeters = np.bincount(pairs.ravel(), np.repeat(lengths, 2), partition.count)
    is_speck = gains < SIGNIFICANCE * variance * borders.data / perimeters[small]
    is_speck |= fit.sizes[small] <= fit.model.spike_size
    is_speck |= (fit.sizes * partition.lattice.sides.prod() < SLIVER * perimeters)[small]
    if not is_speck.any():
        return None
    # A neighbour that stays goes first, or the shells round an object would hand each other on to the background.
    stays = ~np.isin(large, small[is_speck])
    best_last = np.flatnonzero(is_speck)[np.lexsort((-gains[is_speck], stays[is_speck]))]  # the last assignment stands
    table = np.arange(partition.count)
    table[small[best_last]] = large[best_last]
    return partition.renumbered(roots(table), partition.count)  # a speck may have joined another
