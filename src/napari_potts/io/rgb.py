"""Which colours of a picture are channels. Formats cannot be trusted on this, so the pixels decide."""

from math import prod
from typing import Any

import numpy as np

from napari_potts.shapes import spread_patches

SMALL_PICTURE = 1 << 26  # values; a larger one is judged by some patches, and never taken for grey
PATCHES, PATCH_PIXELS = 9, 1 << 16
# Transparency is all or nothing, except along edges.
LEAST_CLEAR_CUT = 0.8
LEAST_OPAQUE = 0.02  # or a dark channel with a few saturated spots would pass for it


def colour_channels(data: Any, axis: int) -> tuple[int, ...]:
    """Without a last one that is transparency, and only the first of three equal ones."""
    count = data.shape[axis]
    is_small = prod(data.shape) <= SMALL_PICTURE
    samples = np.moveaxis(np.asarray(data[...]), axis, 0) if is_small else _patches(data, axis)
    if count in (2, 4) and _is_alpha(samples[-1]):
        count -= 1
    is_grey = is_small and all(np.array_equal(samples[0], other) for other in samples[1:count])
    return (0,) if is_grey else tuple(range(count))


def _patches(data: Any, axis: int) -> np.ndarray:
    """(colours, pixels)"""
    shape = (*data.shape[:axis], *data.shape[axis + 1 :])
    regions = spread_patches(shape, PATCHES, PATCH_PIXELS)
    blocks = [np.asarray(data[(*region[:axis], slice(None), *region[axis:])]) for region in regions]
    return np.hstack([np.moveaxis(block, axis, 0).reshape(data.shape[axis], -1) for block in blocks])


def _is_alpha(values: np.ndarray) -> bool:
    """Whether they are constant, or nearly all clear or opaque."""
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    opaque_share = np.mean(values == opaque)
    is_clear_cut = opaque_share + np.mean(values == 0) > LEAST_CLEAR_CUT and opaque_share > LEAST_OPAQUE
    return bool(is_clear_cut or values.min() == values.max())
