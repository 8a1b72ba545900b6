"""Looking at a large image through a few windows."""

from itertools import product

import numpy as np


def spread_patches(shape: tuple[int, ...], count: int, pixels: int) -> list[tuple[slice, ...]]:
    """About `count` equal windows of about `pixels` each, evenly spread and not overlapping."""
    sides = np.array(shape)
    while sides.prod() > pixels:
        sides[sides.argmax()] = -(-sides.max() // 2)
    numbers = np.array(shape) // sides
    while numbers.prod() > count:
        numbers[numbers.argmax()] -= 1
    starts = [
        ((np.arange(n) + 0.5) * length / n - side / 2).astype(int).tolist()
        for n, length, side in zip(numbers, shape, sides, strict=True)
    ]
    return [
        tuple(slice(start, start + side) for start, side in zip(corner, sides.tolist(), strict=True))
        for corner in product(*starts)
    ]
