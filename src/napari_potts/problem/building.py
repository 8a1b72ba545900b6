"""Building the problem that the solvers see from an observation: its bounds, its γ and its data term."""

import numpy as np

from napari_potts.estimation.gamma import Evidence, choose_gamma, object_range
from napari_potts.estimation.noise import noise_variance, stripe_variance
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.intensity import sample_indices
from napari_potts.model.partition import Segmentation, no_bounds
from napari_potts.operators.base import Operator
from napari_potts.problem.data_term import NOISE_PASSES, DataTerm, Quadratic
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem

HEADROOM = 1.25  # beyond what an object as small as the blur would need
MEDIAN_SAMPLES = 4096
# Where all objects are bright, the dark side needs little room, and the other way round. A side is such a quiet
# one if the other swings this many times as far, and then gets at most this gain.
LOPSIDED = 3
QUIET_GAIN = 2
SATURATED_GAIN = 4  # on top of the blur's, since the data does not show how bright a clipped object is
NEGATIVE_NOISE = 4  # a density is taken for positive if its data goes this many times further up than down

LARGEST_GAMMA = 1e20  # more would overflow float32, and changes nothing
WEIGHT_SAMPLES = 9973  # a prime, so that the samples seldom fall into columns
BACKGROUND_STEPS = 3  # a step is exact only without blur
GRAIN_WANTED = 0.25  # of the noise's variance; whoever sets γ below this wants to see single pixels


def value_bounds(observation: Observation, data: np.ndarray) -> np.ndarray:
    """(channels, 2) in the solvers' units: the user's bounds, or else, except in "paper", the data's."""
    units = observation.units
    bounds = no_bounds(len(data))
    if observation.settings.preset != "paper":
        for c, (channel, operator) in enumerate(zip(data, observation.operators, strict=True)):
            gain = operator.peak_gain(observation.lattice.shape)
            if observation.is_image and gain < np.inf:
                is_clipped = observation.is_saturated is not None and observation.is_saturated[c].any()
                bounds[c] = _against_spikes(channel, operator, gain * (SATURATED_GAIN if is_clipped else 1))
                if operator.loses_light:
                    bounds[c] = 0, max(bounds[c, 1], 0)
                elif observation.needs_floor:
                    floor = (observation.floors[c] - units.offset[c]) / units.scale[c]
                    bounds[c] = np.maximum(bounds[c], floor)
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


def _against_spikes(channel: np.ndarray, operator: Operator, gain: float) -> np.ndarray:
    """Under blur, single pixels of enormous value can lower the energy."""
    typical = float(np.median(channel.flat[sample_indices(channel.shape, MEDIAN_SAMPLES)]))
    # Half the blur's width calms the noise, and takes little from the peaks.
    taps = [gaussian_taps(width / 2) for width in operator.blur_width(channel.shape)]
    calm = filter_separably(channel, taps)
    swings = np.array([calm.min(), calm.max()], float) - typical
    is_quiet = LOPSIDED * np.abs(swings) < np.abs(swings).max()
    gains = np.where(is_quiet, min(gain, QUIET_GAIN), gain)
    return np.asarray(typical + HEADROOM * gains * swings)


class ProblemBuilder:
    """Poses the draft, and then the problem of each further pass; see `data_term`.

    Attributes
    ----------
    term
        The data term, with the background as far as it is fitted.
    gamma
        In the caller's units: as set, or else chosen from the data to three digits.
    passes
        How many follow the draft.
    keeps_borders
        Whether they only fit the values, since the noise would fray the calm draft's borders.
    """

    def __init__(self, observation: Observation) -> None:
        self.term = DataTerm(observation, observation.first_background)
        draft = self.term.draft()
        self._bounds = value_bounds(observation, draft.data)
        self._dtype = draft.data.dtype
        problem = self._problem(draft)
        gamma = observation.settings.gamma
        if gamma is None:
            chosen = choose_gamma(_evidence(observation, draft, problem)) * observation.units.energy
            gamma = float(f"{chosen:.3g}")
        self.gamma = gamma
        variance = max(_model_variances(observation))
        is_grainy = _has_grain(observation) and gamma >= GRAIN_WANTED * variance * observation.units.energy
        forbids_specks = is_grainy or any(model.has_outliers for model in observation.noise)
        self._speck_variance = variance if forbids_specks else None
        self.passes = self.term.passes(is_grainy)
        self.keeps_borders = is_grainy and self.passes == NOISE_PASSES
        if is_grainy:
            problem = self._problem(self.term.calm_draft(draft))
        self._draft: Problem | None = self._priced(problem)

    def take_draft(self) -> Problem:
        """The first problem. It is handed over, so that its memory is freed when it is solved."""
        draft, self._draft = self._draft, None
        assert draft is not None
        return draft

    def renewed(self, segmentation: Segmentation) -> tuple[Problem, Segmentation]:
        """The problem near these segments, and the segments with their values above the new background."""
        for _ in range(BACKGROUND_STEPS):
            self.term, segmentation = self.term.with_fitted_background(segmentation)
        segmentation = segmentation._replace(values=segmentation.values.clip(*self._bounds.T))
        problem = self._problem(self.term.near(self.term.predict(segmentation, self._dtype)))
        return self._priced(problem), segmentation

    def _problem(self, term: Quadratic) -> Problem:
        observation = self.term.observation
        return Problem(observation.lattice, observation.operators, term.data, term.weights, self._bounds)

    def _priced(self, problem: Problem) -> Problem:
        problem.gamma = min(self.gamma / (self.term.observation.units.energy * problem.unit), LARGEST_GAMMA)
        if self._speck_variance is not None:
            problem.speck_variance = self._speck_variance / problem.unit
        return problem


def _has_grain(observation: Observation) -> bool:
    """Whether single pixels would pass for objects. Under blur they cannot, and a signal is solved exactly."""
    is_sharp_image = observation.is_pointwise and len(observation.lattice.axes) > 1
    return is_sharp_image and any(model.is_strong for model in observation.noise)


def _model_variances(observation: Observation) -> list[float]:
    """In the solvers' units; 0 for plain noise."""
    return [model.variance / scale**2 for model, scale in zip(observation.noise, observation.units.scale, strict=True)]


def _evidence(observation: Observation, draft: Quadratic, problem: Problem) -> Evidence:
    units = observation.units
    has_grain = _has_grain(observation)
    variances = _model_variances(observation)
    extents = units.extent.copy()
    blur = min(each.lateral_width(observation.lattice.shape) for each in observation.operators)
    for c, model in enumerate(observation.noise):
        if not (model.gain or model.has_outliers):
            variances[c] = noise_variance(draft.data[c], None if draft.weights is None else draft.weights[c])
        if model.is_strong:  # much of the data's range is then noise
            extents[c] = min(extents[c], model.contrast)
        elif observation.is_image and not problem.is_widefield:
            scale = units.scale[c]
            extents[c] = scale * object_range(draft.data[c], extents[c] / scale, variances[c] ** 0.5, blur)
    return Evidence(
        lattice=observation.lattice,
        variances=np.array(variances),
        stripe_variance=max(map(stripe_variance, draft.data)) if observation.is_image else 0.0,
        extent=float((extents / units.scale).max()),
        lively_channels=int(np.count_nonzero(np.diff(units.ranges))),
        typical_weight=typical_weight(observation.weights),
        squared_norm=problem.squared_norm,
        sharpness=problem.sharpness,
        blur_width=blur,
        peak_gain=max(operator.peak_gain(observation.lattice.shape) for operator in observation.operators),
        is_widefield=problem.is_widefield,
        has_grain=has_grain,
        diameter=observation.settings.diameter,
    )


def typical_weight(weights: np.ndarray | None) -> float:
    """The median, or the largest if most pixels are ignored."""
    if weights is None:
        return 1.0
    sample = weights.flat[:: max(weights.size // WEIGHT_SAMPLES, 1)]
    return float(np.median(sample) or weights.max())
