"""Detecting the constant fill that stitching and registration leave round an image, which is not measured data.

The fill's edge is sharper than any optics allow, so that deblurring would ring along it, and the image inside would
pass for one large object.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_potts.model.intensity import FILL_BLOCK, padding_mask

LEAST_IMAGE = 0.3  # of the plane must be one connected component; smaller ones are objects on a clean background
STRAIGHT_RUN = 12  # pixels along an axis; the edge of the fill is straight, and that of a clipped background is not
STRAIGHT_SHARE = 0.9  # of the length of the edge must lie in such runs
LEAST_NOISY_SHARE = 0.15  # of neighbours must differ; in a quiet image of 8 bits, most do not
LEAST_STEP = 5  # times the median difference between neighbours in the image; a lower edge does no harm


def padding_levels(raw: np.ndarray) -> list[float]:
    """Return the fill's value in each channel of (channels, ..., y, x); empty unless a fill reaches a corner."""
    plane = raw[(slice(None), *(length // 2 for length in raw.shape[1:-2]))]
    if min(plane.shape[1:]) < STRAIGHT_RUN:
        return []
    ends = slice(0, FILL_BLOCK - 1), slice(1 - FILL_BLOCK, None)
    corners = [plane[:, rows, columns].reshape(len(plane), -1) for rows in ends for columns in ends]
    constants = {tuple(corner[:, 0].tolist()) for corner in corners if (corner == corner[:, :1]).all()}
    return next(([float(level) for level in levels] for levels in sorted(constants) if _is_fill(plane, levels)), [])


def _is_fill(plane: np.ndarray, levels: Sequence[float]) -> bool:
    """Return whether the pixels at these levels meet a large and noisy image in a straight and steep edge."""
    is_fill = padding_mask(plane, levels)
    edges = [np.diff(is_fill, axis=axis) for axis in (0, 1)]
    length = sum(edge.sum() for edge in edges)
    runs = (1, STRAIGHT_RUN), (STRAIGHT_RUN, 1)
    straight = sum(ndimage.binary_opening(edge, np.ones(run)).sum() for edge, run in zip(edges, runs, strict=True))
    if straight <= STRAIGHT_SHARE * length:
        return False
    if np.bincount(ndimage.label(~is_fill)[0].ravel())[1:].max() < LEAST_IMAGE * is_fill.size:
        return False
    grey = plane.mean(axis=0, dtype=np.float32)
    steps = [np.abs(np.diff(grey, axis=axis)) for axis in (0, 1)]
    at_edge = np.concatenate([step[edge] for step, edge in zip(steps, edges, strict=True)])
    inside = steps[0][~is_fill[1:] & ~is_fill[:-1]]
    changes = inside[inside > 0]
    if len(changes) <= LEAST_NOISY_SHARE * len(inside):
        return False
    return bool(LEAST_STEP * max(np.nanmedian(inside), changes.min()) < np.nanmedian(at_edge))
