"""The noise level of an image."""

from itertools import product

import numpy as np

from napari_potts.model.intensity import sample_indices

KEPT = 0.8  # the larger differences are left out, since edges are among them
KEPT_VARIANCE = 0.4377  # of a unit normal variable, cut off likewise


def noise_variance(channel: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The variance of white noise (at weight 1), from mixed differences in the last two axes."""
    axes = [axis for axis, length in enumerate(channel.shape) if length > 1][-2:]
    if not axes:
        return 0.0
    inner = tuple(length - (axis in axes) for axis, length in enumerate(channel.shape))
    places = np.unravel_index(sample_indices(inner, 1 << 15), inner)
    detail, weight = np.zeros(len(places[0])), np.full(len(places[0]), np.inf)
    for corner in product((0, 1), repeat=len(axes)):
        at = tuple(place + (corner[axes.index(axis)] if axis in axes else 0) for axis, place in enumerate(places))
        detail += (-1) ** sum(corner) * channel[at]
        weight = np.minimum(weight, 1 if weights is None else weights[at])
    squares = np.sort((weight * detail**2)[weight > 0]) / 2 ** len(axes)
    kept = squares[: int(KEPT * len(squares))]
    return float(kept.mean() / KEPT_VARIANCE) if len(kept) >= 8 else 0.0
