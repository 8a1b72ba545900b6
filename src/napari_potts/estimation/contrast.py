"""How far the objects of an image stand out from what lies round them."""

import numpy as np

BLOCKS = 8  # along each side of a plane, if it has room for them
SAMPLES = 24  # along each side of a block
FEWEST_BLURS = 24  # in an image that is fewer σ wide, most blocks hold only the flank of an object
PLANES = 16
PERCENTILES = 1, 99
NOISE_RANGE = 10  # standard deviations; a block with a wider range holds an object
LEAST_SHARE = 0.01  # of the whole range; this takes the place of the noise in an image that has none
FEWEST_OCCUPIED = 8  # fewer blocks with objects say nothing about the typical one
TYPICAL_PERCENTILE = 40
USUAL_SHARE = 0.6  # of the whole range is that of the typical block, in an evenly bright image


def object_range(channel: np.ndarray, extent: float, deviation: float, blur: float) -> float:
    """The `extent` that the image would have without haze, a frame or a few very bright objects.

    It comes from the ranges of blocks, each less its own slope. `deviation` is that of the noise, and `blur` the σ.
    """
    channel = channel.squeeze()
    if channel.ndim < 2 or min(channel.shape[-2:]) < max(SAMPLES, FEWEST_BLURS * blur):
        return extent
    planes = channel.reshape(-1, *channel.shape[-2:])
    down, across = (min(length // SAMPLES, BLOCKS) for length in planes.shape[1:])
    rows = np.linspace(0, planes.shape[1] - 1, down * SAMPLES).astype(int)
    columns = np.linspace(0, planes.shape[2] - 1, across * SAMPLES).astype(int)
    samples = planes[:: max(len(planes) // PLANES, 1)][:, rows[:, None], columns]
    blocks = samples.reshape(-1, down, SAMPLES, across, SAMPLES).transpose(1, 3, 0, 2, 4).astype(float)
    places = np.arange(SAMPLES)
    for axis, ramp in ((3, places[:, None]), (4, places)):
        # The median slope is the background's, since edges are few.
        steps = np.diff(blocks, axis=axis).reshape(down, across, -1)
        blocks -= np.median(steps, axis=-1)[..., None, None, None] * ramp
    ranges = np.ptp(np.percentile(blocks.reshape(down * across, -1), PERCENTILES, axis=1), axis=0)
    occupied = ranges[ranges > max(NOISE_RANGE * deviation, LEAST_SHARE * extent)]
    if len(occupied) < FEWEST_OCCUPIED:
        return extent
    return min(float(np.percentile(occupied, TYPICAL_PERCENTILE)) / USUAL_SHARE, extent)
