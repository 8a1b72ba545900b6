"""The one step that chooses all that the user has left open: data and settings in, `Estimates` out."""

from dataclasses import replace

import numpy as np

from napari_potts.estimation.bounds import choose_bounds
from napari_potts.estimation.diagnosis import find_warnings
from napari_potts.estimation.gamma import automatic_gamma
from napari_potts.estimation.levels import choose_units, floors_of, guess_background, intensity_ranges, noise_models
from napari_potts.estimation.noise import is_strong
from napari_potts.estimation.padding import padding_levels
from napari_potts.model.partition import no_bounds
from napari_potts.model.settings import ProblemSettings
from napari_potts.problem.data_term import DataTerm
from napari_potts.problem.estimates import Estimates, NoiseModel
from napari_potts.problem.inputs import Context
from napari_potts.problem.observation import Observation

SMOOTHING_GAMMA = 0.25  # times the noise's variance; a lower γ asks for single pixels, so the data is not smoothed


def estimate(observation: Observation, given: ProblemSettings, context: Context) -> Estimates:
    """Return the estimates of an image. A part of one takes over what the `context` has of the whole."""
    whole = context.whole
    padding = []
    if _adapts_to_image(observation, given) and not observation.has_given_weights:
        padding = whole.padding if whole else padding_levels(observation.raw)
    observation = observation.without_padding(padding)
    estimates = _with_levels(observation, given, context, padding)

    # γ and the bounds are measured on the data as the solvers will see it.
    term = DataTerm(observation, estimates)
    quadratic = term.initial()
    is_noisy = _has_strong_noise(estimates)
    smooths = given.presmooth
    if smooths is None:  # blur keeps single pixels from passing for objects, and signals are solved exactly
        smooths = any(is_noisy) and observation.is_identity and len(observation.lattice.axes) > 1
        smooths = smooths and given.classes is None  # it would erase their thin parts
    gamma, about_gamma = given.gamma, list[str]()
    if gamma is None:
        gamma, about_gamma = automatic_gamma(term, quadratic, estimates, is_noisy, smooths)
    smoothing_gamma = 0 if given.presmooth else SMOOTHING_GAMMA * max(estimates.noise_variances) * term.units.energy
    floors = estimates.floors if _needs_floors(observation, given) else None
    bounds, user_bounds = choose_bounds(term, quadratic.data, given, floors)
    about_input = [] if whole else [*context.warnings, *find_warnings(observation, estimates, context.sample)]
    return replace(
        estimates,
        gamma=gamma,
        smoothing_gamma=smoothing_gamma if smooths else np.inf,
        bounds=bounds,
        user_bounds=user_bounds,
        warnings=(*about_input, *about_gamma),
    )


def _with_levels(observation: Observation, given: ProblemSettings, context: Context, padding: list[float]) -> Estimates:
    """Return the estimates that are measured on the data as it was given. They are as yet without γ and bounds."""
    whole, channels = context.whole, len(observation.raw)
    background = guess_background(observation) if given.background == "smooth" else None
    if whole:
        noise = [NoiseModel(*row) for row in whole.noise]
        ranges = np.array(whole.ranges)
    else:
        noise = noise_models(observation, given, may_choose=_adapts_to_image(observation, given))
        ranges = intensity_ranges(observation, given, noise, background)
    units = choose_units(observation, given, ranges)
    floors = whole.floors if whole else []
    # Parts must share their floors even where solving needs none, since the deblurred picture does.
    if not floors and (context.sample or _needs_floors(observation, given)):
        floors = floors_of(observation)
    return Estimates(
        given=given,
        units=units,
        noise=noise,
        padding=padding,
        background=background and background.scaled(1 / units.scale),
        bounds=no_bounds(channels),
        user_bounds=np.full((channels, 2), np.nan),
        floors=floors,
        whole=whole,
    )


def _adapts_to_image(observation: Observation, given: ProblemSettings) -> bool:
    """Return whether noise, padding and floors are detected. If not, the plain Potts energy is minimised."""
    has_planes = observation.is_image and len(observation.lattice.axes) > 1
    return has_planes and given.is_normalised and not given.is_exact


def _needs_floors(observation: Observation, given: ProblemSettings) -> bool:
    """Return whether the blur is so wide that values below the camera's offset could cancel false bright ones."""
    is_wide = any(each.is_wide(observation.lattice.shape) for each in observation.operators)
    return is_wide and _adapts_to_image(observation, given) and given.background == "none"


def _has_strong_noise(estimates: Estimates) -> list[bool]:
    """Return for each channel whether its noise is strong. If the user calls it Gaussian, plain squares are wanted."""
    given = estimates.given
    kinds = given.noise_kinds(len(estimates.noise))
    pairs = zip(estimates.noise, kinds, strict=True)
    return [is_strong(model) and (kind != "gaussian" or bool(given.presmooth)) for model, kind in pairs]
