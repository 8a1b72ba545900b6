"""Dissolving ribbons: thin segments of a value between their neighbours', which imitate a blurred edge.

No merge removes one, since that pays only after the remaining border has moved to the ribbon's middle.
"""

import numpy as np

from napari_potts.kernels.sweep import BACKWARD
from napari_potts.model.partition import Partition
from napari_potts.refinement.fit import Fit

THIN = 0.8  # of 1/sharpness, so about three times a Gaussian's σ


def without_ribbons(fit: Fit) -> Partition | None:
    """Each ribbon or speck joins the thicker neighbour that is nearest in value."""
    partition, lattice, sizes = fit.partition, fit.partition.lattice, fit.slopes[1]
    pairs, lengths = partition.borders()
    own, other = pairs.ravel(), pairs[:, ::-1].ravel()
    widths = 2 * sizes * lattice.sides.prod() / np.bincount(own, np.repeat(lengths, 2), partition.count).clip(1e-9)
    is_suspect = sizes <= 4 * fit.model.spike_size
    for level in fit.values.T:
        has_brighter, has_darker = (
            np.bincount(own, sign * (level[other] - level[own]) > 0, partition.count) > 0 for sign in (1, -1)
        )
        is_suspect |= has_brighter & has_darker
    may_join = is_suspect[own] & (widths[own] < THIN / fit.model.problem.sharpness) & (widths[other] > widths[own])
    if not may_join.any():
        return None
    own, other = own[may_join], other[may_join]
    farthest_first = np.argsort(-((fit.values[own] - fit.values[other]) ** 2).sum(axis=1), kind="stable")
    table = np.arange(partition.count)
    table[own[farthest_first]] = other[farthest_first]
    return partition.renumbered(table, partition.count)


def better_patches(fit: Fit, trial: Fit) -> Partition:
    """The fit's labels, with the trial's in each connected patch of change that lowered the energy."""
    lattice, old, new = fit.partition.lattice, fit.partition, trial.partition
    is_changed = old.labels != new.labels
    pixels = np.flatnonzero(is_changed)
    before, after, slope, new_slope = (
        each.reshape(len(each), -1)[:, pixels] for each in (fit.image, trial.image, fit.gradient, trial.gradient)
    )
    costs = ((after - before) * (slope + new_slope)).sum(axis=0, dtype=float)
    old_cuts, new_cuts = old.cuts[pixels], new.cuts[pixels]
    for s, (offset, price) in enumerate(zip(lattice.offsets, fit.model.problem.prices, strict=True)):
        for bit, step in ((s, offset), (BACKWARD + s, -offset)):
            ends = 1 + is_changed[(pixels + step).clip(0, lattice.size - 1)]
            costs += price * ((new_cuts >> bit & 1) - (old_cuts >> bit & 1)) / ends
    patches = Partition(lattice, is_changed.astype(np.int32), 2).connected().labels[pixels]
    taken = pixels[np.bincount(patches, costs)[patches] < 0]
    labels = old.labels.copy()
    labels[taken] = new.labels[taken]
    return Partition(lattice, labels, old.count)
