"""Following objects from frame to frame, through short gaps and divisions. laptrack chooses the links."""

import itertools
from collections import Counter
from collections.abc import Sequence
from math import gamma, inf, pi
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.objects.measurements import Table, checked_labels, tabulate
from napari_potts.objects.tallies import Grid, measure_block
from napari_potts.problem.inputs import checked_spacing

REACH = 1.5  # typical diameters that an object may move from one frame to the next
GAP_REACH = 1.5  # times that, across a gap
LONGEST_GAP = 2  # frames in which an object may be missing
DAUGHTER_SHARE = 0.85  # of the mother's size; unless both are smaller, a cell has only come into view beside another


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
    series = checked_labels(labels, np.shape(labels), "labels")
    if series.ndim not in (3, 4):
        raise ValueError(f"labels has {series.ndim} axes. Give time first, and then y and x, or z, y and x.")
    if track_distance is not None and not 0 < track_distance < inf:
        raise ValueError(f"track_distance is {track_distance!r}. Give a positive number of pixels.")
    grid = Grid(series.shape[1:], checked_spacing(spacing, series.ndim - 1))
    tables = [tabulate(measure_block(grid, (0,) * frame.ndim, frame, (), ()), grid) for frame in series]
    times = np.repeat(np.arange(len(tables)), [len(table["label"]) for table in tables])
    return with_tracks({"time": times} | joined(tables), grid, track_distance)


def joined(tables: Sequence[Table]) -> Table:
    """The rows of all."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def with_tracks(table: Table, grid: Grid, distance: float | None, earlier: Table | None = None) -> Table:
    """Return the table with the columns `track` and `parent_track`. Each position is followed by itself.

    `earlier` is the tracked table from before a correction. Objects that were not corrected keep their links, and
    their tracks keep their numbers.
    """
    if earlier is None or "track" not in earlier:
        tracks, parents = _numbered(_predecessors(table, grid, distance), _times(table))
        return table | {"track": tracks, "parent_track": parents}
    old_rows = _rows_in(earlier, table)
    is_unchanged = np.append(earlier["pixels"], -1)[old_rows] == table["pixels"]
    if is_unchanged.all() and len(old_rows) == len(earlier["label"]):
        return table | {name: earlier[name][old_rows] for name in ("track", "parent_track")}
    before = _with_earlier_links(_predecessors(table, grid, distance), earlier, old_rows, is_unchanged)
    tracks, parents = _numbered(before, _times(table))
    numbers = _inherited_numbers(tracks, np.append(earlier["track"], 0)[old_rows])
    return table | {"track": numbers[tracks], "parent_track": numbers[parents]}


def _times(table: Table) -> np.ndarray:
    return table.get("time", np.zeros(len(table["label"]), int))


def _predecessors(table: Table, grid: Grid, distance: float | None) -> np.ndarray:
    """Return the row that each row follows in time, or -1."""
    times = _times(table)
    positions = table.get("position", np.zeros_like(times))
    points = np.column_stack([column for name, column in table.items() if name.startswith("centroid_")])
    before = np.full(len(times), -1)
    for position in np.unique(positions):
        own = np.flatnonzero(positions == position)
        reach = distance * grid.sides[-1] if distance else REACH * _diameter(table["size"][own], len(grid.extents))
        for earlier, later in _links(times[own], points[own], reach):
            before[own[later]] = own[earlier]
    return _without_false_divisions(before, points, table["size"])


def _rows_in(earlier: Table, table: Table) -> np.ndarray:
    """Return the earlier row of each object, by its frame and label, or -1."""

    def keys(of: Table) -> list[tuple[int, ...]]:
        return list(zip(*(of[name].tolist() for name in ("position", "time", "label") if name in of), strict=True))

    rows = {key: row for row, key in enumerate(keys(earlier))}
    return np.array([rows.get(key, -1) for key in keys(table)], int)


def _stated_predecessors(table: Table) -> np.ndarray:
    """Return the row that each row follows according to the table's tracks, or -1."""
    before = np.full(len(table["track"]), -1)
    last_rows: dict[int, int] = {}
    for row in np.argsort(_times(table), kind="stable"):
        before[row] = last_rows.get(table["track"][row], last_rows.get(table["parent_track"][row], -1))
        last_rows[table["track"][row]] = row
    return before


def _with_earlier_links(
    before: np.ndarray, earlier: Table, old_rows: np.ndarray, is_unchanged: np.ndarray
) -> np.ndarray:
    """Return the new predecessors, but the earlier ones wherever no corrected object is involved."""
    # Each of these lists has a further last entry, which is what the index -1 finds.
    old_before = np.append(_stated_predecessors(earlier), -1)[old_rows]
    new_rows = np.full(len(earlier["label"]) + 1, -1)
    new_rows[old_rows[is_unchanged]] = np.flatnonzero(is_unchanged)
    follows_corrected = np.append(~is_unchanged, False)[before]
    has_lost_link = (old_before >= 0) & (new_rows[old_before] < 0)
    return np.asarray(np.where(is_unchanged & ~follows_corrected & ~has_lost_link, new_rows[old_before], before))


def _inherited_numbers(tracks: np.ndarray, old_tracks: np.ndarray) -> np.ndarray:
    """Return a number for each track: that which most of its rows had, or else the lowest free one. 0 stays 0."""
    numbers = np.zeros(tracks.max(initial=0) + 1, int)
    taken = {0}
    for (own, old), _ in Counter(zip(tracks.tolist(), old_tracks.tolist(), strict=True)).most_common():
        if not numbers[own] and old not in taken:
            numbers[own] = old
            taken.add(old)
    free = (number for number in itertools.count(1) if number not in taken)
    for own in np.flatnonzero(numbers == 0)[1:]:
        numbers[own] = next(free)
    return numbers


def _diameter(sizes: np.ndarray, ndim: int) -> float:
    """Of the ball of the median size."""
    return float(2 * (np.median(sizes) * gamma(ndim / 2 + 1) / pi ** (ndim / 2)) ** (1 / ndim))


def _links(times: np.ndarray, points: np.ndarray, reach: float) -> list[tuple[int, int]]:
    """Pairs of rows. Not linking costs as much as the longest link, so that one fast cell among slow ones is kept."""
    if np.ptp(times) == 0:
        return []
    from laptrack import LapTrack  # it takes seconds to load

    near, far = reach**2, (GAP_REACH * reach) ** 2
    costs: dict[str, Any] = dict.fromkeys(("cutoff", "splitting_cutoff", "track_start_cost", "track_end_cost"), near)
    costs |= dict.fromkeys(("gap_closing_cutoff", "segment_start_cost", "segment_end_cost"), far)
    tracker = LapTrack(
        gap_closing_max_frame_count=LONGEST_GAP + 1, no_splitting_cost=near / 2, no_merging_cost=near, **costs
    )
    by_frame = [np.flatnonzero(times == time) for time in range(times.min(), times.max() + 1)]
    graph = tracker.predict([points[rows] for rows in by_frame])
    return [(by_frame[t][i], by_frame[u][j]) for (t, i), (u, j) in graph.edges]


def _without_false_divisions(before: np.ndarray, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`before` is each row's predecessor, or -1. Where there was no division, only the nearest successor stays."""
    before = before.copy()
    for mother in np.flatnonzero(np.bincount(before[before >= 0]) > 1):
        daughters = np.flatnonzero(before == mother)
        if sizes[daughters].max() > DAUGHTER_SHARE * sizes[mother]:
            before[daughters] = -1
            before[daughters[np.linalg.norm(points[daughters] - points[mother], axis=1).argmin()]] = mother
    return before


def _numbered(before: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's track, from 1 in the order in which they begin, and that track's parent."""
    successors = np.bincount(before[before >= 0], minlength=len(before))
    tracks, parents = np.zeros((2, len(before)), int)
    count = 0
    for row in np.argsort(times, kind="stable"):
        earlier = before[row]
        if earlier >= 0 and successors[earlier] == 1:
            tracks[row], parents[row] = tracks[earlier], parents[earlier]
        else:
            count += 1
            tracks[row], parents[row] = count, tracks[earlier] if earlier >= 0 else 0
    return tracks, parents


def numbered_by_track(labels: np.ndarray, table: Table) -> np.ndarray:
    """One frame's labels with the numbers of their tracks. `table` has that frame's rows, in rising order."""
    return np.asarray(np.append(0, table["track"])[np.searchsorted(table["label"], labels, side="right")])
