"""The data term Σ w·loss(f − Au − b), and the quadratic ones that stand in for it.

Solvers know only ‖Au − g‖²_W. Shot noise, outliers, saturation and a background all become such a term once there is a
prediction Au to linearise about. So a run first solves a *draft*, for which calmed data serves as the prediction, and
then refines its segments in a few passes, each under the term that suits the result of the pass before.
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

COUNT_SMOOTHING = 1.5  # pixels; a single count is too noisy to stand for its own variance
GRAIN_SMOOTHING = 0.8  # pixels; it takes seven eighths of the variance in a plane, and little from an edge
LEAST_SUPPORT = 1e-6  # of smoothed weights; avoids dividing by zero in gaps
BORDER_REACH = 1.5  # widths of the blur
BORDER_WEIGHT = 0.03  # in fitting the background; not 0, since thin segments are all border
SATISFIED_WEIGHT = 1e-4  # a saturated pixel that is predicted above its bound only steadies the value

# Passes after the draft.
NOISE_PASSES = 1
BACKGROUND_PASSES = 3
SATURATION_PASSES = 3


class Quadratic(NamedTuple):
    """g and W of ‖Au − g‖²_W, as (channels, *data shape) in the solvers' units. No weights means all ones."""

    data: np.ndarray
    weights: np.ndarray | None


class DataTerm:
    """The data term of an observation over one `background`, which is in the solvers' units. It never changes."""

    def __init__(self, observation: Observation, background: Background | None) -> None:
        self.observation = observation
        self.background = background

    def passes(self, is_grainy: bool) -> int:
        """How often the term is renewed after the draft. None if the draft is the term itself."""
        observation = self.observation
        if observation.is_saturated is not None:
            return SATURATION_PASSES
        if self.background is not None:
            return BACKGROUND_PASSES
        is_unusual = any(model.gain or model.has_outliers for model in observation.noise)
        return NOISE_PASSES if is_unusual or is_grainy else 0

    def cleaned(self) -> np.ndarray:
        """The data above the background, with each outlier replaced by the median round it."""
        observation = self.observation
        data = observation.search_data(self.background)
        window = [SIDE if axis in plane_axes(data.shape[1:]) else 1 for axis in range(data.ndim - 1)]
        for channel, threshold in zip(data, self._thresholds, strict=True):
            if threshold < np.inf:
                medians = ndimage.median_filter(channel, window, mode="mirror")
                np.copyto(channel, medians, where=np.abs(channel - medians) > threshold)
        return data

    def draft(self) -> Quadratic:
        """The term before anything is solved."""
        observation = self.observation
        data = self.cleaned()
        weights = observation.weights
        if any(model.gain for model in observation.noise):
            weights = self._weights(smoothed(Quadratic(data, weights), COUNT_SMOOTHING, observation).data)
        if observation.is_saturated is not None and not observation.is_pointwise:
            # The flanks of a blurred object tell how bright it is, if its clipped top does not pull it down.
            weights = np.where(observation.is_saturated, SATISFIED_WEIGHT, 1) * (1 if weights is None else weights)
        return Quadratic(data, None if weights is None else weights.astype(data.dtype))

    def calm_draft(self, draft: Quadratic) -> Quadratic:
        """The draft for a sharp image with strong noise: a little smoothed, and with shot noise made even.

        Weights would put a border midway between two levels. On Anscombe's scale it lies nearer the darker one, as
        under the likelihood of counts.
        """
        observation, units = self.observation, self.observation.units
        data = smoothed(draft, GRAIN_SMOOTHING, observation).data
        if self.background is not None:
            return draft._replace(data=data)
        for c, model in enumerate(observation.noise):
            if model.gain:
                data[c] = (
                    model.stabilised(data[c] * units.scale[c] + units.offset[c]) - units.offset[c]
                ) / units.scale[c]
        return Quadratic(data, None if observation.weights is None else observation.weights.astype(data.dtype))

    def near(self, prediction: np.ndarray) -> Quadratic:
        """The quadratic term with the slope of the true one where Au is the `prediction`."""
        observation = self.observation
        data = observation.search_data(self.background)
        weights = self._weights(prediction)
        factors = np.ones_like(data)
        if observation.is_saturated is not None:
            is_satisfied = observation.is_saturated & (prediction > data)
            np.copyto(data, prediction, where=is_satisfied)
            factors[is_satisfied] = SATISFIED_WEIGHT
        for c, threshold in enumerate(self._thresholds):
            if threshold < np.inf:
                factors[c] *= threshold / np.maximum(np.abs(data[c] - prediction[c]), threshold)
        if weights is not None:
            factors *= weights
        return Quadratic(data, None if (factors == 1).all() else factors)

    def predict(self, segmentation: Segmentation, dtype: np.dtype) -> np.ndarray:
        """Au, as (channels, *data shape), with any light from beyond an unknown border."""
        prediction = self._blurred(segmentation, dtype)
        if any(self.observation.margin):
            prediction += light_from_beyond(self.observation, self.cleaned() - prediction)
        return prediction

    def within_image(self, segmentation: Segmentation) -> Quadratic:
        """The quadratic term near these segments, for the light that comes from within the image."""
        observation = self.observation
        if observation.weights is None and not self.passes(is_grainy=False) and not any(observation.margin):
            return Quadratic(observation.search_data(None), None)
        prediction = self.predict(segmentation, np.dtype(np.float32))
        data, weights = self.near(prediction)
        if any(observation.margin):
            data -= prediction - self._blurred(segmentation, prediction.dtype)
        return Quadratic(data, weights)

    def _blurred(self, segmentation: Segmentation, dtype: np.dtype) -> np.ndarray:
        partition, values = segmentation
        image = partition.paint(values, np.empty((values.shape[1], *partition.lattice.shape), dtype))
        if self.observation.is_pointwise:
            return image
        return np.stack([each.forward(part) for each, part in zip(self.observation.operators, image, strict=True)])

    def with_fitted_background(self, segmentation: Segmentation) -> tuple["DataTerm", Segmentation]:
        """The field and the values that together suit these segments best. The largest segment gets the value 0."""
        if self.background is None:
            return self, segmentation
        partition, values = segmentation
        grid = self.background.splines.grid
        prediction = self._blurred(segmentation, np.dtype(np.float32))
        data, weights = self.near(prediction)
        labels = partition.labels.reshape(partition.lattice.shape)[grid]
        residual = data[:, *grid] - prediction[:, *grid]
        # Near a border, blur mixes the values of two segments, which the fit does not model.
        blur = np.max([operator.blur_width(partition.lattice.shape) for operator in self.observation.operators], axis=0)
        window = 2 * np.ceil(BORDER_REACH * blur / [part.step for part in grid]).astype(int) + 1
        is_inner = ndimage.maximum_filter(labels, window) == ndimage.minimum_filter(labels, window)
        trust = np.where(is_inner, 1, BORDER_WEIGHT) * (
            np.ones_like(residual) if weights is None else weights[:, *grid]
        )
        if any(self.observation.margin):  # light from beyond would pass for background
            trust *= np.where(is_lit_from_beyond(self.observation)[grid], BORDER_WEIGHT, 1)
        background, shifts = self.background.refitted(residual, trust, labels)
        values = values + np.pad(shifts, [(0, len(values) - len(shifts)), (0, 0)])
        rest = values[np.bincount(labels.ravel()).argmax()]
        return DataTerm(self.observation, background.raised(rest)), Segmentation(partition, values - rest)

    def residual(self, segmentation: Segmentation) -> np.ndarray:
        """What the segments leave unexplained, in float32: 0 at ignored pixels, and without outliers."""
        observation = self.observation
        residual = self.cleaned().astype(np.float32, copy=False)
        residual -= self.predict(segmentation, residual.dtype)
        self._forgive_saturated(residual)
        return residual if observation.weights is None else residual * (observation.weights > 0)

    def misfit(self, segmentation: Segmentation) -> float:
        """The true term in float64, from the data as it was given."""
        residual = self.observation.scaled(self.background)
        prediction = self.predict(segmentation, residual.dtype)
        residual -= prediction
        self._forgive_saturated(residual)
        weights = self._weights(prediction)
        del prediction
        misfit = 0.0
        for c, (errors, threshold) in enumerate(zip(residual, self._thresholds, strict=True)):
            partners = errors
            if threshold < np.inf:  # Huber's loss: the square up to the threshold, and its tangent beyond
                partners = errors.clip(-threshold, threshold)
                errors = 2 * errors - partners
            partners = partners if weights is None else partners * weights[c]
            misfit += float(np.einsum("p,p", errors.ravel(), partners.ravel()))  # not BLAS, whose sums vary
        return misfit

    @property
    def _thresholds(self) -> list[float]:
        """Each channel's bound on inliers, in the solvers' units."""
        observation = self.observation
        return [
            model.threshold / scale
            for model, scale in zip(observation.noise, observation.units.scale.tolist(), strict=True)
        ]

    def _forgive_saturated(self, residual: np.ndarray) -> None:
        """A saturated pixel is a lower bound: a prediction above it is no error."""
        if self.observation.is_saturated is not None:
            np.maximum(residual, 0, out=residual, where=self.observation.is_saturated)

    def _weights(self, prediction: np.ndarray) -> np.ndarray | None:
        """The caller's weights, over the variance that the light of this prediction and the background brings."""
        observation, units = self.observation, self.observation.units
        if not any(model.gain for model in observation.noise):
            return observation.weights
        light = prediction if self.background is None else prediction + self.background.image()
        weights = np.ones(light.shape, prediction.dtype)
        for c, model in enumerate(observation.noise):
            if model.gain:
                weights[c] = model.weights(light[c] * units.scale[c] + units.offset[c])
        return weights if observation.weights is None else weights * observation.weights


def smoothed(term: Quadratic, width: float, observation: Observation) -> Quadratic:
    """With its data under a Gaussian of this `width` in the shortest pixel side. Ignored pixels lend nothing."""
    data = term.data
    sides = np.ones(data.ndim - 1)
    if observation.is_image:
        sides[observation.lattice.axes] = observation.lattice.sides
    taps = [gaussian_taps(width / side) for side in sides]
    if observation.weights is None:
        return term._replace(data=np.stack([filter_separably(channel, taps) for channel in data]))
    is_used = (observation.weights > 0).astype(data.dtype)
    sums = np.stack([filter_separably(channel, taps) for channel in data * is_used])
    support = np.stack([filter_separably(channel, taps) for channel in is_used])
    return term._replace(data=np.where(support > LEAST_SUPPORT, sums / np.maximum(support, LEAST_SUPPORT), data))
