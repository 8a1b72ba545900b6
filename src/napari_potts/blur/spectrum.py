"""Refining a rough σ by how fast the power spectrum falls.

Above the frequencies of whole objects, sharp edges give a power of |ω|⁻³, and a mixture of sharp and soft ones a
steeper one. Blur multiplies it by exp(−σ²ω²), with a faint tail for real optics, and noise adds a constant.
"""

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from napari_potts.operators.base import frequencies

RINGS = 48  # edges of the rings of frequencies, evenly spread in the logarithm
LOWEST_FREQUENCY = 4  # in steps of the DCT; below it uneven light rules
SMALLEST_RING = 4  # coefficients
FULL_RING = 400  # coefficients; with more, the model's own error outweighs the scatter
FEWEST_RINGS = 10
NOISE_RINGS = 4  # the highest
LEAST_POWER = 1e-8  # of the highest; below this the tails of a truncated kernel, or rounding, take over
BAND = 0.7  # over the rough σ: where the fit begins
OUTLIER = 3  # standard errors, beyond which a ring counts less

# The least, the first and the greatest value of each parameter. σ is in units of the rough one, and the noise in those
# of the highest rings.
SIGMA = 0.7, 1.1, 2
EXPONENT = 3, 3.5, 4.6
NOISE = 0.01, 1, 3
TAIL = 1e-8, 1e-3, 0.02
LEVEL_ROOM = 1e6  # to either side of the highest power


def spectral_sigma(planes: np.ndarray, rough: float) -> float:
    """σ in pixels for (planes, y, x), or the `rough` one if there are too few frequencies to fit."""
    omega, power, counts = _ring_means((fft.dctn(planes.astype(float), axes=(1, 2), norm="ortho") ** 2).mean(axis=0))
    is_in_band = omega * rough > BAND
    if np.count_nonzero(is_in_band) < FEWEST_RINGS:
        return rough
    power = power + LEAST_POWER * power.max()
    power = power[is_in_band] / np.median(power[-NOISE_RINGS:])
    omega = omega[is_in_band] * rough
    weights = np.sqrt(np.minimum(counts[is_in_band], FULL_RING))

    def misfit(logs: np.ndarray) -> np.ndarray:
        sigma, exponent, noise, tail, level = np.exp(logs)
        blur = np.exp(-((sigma * omega) ** 2)) + tail / (1 + sigma * omega)
        return np.asarray(weights * np.log((level * omega**-exponent * blur + noise) / power))

    level = power.max() * LEVEL_ROOM ** np.array([-1.0, 0, 1])
    least, first, greatest = np.log([SIGMA, EXPONENT, NOISE, TAIL, level]).T
    fit = least_squares(misfit, first, bounds=(least, greatest), loss="soft_l1", f_scale=OUTLIER)
    return rough * float(np.exp(fit.x[0]))


def _ring_means(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each ring of frequencies: the mean |ω|, the mean power, and the number of coefficients."""
    omega = np.hypot(*np.ix_(*frequencies(power.shape))).ravel()
    lowest = LOWEST_FREQUENCY * np.pi / min(power.shape)
    rings = np.digitize(omega, np.geomspace(lowest, np.pi, RINGS))
    counts = np.bincount(rings)
    used = 1 + np.flatnonzero(counts[1:RINGS] >= SMALLEST_RING)
    counts = counts[used]
    return np.bincount(rings, omega)[used] / counts, np.bincount(rings, power.ravel())[used] / counts, counts
