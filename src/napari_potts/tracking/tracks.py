"""Tracking a time series of label images, and adding the tracks to its table as columns."""

from __future__ import annotations

from collections.abc import Sequence
from math import gamma, inf, pi
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.measuring.sums import Grid, measure_block
from napari_potts.measuring.table import Table, checked_labels, joined, tabulate
from napari_potts.problem.inputs import checked_spacing
from napari_potts.tracking.drift import field_offsets
from napari_potts.tracking.frame_overlaps import FrameLabels, overlap_matrix
from napari_potts.tracking.lineage import centroids_of, times_of, track_columns
from napari_potts.tracking.linking import NONE, Objects, link
from napari_potts.tracking.manual_links import RowLink, overruled
from napari_potts.tracking.relinking import keeping_links

MAX_STEP = 1.5  # typical diameters that an object may move from one frame to the next
GAP_STEP_FACTOR = 1.5  # lengthens that step across a gap; a distance that the user gives is not lengthened


def track(
    labels: ArrayLike, *, spacing: float | Sequence[float] | None = None, track_distance: float | None = None
) -> Table:
    """Link the objects of a time series into tracks, across short gaps and through divisions.

    A shift of the whole field, as when the stage drifts or jumps, is found and allowed for.

    Parameters
    ----------
    labels : array_like of int
        Label images with the axes (t, y, x) or (t, z, y, x). The labels of different frames need not be related.
    spacing : float or sequence of float, optional
        The pixel size, for all spatial axes or for each. Default: 1.
    track_distance : float, optional
        How far an object may move between two frames, beyond the shift of the field, in pixels along x.
        Default: one and a half typical diameters.

    Returns
    -------
    dict of str to numpy.ndarray
        The columns of a table with a row for each object in each frame: ``time``, the columns of `measure` that need
        no image, ``track``, from 1, and ``parent_track``, which is 0 unless the track began with a division.

    Examples
    --------
    An object moves, and then divides:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> labels = np.zeros((3, 30, 40), int)
    >>> labels[0, 10:20, 10:26] = 7
    >>> labels[1, 10:20, 12:28] = 3
    >>> labels[2, 10:20, 11:19] = 1
    >>> labels[2, 10:20, 21:29] = 2
    >>> table = potts.track(labels)
    >>> table["track"].tolist()
    [1, 1, 2, 3]
    >>> table["parent_track"].tolist()
    [0, 0, 1, 1]
    """
    if not np.size(labels):
        raise ValueError(f"labels is empty, with the shape {np.shape(labels)}. Give at least one frame.")
    series = checked_labels(labels, np.shape(labels), "labels")
    if series.ndim not in (3, 4):
        raise ValueError(f"labels has {series.ndim} axes. Give time first, and then y and x, or z, y and x.")
    if track_distance is not None and not (isinstance(track_distance, Real) and 0 < track_distance < inf):
        raise ValueError(f"track_distance is {track_distance!r}. Give a positive number of pixels.")
    grid = Grid(series.shape[1:], checked_spacing(spacing, series.ndim - 1))
    tables = [tabulate(measure_block(grid, (0,) * frame.ndim, frame, (), ()), grid) for frame in series]
    tables = [{"time": np.full(len(table["label"]), time)} | table for time, table in enumerate(tables)]
    return with_tracks(tables, FrameLabels.whole(series.__getitem__), grid, track_distance)


def with_tracks(
    tables: Sequence[Table],
    labels: FrameLabels,
    grid: Grid,
    distance: float | None,
    earlier: Table | None = None,
    by_hand: Sequence[RowLink] = (),
) -> Table:
    """Return the tables of all frames as one table, with the columns ``track`` and ``parent_track``.

    Each stage position is tracked separately. `earlier` is the tracked table from before a correction, if any.
    The links `by_hand` overrule all others.
    """
    table = joined(tables)
    times = times_of(table)
    frames = np.repeat(np.arange(len(tables)), [len(each["label"]) for each in tables])
    positions = table.get("position", np.zeros_like(times))
    predecessors = np.full(len(times), NONE)
    for position in np.unique(positions):
        own = np.flatnonzero(positions == position)
        rows = {name: column[own] for name, column in table.items()}
        predecessors[own] = np.append(own, NONE)[link(_objects(rows, frames[own], labels, grid, distance))]
    old_tracks = None
    if earlier is not None and "track" in earlier:
        predecessors, old_tracks = keeping_links(table, predecessors, earlier)
    return table | track_columns(overruled(predecessors, by_hand), times, old_tracks)


def _objects(table: Table, frames: np.ndarray, labels: FrameLabels, grid: Grid, distance: float | None) -> Objects:
    """Return the objects of one stage position, as they would lie if the field had not moved."""
    diameter = _diameter(table["size"], len(grid.measured_axes))
    max_step = distance * grid.axis_spacing[-1] if distance else MAX_STEP * diameter
    max_gap_step = max_step if distance else GAP_STEP_FACTOR * max_step
    _, firsts, frame_ranks = np.unique(frames, return_index=True, return_inverse=True)
    centroids = centroids_of(table)
    offsets = field_offsets(np.split(centroids, firsts[1:]), diameter)
    overlaps = overlap_matrix(frames, table["label"], labels, grid.shape, offsets / grid.axis_spacing)
    return Objects(times_of(table), centroids - offsets[frame_ranks], table["pixels"], overlaps, max_step, max_gap_step)


def _diameter(sizes: np.ndarray, ndim: int) -> float:
    """Return the diameter of the ball of the median size."""
    return float(2 * (np.median(sizes) * gamma(ndim / 2 + 1) / pi ** (ndim / 2)) ** (1 / ndim))
