"""Which kind of noise an image has: white, growing with the light, or with outliers."""

from typing import NamedTuple

import numpy as np

from napari_potts.estimation.noise import trimmed_variance
from napari_potts.estimation.windows import Windows
from napari_potts.model.intensity import PERCENTILES

FEWEST_WINDOWS = 200  # with fewer, nothing unusual is inferred unasked
LEVEL_BINS = 12
FEWEST_IN_BIN = 20
MOST_WEIGHT = 10  # times that of the middle level; a dark pixel is not trusted without limit
STABILISING_STEPS = 256  # in the table of that scale
MEDIAN_DEVIATION = 0.62  # of a pixel from its window's median, in standard deviations of white noise

# Unasked, shot noise is assumed where it would otherwise make specks. Shares are of the contrast.
TROUBLESOME_NOISE = 0.075  # at the bright level, as a standard deviation
TROUBLESOME_GROWTH = 2  # the variance at the bright level over that at the dark one
# Likewise for outliers, which lie this far beyond all their neighbours.
OUTLIER_LEAD = 0.25
OUTLIER_DEVIATIONS = 4
TROUBLESOME_OUTLIERS = 2e-4  # of the pixels
FEWEST_OUTLIERS = 3
# A squared error turns into an absolute one beyond the noise, and beyond the texture of real objects.
INLIER_DEVIATIONS = 2.5
INLIER_TEXTURE = 0.1


class NoiseModel(NamedTuple):
    """The noise of one channel, in the data's units.

    Attributes
    ----------
    dark, contrast
        The lowest level of the image behind the noise, and the distance to the highest.
    variance
        At the middle level.
    gain
        How fast the variance grows with the level: the counts for one photon. 0 for white noise.
    threshold
        Errors beyond it count by their size, not its square. Infinite without outliers.
    """

    dark: float = 0.0
    contrast: float = 0.0
    variance: float = 0.0
    gain: float = 0.0
    threshold: float = np.inf

    @property
    def has_outliers(self) -> bool:
        return self.threshold < np.inf

    @property
    def is_strong(self) -> bool:
        """Whether single pixels would pass for objects."""
        return self.contrast > 0 and self.variance > (TROUBLESOME_NOISE * self.contrast) ** 2

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """One over the variance at these levels, scaled to be 1 at the middle level."""
        variances = self.variance + self.gain * (np.maximum(levels, self.dark) - self.dark - self.contrast / 2)
        return np.asarray(self.variance / np.maximum(variances, self.variance / MOST_WEIGHT))

    def stabilised(self, levels: np.ndarray) -> np.ndarray:
        """Levels on a scale where the noise is the same everywhere: Anscombe's, with slope 1 at the middle level."""
        reach = max(float(levels.max()) - self.dark, self.contrast)
        steps = self.dark + reach * np.linspace(0, 1, STABILISING_STEPS) ** 2
        slopes = np.sqrt(self.weights(steps))
        table = self.dark + np.append(0, np.cumsum(np.diff(steps) * (slopes[1:] + slopes[:-1]) / 2))
        return np.asarray(np.interp(levels, steps, table) + np.minimum(levels - self.dark, 0))


def estimate_noise_model(windows: Windows, kind: str | None) -> NoiseModel:
    """The model of this `kind`, a value of the setting `noise`. None: the simplest that makes no specks."""
    if len(windows) < (FEWEST_WINDOWS if kind is None else FEWEST_IN_BIN):
        return NoiseModel()
    if kind == "impulse" or (kind is None and _has_outliers(windows)):
        return _impulse_model(windows)
    shot = _shot_model(windows)
    if kind == "shot" or _grows_troublesomely(shot):
        return shot
    return shot._replace(variance=trimmed_variance(windows.details**2), gain=0.0)


def _levels(values: np.ndarray) -> tuple[float, float]:
    """The dark level and the contrast."""
    dark, bright = np.percentile(values, PERCENTILES).tolist()
    return dark, bright - dark


def _deviation(windows: Windows, chosen: np.ndarray | slice = slice(None)) -> float:
    """The standard deviation of the pixels that are no outliers."""
    return float(np.median(np.abs(windows.centres - windows.medians)[chosen]) / MEDIAN_DEVIATION)


def _has_outliers(windows: Windows) -> bool:
    """Single photons on a black background look like outliers too; but then the bright parts are as noisy."""
    dark, contrast = _levels(windows.medians)
    if not contrast > 0:
        return False
    is_bright = windows.medians > dark + contrast / 2
    # A median of whole counts is too coarse a measure by itself.
    spread = trimmed_variance(windows.details[is_bright] ** 2) ** 0.5
    deviation = max(_deviation(windows), _deviation(windows, is_bright), spread)
    count = np.count_nonzero(windows.leads > max(OUTLIER_LEAD * contrast, OUTLIER_DEVIATIONS * deviation))
    return bool(count >= max(TROUBLESOME_OUTLIERS * len(windows), FEWEST_OUTLIERS))


def _impulse_model(windows: Windows) -> NoiseModel:
    dark, contrast = _levels(windows.medians)
    deviation = _deviation(windows)
    threshold = float(np.hypot(INLIER_DEVIATIONS * deviation, INLIER_TEXTURE * (contrast or np.ptp(windows.pixels))))
    return NoiseModel(dark, contrast, deviation**2, threshold=threshold or np.inf)


def _shot_model(windows: Windows) -> NoiseModel:
    """The line through the variances at each level. It meets zero at the camera's offset, less its read noise."""
    dark, contrast = _levels(windows.means)
    squares = windows.details**2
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
    # Levels that occur only on edges seem noisier than they are. Relative errors give them little say.
    certainty = np.sqrt(counts[filled]) / np.maximum(variances, variances.max() / MOST_WEIGHT**3)
    gain, middle = np.polyfit(levels - dark - contrast / 2, variances, 1, w=certainty).tolist()
    return NoiseModel(dark, contrast, middle, gain) if gain > 0 and middle > 0 else white


def _grows_troublesomely(model: NoiseModel) -> bool:
    swing = model.gain * model.contrast / 2
    at_bright, at_dark = model.variance + swing, model.variance - swing
    return at_bright > max((TROUBLESOME_NOISE * model.contrast) ** 2, TROUBLESOME_GROWTH * at_dark)
