"""Proposing new segments where the residual has the same sign all over a patch."""

import numpy as np

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.solvers.refinement.fit import Fit

GAIN_FACTOR = 3  # a patch is tried if this many times its gain exceeds its jump penalty, since its border will shorten
EDGE = 0.4  # a disc of radius 2·scale needs a contrast of √(γ/scale); its edge lies at about this share of that
SIGNS = 3  # negative, none and positive


def propose_splits(fit: Fit, scale: float) -> Segmentation | None:
    """Split off the patches, about `scale` pixels across, that the local model expects to lower the energy."""
    problem, old = fit.model.problem, fit.partition
    signs = _signs(fit, scale)
    if not signs.any():
        return None
    pieces = Partition(problem.lattice, old.labels * SIGNS + signs + 1, SIGNS * old.count).connected()
    parents = old.labels[pieces.first_pixels]
    is_patch = signs[pieces.first_pixels] != 0
    values, gains = _values_and_gains(fit, pieces, parents)
    new_border = _new_borders(pieces, parents)
    is_taken = is_patch & (new_border > 0) & (GAIN_FACTOR * gains > problem.gamma * new_border)
    if not is_taken.any():
        return None
    table = np.where(is_taken, old.count + is_taken.cumsum() - 1, parents)
    partition = pieces.renumbered(table, old.count + int(is_taken.sum()))
    return Segmentation(partition, np.concatenate([fit.values, values[is_taken]]))


def _signs(fit: Fit, scale: float) -> np.ndarray:
    """Return for each pixel the sign of the smoothed gradient where that is strong enough for a patch, and else 0."""
    problem = fit.model.problem
    channels = len(fit.gradient)
    taps = [gaussian_taps(scale)] * len(problem.lattice.shape)
    smooth = np.stack([filter_separably(part, taps) for part in fit.gradient]).reshape(channels, -1)
    threshold = EDGE * (problem.gamma / scale * float(fit.model.stencil.sum()) / channels) ** 0.5
    if channels == 1:
        return np.asarray((smooth[0] > threshold).view(np.int8) - (smooth[0] < -threshold).view(np.int8))
    is_strong = np.einsum("cp,cp->p", smooth, smooth) > threshold**2
    return np.asarray(np.where(smooth.sum(axis=0) > 0, np.int8(1), np.int8(-1)) * is_strong)


def _values_and_gains(fit: Fit, pieces: Partition, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the value that each piece would take on its own, and how much the data term would fall."""
    gradient_sums, sizes = pieces.sums(fit.gradient)
    curvatures = fit.model.curvatures(pieces, sizes)
    old = fit.values[parents]
    shifts = (old - gradient_sums / curvatures).clip(*fit.model.problem.bounds.T) - old
    gains = -(2 * gradient_sums * shifts + curvatures * shifts**2).sum(axis=1)
    # The rest of the parent moves the other way, which adds to the gain.
    share = (sizes / fit.sizes[parents]).clip(max=0.5)
    return old + shifts, gains / (1 - share)


def _new_borders(pieces: Partition, parents: np.ndarray) -> np.ndarray:
    """Return the length of each piece's border with the rest of its parent segment."""
    pairs, lengths = pieces.borders()
    is_new = parents[pairs[:, 0]] == parents[pairs[:, 1]]
    return np.bincount(pairs[is_new].ravel(), np.repeat(lengths[is_new], 2), pieces.count)
