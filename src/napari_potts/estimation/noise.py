"""Estimating the noise of an image: its level, and whether it is white, grows with the light, or has outliers."""

from functools import cached_property, reduce

import numpy as np

from napari_potts.model.intensity import PERCENTILES, WINDOW_SIDE, plane_axes, sample_indices
from napari_potts.problem.estimates import NoiseModel
from napari_potts.problem.losses import MOST_WEIGHT

WINDOW_SAMPLES = 1 << 14  # windows that are sampled from an image
SECOND_DIFFERENCE = np.array([1, -2, 1]) / np.sqrt(6)  # of norm 1, so white noise keeps its variance

KEPT = 0.8  # share of the differences in a trimmed variance; the largest are left out, since edges are among them
KEPT_VARIANCE = 0.4377  # of a standard normal variable that is trimmed to that share
SAMPLES = 1 << 15  # differences that are sampled from an image
FEWEST_SAMPLES = 8
STRIPE_LINES = 128  # so many rows are searched for the noise of columns, and the other way round
STRIPE_STEPS = 1024  # pixels of each of those lines
STRIPE_EVIDENCE = 2  # two halves of an image show stripes if their sum varies so many times more than their difference

FEWEST_WINDOWS = 200  # with fewer, neither shot noise nor outliers are detected automatically
LEVEL_BINS = 12  # of intensity, in each of which the variance is measured
FEWEST_IN_BIN = 20  # windows
MEDIAN_DEVIATION = 0.62  # of a pixel from its window's median, in standard deviations of white noise

# Shot noise is detected automatically where it is so strong that single pixels would become segments.
STRONG_NOISE = 0.075  # standard deviation at the bright level, as a share of the contrast
STRONG_GROWTH = 2  # the variance at the bright level over that at the dark one
# An outlier lies beyond all its neighbours by this share of the contrast, and by so many standard deviations.
OUTLIER_EXCESS = 0.25
OUTLIER_DEVIATIONS = 4
# Impulse noise is detected automatically from this share of outliers among the pixels, and from this number.
OUTLIER_SHARE = 2e-4
FEWEST_OUTLIERS = 3
# Huber's loss turns from squared to absolute errors beyond the noise, and beyond the texture of real objects.
INLIER_DEVIATIONS = 2.5  # standard deviations
INLIER_TEXTURE = 0.1  # of the contrast


class Windows:
    """Holds a sample of windows of 3 × 3 pixels, or of 3 in a signal. Windows with an unused pixel are left out."""

    def __init__(self, channel: np.ndarray, is_used: np.ndarray | None = None) -> None:
        axes = plane_axes(channel.shape)
        block = [WINDOW_SIDE if axis in axes else 1 for axis in range(channel.ndim)]
        origin_shape = tuple(length - side + 1 for length, side in zip(channel.shape, block, strict=True))
        origins = np.unravel_index(sample_indices(origin_shape, WINDOW_SAMPLES), origin_shape)
        places = [
            tuple(origin + step for origin, step in zip(origins, steps, strict=True)) for steps in np.ndindex(*block)
        ]
        pixels = np.stack([channel[place] for place in places], axis=1).astype(float)
        if is_used is not None:
            pixels = pixels[np.all([is_used[place] for place in places], axis=0)]
        #: (windows, pixels). An image too small for a window has none.
        self.pixels = pixels if axes else pixels[:0]
        self._ndim = len(axes)

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def centres(self) -> np.ndarray:
        return self.pixels[:, self.pixels.shape[1] // 2]

    @cached_property
    def means(self) -> np.ndarray:
        return np.asarray(self.pixels.mean(axis=1))

    @cached_property
    def ordered(self) -> np.ndarray:
        """Return each window's pixels from the darkest to the brightest."""
        return np.sort(self.pixels, axis=1)

    @property
    def medians(self) -> np.ndarray:
        return self.ordered[:, self.pixels.shape[1] // 2]

    @property
    def second_differences(self) -> np.ndarray:
        """Return second differences along both axes, which leave only noise of ramps and edges.

        See Immerkær 1996, doi:10.1006/cviu.1996.0060.
        """
        taps = reduce(np.multiply.outer, [SECOND_DIFFERENCE] * self._ndim).ravel()
        return np.asarray((self.pixels * taps).sum(axis=1))

    @property
    def excesses(self) -> np.ndarray:
        """Return how far each centre lies above all its neighbours, or below all of them; otherwise at most 0."""
        return np.asarray(np.maximum(self.centres - self.ordered[:, -2], self.ordered[:, 1] - self.centres))


def noise_variance(channel: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the variance of white noise at weight 1, from the diagonal Haar wavelet details in the last two axes."""
    axes = [axis for axis, length in enumerate(channel.shape) if length > 1][-2:]
    if not axes:
        return 0.0
    # Each sample is a block of two pixels along these axes, added up with the signs of a chequerboard.
    block = [2 if axis in axes else 1 for axis in range(channel.ndim)]
    origin_shape = tuple(length - side + 1 for length, side in zip(channel.shape, block, strict=True))
    origins = np.unravel_index(sample_indices(origin_shape, SAMPLES), origin_shape)
    difference = np.zeros(len(origins[0]))
    weight = np.full(len(difference), np.inf)
    for corner in np.ndindex(*block):
        pixels = tuple(origin + step for origin, step in zip(origins, corner, strict=True))
        difference += (-1) ** sum(corner) * channel[pixels]
        weight = np.minimum(weight, 1 if weights is None else weights[pixels])
    return trimmed_variance((weight * difference**2)[weight > 0] / 2 ** len(axes))


def stripe_variance(channel: np.ndarray) -> float:
    """Return the variance of the offsets that a camera adds to whole rows or columns, whichever is larger.

    `noise_variance` misses such offsets. They show as steps from column to column that both halves of the image share.
    """
    channel = channel.squeeze()
    if channel.ndim < 2 or min(channel.shape[-2:]) < 2 * FEWEST_SAMPLES:
        return 0.0
    plane = channel[tuple(length // 2 for length in channel.shape[:-2])]
    variance = 0.0
    for lines in (plane, plane.T):
        steps = np.diff(lines[:: len(lines) // STRIPE_LINES + 1, :STRIPE_STEPS].astype(float))
        first, second = (np.median(half, axis=0) for half in np.array_split(steps, 2))
        together, apart = trimmed_variance((first + second) ** 2), trimmed_variance((first - second) ** 2)
        is_alternating = np.median((first[1:] - first[:-1]) ** 2) > np.median(first**2)  # unlike a slope
        if together > STRIPE_EVIDENCE * apart and is_alternating:
            variance = max(variance, (together - apart) / 8)  # the sum holds two columns' offsets, each twice
    return variance


def trimmed_variance(squares: np.ndarray) -> float:
    """Return the variance of normal noise from its squares, leaving out the largest, which may be edges."""
    count = int(KEPT * len(squares))
    if count < FEWEST_SAMPLES:
        return 0.0
    return float(np.partition(squares, count)[:count].mean() / KEPT_VARIANCE)


def is_strong(model: NoiseModel) -> bool:
    """Return whether the noise is so strong that single pixels would pass for objects."""
    return model.contrast > 0 and model.variance > (STRONG_NOISE * model.contrast) ** 2


def estimate_noise_model(windows: Windows, kind: str | None) -> NoiseModel:
    """Fit a model of this `kind`, a value of the setting `noise`. For None, choose the simplest that suffices."""
    if len(windows) < (FEWEST_WINDOWS if kind in (None, "gaussian") else FEWEST_IN_BIN):
        return NoiseModel()
    if kind == "impulse" or (kind is None and _has_outliers(windows)):
        return _impulse_model(windows)
    shot = _shot_model(windows)
    if kind == "shot" or (kind is None and _is_strong_shot_noise(shot)):
        return shot
    return shot._replace(variance=trimmed_variance(windows.second_differences**2), gain=0.0)


def _levels(values: np.ndarray) -> tuple[float, float]:
    """Return the dark level and the contrast."""
    dark, bright = np.percentile(values, PERCENTILES).tolist()
    return dark, bright - dark


def _deviation(windows: Windows, chosen: np.ndarray | slice = slice(None)) -> float:
    """Return a standard deviation that is robust against outliers, from the median absolute deviation."""
    return float(np.median(np.abs(windows.centres - windows.medians)[chosen]) / MEDIAN_DEVIATION)


def _has_outliers(windows: Windows) -> bool:
    """Detect impulse noise. Single photons on black look similar, but then the bright parts are as noisy."""
    dark, contrast = _levels(windows.medians)
    if not contrast > 0:
        return False
    is_bright = windows.medians > dark + contrast / 2
    # A median of whole counts is too coarse a measure by itself.
    spread = trimmed_variance(windows.second_differences[is_bright] ** 2) ** 0.5
    deviation = max(_deviation(windows), _deviation(windows, is_bright), spread)
    count = np.count_nonzero(windows.excesses > max(OUTLIER_EXCESS * contrast, OUTLIER_DEVIATIONS * deviation))
    return bool(count >= max(OUTLIER_SHARE * len(windows), FEWEST_OUTLIERS))


def _impulse_model(windows: Windows) -> NoiseModel:
    dark, contrast = _levels(windows.medians)
    deviation = _deviation(windows)
    threshold = float(np.hypot(INLIER_DEVIATIONS * deviation, INLIER_TEXTURE * (contrast or np.ptp(windows.pixels))))
    return NoiseModel(dark, contrast, deviation**2, threshold=threshold or np.inf)


def _shot_model(windows: Windows) -> NoiseModel:
    """Fit a line to the variance against the intensity (the photon transfer curve), whose slope is the gain."""
    dark, contrast = _levels(windows.means)
    squares = windows.second_differences**2
    white = NoiseModel(dark, contrast, trimmed_variance(squares))
    if not contrast > 0:
        return white
    bins = ((windows.means - dark) / contrast * LEVEL_BINS).clip(0, LEVEL_BINS - 1).astype(int)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts >= FEWEST_IN_BIN)
    levels = np.bincount(bins, windows.means)[filled] / counts[filled]
    variances = np.array([trimmed_variance(squares[bins == each]) for each in filled])
    if len(filled) < 2 or not variances.max() > 0:
        return white
    # Levels that occur only on edges seem noisier than they are. Fitting relative errors gives them little weight.
    fit_weights = np.sqrt(counts[filled]) / np.maximum(variances, variances.max() / MOST_WEIGHT**3)
    gain, middle = np.polyfit(levels - dark - contrast / 2, variances, 1, w=fit_weights).tolist()
    return NoiseModel(dark, contrast, middle, gain) if gain > 0 and middle > 0 else white


def _is_strong_shot_noise(model: NoiseModel) -> bool:
    half_growth = model.gain * model.contrast / 2
    at_bright, at_dark = model.variance + half_growth, model.variance - half_growth
    return at_bright > max((STRONG_NOISE * model.contrast) ** 2, STRONG_GROWTH * at_dark)
