"""Deciding which colours of a picture are channels, from the pixels, since file formats are unreliable on this."""

from math import prod
from typing import Any

import numpy as np

from napari_potts.basics.shapes import spread_patches

SMALL_PICTURE = 1 << 26  # values; a larger picture is only sampled in patches, and never treated as grey
PATCHES, PATCH_PIXELS = 9, 1 << 16
LEAST_BINARY = 0.8  # of the pixels; an alpha channel is fully transparent or opaque, except along edges
LEAST_OPAQUE = 0.02  # of the pixels; a dark channel with a few saturated spots must not count as alpha


def colour_channels(data: Any, axis: int) -> tuple[int, ...]:
    """Return the indices of the colours that hold data: no alpha channel, and only the first if all are equal."""
    count = data.shape[axis]
    is_small = prod(data.shape) <= SMALL_PICTURE
    samples = np.moveaxis(np.asarray(data[...]), axis, 0) if is_small else _patches(data, axis)
    if count in (2, 4) and _is_alpha(samples[-1]):
        count -= 1
    is_grey = is_small and all(np.array_equal(samples[0], other) for other in samples[1:count])
    return (0,) if is_grey else tuple(range(count))


def _patches(data: Any, axis: int) -> np.ndarray:
    """Return a sample of the pixels from evenly spread patches, as an array (colours, pixels)."""
    shape = (*data.shape[:axis], *data.shape[axis + 1 :])
    regions = spread_patches(shape, PATCHES, PATCH_PIXELS)
    blocks = [np.asarray(data[(*region[:axis], slice(None), *region[axis:])]) for region in regions]
    return np.hstack([np.moveaxis(block, axis, 0).reshape(data.shape[axis], -1) for block in blocks])


def _is_alpha(values: np.ndarray) -> bool:
    """Return whether values look like an alpha channel: constant, or nearly all transparent or opaque."""
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    opaque_share = np.mean(values == opaque)
    is_binary = opaque_share + np.mean(values == 0) > LEAST_BINARY and opaque_share > LEAST_OPAQUE
    return bool(is_binary or values.min() == values.max())
