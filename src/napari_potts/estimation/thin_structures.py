"""Measuring the γ at which the structures of an image would be erased."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_multiotsu

from napari_potts.basics.shapes import spread_patches
from napari_potts.model.lattice import Lattice

PATCHES, PATCH_PIXELS = 4, 1 << 16  # are looked at, so that the time does not grow with the image
SMOOTHING = 1.0  # σ in pixels; it leaves a twelfth of the noise's variance, and structures of two pixels
MOST_CLASSES = 4  # Otsu's method gets slow with more, and the ratio hardly changes
HISTOGRAM_BINS = 32
PERCENTILES = 0.1, 99.9  # a few extreme pixels must not take the histogram's bins


def erasing_gamma(lattice: Lattice, data: np.ndarray, weights: np.ndarray | None, variance: float, count: int) -> float:
    """Return the γ at which one segment costs as much as a rough division of one channel into `count` classes.

    That is the squared error which the classes explain, for each unit of their borders. It is infinite if noise of
    this `variance` hides the classes.
    """
    regions = spread_patches(lattice.shape, PATCHES, PATCH_PIXELS)
    patches = np.array([data[region] for region in regions])
    used = np.ones(patches.shape, np.float32) if weights is None else np.array([weights[each] for each in regions])
    is_used = used > 0
    if not is_used.any() or patches[is_used].var() < 2 * variance:
        return np.inf
    sigmas = 0, *(SMOOTHING / lattice.axis_spacing)
    smoothed = ndimage.gaussian_filter(patches * is_used, sigmas)
    np.divide(smoothed, ndimage.gaussian_filter(is_used.astype(np.float32), sigmas), out=smoothed, where=is_used)
    values = smoothed[is_used]
    counts, edges = np.histogram(values.clip(*np.percentile(values, PERCENTILES)), HISTOGRAM_BINS)
    count = min(count, MOST_CLASSES, int(np.count_nonzero(counts)))
    if count < 2:
        return np.inf
    classes = np.digitize(smoothed, threshold_multiotsu(classes=count, hist=(counts, edges[1:])))
    sizes = np.bincount(classes[is_used], used[is_used])
    sums = np.bincount(classes[is_used], used[is_used] * values)
    explained = (sums[sizes > 0] ** 2 / sizes[sizes > 0]).sum() - sums.sum() ** 2 / sizes.sum()
    patch = Lattice(patches.shape[1:], "diagonal", tuple(lattice.axis_spacing))
    border = sum(patch.border_length(each[None], is_counted) for each, is_counted in zip(classes, is_used, strict=True))
    return float(explained / border) if border else np.inf
