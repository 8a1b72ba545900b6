"""Sampling an image, its robust intensity range, and the pixels that show no specimen: hot ones, and padding."""

from collections.abc import Sequence
from itertools import product
from math import gcd

import numpy as np
from scipy import ndimage

SAMPLES = 1 << 16  # pixels sampled from an image, so that the time does not grow with its size
PERCENTILES = 0.1, 99.9  # a few extreme pixels do not set the range
OUTLIER = 0.5  # a pixel this many intensity ranges outside the range may be a hot pixel
ISOLATION = 4  # a hot pixel stands out this many times further than any of its neighbours
MOST_AXES = 4  # a pixel has 3ⁿ − 1 neighbours, so beyond this no hot pixels are looked for
WINDOW_SIDE = 3  # pixels of the windows in which noise is measured and outliers are found
FILL_BLOCK = 3  # pixels; padding is constant over squares of this side, which noise never is


def plane_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the last two axes that are long enough for a window. Slices may lie too far apart to show noise."""
    return [axis for axis, length in enumerate(shape) if length >= WINDOW_SIDE][-2:]


def padding_mask(raw: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the mask of the padding with these `levels`, without the channel axis."""
    is_level = np.logical_and.reduce([channel == level for channel, level in zip(raw, levels, strict=True)])
    block = (1,) * (is_level.ndim - 2) + (FILL_BLOCK, FILL_BLOCK)
    return np.asarray(ndimage.maximum_filter(ndimage.minimum_filter(is_level, block), block))


def sample_indices(shape: tuple[int, ...], most: int = SAMPLES) -> np.ndarray:
    """Return evenly spread flat indices, whose stride is coprime to the size so that they do not form columns."""
    size = int(np.prod(shape))
    stride = max(size // most, 1)
    while gcd(stride, size) > 1:
        stride += 1
    return np.arange(0, size, stride)


def robust_range(channel: np.ndarray, is_used: np.ndarray | None = None) -> tuple[float, float]:
    """Return a low and a high percentile, which are values of the data, or the full range if the two coincide."""
    positions = np.unravel_index(sample_indices(channel.shape), channel.shape)
    sample = channel[positions]
    if is_used is not None:
        sample = sample[is_used[positions]]
    low = high = 0.0
    if sample.size:
        low, high = np.percentile(sample.astype(float), PERCENTILES, method="nearest").tolist()
    if low < high:
        return low, high
    used = channel if is_used is None else channel[is_used]
    if not used.size:
        return low, high
    return float(used.min()), float(used.max())


def clip_hot_pixels(channel: np.ndarray, keep: float) -> None:
    """Clip isolated pixels far outside [0, 1] to within `keep` of their neighbours' median, in place."""
    suspects = np.flatnonzero(np.abs(channel - 0.5) > 0.5 + OUTLIER)
    if not suspects.size or channel.size == 1 or channel.ndim > MOST_AXES:
        return
    values = channel.flat[suspects]
    around = _neighbour_values(channel, suspects)
    typical = np.median(around, axis=0)
    spread = np.abs(around - typical).max(axis=0)
    threshold = np.maximum(ISOLATION * spread, 1)  # at least the whole range
    is_hot = np.abs(values - typical) > threshold
    clipped = values.clip(typical - keep, typical + keep)
    channel.flat[suspects[is_hot]] = clipped[is_hot]


def _neighbour_values(channel: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the values (neighbours, pixels) around flat indices. The image is mirrored about its outermost pixels."""
    positions = np.array(np.unravel_index(pixels, channel.shape))
    last = np.array(channel.shape)[:, None] - 1
    shifts = [(-1, 0, 1) if length > 1 else (0,) for length in channel.shape]
    around = []
    for step in product(*shifts):
        if any(step):
            reached = positions + np.array(step)[:, None]
            mirrored_at_start = abs(reached)
            mirrored = last - abs(last - mirrored_at_start)
            around.append(channel[tuple(mirrored)])
    return np.array(around)
