"""Estimating the width of a Gaussian blur from an image's power spectrum.

Above the frequencies of whole objects, sharp edges give a power of |ω|⁻³ (Porod's law), and a mixture of sharp and soft
ones a steeper fall. Filaments that are thinner than the blur give |ω|⁻¹. Blur multiplies the power by exp(−σ²ω²), with
a faint tail for real optics; noise adds a constant.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from napari_potts.operators.base import frequencies

RINGS = 48  # edges of the rings in which the spectrum is averaged, evenly spread in the logarithm of the frequency
LOWEST_FREQUENCY = 4  # in steps of the DCT; below it uneven illumination dominates
SMALLEST_RING = 4  # coefficients
FULL_RING = 400  # coefficients; with more, the model's own error outweighs the scatter
FEWEST_RINGS = 10  # for a fit
NOISE_RINGS = 4  # so many of the highest rings give the noise's level
LEAST_POWER = 1e-8  # of the highest power; below this the tails of a truncated kernel, or rounding, dominate
BAND = 0.7  # the fit uses the frequencies above this divided by the rough σ
OUTLIER = 3  # standard errors, beyond which a ring counts less

# The least, the first and the greatest value of each parameter. σ is in units of the rough one, and the noise in those
# of the highest rings.
NOISE = 0.01, 1, 3
TAIL = 1e-8, 1e-3, 0.02
LEVEL_RANGE = 1e6  # the factor by which the fitted level may differ from the highest power


class Specimen(NamedTuple):
    """Holds the least, the first and the greatest σ and exponent for a kind of specimen."""

    sigma: tuple[float, float, float]
    exponent: tuple[float, float, float]


SOLID = Specimen(sigma=(0.7, 1.1, 2), exponent=(3, 3.5, 4.6))
ANY = Specimen(sigma=(0.2, 1.1, 2.5), exponent=(1, 2.5, 4.6))


class SpectralFit(NamedTuple):
    """Holds σ in pixels, and the exponent with which the specimen's power falls."""

    sigma: float
    exponent: float


def fit_spectrum(planes: np.ndarray, rough: float, specimen: Specimen) -> SpectralFit:
    """Fit σ in pixels to the spectrum of (planes, y, x). Return the `rough` σ if there are too few frequencies."""
    omega, power, counts = _ring_means((fft.dctn(planes.astype(float), axes=(1, 2), norm="ortho") ** 2).mean(axis=0))
    is_in_band = omega * rough > BAND
    if np.count_nonzero(is_in_band) < FEWEST_RINGS:
        return SpectralFit(rough, SOLID.exponent[0])
    power = power + LEAST_POWER * power.max()
    power = power[is_in_band] / np.median(power[-NOISE_RINGS:])
    omega = omega[is_in_band] * rough
    weights = np.sqrt(np.minimum(counts[is_in_band], FULL_RING))

    def misfit(logs: np.ndarray) -> np.ndarray:
        sigma, exponent, noise, tail, level = np.exp(logs)
        blur = np.exp(-((sigma * omega) ** 2)) + tail / (1 + sigma * omega)
        return np.asarray(weights * np.log((level * omega**-exponent * blur + noise) / power))

    level = power.max() * LEVEL_RANGE ** np.array([-1.0, 0, 1])
    least, first, greatest = np.log([*specimen, NOISE, TAIL, level]).T
    fit = least_squares(misfit, first, bounds=(least, greatest), loss="soft_l1", f_scale=OUTLIER)
    sigma, exponent = np.exp(fit.x[:2]).tolist()
    return SpectralFit(rough * sigma, exponent)


def _ring_means(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each ring of frequencies the mean |ω|, the mean power, and the number of coefficients."""
    omega = np.hypot(*np.ix_(*frequencies(power.shape))).ravel()
    lowest = LOWEST_FREQUENCY * np.pi / min(power.shape)
    rings = np.digitize(omega, np.geomspace(lowest, np.pi, RINGS))
    counts = np.bincount(rings)
    used = 1 + np.flatnonzero(counts[1:RINGS] >= SMALLEST_RING)
    counts = counts[used]
    return np.bincount(rings, omega)[used] / counts, np.bincount(rings, power.ravel())[used] / counts, counts
