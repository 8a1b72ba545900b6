"""The length or the area of borders, by Crofton's formula: from how often straight lines cross them.

Counting the faces of pixels would make a disc's outline 27% too long, and a ball's surface 50% too large.
"""

from functools import cache
from itertools import product

import numpy as np

from napari_potts.shapes import Region, grown

SAMPLED_DIRECTIONS = 20_000  # of the circle or the sphere, to share it out among the lattice's
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # spreads points evenly over a sphere


def border_sizes(labels: np.ndarray, inner: Region, sides: tuple[float, ...], count: int) -> np.ndarray:
    """For each label below `count`, the border that its pixels within `inner` have, in a plane or a volume.

    Beyond `labels` is background, so a block of an image must come with a margin of one pixel.
    """
    outer, own = grown(inner, (1,) * labels.ndim, labels.shape)
    lacking = [
        (1 - part.start, 1 - (whole.stop - whole.start - part.stop)) for part, whole in zip(own, outer, strict=True)
    ]
    padded = np.pad(labels[outer], lacking)
    is_inner = np.pad(np.ones(labels[inner].shape, bool), 1).ravel()
    flat = padded.ravel()
    sizes = np.zeros(count)
    for step, weight in zip(*_crofton_weights(sides), strict=True):
        offset = int(step @ np.cumprod((1, *padded.shape[:0:-1]))[::-1])
        crossings = np.flatnonzero(flat[offset:] != flat[:-offset])
        for ends in (crossings, crossings + offset):
            sizes += weight * np.bincount(flat[ends[is_inner[ends]]], minlength=count)
    return sizes


@cache
def _crofton_weights(sides: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The steps to the neighbours, one of each opposite pair, and what a crossing of each stands for."""
    ndim = len(sides)
    steps = np.array([step for step in product((-1, 0, 1), repeat=ndim) if step > (0,) * ndim])
    lengths = np.linalg.norm(steps * sides, axis=1)
    nearest = np.abs(_even_directions(ndim) @ (steps * sides / lengths[:, None]).T).argmax(axis=1)
    shares = np.bincount(nearest, minlength=len(steps)) / SAMPLED_DIRECTIONS
    mean_cosine = 2 / np.pi if ndim == 2 else 1 / 2  # between a border's normal and a random line
    return steps, shares * np.prod(sides) / lengths / mean_cosine


def _even_directions(ndim: int) -> np.ndarray:
    places = (np.arange(SAMPLED_DIRECTIONS) + 0.5) / SAMPLED_DIRECTIONS
    if ndim == 2:
        return np.column_stack([np.cos(np.pi * places), np.sin(np.pi * places)])
    turns = GOLDEN_ANGLE * np.arange(SAMPLED_DIRECTIONS)
    radii = np.sqrt(1 - places**2)
    return np.column_stack([places, radii * np.cos(turns), radii * np.sin(turns)])
