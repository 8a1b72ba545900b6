"""Deblurring by total variation, which keeps the edges of a Potts result and restores the texture that it lacks."""

from collections.abc import Callable

import numpy as np

from napari_potts.estimation.gamma import typical_weight
from napari_potts.estimation.levels import floors_of
from napari_potts.estimation.noise import noise_variance
from napari_potts.estimation.offset import floor_level
from napari_potts.kernels.arrays import compare, dot
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.partition import no_bounds
from napari_potts.problem.data_term import Quadratic
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.problem import Problem
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.problem.result import Result, in_callers_order, solution_of
from napari_potts.solvers.variation import minimise_total_variation

# The weight of the total variation is λ = STRENGTH · sharpness · noise^NOISE_POWER, where the noise is its standard
# deviation in units of the image's range.
STRENGTH = 0.72
NOISE_POWER = 1.5  # below 2, since clean images show fine detail that the blur's model gets wrong
LEAST_NOISE = 0.003  # no blur is known well enough to explain data more closely
VOLUME_FACTOR = 0.3  # on λ; a voxel has more neighbours that share its noise
TOLERATED_EXCESS = 2.5  # the residual's variance at the blur's scale over the noise's; the true blur leaves less
MODEL_ERROR = 2.5  # factor on a larger excess, since the picture has absorbed most of the error as false detail
SMOOTHNESS_RANGE = 0.01, 100
# Where objects are flat, the Potts image is the better estimate, and is mixed in with at most `FLAT_SHARE`. Two ratios
# test this; each gives no share at its first value and the full share at its second.
FLAT_SHARE = 0.65
FLAT_DISTANCE = 0.55, 0.35  # squared distance of the Potts image from the picture, over that from its own blurred copy
FLAT_MISFIT = 1.2, 1.1  # data term of the Potts image, over that of the picture


def deblur(result: Result, *, smoothness: float = 1.0) -> np.ndarray:
    """Return a deblurred picture of the specimen, with both its sharp borders and its texture.

    Unlike ``result.image``, the picture also has soft edges and filaments. It is a deconvolution under a reweighted
    total variation (Candès, Wakin and Boyd 2008) that starts from the result, and uses the run's operator and noise
    model. If objects are bright, no value is below the camera's offset.

    Parameters
    ----------
    result : Result
        What `solve` returned. It is not changed.
    smoothness : float, default 1
        From 0.01 to 100. Above 1 the picture is smoother, and below 1 it has more detail and more noise.

    Returns
    -------
    numpy.ndarray
        The picture, in the shape, the type and the units of ``result.image``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> ramp = np.pad(np.tile(np.linspace(0.5, 1, 24), (24, 1)), 12)
    >>> blur = potts.GaussianBlur(2)
    >>> data = blur.forward(ramp) + np.random.default_rng(0).normal(0, 0.02, ramp.shape)
    >>> picture = potts.deblur(potts.solve(data, operator=blur))
    >>> bool(np.abs(picture - ramp).mean() < np.abs(data - ramp).mean() / 2)
    True
    """
    return make_picture(result, smoothness, None)


def make_picture(result: Result, smoothness: float, listener: Callable[[float], None] | None) -> np.ndarray:
    """Return the picture of `deblur`. The `listener` is called with the fraction done, and may raise to stop."""
    solution = solution_of(result)
    least, most = SMOOTHNESS_RANGE
    if not (isinstance(smoothness, int | float | np.number) and least <= smoothness <= most):
        raise ValueError(f"smoothness is {smoothness!r}. Give a number from {least} to {most}; 1 suits most images.")
    observation = solution.observation
    partition, values = solution.segmentation
    term = solution.term.within_image(solution.segmentation)
    floors = _floors(solution.problem, term)
    picture = np.empty((len(floors), *partition.lattice.shape), observation.dtype)
    for c, floor in enumerate(floors):
        potts_image = partition.paint(values[:, [c]], np.empty((1, *picture.shape[1:]), np.float32))
        weights = None if term.weights is None else term.weights[[c]].astype(np.float32)
        channel_term = Quadratic(term.data[[c]].astype(np.float32), weights)

        def report(share: float, done: int = c) -> None:
            if listener:
                listener((done + share) / len(floors))

        picture[c] = _deblur_channel(solution.problem, c, channel_term, potts_image, floor, float(smoothness), report)[
            0
        ]
        picture[c] *= solution.units.scale[c]
        picture[c] += solution.units.offset[c]
    solution.problem.estimates.within_user_bounds(picture.T)
    return in_callers_order(picture, observation)


def _floors(potts: Problem, term: Quadratic) -> np.ndarray:
    """Return the lowest value of each channel, in the solvers' units."""
    observation, estimates = potts.observation, potts.estimates
    lowest = estimates.bounds[:, 0]
    if not observation.is_image:
        return lowest
    is_final = ~np.isnan(estimates.user_bounds[:, 0])
    if estimates.background is not None:  # the camera's offset is part of the background
        floors = np.array([floor_level(channel, None) for channel in term.data])
    else:
        floors = estimates.units.to_solver(np.array(estimates.floors or floors_of(observation)))
        is_final |= [each.loses_light for each in observation.operators]
    return np.where(is_final, lowest, np.maximum(lowest, floors))


def _deblur_channel(
    potts: Problem,
    channel: int,
    term: Quadratic,
    potts_image: np.ndarray,
    floor: float,
    smoothness: float,
    listener: Callable[[float], None],
) -> np.ndarray:
    """Return the picture of one channel. All arrays have that one channel, and are in the solvers' units."""
    if term.weights is not None and not term.weights.any():
        return potts_image
    observation = potts.observation
    lattice, operator = observation.lattice, observation.operators[channel]
    model = ForwardModel(lattice, [operator], term.data.dtype)
    problem = QuadraticProblem(model, term.data, term.weights, no_bounds(1), gamma=0.0)
    widths = np.array(operator.blur_width(lattice.shape))
    widths[lattice.axes] = np.maximum(widths[lattice.axes], 1 / lattice.spacing)
    taps = [gaussian_taps(width / 2) for width in widths]
    noise, strength = _noise_and_strength(potts, channel, term, problem)

    def solve(factor: float) -> np.ndarray:
        start = filter_separably(potts_image[0], taps)[None]
        # In a widefield stack, objects are far brighter than their images.
        extent = max(float(start.max()), 1) if operator.is_widefield else 1
        return minimise_total_variation(problem, start, factor * strength, floor, widths, extent, listener)

    image = solve(1)
    excess = 1.0
    if observation.is_image:
        # A real blur is never quite the one that was given. The residual that this leaves counts as noise too.
        measured = _coarse_variance(problem, term, image, taps) / typical_weight(observation.weights) / noise**2
        excess = MODEL_ERROR * measured if measured > TOLERATED_EXCESS else 1.0
    share = _flat_share(problem, term, image, potts_image, widths) if excess == 1 else 0.0
    factor = smoothness * excess ** (NOISE_POWER / 2)
    if factor != 1:
        del image
        image = solve(factor)
    if share:
        image += share * (np.maximum(potts_image, floor) - image)
    return image


def _noise_and_strength(
    potts: Problem, channel: int, term: Quadratic, problem: QuadraticProblem
) -> tuple[float, float]:
    """Return the noise's standard deviation in the image's range, and λ in the problem's units."""
    observation = potts.observation
    variance = potts.estimates.noise_variances[channel]
    gain = problem.model.squared_norm
    weight = typical_weight(observation.weights)
    if not variance:
        variance = noise_variance(term.data[0], None if term.weights is None else term.weights[0]) / weight
    factor = VOLUME_FACTOR if len(observation.lattice.axes) > 2 else 1
    noise = max(float(variance / gain) ** 0.5, LEAST_NOISE)
    return noise, float(
        factor * STRENGTH * problem.sharpness * noise**NOISE_POWER * weight * gain / problem.hessian_bound
    )


def _coarse_variance(problem: QuadraticProblem, term: Quadratic, image: np.ndarray, taps: list[np.ndarray]) -> float:
    """Return the variance of the white noise that would look like the residual under this filter."""
    residual = problem.forward(image)[0] - term.data[0]
    if term.weights is not None:
        residual *= np.sqrt(term.weights[0])
    coarse = filter_separably(residual, taps)
    return dot(coarse, coarse) / coarse.size / float(np.prod([np.square(each).sum() for each in taps]))


def _flat_share(
    problem: QuadraticProblem, term: Quadratic, image: np.ndarray, potts_image: np.ndarray, widths: np.ndarray
) -> float:
    """Return the share of the Potts image in the picture."""
    blurred = filter_separably(potts_image[0], [gaussian_taps(width) for width in widths])
    lost = compare(blurred, potts_image).distance
    nearness = _ramp((compare(image, potts_image).distance / lost) ** 2, *FLAT_DISTANCE) if lost else 0.0
    if not nearness:
        return 0.0

    def misfit(estimate: np.ndarray) -> float:
        errors = problem.forward(estimate) - term.data
        return dot(errors, errors if term.weights is None else errors * term.weights) + LEAST_NOISE**2 * errors.size

    return FLAT_SHARE * nearness * _ramp(misfit(potts_image) / misfit(image), *FLAT_MISFIT)


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))
