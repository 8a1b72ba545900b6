"""Choosing γ from the noise, the blur and the contrast of the objects."""

from dataclasses import dataclass

import numpy as np

from napari_potts.model.lattice import Lattice

BLOCKS = 8  # along each side of a plane, if it has room for them
SAMPLES = 24  # along each side of a block
FEWEST_BLURS = 24  # in an image that is fewer σ wide, most blocks hold only the flank of an object
PLANES = 16
PERCENTILES = 1, 99
NOISE_RANGE = 10  # standard deviations; a block with a wider range holds an object
LEAST_SHARE = 0.01  # of the whole range; this takes the place of the noise in an image that has none
FEWEST_OCCUPIED = 8  # fewer blocks with objects say nothing about the typical one
TYPICAL_PERCENTILE = 40
USUAL_SHARE = 0.6  # of the whole range is that of the typical block, in an evenly bright image

NOISE_FACTOR = 3.0  # noise alone gains about its variance for each pixel of border that it is given
SPECK_FACTOR = 4.0  # without blur, single noisy pixels must not pay for their borders either
GRAIN_FACTOR = 0.8  # where specks are forbidden, only larger patches of noise have to be kept away
STRIPE_FACTOR = 8.0  # a column that is four standard deviations off must not pay for its two borders
TEXTURE = 0.02  # of the squared range: what the unevenness of real objects gains for a pixel of border
TEXTURED_DIAMETER = 20  # pixels; that is meant for objects at least so wide
HAZY = 3.5  # a peak gain above that of any Gaussian
BINNED_WIDTH = 3  # pixels of σ; chosen on nuclei under generated defocus
MISSING_CONE = 2  # bumps on a body's top imitate its texture, and no PSF is known well enough to explain all haze


def object_range(channel: np.ndarray, extent: float, deviation: float, blur: float) -> float:
    """The `extent` that the image would have without haze, a frame or a few very bright objects.

    It comes from the ranges of blocks, each less its own slope. `deviation` is that of the noise, and `blur` the σ.
    """
    channel = channel.squeeze()
    if channel.ndim < 2 or min(channel.shape[-2:]) < max(SAMPLES, FEWEST_BLURS * blur):
        return extent
    planes = channel.reshape(-1, *channel.shape[-2:])
    down, across = (min(length // SAMPLES, BLOCKS) for length in planes.shape[1:])
    rows = np.linspace(0, planes.shape[1] - 1, down * SAMPLES).astype(int)
    columns = np.linspace(0, planes.shape[2] - 1, across * SAMPLES).astype(int)
    samples = planes[:: max(len(planes) // PLANES, 1)][:, rows[:, None], columns]
    blocks = samples.reshape(-1, down, SAMPLES, across, SAMPLES).transpose(1, 3, 0, 2, 4).astype(float)
    places = np.arange(SAMPLES)
    for axis, ramp in ((3, places[:, None]), (4, places)):
        # The median slope is the background's, since edges are few.
        steps = np.diff(blocks, axis=axis).reshape(down, across, -1)
        blocks -= np.median(steps, axis=-1)[..., None, None, None] * ramp
    ranges = np.ptp(np.percentile(blocks.reshape(down * across, -1), PERCENTILES, axis=1), axis=0)
    occupied = ranges[ranges > max(NOISE_RANGE * deviation, LEAST_SHARE * extent)]
    if len(occupied) < FEWEST_OCCUPIED:
        return extent
    return min(float(np.percentile(occupied, TYPICAL_PERCENTILE)) / USUAL_SHARE, extent)


@dataclass(frozen=True, kw_only=True)
class ImageStatistics:
    """What γ is chosen from, in the solvers' units.

    Attributes
    ----------
    variances
        Of each channel's noise, at weight 1.
    stripe_variance
        Of the noise that whole rows or columns share, in the channel that has most.
    extent
        The widest range of values in a channel.
    varying_channels
        The number of channels that are not constant.
    squared_norm, sharpness, peak_gain, is_hazy
        Of the operator; see `Problem` and `Operator`.
    blur_width
        Its σ in pixels, along the sharper axis of the plane.
    forbids_specks
        Whether specks are forbidden, so that γ need not keep them away.
    diameter
        Of the objects in pixels, if the user has given it.
    """

    lattice: Lattice
    variances: np.ndarray
    stripe_variance: float
    extent: float
    varying_channels: int
    typical_weight: float
    squared_norm: float
    sharpness: float
    blur_width: float
    peak_gain: float
    is_widefield: bool
    forbids_specks: bool
    diameter: float | None


def choose_gamma(statistics: ImageStatistics) -> float:
    """Enough to suppress the noise, plus a part for texture, which keeps γ from vanishing on clean images."""
    sides = statistics.lattice.sides
    # In long voxels a face of a voxel costs several γ.
    face = float(np.prod(sides)) ** (1 - 1 / len(sides))
    against_stripes = STRIPE_FACTOR * statistics.stripe_variance * statistics.typical_weight
    return (_against_noise(statistics) + against_stripes + _against_texture(statistics)) / face


def _against_noise(statistics: ImageStatistics) -> float:
    # Channels share their borders, so several equally noisy ones gain less than their sum.
    variance = float(np.sqrt(statistics.variances.max() * statistics.variances.sum()))
    if statistics.forbids_specks:
        return GRAIN_FACTOR * variance
    gamma = (NOISE_FACTOR + SPECK_FACTOR * statistics.sharpness**2) * variance
    if len(statistics.lattice.axes) == 1:  # a jump in a signal is a point, and must pay for being placed anywhere
        gamma *= max(np.log(statistics.lattice.size), 1)
    return gamma


def _against_texture(statistics: ImageStatistics) -> float:
    gamma = TEXTURE * statistics.squared_norm * statistics.sharpness * statistics.extent**2
    gamma *= max(statistics.varying_channels, 1)
    if statistics.diameter is not None:  # what an object gains for a pixel of its border goes with its width
        gamma *= min(statistics.diameter / TEXTURED_DIAMETER, 1)
    if HAZY < statistics.peak_gain < np.inf:  # much haze: objects are far brighter than their images
        gamma *= (statistics.peak_gain / HAZY) ** 2
    if statistics.is_widefield:
        gamma *= MISSING_CONE
    else:  # a wide blur gets the γ of a binned image, or the model's own errors would pay for shells
        gamma *= max(statistics.blur_width / BINNED_WIDTH, 1) ** 2
    return gamma * statistics.typical_weight
