"""The data term Σ w·loss(f − Au − b) of all channels, and its approximations by weighted least squares.

In the first pass, smoothed data serves as the prediction Au. Each of a few further passes refines the segments under
the approximation at the result of the pass before.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.kernels.arrays import in_bands
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.kernels.pool import for_each
from napari_potts.model.intensity import clip_hot_pixels, sample_indices
from napari_potts.model.partition import Segmentation
from napari_potts.problem.estimates import Estimates
from napari_potts.problem.losses import HuberLoss, Level, SaturatedLoss, ShotLoss, SquaredLoss, Weights, product
from napari_potts.problem.margin import is_lit_from_beyond, light_from_beyond
from napari_potts.problem.observation import Observation

# The data is rounded to this many levels, so that the result does not depend on the number type that held the image.
LEVELS = 1 << 13
WIDEST_RANGE = 1e12  # times the intensity range; the squares of larger values would overflow float32
TASK_PIXELS = 1 << 16  # in one task; enough to be worth a thread
SHARP_HOT_PIXEL = 2  # without blur, a hot pixel is clipped to so many intensity ranges, and stays a segment
COUNT_SIGMA = 1.5  # pixels; a single photon count is too noisy to estimate its own variance
DENOISING_SIGMA = 0.8  # pixels; removes seven eighths of the noise's variance in a plane, and little of an edge
LEAST_SUPPORT = 1e-6  # of smoothed weights; avoids dividing by zero in gaps
BORDER_REACH = 1.5  # widths of the blur; pixels this near a segment's border count less in fitting the background
BORDER_WEIGHT = 0.03  # of those pixels; not 0, since thin segments are all border
BACKGROUND_STEPS = 3  # of fitting the background; one step is exact only without blur
BACKGROUND_PASSES = 3  # after the first


class Quadratic(NamedTuple):
    """Holds g and W of ‖Au − g‖²_W, as (channels, *data shape) in the solvers' units. No weights means all ones."""

    data: np.ndarray
    weights: Weights


class DataTerm:
    """Evaluates and approximates the data term above one fixed `background`, in the solvers' units.

    Its methods take images of the caller's shape, or with the margin that is solved beyond an unknown border.
    """

    def __init__(self, observation: Observation, estimates: Estimates) -> None:
        self.observation = observation
        self.units = estimates.units
        self.background = estimates.background
        self.losses = [_loss(observation, estimates, channel) for channel in range(len(observation.raw))]
        self.model = observation.forward_model(np.dtype(np.float64 if estimates.given.is_exact else np.float32))
        self._is_rounded = estimates.given.is_normalised and not estimates.given.is_exact

    @property
    def passes(self) -> int:
        """Return the number of passes after the first: 0 if the first pass already has the true data term."""
        return max(0 if self.background is None else BACKGROUND_PASSES, *(loss.passes for loss in self.losses))

    @property
    def needs_segments(self) -> bool:
        """Return whether it takes a solution to tell the background, outliers or clipped light from the rest."""
        return self.background is not None or any(isinstance(each, HuberLoss | SaturatedLoss) for each in self.losses)

    def scaled(self) -> np.ndarray:
        """Return the data above the background, in float64. Ignored pixels hold the median."""
        raw, units = self.observation.raw, self.units
        data: np.ndarray = np.empty(raw.shape)
        bands = np.array_split(np.arange(data.shape[1]), int(np.clip(data[0].size // TASK_PIXELS, 1, data.shape[1])))

        def convert(task: int) -> None:
            channel, band = divmod(task, len(bands))
            piece = channel, slice(bands[band][0], bands[band][-1] + 1)
            np.subtract(raw[piece], units.offset[channel], out=data[piece], dtype=float)
            data[piece] /= units.scale[channel]

        for_each(convert, len(data) * len(bands))
        for channel, loss in zip(data, self.losses, strict=True):
            loss.clip(channel)
        if self.background is not None:
            data -= self.background.image()
        if self.observation.weights is not None:
            for channel, weights in zip(data, self.observation.weights, strict=True):
                _fill_ignored(channel.reshape(-1), weights.reshape(-1))
        return data

    def _solver_data(self) -> np.ndarray:
        """Return the `scaled` data in the solvers' number type. Normalised data is rounded, and loses hot pixels."""
        data = self.scaled()
        if not max(data.max(), -data.min()) < WIDEST_RANGE:
            raise ValueError(
                "Some values are more than 10¹² times the range of the rest. "
                "Clip them, or mark them as missing with NaN."
            )
        if not self._is_rounded:
            return data.astype(self.model.dtype, copy=False)
        data = _rounded(data)
        if self.observation.is_image:
            for channel, operator in zip(data, self.observation.operators, strict=True):
                # In a blurred image an isolated bright pixel is a defect. Without blur it may be real.
                is_blurred = max(operator.blur_width(channel.shape)) >= 1
                clip_hot_pixels(channel, keep=0 if is_blurred else SHARP_HOT_PIXEL)
        return data

    def _cleaned(self) -> np.ndarray:
        data = self._solver_data()
        for channel, loss in zip(data, self.losses, strict=True):
            loss.clean(channel)
        return data

    def _backgrounds(self) -> Sequence[Level]:
        return [0.0] * len(self.losses) if self.background is None else list(self.background.image())

    def _with_callers_weights(self, of_losses: Sequence[Weights]) -> Weights:
        """Return the weights of all channels, from those that their losses give."""
        given = self.observation.weights
        if given is None and all(each is None for each in of_losses):
            return None
        weights = np.ones(self.observation.raw.shape, self.model.dtype)
        for c, own in enumerate(of_losses):
            if (joint := product(own, self.observation.weights_of(c))) is not None:
                weights[c] = joint
        return weights

    def initial(self) -> Quadratic:
        """Return the approximation before anything is solved."""
        data = self._cleaned()
        weights = [
            loss.first_weights(partial(self._smoothed, data, c, COUNT_SIGMA), background)
            for c, (loss, background) in enumerate(zip(self.losses, self._backgrounds(), strict=True))
        ]
        return Quadratic(data, self._with_callers_weights(weights))

    def denoised(self) -> Quadratic:
        """Return the first pass's term for a sharp image with strong noise: a little smoothed, and of even variance.

        Weights would put a border midway between two levels. After the variance-stabilising transform the border lies
        nearer the darker level, as under the Poisson likelihood. Once a background is subtracted, weights must do.
        """
        data, weights = self.initial()
        smoothed = [self._smoothed(data, c, DENOISING_SIGMA) for c in range(len(data))]
        if self.background is not None:
            return Quadratic(np.stack(smoothed), weights)
        stabilised = [loss.stabilised(channel) for channel, loss in zip(smoothed, self.losses, strict=True)]
        return Quadratic(np.stack(stabilised), self._with_callers_weights([None] * len(data)))

    def _smoothed(self, data: np.ndarray, channel: int, sigma: float) -> np.ndarray:
        """Return a channel under a Gaussian, in units of the finest spacing. Ignored pixels do not count."""
        observation = self.observation
        spacing = observation.lattice.axis_spacing if observation.is_image else np.ones(data.ndim - 1)
        taps = [gaussian_taps(sigma / step) for step in spacing]
        is_used = observation.used_in(channel)
        if is_used is None:
            return filter_separably(data[channel], taps)
        sums = filter_separably(data[channel] * is_used, taps)
        support = filter_separably(is_used.astype(data.dtype), taps)
        return np.where(support > LEAST_SUPPORT, sums / np.maximum(support, LEAST_SUPPORT), data[channel])

    def approximation_at(self, prediction: np.ndarray) -> Quadratic:
        """Return the least-squares term that has the gradient of the true term where Au is the `prediction`."""
        data = self._solver_data()
        channels = zip(self.losses, data, prediction, self._backgrounds(), strict=True)
        weights = self._with_callers_weights([loss.approximate(own, at, level) for loss, own, at, level in channels])
        return Quadratic(data, None if weights is None or (weights == 1).all() else weights)

    def at_segments(self, segmentation: Segmentation) -> Quadratic:
        """Return the approximation at these segments, or the `initial` one where that does as well."""
        if not self.needs_segments:
            return self.initial()
        return self.approximation_at(self.predict(segmentation.image(np.float32)))

    def predict(self, image: np.ndarray) -> np.ndarray:
        """Return Au as (channels, *data shape). If the image lacks its margin, the light from there is fitted."""
        blurred = self._blurred(image)
        if image.shape[1:] == self.model.lattice.shape:
            return blurred
        light = light_from_beyond(self.model, self.observation, self._cleaned() - blurred)
        light += blurred
        return light.astype(blurred.dtype, copy=False)

    def _blurred(self, image: np.ndarray) -> np.ndarray:
        if self.observation.is_identity:
            return image
        is_solved_shape = image.shape[1:] == self.model.lattice.shape
        operators = self.model.operators if is_solved_shape else self.observation.operators
        return np.stack([operator.forward(part) for operator, part in zip(operators, image, strict=True)])

    def with_fitted_background(self, segmentation: Segmentation) -> tuple["DataTerm", Segmentation]:
        """Fit the background and the segments' values together, and return both. The largest segment becomes 0."""
        term = self
        for _ in range(0 if self.background is None else BACKGROUND_STEPS):
            term, segmentation = term._with_better_background(segmentation)
        return term, segmentation

    def _with_better_background(self, segmentation: Segmentation) -> tuple["DataTerm", Segmentation]:
        assert self.background is not None
        observation, grid = self.observation, self.background.splines.grid
        partition, values = segmentation
        prediction = self._blurred(segmentation.image(np.float32))
        data, weights = self.approximation_at(prediction)
        labels = partition.labels.reshape(partition.lattice.shape)
        has_margin = labels.shape != observation.lattice.shape
        labels = (labels[observation.inside] if has_margin else labels)[grid]
        residual = data[:, *grid] - prediction[:, *grid]
        # Near a border, blur mixes the values of two segments, which the fit does not model.
        blur = np.max([operator.blur_width(observation.lattice.shape) for operator in observation.operators], axis=0)
        window = 2 * np.ceil(BORDER_REACH * blur / [part.step for part in grid]).astype(int) + 1
        is_inner = ndimage.maximum_filter(labels, window) == ndimage.minimum_filter(labels, window)
        weights = np.ones_like(residual) if weights is None else weights[:, *grid]
        fit_weights = np.where(is_inner, 1, BORDER_WEIGHT) * weights
        if any(observation.margin) and not has_margin:  # light from beyond would pass for background
            fit_weights *= np.where(is_lit_from_beyond(observation)[grid], BORDER_WEIGHT, 1)
        background, shifts = self.background.refitted(residual, fit_weights, labels)
        values = values + np.pad(shifts, [(0, len(values) - len(shifts)), (0, 0)])
        base_level = values[np.bincount(labels.ravel()).argmax()]
        term = copy(self)
        term.background = background.raised(base_level)
        return term, Segmentation(partition, values - base_level)

    def misfit(self, image: np.ndarray) -> float:
        """Return the value of the true data term for an image in float64, from the data as it was given."""
        residual, prediction = self.scaled(), self.predict(image)
        residual -= prediction
        misfit = 0.0
        for c, (loss, background) in enumerate(zip(self.losses, self._backgrounds(), strict=True)):
            loss.keep_errors(residual[c])
            misfit += loss.value(residual[c], prediction[c], background, self.observation.weights_of(c))
        return misfit


def _loss(observation: Observation, estimates: Estimates, channel: int) -> SquaredLoss:
    noise, saturation = estimates.noise[channel], estimates.given.saturation
    scale, offset = estimates.units.scale[channel], estimates.units.offset[channel]
    loss = SquaredLoss()
    if noise.gain:
        loss = ShotLoss(noise, scale, offset)
    elif noise.has_outliers:
        loss = HuberLoss(noise.threshold / float(scale))
    if saturation is None:
        return loss
    is_saturated, is_used = observation.raw[channel] >= np.float64(saturation), observation.used_in(channel)
    if not (is_saturated if is_used is None else is_saturated & is_used).any():
        return loss
    return SaturatedLoss(loss, is_saturated, (saturation - offset) / scale, is_blurred=not observation.is_identity)


def _rounded(data: np.ndarray) -> np.ndarray:
    """Return the data as float32, rounded to `LEVELS` steps between 0 and 1."""

    def convert(piece: np.ndarray, out: np.ndarray) -> None:
        out[:] = np.rint(piece * LEVELS)
        out /= LEVELS

    rounded = np.empty(data.shape, np.float32)
    in_bands(convert, data, rounded)
    return rounded


def _fill_ignored(pixels: np.ndarray, weights: np.ndarray) -> None:
    """Give the pixels of weight zero the median of the others, in place."""
    places = sample_indices(pixels.shape)
    known = pixels[places][weights[places] > 0]
    pixels[weights == 0] = np.median(known) if known.size else 0
