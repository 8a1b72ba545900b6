"""Estimating the width of a Gaussian blur from the image's edges, its power spectrum and its Potts energy.

Above the frequencies of whole objects, sharp edges give a power of |ω|⁻³ (Porod's law), and a mixture of sharp and soft
ones a steeper fall. Blur multiplies the power by exp(−σ²ω²), with a faint tail for real optics; noise adds a constant.
"""

from __future__ import annotations

import warnings
from typing import Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.optimize import least_squares

from napari_potts.basics.shapes import contrast_of, highest_contrast_window
from napari_potts.estimation.blur.edges import edge_width, growing_scales
from napari_potts.estimation.blur.energy import EnergyCurve
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import clip_hot_pixels, robust_range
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
SIGMA = 0.7, 1.1, 2
EXPONENT = 3, 3.5, 4.6
NOISE = 0.01, 1, 3
TAIL = 1e-8, 1e-3, 0.02
LEVEL_RANGE = 1e6  # the factor by which the fitted level may differ from the highest power

SMALLEST_SIDE = 16  # pixels
FEWEST_PLANES = 8  # for an estimate along z
SHARP_EDGE_WEIGHT = 0.35  # against the spectrum; too wide a σ breaks objects, while too narrow a one only adds shells
MOST_SCATTER = 2.5  # the soft edges' width over the sharp ones'; a single blur leaves edges more alike than that
ESTIMATE_PIXELS = 1 << 20  # of a larger image, only a window of this size is used
ENERGY_PIXELS = 1 << 14  # in the window of the energy curve, after binning
SCALE_STEP = 2**0.25  # the factor between the scales at which edges are measured


def spectral_sigma(planes: np.ndarray, rough: float) -> float:
    """Fit σ in pixels to the spectrum of (planes, y, x). Return the `rough` σ if there are too few frequencies."""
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

    level = power.max() * LEVEL_RANGE ** np.array([-1.0, 0, 1])
    least, first, greatest = np.log([SIGMA, EXPONENT, NOISE, TAIL, level]).T
    fit = least_squares(misfit, first, bounds=(least, greatest), loss="soft_l1", f_scale=OUTLIER)
    return rough * float(np.exp(fit.x[0]))


def _ring_means(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each ring of frequencies the mean |ω|, the mean power, and the number of coefficients."""
    omega = np.hypot(*np.ix_(*frequencies(power.shape))).ravel()
    lowest = LOWEST_FREQUENCY * np.pi / min(power.shape)
    rings = np.digitize(omega, np.geomspace(lowest, np.pi, RINGS))
    counts = np.bincount(rings)
    used = 1 + np.flatnonzero(counts[1:RINGS] >= SMALLEST_RING)
    counts = counts[used]
    return np.bincount(rings, omega)[used] / counts, np.bincount(rings, power.ravel())[used] / counts, counts


class BlurEstimate(NamedTuple):
    """Holds σ in pixels for each axis that was asked for, and the warnings about the estimate."""

    sigmas: tuple[float, ...]
    warnings: list[str]


@overload
def estimate_blur(data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[False] = False) -> float: ...


@overload
def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[True]
) -> tuple[float, ...]: ...


def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: bool = False
) -> float | tuple[float, ...]:
    """Estimate the σ, in pixels, of the Gaussian that blurs the last two axes.

    The estimate is the widest blur under which the Potts model still explains the image. If noise hides that, it comes
    from the image's sharpest edges and its spectrum. Objects with soft edges raise the estimate.

    Parameters
    ----------
    data : array_like
        An image or a volume, with planes of at least 16 × 16 pixels. NaN marks a missing value.
    channel_axis : int, optional
        The axis that holds channels. By default all axes are spatial.
    per_axis : bool, default False
        Whether to return one σ for each spatial axis, as `GaussianBlur` takes them. The σ along z comes from the tops
        and bottoms of the objects.

    Returns
    -------
    float or tuple of float
        σ in pixels; 0 if no edge stands out from the noise.

    Warns
    -----
    UserWarning
        If the estimate is unreliable, or there is none.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((128, 128))
    >>> discs = np.hypot(y % 64 - 32, x % 64 - 32) < 16
    >>> noise = np.random.default_rng(0).normal(0, 0.01, discs.shape)
    >>> round(potts.estimate_blur(potts.GaussianBlur(3).forward(discs) + noise))
    3
    """
    sigmas, messages = measure_blur(data, channel_axis, per_axis)
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)
    return sigmas if per_axis else sigmas[-1]


def measure_blur(data: ArrayLike, channel_axis: int | None, per_axis: bool) -> BlurEstimate:
    """Estimate the blur like `estimate_blur`, but return the warnings instead of issuing them."""
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(
            f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}."
        )
    if per_axis and len(shape) > 3:
        raise ValueError(f"The data has {len(shape)} spatial axes. For a σ along each, pass one image or volume.")
    channels = channels_first(data, channel_axis, "data")
    volumes = channels.reshape(len(channels), -1, *shape[-2:])
    window = normalised_window(highest_contrast_window(volumes, ESTIMATE_PIXELS))
    if not window.any():
        raise ValueError("The image is blank, so it shows no blur. Choose an image with objects in it.")
    warnings: list[str] = []
    lateral = _sigma(window.reshape(-1, *window.shape[-2:]), (1, 2), "", warnings)
    if not per_axis or len(shape) == 2:
        return BlurEstimate((lateral, lateral), warnings)
    if shape[0] < FEWEST_PLANES:
        if shape[0] > 1:
            warnings.append(
                f"{shape[0]} planes are too few to show the blur along z. It is given as 0; enter your own."
            )
        return BlurEstimate((0.0, lateral, lateral), warnings)
    return BlurEstimate((_sigma(window.mean(axis=0), (0,), " along z", warnings), lateral, lateral), warnings)


def _sigma(image: np.ndarray, axes: tuple[int, ...], direction: str, warnings: list[str]) -> float:
    found = edge_width(image, axes, growing_scales(0, min(image.shape[axis] for axis in axes), SCALE_STEP))
    if found is None:
        warnings.append(
            f"The blur{direction} cannot be estimated: no edge stands out from the noise. It is given as 0; "
            "take σ from the optics or from a bead."
        )
        return 0.0
    sigma = found.typical
    if len(axes) == 2 and found.sharp > 0:
        spectral = spectral_sigma(image, found.sharp)
        onset = EnergyCurve(max(image, key=contrast_of), spectral, ENERGY_PIXELS).onset(spectral)
        if onset is not None:
            return round(onset, 2)
        sigma = found.sharp**SHARP_EDGE_WEIGHT * spectral ** (1 - SHARP_EDGE_WEIGHT)
    if found.scatter > MOST_SCATTER:
        warnings.append(f"The edges{direction} differ much in width, so σ = {sigma:.2g} is only a rough guess.")
    return round(sigma, 2)


def normalised_window(window: np.ndarray) -> np.ndarray:
    """Return each channel scaled to about 0 to 1, in float32, with gaps filled and hot pixels removed."""
    scaled = np.zeros(window.shape, np.float32)
    for channel, into in zip(window.astype(float), scaled, strict=True):
        is_missing = np.isnan(channel)
        low, high = robust_range(channel, ~is_missing)
        if not low < high:
            continue
        if is_missing.any():
            channel = _mirrored_into_gaps(channel, is_missing)
        into[...] = (channel - low) / (high - low)
        clip_hot_pixels(into, keep=0)
    return scaled


def _mirrored_into_gaps(channel: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Fill each gap with the mirror image of what lies beside it. A constant would make edges, and have no noise."""
    nearest = np.asarray(ndimage.distance_transform_edt(is_missing, None, False, True))
    opposite = 2 * nearest - np.indices(channel.shape)
    mirrored = ndimage.map_coordinates(channel, opposite, order=0, mode="reflect")
    return np.where(np.isnan(mirrored), channel[tuple(nearest)], mirrored)
