"""The data term Σ w·loss(f − Au − b), and its approximations by weighted least squares.

The solvers handle only ‖Au − g‖²_W. Shot noise, outliers, saturation and a background b all reduce to such a term near
a prediction Au, as in iteratively reweighted least squares. In the first pass, smoothed data serves as the prediction.
Each of a few further passes refines the segments under the approximation at the result of the pass before.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.estimation.noise import SIDE, plane_axes
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.partition import Segmentation
from napari_potts.problem.background import Background
from napari_potts.problem.margin import is_lit_from_beyond, light_from_beyond
from napari_potts.problem.observation import Observation

COUNT_SIGMA = 1.5  # pixels; a single photon count is too noisy to estimate its own variance
DENOISING_SIGMA = 0.8  # pixels; removes seven eighths of the noise's variance in a plane, and little of an edge
LEAST_SUPPORT = 1e-6  # of smoothed weights; avoids dividing by zero in gaps
BORDER_REACH = 1.5  # widths of the blur; pixels this near a segment's border count less in fitting the background
BORDER_WEIGHT = 0.03  # of those pixels; not 0, since thin segments are all border
SATURATED_WEIGHT = 1e-4  # of a saturated pixel that is predicted above the saturation level; only steadies the value
BACKGROUND_STEPS = 3  # of fitting the background; one step is exact only without blur

# The number of passes after the first.
NOISE_PASSES = 1
BACKGROUND_PASSES = 3
SATURATION_PASSES = 3


class Quadratic(NamedTuple):
    """Holds g and W of ‖Au − g‖²_W, as (channels, *data shape) in the solvers' units. No weights means all ones."""

    data: np.ndarray
    weights: np.ndarray | None


class DataTerm:
    """Evaluates and approximates the data term above one fixed `background`, which is in the solvers' units."""

    def __init__(self, observation: Observation, background: Background | None) -> None:
        self.observation = observation
        self.background = background

    def passes(self, is_smoothed: bool) -> int:
        """Return the number of passes after the first: 0 if the first pass already has the true data term."""
        observation = self.observation
        if observation.is_saturated is not None:
            return SATURATION_PASSES
        if self.background is not None:
            return BACKGROUND_PASSES
        is_non_gaussian = any(model.gain or model.has_outliers for model in observation.noise)
        return NOISE_PASSES if is_non_gaussian or is_smoothed else 0

    def cleaned(self) -> np.ndarray:
        """Return the data above the background, with each outlier replaced by the median of its neighbourhood."""
        observation = self.observation
        data = observation.solver_data(self.background)
        window = [SIDE if axis in plane_axes(data.shape[1:]) else 1 for axis in range(data.ndim - 1)]
        for channel, threshold in zip(data, self._thresholds, strict=True):
            if threshold < np.inf:
                medians = ndimage.median_filter(channel, window, mode="mirror")
                np.copyto(channel, medians, where=np.abs(channel - medians) > threshold)
        return data

    def initial(self) -> Quadratic:
        """Return the approximation before anything is solved."""
        observation = self.observation
        data = self.cleaned()
        weights = observation.weights
        if any(model.gain for model in observation.noise):
            weights = self._weights(_smoothed(data, COUNT_SIGMA, observation))
        if observation.is_saturated is not None and not observation.is_identity:
            # The flanks of a blurred object show how bright it is, if its clipped top is left out of the fit.
            weights = np.where(observation.is_saturated, SATURATED_WEIGHT, 1) * (1 if weights is None else weights)
        return Quadratic(data, None if weights is None else weights.astype(data.dtype))

    @property
    def stabilises_variance(self) -> bool:
        """Return whether `denoised` transforms shot noise. It cannot once a background is subtracted."""
        return self.background is None

    def denoised(self, initial: Quadratic) -> np.ndarray:
        """Return the first pass's data for a sharp image with strong noise: a little smoothed, and of even variance.

        Weights would put a border midway between two levels. After the variance-stabilising transform (Anscombe 1948)
        the border lies nearer the darker level, as under the Poisson likelihood.
        """
        observation, units = self.observation, self.observation.units
        data = _smoothed(initial.data, DENOISING_SIGMA, observation)
        for c, model in enumerate(observation.noise):
            if model.gain and self.stabilises_variance:
                levels = model.stabilised(data[c] * units.scale[c] + units.offset[c])
                data[c] = (levels - units.offset[c]) / units.scale[c]
        return data

    def approximation_at(self, prediction: np.ndarray) -> Quadratic:
        """Return the least-squares term that has the gradient of the true term where Au is the `prediction`."""
        observation = self.observation
        data = observation.solver_data(self.background)
        weights = self._weights(prediction)
        factors = np.ones_like(data)
        if observation.is_saturated is not None:
            is_above_level = observation.is_saturated & (prediction > data)
            np.copyto(data, prediction, where=is_above_level)
            factors[is_above_level] = SATURATED_WEIGHT
        for c, threshold in enumerate(self._thresholds):
            if threshold < np.inf:
                factors[c] *= threshold / np.maximum(np.abs(data[c] - prediction[c]), threshold)
        if weights is not None:
            factors *= weights
        return Quadratic(data, None if (factors == 1).all() else factors)

    def predict(self, segmentation: Segmentation, dtype: np.dtype) -> np.ndarray:
        """Return Au as (channels, *data shape), including any light from beyond an unknown border."""
        return self._with_light_from_beyond(self._blurred(segmentation, dtype))

    def within_image(self, segmentation: Segmentation) -> Quadratic:
        """Return the approximation at these segments, without the light that comes from beyond the image."""
        observation = self.observation
        if observation.weights is None and not self.passes(is_smoothed=False) and not any(observation.margin):
            return Quadratic(observation.solver_data(None), None)
        blurred = self._blurred(segmentation, np.dtype(np.float32))
        prediction = self._with_light_from_beyond(blurred)
        data, weights = self.approximation_at(prediction)
        if any(observation.margin):
            data -= prediction - blurred
        return Quadratic(data, weights)

    def _with_light_from_beyond(self, blurred: np.ndarray) -> np.ndarray:
        if not any(self.observation.margin):
            return blurred
        light = light_from_beyond(self.observation, self.cleaned() - blurred)
        light += blurred
        return light.astype(blurred.dtype, copy=False)

    def _blurred(self, segmentation: Segmentation, dtype: np.dtype) -> np.ndarray:
        partition, values = segmentation
        image = partition.paint(values, np.empty((values.shape[1], *partition.lattice.shape), dtype))
        if self.observation.is_identity:
            return image
        return np.stack([each.forward(part) for each, part in zip(self.observation.operators, image, strict=True)])

    def with_fitted_background(self, segmentation: Segmentation) -> tuple["DataTerm", Segmentation]:
        """Fit the background and the segments' values together, and return both. The largest segment becomes 0."""
        if self.background is None:
            return self, segmentation
        partition, values = segmentation
        grid = self.background.splines.grid
        prediction = self._blurred(segmentation, np.dtype(np.float32))
        data, weights = self.approximation_at(prediction)
        labels = partition.labels.reshape(partition.lattice.shape)[grid]
        residual = data[:, *grid] - prediction[:, *grid]
        # Near a border, blur mixes the values of two segments, which the fit does not model.
        blur = np.max([operator.blur_width(partition.lattice.shape) for operator in self.observation.operators], axis=0)
        window = 2 * np.ceil(BORDER_REACH * blur / [part.step for part in grid]).astype(int) + 1
        is_inner = ndimage.maximum_filter(labels, window) == ndimage.minimum_filter(labels, window)
        weights = np.ones_like(residual) if weights is None else weights[:, *grid]
        fit_weights = np.where(is_inner, 1, BORDER_WEIGHT) * weights
        if any(self.observation.margin):  # light from beyond would pass for background
            fit_weights *= np.where(is_lit_from_beyond(self.observation)[grid], BORDER_WEIGHT, 1)
        background, shifts = self.background.refitted(residual, fit_weights, labels)
        values = values + np.pad(shifts, [(0, len(values) - len(shifts)), (0, 0)])
        base_level = values[np.bincount(labels.ravel()).argmax()]
        return DataTerm(self.observation, background.raised(base_level)), Segmentation(partition, values - base_level)

    def residual(self, segmentation: Segmentation) -> np.ndarray:
        """Return f − Au − b in float32, without outliers, and 0 at ignored pixels."""
        observation = self.observation
        residual = self.cleaned().astype(np.float32, copy=False)
        residual -= self.predict(segmentation, residual.dtype)
        self._clip_at_saturated(residual)
        return residual if observation.weights is None else residual * (observation.weights > 0)

    def misfit(self, segmentation: Segmentation) -> float:
        """Return the value of the true data term in float64, from the data as it was given."""
        residual = self.observation.scaled(self.background)
        prediction = self.predict(segmentation, residual.dtype)
        residual -= prediction
        self._clip_at_saturated(residual)
        weights = self._weights(prediction)
        del prediction
        misfit = 0.0
        for c, (errors, threshold) in enumerate(zip(residual, self._thresholds, strict=True)):
            factors = errors
            if threshold < np.inf:  # Huber's loss (1964): the square up to the threshold, and its tangent beyond
                factors = errors.clip(-threshold, threshold)
                errors = 2 * errors - factors
            factors = factors if weights is None else factors * weights[c]
            misfit += float(np.einsum("p,p", errors.ravel(), factors.ravel()))  # not BLAS, whose sums vary
        return misfit

    @property
    def _thresholds(self) -> list[float]:
        """Return for each channel the error beyond which a pixel is an outlier, in the solvers' units."""
        observation = self.observation
        return [
            model.threshold / scale
            for model, scale in zip(observation.noise, observation.units.scale.tolist(), strict=True)
        ]

    def _clip_at_saturated(self, residual: np.ndarray) -> None:
        """Set negative residuals of saturated pixels to 0, in place, since such a pixel is only a lower bound."""
        if self.observation.is_saturated is not None:
            np.maximum(residual, 0, out=residual, where=self.observation.is_saturated)

    def _weights(self, prediction: np.ndarray) -> np.ndarray | None:
        """Return the caller's weights, divided by the shot noise's variance at the prediction plus the background."""
        observation, units = self.observation, self.observation.units
        if not any(model.gain for model in observation.noise):
            return observation.weights
        light = prediction if self.background is None else prediction + self.background.image()
        weights = np.ones(light.shape, prediction.dtype)
        for c, model in enumerate(observation.noise):
            if model.gain:
                weights[c] = model.weights(light[c] * units.scale[c] + units.offset[c])
        return weights if observation.weights is None else weights * observation.weights


def _smoothed(data: np.ndarray, sigma: float, observation: Observation) -> np.ndarray:
    """Return the data under a Gaussian, with `sigma` in units of the finest spacing. Ignored pixels do not count."""
    spacing = np.ones(data.ndim - 1)
    if observation.is_image:
        spacing[observation.lattice.axes] = observation.lattice.spacing
    taps = [gaussian_taps(sigma / step) for step in spacing]
    if observation.weights is None:
        return np.stack([filter_separably(channel, taps) for channel in data])
    is_used = (observation.weights > 0).astype(data.dtype)
    sums = np.stack([filter_separably(channel, taps) for channel in data * is_used])
    support = np.stack([filter_separably(channel, taps) for channel in is_used])
    return np.where(support > LEAST_SUPPORT, sums / np.maximum(support, LEAST_SUPPORT), data)
