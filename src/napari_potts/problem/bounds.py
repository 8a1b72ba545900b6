"""The lowest and highest value that the restored image may take."""

import numpy as np

from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.intensity import sample_indices
from napari_potts.model.segmentation import no_bounds
from napari_potts.operators.base import Operator
from napari_potts.problem.observation import Observation

HEADROOM = 1.25  # beyond what an object as small as the blur would need
MEDIAN_SAMPLES = 4096
# Where all objects are bright, the dark side needs little room, and the other way round. A side is such a quiet
# one if the other swings this many times as far, and then gets at most this gain.
LOPSIDED = 3
QUIET_GAIN = 2
SATURATED_GAIN = 4  # on top of the blur's, since the data does not show how bright a clipped object is
NEGATIVE_NOISE = 4  # a density is taken for positive if its data goes this many times further up than down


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
