"""Detecting the constant fill that stitching and registration leave round an image, which is not measured data.

The fill's edge is sharper than any optics allow, so that deblurring would ring along it, and the image inside would
pass for one large object.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage import measure

from napari_potts.model.intensity import FILL_BLOCK, padding_mask

# The image is one connected component, of this share of the plane or of so many pixels. Smaller ones are objects on a
# clean background.
LEAST_IMAGE, LEAST_IMAGE_PIXELS = 0.3, 128**2
STRAIGHT_RUN = 12  # pixels along an axis; the edge of the fill is straight, and that of a clipped background is not
SLANTED_RUN, SLANT_TOLERANCE = 64, 1.5  # pixels: the same for a rotated image, and how far it may stray from a line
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
    if not (_is_along_axes(edges) or _is_slanted_polygon(is_fill, edges)):
        return False
    if np.bincount(ndimage.label(~is_fill)[0].ravel())[1:].max() < min(LEAST_IMAGE * is_fill.size, LEAST_IMAGE_PIXELS):
        return False
    grey = plane.mean(axis=0, dtype=np.float32)
    steps = [np.abs(np.diff(grey, axis=axis)) for axis in (0, 1)]
    at_edge = np.concatenate([step[edge] for step, edge in zip(steps, edges, strict=True)])
    inside = steps[0][~is_fill[1:] & ~is_fill[:-1]]
    changes = inside[inside > 0]
    if len(changes) <= LEAST_NOISY_SHARE * len(inside):
        return False
    return bool(LEAST_STEP * max(np.nanmedian(inside), changes.min()) < np.nanmedian(at_edge))


def _is_along_axes(edges: list[np.ndarray]) -> bool:
    """Return whether the edges across y and across x lie in straight runs."""
    runs = (1, STRAIGHT_RUN), (STRAIGHT_RUN, 1)
    straight = sum(ndimage.binary_opening(edge, np.ones(run)).sum() for edge, run in zip(edges, runs, strict=True))
    return bool(straight > STRAIGHT_SHARE * sum(edge.sum() for edge in edges))


def _is_slanted_polygon(is_fill: np.ndarray, edges: list[np.ndarray]) -> bool:
    """Return whether the fill's edge is made of long lines in any direction."""
    longest_convex = 2 * sum(is_fill.shape)
    if not 0 < sum(edge.sum() for edge in edges) <= longest_convex:  # a clipped background would take long to trace
        return False
    polygons = (measure.approximate_polygon(each, SLANT_TOLERANCE) for each in measure.find_contours(is_fill))
    sides = np.concatenate([np.linalg.norm(np.diff(each, axis=0), axis=1) for each in polygons])
    return bool(sides[sides >= SLANTED_RUN].sum() > STRAIGHT_SHARE * sides.sum())
