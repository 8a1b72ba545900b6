"""Removing segments that are artefacts: thin ones along a blurred edge, and specks of noise.

No merge removes one, since that pays only after the remaining border has moved to the ribbon's middle.

The Potts energy prices only borders, and a speck has hardly any. Among thousands of places, noise finds some where one
pays. So under strong noise or outliers a segment must also be significant, and more than a few pixels large
and one thick.
"""

import numpy as np
from scipy import sparse

from napari_potts.kernels.links import BACKWARD
from napari_potts.model.partition import Partition, roots
from napari_potts.refinement.fit import Fit

THIN = 0.8  # of 1/sharpness, so about three times a Gaussian's σ
SPECK = 4  # spike sizes; a segment this small is suspect whatever its value
NO_BORDER = 1e-9  # keeps a segment that fills the image from dividing by zero

SIGNIFICANCE = 12  # variances of the noise that a segment must gain beyond the price of its border
SLIVER = 0.7  # of size to perimeter; what is one pixel thick comes from smoothing an edge for the draft


def without_ribbons(fit: Fit) -> Partition | None:
    """Each ribbon or speck joins the thicker neighbour that is nearest in value. None if there is none."""
    partition = fit.partition
    pairs, lengths = partition.borders()
    # Each border twice, once from either side.
    own, other = pairs.ravel(), pairs[:, ::-1].ravel()
    perimeters = np.bincount(own, np.repeat(lengths, 2), partition.count).clip(NO_BORDER)
    widths = 2 * fit.sizes * partition.lattice.sides.prod() / perimeters
    is_suspect = (fit.sizes <= SPECK * fit.model.spike_size) | _lies_between(fit.values, own, other)
    is_ribbon = is_suspect & (widths < THIN / fit.model.problem.sharpness)
    may_join = is_ribbon[own] & (widths[other] > widths[own])
    if not may_join.any():
        return None
    own, other = own[may_join], other[may_join]
    gaps = ((fit.values[own] - fit.values[other]) ** 2).sum(axis=1)
    farthest_first = np.argsort(-gaps, kind="stable")  # of several assignments to one entry, the last stands
    table = np.arange(partition.count)
    table[own[farthest_first]] = other[farthest_first]
    return partition.renumbered(table, partition.count)


def _lies_between(values: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether each segment has, in some channel, both a brighter and a darker neighbour."""
    lies_between = np.zeros(len(values), bool)
    for level in values.T:
        has_brighter = np.bincount(own, level[other] > level[own], len(values)) > 0
        has_darker = np.bincount(own, level[other] < level[own], len(values)) > 0
        lies_between |= has_brighter & has_darker
    return lies_between


def better_patches(fit: Fit, trial: Fit) -> Partition:
    """The fit's labels, with the trial's in each connected patch of change that lowered the energy."""
    old, new = fit.partition, trial.partition
    is_changed = old.labels != new.labels
    pixels = np.flatnonzero(is_changed)
    patches = Partition(old.lattice, is_changed.astype(np.int32), 2).connected().labels[pixels]
    patch_costs = np.bincount(patches, pixel_costs(fit, trial, is_changed, pixels))
    taken = pixels[patch_costs[patches] < 0]
    labels = old.labels.copy()
    labels[taken] = new.labels[taken]
    return Partition(old.lattice, labels, old.count)


def pixel_costs(fit: Fit, trial: Fit, is_changed: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The trial's energy less the fit's, shared out among the `pixels` that changed."""
    lattice = fit.partition.lattice

    def at_pixels(image: np.ndarray) -> np.ndarray:
        return image.reshape(len(image), -1)[:, pixels]

    change = at_pixels(trial.image) - at_pixels(fit.image)
    costs = (change * (at_pixels(fit.gradient) + at_pixels(trial.gradient))).sum(axis=0, dtype=float)
    old_cuts, new_cuts = fit.partition.cuts[pixels], trial.partition.cuts[pixels]
    for s, (offset, jump_penalty) in enumerate(zip(lattice.offsets, fit.model.problem.jump_penalties, strict=True)):
        for bit, step in ((s, offset), (BACKWARD + s, -offset)):
            # A link between two changed pixels is met from both ends.
            changed_ends = 1 + is_changed[(pixels + step).clip(0, lattice.size - 1)]
            added_cuts = (new_cuts >> bit & 1) - (old_cuts >> bit & 1)
            costs += jump_penalty * added_cuts / changed_ends
    return np.asarray(costs)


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
