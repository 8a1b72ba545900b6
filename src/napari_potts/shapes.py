"""Shapes of arrays, rectangular regions in them, and patches that sample a large image."""

from itertools import product

import numpy as np

Shape = tuple[int, ...]
#: A slice for each spatial axis, with its start and its stop given.
Region = tuple[slice, ...]

WINDOWS = 9  # among which the liveliest is chosen
SAMPLE_STRIDE = 4


def whole(shape: Shape) -> Region:
    return tuple(slice(0, length) for length in shape)


def shape_of(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def origin_of(region: Region) -> tuple[int, ...]:
    """The index of the region's first pixel."""
    return tuple(part.start for part in region)


def grown(region: Region, margin: tuple[int, ...], shape: Shape) -> tuple[Region, Region]:
    """The region with a margin, as far as the image goes, and the place of the original within that."""
    outer, inner = [], []
    for part, width, length in zip(region, margin, shape, strict=True):
        start = max(part.start - width, 0)
        outer.append(slice(start, min(part.stop + width, length)))
        inner.append(slice(part.start - start, part.stop - start))
    return tuple(outer), tuple(inner)


def spread_patches(shape: Shape, count: int, pixels: int) -> list[Region]:
    """At most `count` equal windows of at most `pixels` each, evenly spread and not overlapping."""
    sides = np.array(shape)
    while sides.prod() > pixels:
        sides[sides.argmax()] = (sides.max() + 1) // 2
    numbers = np.array(shape) // sides
    while numbers.prod() > count:
        numbers[numbers.argmax()] -= 1
    return list(product(*map(_spread_slices, shape, sides.tolist(), numbers.tolist())))


def _spread_slices(length: int, side: int, number: int) -> list[slice]:
    """Each in the middle of one of `number` equal parts of an axis."""
    starts = [int((part + 0.5) * length / number - side / 2) for part in range(number)]
    return [slice(start, start + side) for start in starts]


def liveliest_window(channels: np.ndarray, pixels: int) -> np.ndarray:
    """Return, of some windows of so many pixels in (channels, *shape), that whose values spread most."""
    windows = [channels[:, *region] for region in spread_patches(channels.shape[1:], WINDOWS, pixels)]
    return max(windows, key=liveliness)


def liveliness(image: np.ndarray) -> float:
    """Return the spread of a sample of the known values."""
    sample = image[..., ::SAMPLE_STRIDE, ::SAMPLE_STRIDE].astype(float)
    known = sample[~np.isnan(sample)]
    return float(known.std()) if known.size else 0.0
