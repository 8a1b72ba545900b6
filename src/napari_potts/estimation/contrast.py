"""How far the objects of an image stand out from what lies round them."""

import numpy as np

BLOCKS = 8  # along each side of a plane
SAMPLES = 24  # along each side of a block
PLANES = 16
PERCENTILES = 1, 99
# Blocks hold objects if their range is this many times the noise's, and no small share of the livelier blocks'.
NOISE_RANGE = 10  # standard deviations
LIVELY_SHARE = 0.15
LIVELY_PERCENTILE = 90
FEWEST_LIVELY = 8
TYPICAL_PERCENTILE = 40
# In an even image the typical block has about this share of the whole range.
USUAL_SHARE = 0.6
LEAST_SHARE = 0.3


def object_range(channel: np.ndarray, extent: float, deviation: float) -> float:
    """The `extent` that the image would have without haze, a frame or a few pieces of bright dirt.

    It comes from the ranges of blocks, each less its own slope. `deviation` is that of the noise.
    """
    if channel.ndim < 2 or min(channel.shape[-2:]) < BLOCKS * SAMPLES:
        return extent
    planes = channel.reshape(-1, *channel.shape[-2:])
    rows, columns = (np.linspace(0, length - 1, BLOCKS * SAMPLES).astype(int) for length in planes.shape[1:])
    samples = planes[:: max(len(planes) // PLANES, 1)][:, rows[:, None], columns]
    blocks = samples.reshape(-1, BLOCKS, SAMPLES, BLOCKS, SAMPLES).transpose(1, 3, 0, 2, 4).astype(float)
    places = np.arange(SAMPLES)
    for axis, ramp in ((3, places[:, None]), (4, places)):
        # The median slope is the background's, since edges are few.
        steps = np.diff(blocks, axis=axis).reshape(BLOCKS, BLOCKS, -1)
        blocks -= np.median(steps, axis=-1)[..., None, None, None] * ramp
    ranges = np.ptp(np.percentile(blocks.reshape(BLOCKS**2, -1), PERCENTILES, axis=1), axis=0)
    lively = ranges[ranges > max(NOISE_RANGE * deviation, LIVELY_SHARE * np.percentile(ranges, LIVELY_PERCENTILE))]
    if len(lively) < FEWEST_LIVELY:
        return extent
    return float(np.clip(np.percentile(lively, TYPICAL_PERCENTILE) / USUAL_SHARE, LEAST_SHARE * extent, extent))
