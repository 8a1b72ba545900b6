"""The robust intensity range, and outliers beyond it."""

from itertools import product
from math import gcd

import numpy as np

SAMPLES = 1 << 16
PERCENTILES = 0.1, 99.9
OUTLIER = 0.5  # ranges beyond the range
ISOLATION = 4  # a hot pixel stands out this many times further than any of its neighbours


def sample_indices(shape: tuple[int, ...], most: int = SAMPLES) -> np.ndarray:
    """Evenly spread flat indices that do not fall into columns."""
    size = int(np.prod(shape))
    stride = max(size // most, 1)
    while gcd(stride, size) > 1:
        stride += 1
    return np.arange(0, size, stride)


def robust_range(channel: np.ndarray, is_used: np.ndarray | None = None) -> tuple[float, float]:
    """Low and high percentiles, which are values of the data; the full range if these coincide."""
    places = np.unravel_index(sample_indices(channel.shape), channel.shape)
    sample = channel[places] if is_used is None else channel[places][is_used[places]]
    low = high = 0.0
    if sample.size:
        low, high = np.percentile(sample.astype(float), PERCENTILES, method="nearest").tolist()
    used = channel if is_used is None or low < high else channel[is_used]
    return (low, high) if low < high or not used.size else (float(used.min()), float(used.max()))


def tame_hot_pixels(channel: np.ndarray, keep: float) -> None:
    """Bring lone pixels far outside [0, 1] to within `keep` of their neighbours' median, in place."""
    suspects = np.flatnonzero(np.abs(channel - 0.5) > 0.5 + OUTLIER)
    if not suspects.size or channel.size == 1 or channel.ndim > 4:
        return
    places, last = np.array(np.unravel_index(suspects, channel.shape)), np.array(channel.shape)[:, None] - 1
    steps = [step for step in product(*((-1, 0, 1) if n > 1 else (0,) for n in channel.shape)) if any(step)]
    around = np.array([channel[tuple(last - abs(last - abs(places + np.array(step)[:, None])))] for step in steps])
    values, typical = channel.flat[suspects], np.median(around, axis=0)
    is_hot = np.abs(values - typical) > np.maximum(ISOLATION * np.abs(around - typical).max(axis=0), 1)
    channel.flat[suspects[is_hot]] = values.clip(typical - keep, typical + keep)[is_hot]
