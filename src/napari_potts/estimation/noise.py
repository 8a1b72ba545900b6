"""The noise level of an image."""

import numpy as np

from napari_potts.model.intensity import sample_indices

KEPT = 0.8  # the larger differences are left out, since edges are among them
KEPT_VARIANCE = 0.4377  # of a unit normal variable, cut off likewise
SAMPLES = 1 << 15
FEWEST_SAMPLES = 8
STRIPE_LINES = 128  # so many rows are searched for the noise of columns, and the other way round
STRIPE_STEPS = 1024
STRIPE_EVIDENCE = 2  # two halves of an image show stripes if their sum varies so many times more than their difference


def noise_variance(channel: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The variance of white noise (at weight 1), from mixed differences in the last two axes."""
    axes = [axis for axis, length in enumerate(channel.shape) if length > 1][-2:]
    if not axes:
        return 0.0
    # Each sample is a block of two pixels along these axes, added up with the signs of a chequerboard.
    block = [2 if axis in axes else 1 for axis in range(channel.ndim)]
    room = tuple(length - side + 1 for length, side in zip(channel.shape, block, strict=True))
    origins = np.unravel_index(sample_indices(room, SAMPLES), room)
    detail = np.zeros(len(origins[0]))
    weight = np.full(len(detail), np.inf)
    for corner in np.ndindex(*block):
        pixels = tuple(origin + step for origin, step in zip(origins, corner, strict=True))
        detail += (-1) ** sum(corner) * channel[pixels]
        weight = np.minimum(weight, 1 if weights is None else weights[pixels])
    return trimmed_variance((weight * detail**2)[weight > 0] / 2 ** len(axes))


def stripe_variance(channel: np.ndarray) -> float:
    """Return the variance of the offsets that a camera adds to whole rows or columns, whichever is larger.

    `noise_variance` cannot see these. They show as steps from column to column that both halves of the image share.
    """
    channel = channel.squeeze()
    if channel.ndim < 2 or min(channel.shape[-2:]) < 2 * FEWEST_SAMPLES:
        return 0.0
    plane = channel[tuple(length // 2 for length in channel.shape[:-2])]
    variance = 0.0
    for lines in (plane, plane.T):
        steps = np.diff(lines[:: len(lines) // STRIPE_LINES + 1, :STRIPE_STEPS].astype(float))
        first, second = (np.median(half, axis=0) for half in np.array_split(steps, 2))
        together, apart = trimmed_variance((first + second) ** 2), trimmed_variance((first - second) ** 2)
        is_alternating = np.median((first[1:] - first[:-1]) ** 2) > np.median(first**2)  # as a slope's steps are not
        if together > STRIPE_EVIDENCE * apart and is_alternating:
            variance = max(variance, (together - apart) / 8)  # the sum holds two columns' offsets, each twice
    return variance


def trimmed_variance(squares: np.ndarray) -> float:
    """The variance of normal noise from its squares, of which the largest may be something else."""
    count = int(KEPT * len(squares))
    if count < FEWEST_SAMPLES:
        return 0.0
    return float(np.partition(squares, count)[:count].mean() / KEPT_VARIANCE)
