"""Shapes of arrays, rectangular regions in them, and patches that sample a large image."""

from itertools import product

import numpy as np

Shape = tuple[int, ...]
#: A slice for each spatial axis, with its start and its stop given.
Region = tuple[slice, ...]

WINDOWS = 9  # windows among which `highest_contrast_window` chooses
SAMPLE_STRIDE = 4  # pixels between the samples for a standard deviation, along y and x


def full_region(shape: Shape) -> Region:
    return tuple(slice(0, length) for length in shape)


def shape_of(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def origin_of(region: Region) -> tuple[int, ...]:
    """Return the index of the region's first pixel."""
    return tuple(part.start for part in region)


def expand_region(region: Region, margin: tuple[int, ...], shape: Shape) -> tuple[Region, Region]:
    """Return the region plus a margin, clipped to the image, and the position of the original region within that."""
    outer, inner = [], []
    for part, width, length in zip(region, margin, shape, strict=True):
        start = max(part.start - width, 0)
        outer.append(slice(start, min(part.stop + width, length)))
        inner.append(slice(part.start - start, part.stop - start))
    return tuple(outer), tuple(inner)


def spread_patches(shape: Shape, count: int, pixels: int) -> list[Region]:
    """Return at most `count` equal windows of at most `pixels` pixels each, evenly spread and not overlapping."""
    lengths = np.array(shape)
    while lengths.prod() > pixels:
        lengths[lengths.argmax()] = (lengths.max() + 1) // 2
    numbers = np.array(shape) // lengths
    while numbers.prod() > count:
        numbers[numbers.argmax()] -= 1
    return list(product(*map(_spread_slices, shape, lengths.tolist(), numbers.tolist())))


def _spread_slices(length: int, side: int, number: int) -> list[slice]:
    """Return slices of `side` pixels, one in the middle of each of `number` equal parts of an axis."""
    starts = [int((part + 0.5) * length / number - side / 2) for part in range(number)]
    return [slice(start, start + side) for start in starts]


def highest_contrast_window(channels: np.ndarray, pixels: int) -> np.ndarray:
    """Return the window of at most `pixels` pixels with the most contrast, among a few in (channels, *shape)."""
    windows = [channels[:, *region] for region in spread_patches(channels.shape[1:], WINDOWS, pixels)]
    return max(windows, key=contrast_of)


def contrast_of(image: np.ndarray) -> float:
    """Return the standard deviation of a sample of the values that are not NaN."""
    sample = np.atleast_2d(image)[..., ::SAMPLE_STRIDE, ::SAMPLE_STRIDE].astype(float)
    known = sample[~np.isnan(sample)]
    return float(known.std()) if known.size else 0.0
