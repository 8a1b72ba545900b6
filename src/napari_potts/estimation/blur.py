"""Estimating the width of a Gaussian blur from the image itself."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import j1

from napari_potts.estimation.patches import spread_patches
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import robust_range, tame_hot_pixels
from napari_potts.operators.base import frequencies

SMALLEST_SIDE = 16
# A large image is looked at in so many planes, and in so many windows of this size.
PLANES = 16
PATCHES = 4
PATCH_PIXELS = 1 << 20

RINGS = 48  # edges of the rings of frequencies, evenly spread in the logarithm
LOWEST_FREQUENCY = 4  # in steps of the DCT; below it uneven light rules
SMALLEST_RING = 4  # coefficients
FULL_RING = 400  # coefficients; with more, the model's own error outweighs the scatter
LEAST_POWER = 1e-8  # of the highest; below this the tails of a truncated kernel, or rounding, take over

# Points under a wide blur look like discs under a narrow one; so objects are taken to be wider than the blur.
_LIMITS = {
    "sigma": (0.05, 200),
    "radius over sigma": (1.25, 1e4),
    "level": (1e-3, 1e9),
    "noise": (1e-12, 2),
    "tail": (1e-8, 0.03),
    "spread of the radii": (0.25, 1),
}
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
    planes = planes[np.unique(np.linspace(0, len(planes) - 1, PLANES).astype(int))]
    windows = spread_patches(shape[-2:], PATCHES, PATCH_PIXELS)
    power = np.asarray(sum(_power(planes[:, rows, columns]) for rows, columns in windows))
    if not np.any(power):
        raise ValueError("The image is blank, so it shows no blur. Choose an image with objects in it.")
    omega, power, counts = _ring_means(power)
    return _fit(omega, power / power.max() + LEAST_POWER, np.minimum(counts, FULL_RING) ** 0.5)


def _ring_means(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each ring of frequencies: the mean |ω|, the mean power, and the number of coefficients."""
    omega = np.hypot(*np.ix_(*frequencies(power.shape))).ravel()
    lowest = LOWEST_FREQUENCY * np.pi / min(power.shape)
    rings = np.digitize(omega, np.geomspace(lowest, np.pi, RINGS))
    counts = np.bincount(rings)
    used = 1 + np.flatnonzero(counts[1:RINGS] >= SMALLEST_RING)
    counts = counts[used]
    return np.bincount(rings, omega)[used] / counts, np.bincount(rings, power.ravel())[used] / counts, counts


def _power(planes: np.ndarray) -> np.ndarray:
    """The squared DCT coefficients, averaged over the planes, without gaps and hot pixels."""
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
    """The σ of the best fit from several starts. The parameters are the logarithms of those in `_LIMITS`."""

    def misfit(logs: np.ndarray) -> np.ndarray:
        sigma, ratio, level, noise, tail, spread = np.exp(logs)
        phases = np.outer(omega, sigma * ratio * np.exp(spread * _SIZES))
        sharp = level * ((2 * j1(phases) / phases) ** 2 * _SHARES).sum(axis=1)
        blur = np.exp(-((sigma * omega) ** 2)) + tail / (1 + sigma * omega)
        return np.asarray(weights * np.log((sharp * blur + noise) / power))

    limits = np.log(list(_LIMITS.values())).T
    starts = np.log([[sigma, ratio, 1, power[-1], 1e-3, 0.4] for sigma in (1, 4, 16) for ratio in (1.5, 4, 12)])
    fits = [
        least_squares(misfit, start, bounds=limits, loss="soft_l1", f_scale=3, ftol=1e-4, max_nfev=60)
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.cost)
    return round(float(np.exp(best.x[0])), 2)
