"""Choosing the lowest and the highest value that the restored image may have."""

import numpy as np

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.intensity import sample_indices
from napari_potts.model.partition import no_bounds
from napari_potts.model.settings import ProblemSettings
from napari_potts.operators.base import Operator
from napari_potts.problem.data_term import DataTerm

# A gain is the factor by which the restored image may lie further from the median than the data does.
HEADROOM = 1.25  # factor on the gain that an object as small as the blur would need
MEDIAN_SAMPLES = 4096  # pixels
# Where all objects are bright, the lower bound can be tight, and the other way round. If the data extends `ASYMMETRY`
# times as far to one side of its median as to the other, the shorter side gets at most `SHORT_SIDE_GAIN`.
ASYMMETRY = 3
SHORT_SIDE_GAIN = 2
SATURATED_GAIN = 4  # factor on the blur's gain, since the data does not show how bright a clipped object is
NEGATIVE_NOISE = 4  # negative data is only noise if it is this many times smaller than the data's maximum


def choose_bounds(
    term: DataTerm, data: np.ndarray, given: ProblemSettings, floors: list[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `bounds` and the `user_bounds` of the estimates, for `data` in the solvers' units."""
    units = term.units
    bounds = no_bounds(len(data)) if given.is_exact else _automatic_bounds(term, data, floors)
    wanted = np.array(given.for_each_channel("bounds", len(data)), float)
    # `Result.settings` states the automatic bounds. To repeat the run they must stay automatic, for the picture too.
    wanted[np.isfinite(wanted) & (wanted == units.to_data(bounds.T).T)] = np.nan
    low, high = units.to_solver(wanted.T)
    automatic_low, automatic_high = bounds.T
    lowest = np.where(np.isnan(low), np.fmin(automatic_low, high), low)
    highest = np.where(np.isnan(high), np.fmax(automatic_high, low), high)
    return np.column_stack([lowest, highest]), wanted


def _automatic_bounds(term: DataTerm, data: np.ndarray, floors: list[float] | None) -> np.ndarray:
    observation, units = term.observation, term.units
    bounds = no_bounds(len(data))
    for c, (channel, operator, loss) in enumerate(zip(data, observation.operators, term.losses, strict=True)):
        gain = operator.peak_gain(observation.lattice.shape)
        if observation.is_image and gain < np.inf:
            bounds[c] = _plausible_range(channel, operator, gain * (SATURATED_GAIN if loss.is_clipped else 1))
            if operator.loses_light:  # light leaves the image and none comes in, as with an empty border
                bounds[c] = 0, max(bounds[c, 1], 0)
            elif floors:
                bounds[c] = np.maximum(bounds[c], (floors[c] - units.offset[c]) / units.scale[c])
        # An operator "sums a density" if the data are sums over a non-negative image, as in tomography.
        elif operator.sums_density and channel.min() > -channel.max() / NEGATIVE_NOISE:
            bounds[c, 0] = -units.extent[c] / units.scale[c]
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
