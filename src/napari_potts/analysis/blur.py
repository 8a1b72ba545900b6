"""Estimating the width of a Gaussian blur from the image itself."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.optimize import least_squares

from napari_potts.analysis.patches import spread_patches
from napari_potts.model.intensity import robust_range, tame_hot_pixels
from napari_potts.solvers.inputs import channels_first, split_shape

PATCH_PIXELS = 1 << 20
SMALLEST_SIDE = 16


def estimate_blur(data: ArrayLike, *, channel_axis: int | None = None) -> float:
    """The σ, in pixels, of the Gaussian that blurs the last two axes.

    The power spectrum of sharp objects in a plane falls as |ω|⁻³, once ω is above the inverse of their size. Blur
    multiplies it by exp(−σ²ω²), and noise adds a constant. This model is fitted to the image's spectrum. Objects
    with soft edges add to the estimate; texture inside objects lowers it.
    """
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}.")
    planes = channels_first(data, channel_axis, "data").reshape(-1, *shape[-2:])
    planes = planes[np.unique(np.linspace(0, len(planes) - 1, 16).astype(int))]
    power = sum(_power(planes[(slice(None), *window)]) for window in spread_patches(shape[-2:], 4, PATCH_PIXELS))
    if not np.any(power):
        raise ValueError("The image is blank, so it shows no blur. Choose an image with objects in it.")
    omega = np.hypot(*np.ix_(*(np.pi * np.arange(length) / length for length in np.shape(power)))).ravel()
    lowest = 4 * np.pi / min(np.shape(power))
    rings = np.digitize(omega, np.geomspace(lowest, np.pi, 48))
    counts = np.bincount(rings)[1:48]
    used = np.flatnonzero(counts >= 4) + 1
    omega, power = (np.bincount(rings, np.ravel(column))[used] / counts[used - 1] for column in (omega, power))
    return _fit(omega, power / power.max(), np.minimum(counts[used - 1], 400) ** 0.5)


def _power(planes: np.ndarray) -> np.ndarray:
    image = planes.astype(float)
    is_known = ~np.isnan(image)
    low, high = robust_range(image, is_known)
    if not low < high:
        return np.zeros(image.shape[1:])
    image = (np.where(is_known, image, np.median(image[is_known])) - low) / (high - low)
    for plane in image:
        tame_hot_pixels(plane, keep=0)
    return np.asarray((fft.dctn(image, axes=(1, 2), norm="ortho") ** 2).mean(axis=0) * (high - low) ** 2)


def _fit(omega: np.ndarray, power: np.ndarray, weights: np.ndarray) -> float:
    # Below this the tails of a truncated kernel, or rounding, take over.
    power = power + 1e-8

    def misfit(logs: np.ndarray) -> np.ndarray:
        sigma, size, level, noise = np.exp(logs)
        sharp = level / (1 + (size * omega) ** 4) ** 0.75
        return np.asarray(weights * np.log((sharp * np.exp(-((sigma * omega) ** 2)) + noise) / power))

    limits = np.log([[0.05, 1, 1e-3, 1e-12], [200, 1e4, 1e9, 2]])
    starts = np.log([[sigma, 4 * sigma + 4, 1, power[-1]] for sigma in (0.7, 2, 6, 18)])
    fits = [least_squares(misfit, start, bounds=limits, loss="soft_l1", f_scale=3) for start in starts]
    return round(float(np.exp(min(fits, key=lambda fit: fit.cost).x[0])), 2)
