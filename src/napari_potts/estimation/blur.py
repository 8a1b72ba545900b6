"""Estimating the width of a Gaussian blur from the image itself."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import j1

from napari_potts.estimation.patches import spread_patches
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import robust_range, tame_hot_pixels

PATCH_PIXELS = 1 << 20
SMALLEST_SIDE = 16
_SIZES = np.linspace(-2.5, 2.5, 101)  # in standard deviations of the logarithm of the radius
_SHARES = np.exp(-0.5 * _SIZES**2) / np.exp(-0.5 * _SIZES**2).sum()


def estimate_blur(data: ArrayLike, *, channel_axis: int | None = None) -> float:
    """The σ, in pixels, of the Gaussian that blurs the last two axes.

    Sharp objects are taken to have the power spectrum of discs of mixed sizes, which falls as |ω|⁻³. Blur
    multiplies it by exp(−σ²ω²), with a faint tail for real optics, and noise adds a constant. This model is fitted
    to the image's spectrum. Objects with soft edges add to the estimate; texture inside objects lowers it.
    """
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(
            f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}."
        )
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
        sigma, ratio, level, noise, tail, spread = np.exp(logs)
        phases = np.outer(omega, sigma * ratio * np.exp(spread * _SIZES))
        sharp = level * ((2 * j1(phases) / phases) ** 2 * _SHARES).sum(axis=1)
        blur = np.exp(-((sigma * omega) ** 2)) + tail / (1 + sigma * omega)
        return np.asarray(weights * np.log((sharp * blur + noise) / power))

    # Points under a wide blur look like discs under a narrow one; so objects are taken to be wider than the blur.
    limits = np.log([[0.05, 1.25, 1e-3, 1e-12, 1e-8, 0.25], [200, 1e4, 1e9, 2, 0.03, 1]])
    starts = np.log([[sigma, ratio, 1, power[-1], 1e-3, 0.4] for sigma in (1, 4, 16) for ratio in (1.5, 4, 12)])
    fits = [
        least_squares(misfit, start, bounds=limits, loss="soft_l1", f_scale=3, ftol=1e-4, max_nfev=60)
        for start in starts
    ]
    return round(float(np.exp(min(fits, key=lambda fit: fit.cost).x[0])), 2)
