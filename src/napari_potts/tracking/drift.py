"""Estimating the shift of the whole field between frames, as when the stage drifts or jumps.

The shift is the peak of the cross-correlation of the objects' centroids, so it can be of any size.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from napari_potts.tracking.linking import MAX_GAP

TOLERANCE = 0.25  # typical diameters; an object this near to one of the other frame has stayed in its place
STILL_SHARE = 0.7  # if this share of the objects has stayed, the field has too, which spares the correlation
CELLS_PER_OBJECT = 64  # the correlation's grid has no more cells than this, so that its cost is linear
PEAK_WIDTH, BACKGROUND_WIDTH = 1, 4  # σ, in cells, of the difference of Gaussians that brings out the peak
FEWEST_OBJECTS = 3  # fewer could move together by chance
# The peak must exceed the next highest by this factor, and by one object. Otherwise the objects move too freely, or lie
# too regularly, to tell.
MIN_PEAK_RATIO = 1.3
SPARSE_SHARE = 0.5  # a frame with less of the objects of those before it, as when focus is lost, is no reference
REFINING_RADIUS = 2  # cells; the pairs that the peak brings this close give the exact shift


def field_offsets(centroids: list[np.ndarray], diameter: float) -> np.ndarray:
    """Return how far the field has moved in each frame since the first, given each frame's (objects, axes)."""
    offsets = np.zeros((len(centroids), centroids[0].shape[1]))
    for frame in range(1, len(centroids)):
        recent = range(max(frame - 1 - MAX_GAP, 0), frame)
        enough = SPARSE_SHARE * max(len(centroids[each]) for each in recent)
        reference = max(each for each in recent if len(centroids[each]) >= enough)
        offsets[frame] = offsets[reference] + field_shift(centroids[reference], centroids[frame], diameter)
    return offsets


def field_shift(earlier: np.ndarray, later: np.ndarray, diameter: float) -> np.ndarray:
    """Return the shift that most points share from one frame to the next, or zeros if there is no clear one."""
    no_shift = np.zeros(earlier.shape[1])
    tree = KDTree(later)
    distances, _ = tree.query(earlier, distance_upper_bound=TOLERANCE * diameter)
    if min(len(earlier), len(later)) < FEWEST_OBJECTS or np.isfinite(distances).mean() >= STILL_SHARE:
        return no_shift
    both = np.vstack([earlier, later])
    extents = np.ptp(both, axis=0) + diameter
    cell = max(TOLERANCE * diameter, (extents.prod() / (CELLS_PER_OBJECT * len(later))) ** (1 / len(extents)))
    peak = _clear_peak(*(_on_grid((each - both.min(axis=0)) / cell, extents / cell) for each in (earlier, later)))
    if peak is None:
        return no_shift
    distances, nearest = tree.query(earlier + peak * cell, distance_upper_bound=REFINING_RADIUS * cell)
    is_paired = np.isfinite(distances)
    if is_paired.sum() < FEWEST_OBJECTS:
        return no_shift
    shift = np.median(later[nearest[is_paired]] - earlier[is_paired], axis=0)
    return np.asarray(shift) if np.linalg.norm(shift) > TOLERANCE * diameter else no_shift


def _on_grid(points: np.ndarray, extents: np.ndarray) -> np.ndarray:
    counts = np.zeros(np.ceil(extents).astype(int) + 1, np.float32)
    np.add.at(counts, tuple(points.round().astype(int).T), 1)
    return counts


def _clear_peak(earlier: np.ndarray, later: np.ndarray) -> np.ndarray | None:
    """Return the shift, in cells, at which two grids agree far better than at any other, or None."""
    from scipy.signal import correlate  # slow to import, and only movies need it

    correlation = correlate(later, earlier, method="fft")
    narrow, wide = (
        ndimage.gaussian_filter(correlation, each, mode="constant") for each in (PEAK_WIDTH, BACKGROUND_WIDTH)
    )
    scores = (narrow - wide) * (2 * np.pi * PEAK_WIDTH**2) ** (earlier.ndim / 2)  # one pair of objects gives about 1
    peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
    height = scores.max()
    scores[tuple(slice(max(each - BACKGROUND_WIDTH, 0), each + BACKGROUND_WIDTH + 1) for each in peak)] = 0
    return peak - (np.array(earlier.shape) - 1) if height > MIN_PEAK_RATIO * scores.max() + 1 else None
