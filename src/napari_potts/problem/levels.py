"""Measuring the noise and the intensity range of each channel, before the data is scaled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_potts.estimation.noise import NoiseModel, Windows, estimate_noise_model
from napari_potts.estimation.offset import darkest_level
from napari_potts.model.intensity import robust_range
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.problem.background import Background


class Channels(NamedTuple):
    """Holds the data (channels, *shape), the mask of the pixels that are used (None: all), and the operators."""

    raw: np.ndarray
    is_used: np.ndarray | None
    operators: Sequence[Operator]

    def used_in(self, channel: int) -> np.ndarray | None:
        return None if self.is_used is None else self.is_used[channel]


def noise_models(channels: Channels, settings: SolverSettings, may_estimate: bool) -> list[NoiseModel]:
    """Return each channel's noise model. If the settings name no kind, it is Gaussian unless `may_estimate`."""
    if settings.noise == "gaussian" or (settings.noise is None and not may_estimate):
        return [NoiseModel()] * len(channels.raw)
    models = []
    for c, channel in enumerate(channels.raw):
        is_used = channels.used_in(c)
        if settings.saturation is not None:  # clipped pixels have no noise
            is_used = (channel < np.float64(settings.saturation)) & (True if is_used is None else is_used)
        models.append(estimate_noise_model(Windows(channel, is_used), settings.noise))
    return models


def data_ranges(channels: Channels, noise: Sequence[NoiseModel], background: Background | None) -> np.ndarray:
    """Return the intensities that are mapped to 0 and 1, as (channels, 2)."""
    ranges = []
    for c, (channel, operator) in enumerate(zip(channels.raw, channels.operators, strict=True)):
        is_used = channels.used_in(c)
        if noise[c].has_outliers and noise[c].contrast > 0:
            low, high = noise[c].dark, noise[c].dark + noise[c].contrast
        else:
            low, high = robust_range(channel, is_used)
        if operator.loses_light:
            offset = darkest_level(channel, is_used)
            low = offset if offset is not None and offset < high else low
        ranges.append((low, high))
    return np.array(ranges) if background is None else _ranges_above(background, channels, np.array(ranges))


def _ranges_above(background: Background, channels: Channels, ranges: np.ndarray) -> np.ndarray:
    """Return ranges that start at 0 and are as wide as those of the data minus the background."""
    grid = background.splines.grid
    residuals = channels.raw[:, *grid].T.clip(*ranges.T).T - background.image(grid)
    extents = []
    for c, residual in enumerate(residuals):
        is_used = channels.used_in(c)
        low, high = robust_range(residual, None if is_used is None else is_used[grid])
        extents.append(high - low)
    return np.column_stack([np.zeros(len(extents)), extents])
