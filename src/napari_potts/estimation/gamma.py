"""Choosing γ from the noise, the blur and the contrast of the objects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_potts.estimation.noise import noise_variance, stripe_variance
from napari_potts.estimation.thin_structures import erasing_gamma
from napari_potts.model.lattice import Lattice
from napari_potts.problem.data_term import DataTerm, Quadratic
from napari_potts.problem.estimates import Estimates

WEIGHT_SAMPLES = 9973  # a prime, so that the samples seldom fall into columns

# For the intensity range of the objects, which is measured in blocks.
BLOCKS = 8  # along each side of a plane, if it has room for them
SAMPLES = 24  # pixels along each side of a block
FEWEST_BLURS = 24  # in an image that is fewer σ wide, most blocks hold only the flank of an object
PLANES = 16  # are sampled from a volume
PERCENTILES = 1, 99  # give the range of a block
NOISE_RANGE = 10  # standard deviations of the noise; a block with a wider range holds an object
LEAST_SHARE = 0.01  # of the image's range; replaces that threshold in an image without noise
FEWEST_OCCUPIED = 8  # blocks with objects; fewer are too few for an estimate
TYPICAL_PERCENTILE = 40  # picks the typical one among those blocks
USUAL_SHARE = 0.6  # the typical block's range over the image's, in an evenly bright image

# γ is a sum of multiples of the noise's variance and of the squared intensity range.
NOISE_FACTOR = 3.0  # on the variance; fitting noise lowers the data term by about one variance for each pixel of border
SPECK_FACTOR = 4.0  # added without blur, so that single noisy pixels do not become segments (specks)
NO_SPECKS_FACTOR = 0.8  # replaces both where specks are forbidden, and only larger patches of noise must be suppressed
STRIPE_FACTOR = 8.0  # on the stripes' variance; a column that is four standard deviations off must not become a segment
TEXTURE = 0.02  # of the squared range; what fitting real objects' texture gains for each pixel of border
TEXTURED_DIAMETER = 20  # pixels; `TEXTURE` applies in full to objects at least so wide
GAUSSIAN_PEAK_GAIN = 3.5  # above the peak gain of any Gaussian; a higher one means much out-of-focus light
BINNED_WIDTH = 3  # pixels of σ, beyond which γ grows with σ²; chosen on nuclei under generated defocus
# In widefield stacks, bumps on an object's top imitate its texture (the missing cone), and no PSF is known well enough
# to explain all out-of-focus light.
WIDEFIELD_FACTOR = 2
THIN_SHARE = 0.25  # of the γ that erases typical structures; classes then keep those of a quarter of that thickness

THIN_STRUCTURES = (
    "The thinnest parts of the classes hardly stand out from the noise. γ was lowered to keep them, so there may be "
    "specks too. If there are, raise it (--gamma)."
)


def object_range(channel: np.ndarray, extent: float, deviation: float, blur: float) -> float:
    """Return the intensity range without out-of-focus light, padding or a few very bright objects; at most `extent`.

    It comes from the ranges of detrended blocks. `deviation` is the noise's standard deviation, and `blur` is σ.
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
    """Holds the properties of an image and its operator from which γ is chosen, in the solvers' units.

    Attributes
    ----------
    variances
        The variance of each channel's noise, at weight 1.
    stripe_variance
        The variance of the noise that whole rows or columns share, in the channel that has most.
    extent
        The widest range of values in a channel.
    varying_channels
        The number of channels that are not constant.
    squared_norm, sharpness, peak_gain, is_widefield
        Properties of the operator; see `ForwardModel` and `Operator`.
    blur_width
        The blur's σ in pixels, along the sharper axis of the plane.
    forbids_specks
        Whether segments of a few noisy pixels are forbidden, so that γ need not suppress them.
    diameter
        The diameter of the objects in pixels, if the user has given it.
    erasing_gamma
        If the classes of an image are asked for, the γ that would erase their typical structures.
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
    erasing_gamma: float | None = None


def automatic_gamma(
    term: DataTerm, initial: Quadratic, estimates: Estimates, is_noisy: Sequence[bool], forbids_specks: bool
) -> tuple[float, list[str]]:
    """Return γ in the caller's units, to three digits, and any warnings about it.

    `is_noisy` says of each channel whether its noise is strong.
    """
    observation, model, units = term.observation, term.model, term.units
    data, weights = initial
    variances = estimates.noise_variances
    extents = units.extent.copy()
    blur = min(each.lateral_width(observation.lattice.shape) for each in observation.operators)
    for c, noise in enumerate(estimates.noise):
        if not (noise.gain or noise.has_outliers):
            variances[c] = noise_variance(data[c], None if weights is None else weights[c])
        if is_noisy[c]:  # much of the data's range is then noise
            extents[c] = min(extents[c], noise.contrast)
        elif observation.is_image and not model.is_widefield:
            scale = units.scale[c]
            extents[c] = scale * object_range(data[c], extents[c] / scale, variances[c] ** 0.5, blur)
    statistics = ImageStatistics(
        lattice=observation.lattice,
        variances=np.array(variances),
        stripe_variance=max(map(stripe_variance, data)) if observation.is_image else 0.0,
        extent=float((extents / units.scale).max()),
        varying_channels=int(np.count_nonzero(np.diff(units.ranges))),
        typical_weight=typical_weight(observation.weights),
        squared_norm=model.squared_norm,
        sharpness=model.sharpness,
        blur_width=blur,
        peak_gain=max(operator.peak_gain(observation.lattice.shape) for operator in observation.operators),
        is_widefield=model.is_widefield,
        forbids_specks=forbids_specks,
        diameter=estimates.given.diameter,
        erasing_gamma=_erasing_gamma(term, initial, variances, estimates.given.classes),
    )
    gamma = choose_gamma(statistics)
    lets_noise_in = gamma * _face(statistics) < _against_noise(statistics) / 2
    return float(f"{gamma * units.energy:.3g}"), [THIN_STRUCTURES] if lets_noise_in else []


def _erasing_gamma(term: DataTerm, initial: Quadratic, variances: Sequence[float], classes: int | None) -> float | None:
    """Return the sum over the channels that show any structure, since they share their borders."""
    if classes is None or not term.observation.is_image:
        return None
    data, weights = initial
    gammas = [
        erasing_gamma(term.observation.lattice, channel, None if weights is None else weights[c], variances[c], classes)
        for c, channel in enumerate(data)
    ]
    return sum(gamma for gamma in gammas if gamma < np.inf) or np.inf


def typical_weight(weights: np.ndarray | None) -> float:
    """Return the median weight, or the largest if most pixels are ignored."""
    if weights is None:
        return 1.0
    sample = weights.flat[:: max(weights.size // WEIGHT_SAMPLES, 1)]
    return float(np.median(sample) or weights.max())


def choose_gamma(statistics: ImageStatistics) -> float:
    """Return a γ that suppresses the noise, plus a part for texture, which keeps γ positive on clean images."""
    against_stripes = STRIPE_FACTOR * statistics.stripe_variance * statistics.typical_weight
    gamma = (_against_noise(statistics) + against_stripes + _against_texture(statistics)) / _face(statistics)
    return min(gamma, THIN_SHARE * (statistics.erasing_gamma or np.inf))


def _face(statistics: ImageStatistics) -> float:
    """Return how many γ a typical face of a voxel costs, which is several with anisotropic spacing."""
    spacing = statistics.lattice.spacing
    return float(np.prod(spacing) ** (1 - 1 / len(spacing)))


def _against_noise(statistics: ImageStatistics) -> float:
    # Channels share their borders, so several equally noisy ones gain less than their sum.
    variance = float(np.sqrt(statistics.variances.max() * statistics.variances.sum()))
    if statistics.forbids_specks:
        return NO_SPECKS_FACTOR * variance
    gamma = (NOISE_FACTOR + SPECK_FACTOR * statistics.sharpness**2) * variance
    if len(statistics.lattice.axes) == 1:  # a jump in a signal can be placed anywhere, hence log n as in the BIC
        gamma *= max(np.log(statistics.lattice.size), 1)
    return gamma


def _against_texture(statistics: ImageStatistics) -> float:
    gamma = TEXTURE * statistics.squared_norm * statistics.extent**2
    if statistics.erasing_gamma is None:  # or that limit guards what the blur has made faint
        gamma *= statistics.sharpness
    gamma *= max(statistics.varying_channels, 1)
    if statistics.diameter is not None:  # an object's area per pixel of border grows with its width
        gamma *= min(statistics.diameter / TEXTURED_DIAMETER, 1)
    if GAUSSIAN_PEAK_GAIN < statistics.peak_gain < np.inf:  # objects far outshine their images
        gamma *= (statistics.peak_gain / GAUSSIAN_PEAK_GAIN) ** 2
    if statistics.is_widefield:
        gamma *= WIDEFIELD_FACTOR
    else:  # a wide blur gets the γ of a binned image, or the model's errors would wrap objects in shells
        gamma *= max(statistics.blur_width / BINNED_WIDTH, 1) ** 2
    return gamma * statistics.typical_weight
