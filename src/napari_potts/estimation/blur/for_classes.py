"""Estimating the blur unasked, as is done for classes: without it, every edge would get a shell of a false class."""

from hashlib import sha1

import numpy as np

from napari_potts.basics.shapes import Region, Shape, contrast_of, spread_patches
from napari_potts.estimation.blur.estimate import ESTIMATE_PIXELS, SMALLEST_SIDE, BlurEstimate, measure_blur

LEAST_SIGMA = 0.7  # pixels; a narrower blur leaves no shell, and undoing it only raises the noise
MOST_REMEMBERED = 64  # estimates; more than the images that a batch works on at a time

_latest: dict[bytes, BlurEstimate] = {}  # by a digest of the pixels, since tuning and tiles ask for the same again


def blur_window(shape: Shape) -> Region:
    """Return the part of an image that its blur is estimated on."""
    return spread_patches(shape, 1, ESTIMATE_PIXELS)[0]


def blur_for_classes(window: np.ndarray, is_ignored: np.ndarray) -> BlurEstimate:
    """Return σ for each axis of (channels, *shape). It is 0 wherever the image is too small, blank or sharp."""
    shape = window.shape[1:]
    window = np.where(is_ignored, np.nan, window.astype(float))
    if len(shape) not in (2, 3) or min(shape[-2:]) < SMALLEST_SIDE or not any(map(contrast_of, window)):
        return BlurEstimate((0.0,) * len(shape), [])
    key = repr(window.shape).encode() + sha1(window.tobytes(), usedforsecurity=False).digest()
    estimate = _latest.get(key)
    if estimate is None:
        sigmas, warnings = measure_blur(window, channel_axis=0, per_axis=True)
        estimate = BlurEstimate(tuple(sigma if sigma >= LEAST_SIGMA else 0.0 for sigma in sigmas), warnings)
        if len(_latest) >= MOST_REMEMBERED:
            _latest.clear()
        _latest[key] = estimate
    return estimate
