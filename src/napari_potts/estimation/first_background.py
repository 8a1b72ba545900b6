"""Guessing a smooth background before anything is solved."""

import numpy as np
from scipy import ndimage

from napari_potts.model.channels import along_channels
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import segment_by_region_growing
from napari_potts.problem.background import Background, Splines

# The initial guess segments the samples with these jump penalties in turn, in units of their squared range. The first
# leaves few steps even on a steep slope; the last separates dim objects from the background.
FIRST_JUMP_PENALTIES = 0.04, 0.02, 0.01, 0.005
STEEP = 3  # times the median gradient; steeper places are flanks of blurred objects, and get little weight
RANGE_PERCENTILES = 0.5, 99.5


def first_background(lattice: Lattice, raw: np.ndarray, weights: np.ndarray | None) -> Background:
    """Return an initial guess, from quick segmentations of the samples. Their largest segment gets the value 0."""
    splines = Splines(lattice)
    samples = raw[:, *splines.grid].astype(float)
    used = None if weights is None else weights[:, *splines.grid]
    for channel in samples:
        is_missing = np.isnan(channel)
        channel[is_missing] = 0 if is_missing.all() else np.median(channel[~is_missing])
        channel[...] = ndimage.median_filter(channel, 3)  # against noise and outliers
    coarse = Lattice(samples.shape[1:], "axes", splines.grid_spacing)
    background = Background.constant(splines, np.zeros(len(raw)))
    for jump_penalty in FIRST_JUMP_PENALTIES:
        residual = samples - background.image(splines.grid)
        extents = np.ptp(np.percentile(residual.reshape(len(residual), -1), RANGE_PERCENTILES, axis=1), axis=0)
        normalised = residual / along_channels(np.where(extents > 0, extents, 1), residual.ndim)
        partition, _ = segment_by_region_growing(coarse, normalised.astype(np.float32), jump_penalty / 4, jump_penalty)
        flatness = np.stack([_flatness(channel) for channel in residual])
        fit_weights = flatness if used is None else flatness * used
        background, values = background.refitted(residual, fit_weights, partition.labels)
        background = background.raised(values[np.bincount(partition.labels).argmax()])
    return background


def _flatness(samples: np.ndarray) -> np.ndarray:
    """Return a weight near 1 where the gradient is about as small as its median, and near 0 on edges."""
    gradients = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(samples, 1), 3)
    median = np.median(gradients)
    return np.asarray(1 / (1 + (gradients / (STEEP * median)) ** 4)) if median > 0 else np.ones(samples.shape)
