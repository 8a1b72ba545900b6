"""Measuring the noise, the background and the intensity range of each channel, and choosing the solvers' units."""

from collections.abc import Sequence

import numpy as np

from napari_potts.estimation.first_background import first_background
from napari_potts.estimation.noise import Windows, estimate_noise_model
from napari_potts.estimation.offset import darkest_level, floor_level
from napari_potts.model.intensity import robust_range
from napari_potts.model.settings import ProblemSettings
from napari_potts.problem.background import Background, Splines
from napari_potts.problem.estimates import NoiseModel
from napari_potts.problem.observation import Observation
from napari_potts.problem.units import Units

NO_GAIN = 1e-9  # an operator with a smaller response to an image of ones, such as a derivative, gives no scale


def noise_models(observation: Observation, given: ProblemSettings, may_choose: bool) -> list[NoiseModel]:
    """Return each channel's noise model. If the settings name no kind, it is Gaussian unless `may_choose`."""
    models = []
    for c, (channel, kind) in enumerate(zip(observation.raw, given.noise_kinds(len(observation.raw)), strict=True)):
        is_used = observation.used_in(c)
        if given.saturation is not None:  # clipped pixels have no noise
            is_used = (channel < np.float64(given.saturation)) & (True if is_used is None else is_used)
        if may_choose or given.presmooth or kind in ("shot", "impulse"):
            models.append(estimate_noise_model(Windows(channel, is_used), kind if may_choose else kind or "gaussian"))
        else:
            models.append(NoiseModel())
    return models


def floors_of(observation: Observation) -> list[float]:
    """Return for each channel a lower bound of the sharp image, in the data's units; see `floor_level`."""
    return [floor_level(channel, observation.used_in(c)) for c, channel in enumerate(observation.raw)]


def guess_background(observation: Observation) -> Background:
    """Return the initial guess of a smooth background, in the data's units."""
    if not observation.is_image:
        raise ValueError(
            "A background can be fitted only where the data is a blurred image, and this operator gives something "
            "else. Set the background to none."
        )
    if any(operator.is_widefield for operator in observation.operators):
        # A fitted field would absorb the objects' own out-of-focus light, so start from a constant.
        lows = _data_ranges(observation, [NoiseModel()] * len(observation.raw))[:, 0]
        return Background.constant(Splines(observation.lattice), lows)
    return first_background(observation.lattice, observation.raw, observation.weights)


def intensity_ranges(
    observation: Observation, given: ProblemSettings, noise: Sequence[NoiseModel], background: Background | None
) -> np.ndarray:
    """Return the intensities that are mapped to 0 and 1, as (channels, 2). Above a background they start at 0."""
    if isinstance(given.normalize, bool):
        ranges = _data_ranges(observation, noise)
        return ranges if background is None else _ranges_above(background, observation, ranges)
    ranges = np.array(given.for_each_channel("normalize", len(observation.raw)))
    return ranges if background is None else ranges - ranges[:, :1]


def _data_ranges(observation: Observation, noise: Sequence[NoiseModel]) -> np.ndarray:
    ranges = []
    for c, (channel, operator) in enumerate(zip(observation.raw, observation.operators, strict=True)):
        is_used = observation.used_in(c)
        if noise[c].has_outliers and noise[c].contrast > 0:
            low, high = noise[c].dark, noise[c].dark + noise[c].contrast
        else:
            low, high = robust_range(channel, is_used)
        if operator.loses_light:
            offset = darkest_level(channel, is_used)
            low = offset if offset is not None and offset < high else low
        ranges.append((low, high))
    return np.array(ranges)


def _ranges_above(background: Background, observation: Observation, ranges: np.ndarray) -> np.ndarray:
    """Return ranges that start at 0 and are as wide as those of the data minus the background."""
    grid = background.splines.grid
    residuals = observation.raw[:, *grid].T.clip(*ranges.T).T - background.image(grid)
    extents = []
    for c, residual in enumerate(residuals):
        is_used = observation.used_in(c)
        low, high = robust_range(residual, None if is_used is None else is_used[grid])
        extents.append(high - low)
    return np.column_stack([np.zeros(len(extents)), extents])


def choose_units(observation: Observation, given: ProblemSettings, ranges: np.ndarray) -> Units:
    """Return the map under which the image lies between about 0 and 1."""
    is_normalised = given.is_normalised
    loses_light = any(operator.loses_light for operator in observation.operators)
    if observation.is_image and (is_normalised or not loses_light):
        units = Units.of_image(ranges, is_normalised)
    elif observation.is_image:  # taking off the camera's offset would change the problem
        units = Units.of_measurements(ranges, np.ones(len(ranges)), is_normalised)
    else:
        ones = np.ones(observation.lattice.shape)
        dc_gains = np.array([np.abs(operator.forward(ones)).max() for operator in observation.operators])
        units = Units.of_measurements(ranges, np.where(dc_gains > NO_GAIN, dc_gains, 1), is_normalised)
    return units.as_given() if given.is_exact and not is_normalised else units
