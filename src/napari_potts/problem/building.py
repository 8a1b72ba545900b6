"""Building the `Problem` of each pass: the bounds on its values, its γ and its data term."""

import numpy as np

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.intensity import sample_indices
from napari_potts.model.partition import Segmentation, no_bounds
from napari_potts.operators.base import Operator
from napari_potts.problem.data_term import BACKGROUND_STEPS, NOISE_PASSES, Quadratic
from napari_potts.problem.observation import Observation
from napari_potts.problem.preprocessing import Preprocessed, needs_smoothing
from napari_potts.problem.problem import Problem
from napari_potts.problem.units import Estimates

LARGEST_GAMMA = 1e20  # more would overflow float32, and changes nothing

# A gain is the factor by which the restored image may lie further from the median than the data does.
HEADROOM = 1.25  # factor on the gain that an object as small as the blur would need
MEDIAN_SAMPLES = 4096  # pixels
# Where all objects are bright, the lower bound can be tight, and the other way round. If the data extends `ASYMMETRY`
# times as far to one side of its median as to the other, the shorter side gets at most `SHORT_SIDE_GAIN`.
ASYMMETRY = 3
SHORT_SIDE_GAIN = 2
SATURATED_GAIN = 4  # factor on the blur's gain, since the data does not show how bright a clipped object is
NEGATIVE_NOISE = 4  # negative data is only noise if it is this many times smaller than the data's maximum


class ProblemBuilder:
    """Builds the problem of each pass, with the same forward model, bounds and γ. It keeps no copy of the data.

    Attributes
    ----------
    term
        The data term, with the background as far as it is fitted.
    passes
        The number of passes after the first.
    keeps_borders
        Whether those passes only fit the values, since noise would fray the borders found on smoothed data.
    """

    def __init__(self, preprocessed: Preprocessed, estimates: Estimates) -> None:
        observation = preprocessed.observation
        self.term = preprocessed.term
        self._model = preprocessed.model
        self._bounds = value_bounds(observation, preprocessed.quadratic.data)
        self._gamma = estimates.gamma
        is_smoothed = needs_smoothing(observation, estimates.gamma)
        forbids_specks = is_smoothed or any(noise.has_outliers for noise in observation.noise)
        self._speck_variance = max(observation.noise_variances) if forbids_specks else None
        self.passes = self.term.passes(is_smoothed)
        self.keeps_borders = is_smoothed and self.passes == NOISE_PASSES

    def build(self, quadratic: Quadratic) -> Problem:
        """Return the problem with this least-squares data term."""
        unit = self._model.hessian_bound(quadratic.weights)
        gamma = min(self._gamma / (self.term.observation.units.energy * unit), LARGEST_GAMMA)
        speck_variance = None if self._speck_variance is None else self._speck_variance / unit
        return Problem(self._model, quadratic.data, quadratic.weights, self._bounds, gamma, speck_variance)

    def next_pass(self, segmentation: Segmentation) -> tuple[Problem, Segmentation]:
        """Refit the background; return the next problem, and the segments with their values above that background."""
        for _ in range(BACKGROUND_STEPS):
            self.term, segmentation = self.term.with_fitted_background(segmentation)
        segmentation = segmentation._replace(values=segmentation.values.clip(*self._bounds.T))
        quadratic = self.term.approximation_at(self.term.predict(segmentation, self._model.dtype))
        return self.build(quadratic), segmentation


def value_bounds(observation: Observation, data: np.ndarray) -> np.ndarray:
    """Return the lowest and highest value of each channel, (channels, 2) in the solvers' units.

    They are the user's bounds, or else, except in the preset "paper", derived from the data.
    """
    units = observation.units
    bounds = no_bounds(len(data))
    if observation.settings.preset != "paper":
        for c, (channel, operator) in enumerate(zip(data, observation.operators, strict=True)):
            gain = operator.peak_gain(observation.lattice.shape)
            if observation.is_image and gain < np.inf:
                is_clipped = observation.is_saturated is not None and observation.is_saturated[c].any()
                bounds[c] = _plausible_range(channel, operator, gain * (SATURATED_GAIN if is_clipped else 1))
                if operator.loses_light:  # light leaves the image and none comes in, as with an empty border
                    bounds[c] = 0, max(bounds[c, 1], 0)
                elif observation.needs_floor:
                    floor = (observation.floors[c] - units.offset[c]) / units.scale[c]
                    bounds[c] = np.maximum(bounds[c], floor)
            # An operator "sums a density" if the data are sums over a non-negative image, as in tomography.
            elif operator.sums_density and channel.min() > -channel.max() / NEGATIVE_NOISE:
                bounds[c, 0] = -units.extent[c] / units.scale[c]
    low, high = observation.settings.bounds
    if low is not None:
        bounds[:, 0] = (low - units.offset) / units.scale
        bounds[:, 1] = bounds.max(axis=1)
    if high is not None:
        bounds[:, 1] = (high - units.offset) / units.scale
        bounds[:, 0] = bounds.min(axis=1)
    return bounds


def _plausible_range(channel: np.ndarray, operator: Operator, gain: float) -> np.ndarray:
    """Return bounds that exclude single pixels of enormous value, which under blur can lower the energy."""
    median = float(np.median(channel.flat[sample_indices(channel.shape, MEDIAN_SAMPLES)]))
    # Smoothing by half the blur's width reduces the noise, and takes little from the peaks.
    taps = [gaussian_taps(width / 2) for width in operator.blur_width(channel.shape)]
    smoothed = filter_separably(channel, taps)
    deviations = np.array([smoothed.min(), smoothed.max()], float) - median
    is_short_side = ASYMMETRY * np.abs(deviations) < np.abs(deviations).max()
    gains = np.where(is_short_side, min(gain, SHORT_SIDE_GAIN), gain)
    return np.asarray(median + HEADROOM * gains * deviations)
