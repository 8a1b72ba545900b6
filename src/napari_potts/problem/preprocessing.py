"""Preparing an observation for the first pass of the solver, and choosing γ from the prepared data."""

import numpy as np

from napari_potts.estimation.gamma import ImageStatistics, choose_gamma, object_range
from napari_potts.estimation.noise import noise_variance, stripe_variance
from napari_potts.problem.data_term import DataTerm, Quadratic
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import ForwardModel

WEIGHT_SAMPLES = 9973  # a prime, so that the samples seldom fall into columns
SMOOTHING_GAMMA = 0.25  # times the noise's variance; a lower γ asks for single pixels, so the data is not smoothed


class Preprocessed:
    """Holds what both the choice of γ and the first problem need, so that it is computed once.

    Unlike the observation, it holds a copy of the data, so it is dropped as soon as the first problem is built.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.term = DataTerm(observation, observation.first_background)
        self.quadratic = self.term.initial()
        self.model = ForwardModel(observation.lattice, observation.operators, self.quadratic.data.dtype)

    def first_pass(self, gamma: float) -> Quadratic:
        """Return the data and the weights of the first problem."""
        data = self.term.denoised(self.quadratic) if needs_smoothing(self.observation, gamma) else self.quadratic.data
        return Quadratic(data, self.first_weights(gamma))

    def first_weights(self, gamma: float) -> np.ndarray | None:
        """Return the weights of the first problem. Data with a stabilised variance needs none for its shot noise."""
        observation = self.observation
        if not (needs_smoothing(observation, gamma) and self.term.stabilises_variance):
            return self.quadratic.weights
        return None if observation.weights is None else observation.weights.astype(self.model.dtype)


def needs_smoothing(observation: Observation, gamma: float) -> bool:
    """Return whether the first pass is solved on smoothed data, because single pixels would pass for objects."""
    variance = max(observation.noise_variances)
    return observation.has_strong_pixel_noise and gamma >= SMOOTHING_GAMMA * variance * observation.units.energy


def gamma_for(observation: Observation, preprocessed: Preprocessed | None = None) -> float:
    """Return γ in the caller's units: as it is set, or else chosen from the data and rounded to three digits."""
    if observation.settings.gamma is not None:
        return observation.settings.gamma
    gamma = choose_gamma(_statistics(preprocessed or Preprocessed(observation))) * observation.units.energy
    return float(f"{gamma:.3g}")


def _statistics(preprocessed: Preprocessed) -> ImageStatistics:
    observation, model = preprocessed.observation, preprocessed.model
    data, weights = preprocessed.quadratic
    units = observation.units
    variances = observation.noise_variances
    extents = units.extent.copy()
    blur = min(each.lateral_width(observation.lattice.shape) for each in observation.operators)
    for c, noise in enumerate(observation.noise):
        if not (noise.gain or noise.has_outliers):
            variances[c] = noise_variance(data[c], None if weights is None else weights[c])
        if noise.is_strong:  # much of the data's range is then noise
            extents[c] = min(extents[c], noise.contrast)
        elif observation.is_image and not model.is_widefield:
            scale = units.scale[c]
            extents[c] = scale * object_range(data[c], extents[c] / scale, variances[c] ** 0.5, blur)
    return ImageStatistics(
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
        forbids_specks=observation.has_strong_pixel_noise,
        diameter=observation.settings.diameter,
    )


def typical_weight(weights: np.ndarray | None) -> float:
    """Return the median weight, or the largest if most pixels are ignored."""
    if weights is None:
        return 1.0
    sample = weights.flat[:: max(weights.size // WEIGHT_SAMPLES, 1)]
    return float(np.median(sample) or weights.max())
