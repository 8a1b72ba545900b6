"""The losses of one channel: what the data f costs where Au is predicted. All arrays are in the solvers' units.

The solvers handle only weighted squares. So each loss also gives the squares that have its slope at a prediction, as
in iteratively reweighted least squares. `background` is the smooth background b, or 0, and the data is f − b.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_potts.model.intensity import WINDOW_SIDE, plane_axes
from napari_potts.problem.estimates import NoiseModel

MOST_WEIGHT = 10  # times the weight at the middle level; limits the weight of dark pixels
STABILISING_STEPS = 256  # entries in the table of the variance-stabilising transform
SATURATED_WEIGHT = 1e-4  # of a saturated pixel that is predicted above the saturation level; only steadies the value

Weights = np.ndarray | None  # None means all ones
Level = np.ndarray | float


def product(first: Weights, second: Weights) -> Weights:
    return second if first is None else first if second is None else first * second


class SquaredLoss:
    """Is the squared error, for Gaussian noise. The other losses change what they need of it."""

    #: The passes after the first that are needed to reach this loss by squares.
    passes = 0
    #: Whether some pixels are only lower bounds, so that the data does not show how bright the image is.
    is_clipped = False

    def clip(self, data: np.ndarray) -> None:
        """Lower the data to what the camera can tell apart, in place."""

    def clean(self, data: np.ndarray) -> None:
        """Replace what would mislead the first pass, in place."""

    def first_weights(self, smoothed: Callable[[], np.ndarray], background: Level) -> Weights:
        """Return the weights of the first pass, in which the `smoothed` data stands for the prediction."""
        return None

    def stabilised(self, data: np.ndarray) -> np.ndarray:
        """Return the data on a scale on which its noise is the same everywhere."""
        return data

    def approximate(self, data: np.ndarray, prediction: np.ndarray, background: Level) -> Weights:
        """Turn `data`, in place, into the target of the squares that fit at this prediction. Return their weights."""
        return None

    def keep_errors(self, residual: np.ndarray) -> None:
        """Set the residual f − Au to 0, in place, wherever it is no error."""

    def value(self, errors: np.ndarray, prediction: np.ndarray, background: Level, weights: Weights) -> float:
        """Return the sum of the loss over all pixels, under the caller's `weights`."""
        return _weighted_sum(errors, errors, weights)


class ShotLoss(SquaredLoss):
    """Is the squared error over the variance at the predicted level. `scale` and `offset` lead to the data's units."""

    passes = 1

    def __init__(self, noise: NoiseModel, scale: np.float64, offset: np.float64) -> None:
        self._noise, self._scale, self._offset = noise, scale, offset

    def _inverse_variances(self, levels: np.ndarray) -> np.ndarray:
        """Return the inverse variances at levels in the data's units, scaled to be 1 at the middle level."""
        dark, contrast, variance, gain, _ = self._noise
        variances = variance + gain * (np.maximum(levels, dark) - dark - contrast / 2)
        return np.asarray(variance / np.maximum(variances, variance / MOST_WEIGHT))

    def _weights(self, prediction: np.ndarray, background: Level) -> np.ndarray:
        levels = (prediction + background) * self._scale + self._offset
        return self._inverse_variances(levels).astype(prediction.dtype, copy=False)

    def first_weights(self, smoothed: Callable[[], np.ndarray], background: Level) -> Weights:
        return self._weights(smoothed(), background)

    def stabilised(self, data: np.ndarray) -> np.ndarray:
        """Return the generalised Anscombe transform, scaled to slope 1 at the middle level.

        See Anscombe 1948, doi:10.1093/biomet/35.3-4.246.
        """
        levels, dark = data * self._scale + self._offset, self._noise.dark
        reach = max(float(levels.max()) - dark, self._noise.contrast)
        steps = dark + reach * np.linspace(0, 1, STABILISING_STEPS) ** 2
        slopes = np.sqrt(self._inverse_variances(steps))
        table = dark + np.append(0, np.cumsum(np.diff(steps) * (slopes[1:] + slopes[:-1]) / 2))
        even = np.interp(levels, steps, table) + np.minimum(levels - dark, 0)
        return np.asarray((even - self._offset) / self._scale, data.dtype)

    def approximate(self, data: np.ndarray, prediction: np.ndarray, background: Level) -> Weights:
        return self._weights(prediction, background)

    def value(self, errors: np.ndarray, prediction: np.ndarray, background: Level, weights: Weights) -> float:
        return _weighted_sum(errors, errors, product(self._weights(prediction, background), weights))


class HuberLoss(SquaredLoss):
    """Is Huber's loss, for outliers: the square up to a `threshold`, and its tangent beyond.

    See Huber 1964, doi:10.1214/aoms/1177703732.
    """

    passes = 1

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def clean(self, data: np.ndarray) -> None:
        window = [WINDOW_SIDE if axis in plane_axes(data.shape) else 1 for axis in range(data.ndim)]
        medians = ndimage.median_filter(data, window, mode="mirror")
        np.copyto(data, medians, where=np.abs(data - medians) > self._threshold)

    def approximate(self, data: np.ndarray, prediction: np.ndarray, background: Level) -> Weights:
        return np.asarray(self._threshold / np.maximum(np.abs(data - prediction), self._threshold))

    def value(self, errors: np.ndarray, prediction: np.ndarray, background: Level, weights: Weights) -> float:
        slopes = errors.clip(-self._threshold, self._threshold)
        return _weighted_sum(2 * errors - slopes, slopes, weights)


class SaturatedLoss(SquaredLoss):
    """Is another loss, in which the pixels that are saturated at a `level` count only as lower bounds."""

    passes = 3
    is_clipped = True

    def __init__(self, below: SquaredLoss, is_saturated: np.ndarray, level: float, is_blurred: bool) -> None:
        self._below, self._is_saturated, self._level, self._is_blurred = below, is_saturated, level, is_blurred

    def clip(self, data: np.ndarray) -> None:
        np.minimum(data, self._level, out=data)

    def clean(self, data: np.ndarray) -> None:
        self._below.clean(data)

    def first_weights(self, smoothed: Callable[[], np.ndarray], background: Level) -> Weights:
        # The flanks of a blurred object show how bright it is, if its clipped top is left out of the fit.
        own = np.where(self._is_saturated, SATURATED_WEIGHT, 1) if self._is_blurred else None
        return product(own, self._below.first_weights(smoothed, background))

    def stabilised(self, data: np.ndarray) -> np.ndarray:
        return self._below.stabilised(data)

    def approximate(self, data: np.ndarray, prediction: np.ndarray, background: Level) -> Weights:
        is_explained = self._is_saturated & (prediction > data)
        np.copyto(data, prediction, where=is_explained)
        own = np.where(is_explained, SATURATED_WEIGHT, 1).astype(data.dtype)
        return product(own, self._below.approximate(data, prediction, background))

    def keep_errors(self, residual: np.ndarray) -> None:
        np.maximum(residual, 0, out=residual, where=self._is_saturated)

    def value(self, errors: np.ndarray, prediction: np.ndarray, background: Level, weights: Weights) -> float:
        return self._below.value(errors, prediction, background, weights)


def _weighted_sum(first: np.ndarray, second: np.ndarray, weights: Weights) -> float:
    weighted = second if weights is None else second * weights
    return float(np.einsum("p,p", first.ravel(), weighted.ravel()))  # not BLAS, whose sums vary
