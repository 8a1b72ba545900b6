"""Proposing new segments where the residual has one sign over a whole patch."""

import numpy as np

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.refinement.fit import Fit

EAGERNESS = 3


def propose_splits(fit: Fit, scale: float) -> Segmentation | None:
    """Cut out the patches, about `scale` pixels across, that the local model expects to pay for their borders.

    A patch is taken if its gain, times EAGERNESS, exceeds the price of its new border.
    """
    problem, parent = fit.model.problem, fit.partition
    taps = [gaussian_taps(scale)] * len(problem.lattice.shape)
    smooth = np.stack([filter_separably(part, taps) for part in fit.gradient]).reshape(len(fit.gradient), -1)
    # A disc of radius 2·scale pays from a contrast of √(γ/scale); its edge lies at about half that.
    threshold = 0.4 * (problem.gamma / scale * float(fit.model.stencil.sum()) / len(smooth)) ** 0.5
    if len(smooth) == 1:
        side = (smooth[0] > threshold).view(np.int8) - (smooth[0] < -threshold).view(np.int8)
    else:
        side = np.where(smooth.sum(axis=0) > 0, np.int8(1), np.int8(-1)) * (
            np.einsum("cp,cp->p", smooth, smooth) > threshold**2
        )
    if not side.any():
        return None
    del smooth
    pieces = Partition(problem.lattice, parent.labels * 3 + side + 1, 3 * parent.count).connected()
    parents, is_patch = parent.labels[pieces.members], side[pieces.members] != 0
    slopes, sizes = pieces.sums(fit.gradient)
    masses = fit.model.masses(pieces, sizes)
    old = fit.values[parents]
    shifts = (old - slopes / masses).clip(*problem.bounds.T) - old
    # The rest of the parent moves the other way, which adds to the gain.
    share = (sizes / fit.slopes[1][parents]).clip(max=0.5)
    gains = -(2 * slopes * shifts + masses * shifts**2).sum(axis=1) / (1 - share)
    pairs, lengths = pieces.borders()
    inner = parents[pairs[:, 0]] == parents[pairs[:, 1]]
    new_border = np.bincount(pairs[inner].ravel(), np.repeat(lengths[inner], 2), pieces.count)
    taken = is_patch & (new_border > 0) & (EAGERNESS * gains > problem.gamma * new_border)
    if not taken.any():
        return None
    table = np.where(taken, parent.count + taken.cumsum() - 1, parents)
    return Segmentation(
        pieces.renumbered(table, parent.count + int(taken.sum())), np.concatenate([fit.values, (old + shifts)[taken]])
    )
