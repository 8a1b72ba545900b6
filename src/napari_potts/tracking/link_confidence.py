"""How sure each link of a tracked table is. It needs the table alone, so it also judges saved and corrected tracks."""

import numpy as np
from scipy.spatial import KDTree

from napari_potts.measuring.table import Table
from napari_potts.tracking.lineage import centroids_of, predecessors_in, times_of
from napari_potts.tracking.linking import NONE

UNEXPLAINED_START = (
    0.3  # the confidence of a track that begins neither with the movie, nor at the border, nor by division
)
RIVALS = 3  # nearest objects that are looked at; two of them may be the daughters
FEWEST_FOR_SHIFT = 3  # links; the median step of fewer is their own motion, and not the field's


def link_confidence(table: Table) -> np.ndarray:
    """Return for each row the confidence of its link to its predecessor, from 0 to 1, or NaN if it needs none.

    It is the product of three shares: by how much the object lies nearer to its predecessor than any rival, how much of
    the size is kept, and one over the number of frames that the link spans.
    """
    times, predecessors, centroids = times_of(table), predecessors_in(table), centroids_of(table)
    is_start = (predecessors == NONE) & (times > times.min(initial=np.iinfo(np.int32).max))
    is_at_border = table["touches_border"].astype(bool)
    confidence = np.where(is_start & ~is_at_border, UNEXPLAINED_START, np.nan)
    is_linked = predecessors != NONE
    later_sizes = np.bincount(predecessors[is_linked], table["pixels"][is_linked], len(times))
    frames = times + (times.max(initial=0) + 1) * table.get("position", 0)
    order = np.argsort(frames, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(frames[order])) + 1):
        for time in np.unique(times[predecessors[rows[is_linked[rows]]]]):
            later = rows[is_linked[rows] & (times[predecessors[rows]] == time)]
            earlier = predecessors[later]
            steps = centroids[later] - centroids[earlier]
            shift = np.median(steps, axis=0) if len(steps) >= FEWEST_FOR_SHIFT else 0
            distances, nearest = KDTree(centroids[rows]).query(centroids[earlier] + shift, RIVALS)
            is_rival = np.append(predecessors[rows], NONE)[nearest] != earlier[:, None]
            to_rival = np.where(is_rival, distances, np.inf).min(axis=1).clip(np.finfo(float).eps)
            lead = (1 - np.linalg.norm(steps - shift, axis=1) / to_rival).clip(0)
            is_cut_off = is_at_border[earlier] | is_at_border[later]
            growth = np.where(is_cut_off, 1, later_sizes[earlier] / table["pixels"][earlier])
            confidence[later] = lead * np.minimum(growth, 1 / growth) / (times[later] - time)
    return confidence
