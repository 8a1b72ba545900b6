"""Estimating the width of a Gaussian blur from the image's edges and its power spectrum.

Above the frequencies of whole objects, sharp edges give a power of |ω|⁻³, and a mixture of sharp and soft ones a
steeper one. Blur multiplies it by exp(−σ²ω²), with a faint tail for real optics, and noise adds a constant.
"""

import warnings
from typing import Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.optimize import least_squares

from napari_potts.blur.edges import edge_width, scale_ladder
from napari_potts.blur.energy import EnergyCurve
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import robust_range, tame_hot_pixels
from napari_potts.operators.base import frequencies
from napari_potts.shapes import liveliest_window, liveliness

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

SMALLEST_SIDE = 16
FEWEST_PLANES = 8  # for an estimate along z
CAUTION = 0.35  # the say of the sharpest edges; too wide a σ breaks objects, too narrow a one only wraps them
MOST_SCATTER = 2.5  # of the soft edges' width over the sharp ones'; one blur leaves them more alike than that
ESTIMATE_PIXELS = 1 << 20  # a larger image is looked at through a window
KNEE_PIXELS = 1 << 14  # after binning
SCALE_STEP = 2**0.25  # from one scale of the edges to the next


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


class BlurEstimate(NamedTuple):
    """σ in pixels for each axis that was asked for, and a sentence for each reason to doubt it."""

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
    """The σ, in pixels, of the Gaussian that blurs the last two axes.

    It is the widest blur under which the Potts model still explains the image. If noise hides that, it comes from the
    image's sharpest edges and its spectrum. Objects with soft edges add to the estimate. If the image
    does not tell, there is a UserWarning; where it shows no edge at all, σ is 0.

    Parameters
    ----------
    per_axis
        Return one σ for each spatial axis of an image or a volume, as `GaussianBlur` takes them. That along z comes
        from the tops and bottoms of the objects.
    """
    sigmas, messages = measure_blur(data, channel_axis, per_axis)
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)
    return sigmas if per_axis else sigmas[-1]


def measure_blur(data: ArrayLike, channel_axis: int | None, per_axis: bool) -> BlurEstimate:
    """`estimate_blur`, for callers that pass the doubts on in their own way."""
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(
            f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}."
        )
    if per_axis and len(shape) > 3:
        raise ValueError(f"The data has {len(shape)} spatial axes. For a σ along each, pass one image or volume.")
    channels = channels_first(data, channel_axis, "data")
    volumes = channels.reshape(len(channels), -1, *shape[-2:])
    window = prepared(liveliest_window(volumes, ESTIMATE_PIXELS))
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
    found = edge_width(image, axes, scale_ladder(0, min(image.shape[axis] for axis in axes), SCALE_STEP))
    if found is None:
        warnings.append(
            f"The image does not tell its blur{direction}: no edge stands out from the noise. It is given as 0; "
            "take σ from the optics or from a bead."
        )
        return 0.0
    sigma = found.typical
    if len(axes) == 2 and found.sharp > 0:
        whole = spectral_sigma(image, found.sharp)
        knee = EnergyCurve(max(image, key=liveliness), whole, KNEE_PIXELS).knee(whole)
        if knee is not None:
            return round(knee, 2)
        sigma = found.sharp**CAUTION * whole ** (1 - CAUTION)
    if found.scatter > MOST_SCATTER:
        warnings.append(f"The edges{direction} differ much in width, so σ = {sigma:.2g} is only a rough guess.")
    return round(sigma, 2)


def prepared(window: np.ndarray) -> np.ndarray:
    """Each channel scaled to about 0 to 1, in float32, with neither gaps nor hot pixels."""
    scaled = np.zeros(window.shape, np.float32)
    for channel, into in zip(window.astype(float), scaled, strict=True):
        is_missing = np.isnan(channel)
        low, high = robust_range(channel, ~is_missing)
        if not low < high:
            continue
        if is_missing.any():
            channel = _mirrored_into_gaps(channel, is_missing)
        into[...] = (channel - low) / (high - low)
        tame_hot_pixels(into, keep=0)
    return scaled


def _mirrored_into_gaps(channel: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Fill each gap with the mirror image of what lies beside it. A constant would make edges, and have no noise."""
    nearest = np.asarray(ndimage.distance_transform_edt(is_missing, None, False, True))
    opposite = 2 * nearest - np.indices(channel.shape)
    mirrored = ndimage.map_coordinates(channel, opposite, order=0, mode="reflect")
    return np.where(np.isnan(mirrored), channel[tuple(nearest)], mirrored)
