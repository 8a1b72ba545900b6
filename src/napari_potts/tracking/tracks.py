"""The tracks of a series of label images, as columns of its table."""

from collections.abc import Callable, Iterable, Sequence
from math import gamma, inf, pi

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import Grid, measure_block
from napari_potts.measuring.table import Table, checked_labels, joined, tabulate
from napari_potts.problem.inputs import checked_spacing
from napari_potts.tracking.lineage import times_of, track_columns
from napari_potts.tracking.linking import LONGEST_GAP, NONE, Objects, link
from napari_potts.tracking.relinking import corrected_tracks

REACH = 1.5  # typical diameters that an object may move from one frame to the next
GAP_REACH = 1.5  # times that, across a gap; a distance that the user gives holds there too

#: Yields the labels of the frame with this number, whole or block by block.
FrameLabels = Callable[[int], Iterable[np.ndarray]]


def track(
    labels: ArrayLike, *, spacing: float | Sequence[float] | None = None, track_distance: float | None = None
) -> Table:
    """Link the objects of a time series.

    Parameters
    ----------
    labels
        Time first, then space. The numbers in different frames need not be related.
    spacing
        The pixel size, as for `solve`.
    track_distance
        How far an object may move between two frames, in pixels along x. Default: one and a half typical diameters.

    Returns
    -------
    dict of columns
        ``time`` and the columns of `measure` that need no image; ``track``, from 1; and ``parent_track``, which is 0
        unless the track began with a division.
    """
    if not np.size(labels):
        raise ValueError(f"labels is empty, with the shape {np.shape(labels)}. Give at least one frame.")
    series = checked_labels(labels, np.shape(labels), "labels")
    if series.ndim not in (3, 4):
        raise ValueError(f"labels has {series.ndim} axes. Give time first, and then y and x, or z, y and x.")
    if track_distance is not None and not 0 < track_distance < inf:
        raise ValueError(f"track_distance is {track_distance!r}. Give a positive number of pixels.")
    grid = Grid(series.shape[1:], checked_spacing(spacing, series.ndim - 1))
    tables = [tabulate(measure_block(grid, (0,) * frame.ndim, frame, (), ()), grid) for frame in series]
    tables = [{"time": np.full(len(table["label"]), time)} | table for time, table in enumerate(tables)]
    return with_tracks(tables, lambda time: [series[time]], grid, track_distance)


def with_tracks(
    tables: Sequence[Table], labels: FrameLabels, grid: Grid, distance: float | None, earlier: Table | None = None
) -> Table:
    """Return the tables of all frames as one, with the columns `track` and `parent_track`.

    Each position is followed by itself. `earlier` is the tracked table from before a correction, if there was one.
    """
    table = joined(tables)
    times = times_of(table)
    frames = np.repeat(np.arange(len(tables)), [len(each["label"]) for each in tables])
    positions = table.get("position", np.zeros_like(times))
    centroids = np.column_stack([column for name, column in table.items() if name.startswith("centroid_")])
    before = np.full(len(times), NONE)
    for position in np.unique(positions):
        own = np.flatnonzero(positions == position)
        reach = distance * grid.sides[-1] if distance else REACH * _diameter(table["size"][own], len(grid.extents))
        gap_reach = reach if distance else GAP_REACH * reach
        overlaps = _overlaps(frames[own], table["label"][own], labels)
        links = link(Objects(times[own], centroids[own], table["pixels"][own], overlaps, reach, gap_reach))
        before[own] = np.append(own, NONE)[links]
    if earlier is None or "track" not in earlier:
        return table | track_columns(before, times)
    return table | corrected_tracks(table, before, earlier)


def _overlaps(frames: np.ndarray, names: np.ndarray, labels: FrameLabels) -> csr_array:
    """Return the matrix of the pixels that each object shares with those of the next few frames."""
    numbers, firsts = np.unique(frames, return_index=True)
    names_by_frame = np.split(names, firsts[1:])
    entries = [np.empty((3, 0), int)]
    for earlier in range(len(numbers) - 1):
        window = map(labels, numbers[earlier : earlier + LONGEST_GAP + 2])
        by_block = [[Overlaps.of(first, each) for each in following] for first, *following in zip(*window, strict=True)]
        for later, blocks in enumerate(zip(*by_block, strict=True), earlier + 1):
            overlaps = Overlaps.summed(blocks)
            rows = firsts[earlier] + np.searchsorted(names_by_frame[earlier], overlaps.first)
            columns = firsts[later] + np.searchsorted(names_by_frame[later], overlaps.second)
            entries.append(np.array([rows, columns, overlaps.pixels])[:, (overlaps.first > 0) & (overlaps.second > 0)])
    rows, columns, pixels = np.hstack(entries)
    return csr_array((pixels, (rows, columns)), shape=(len(names), len(names)))


def _diameter(sizes: np.ndarray, ndim: int) -> float:
    """Return the diameter of the ball of the median size."""
    return float(2 * (np.median(sizes) * gamma(ndim / 2 + 1) / pi ** (ndim / 2)) ** (1 / ndim))
