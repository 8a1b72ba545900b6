"""Converting between links (each object's predecessor) and numbered tracks with their parent tracks."""

import itertools
from collections import Counter

import numpy as np

from napari_potts.measuring.table import Table
from napari_potts.tracking.linking import NONE


def times_of(table: Table) -> np.ndarray:
    """Return each row's time point, which is 0 if there is only one."""
    return table.get("time", np.zeros(len(table["label"]), int))


def centroids_of(table: Table) -> np.ndarray:
    """Return the centroids as an array (rows, axes)."""
    return np.column_stack([column for name, column in table.items() if name.startswith("centroid_")])


def predecessors_in(table: Table) -> np.ndarray:
    """Return each row's predecessor according to the table's tracks, or `NONE`."""
    predecessors = np.full(len(table["track"]), NONE)
    last_rows: dict[int, int] = {}
    for row in np.argsort(times_of(table), kind="stable"):
        predecessors[row] = last_rows.get(table["track"][row], last_rows.get(table["parent_track"][row], NONE))
        last_rows[table["track"][row]] = row
    return predecessors


def track_columns(predecessors: np.ndarray, times: np.ndarray, old_tracks: np.ndarray | None = None) -> Table:
    """Return the columns ``track`` and ``parent_track``, given each row's predecessor.

    Tracks are numbered from 1 in the order in which they begin, or else inherit the numbers in `old_tracks`.
    """
    successor_counts = np.bincount(predecessors[predecessors != NONE], minlength=len(predecessors))
    tracks, parents = np.zeros((2, len(predecessors)), int)
    count = 0
    for row in np.argsort(times, kind="stable"):
        earlier = predecessors[row]
        if earlier != NONE and successor_counts[earlier] == 1:
            tracks[row], parents[row] = tracks[earlier], parents[earlier]
        else:
            count += 1
            tracks[row], parents[row] = count, 0 if earlier == NONE else tracks[earlier]
    numbers = np.arange(count + 1) if old_tracks is None else _inherited_numbers(tracks, old_tracks)
    return {"track": numbers[tracks], "parent_track": numbers[parents]}


def _inherited_numbers(tracks: np.ndarray, old_tracks: np.ndarray) -> np.ndarray:
    """Return for each track the old number of most of its rows, or else the lowest free number. 0 stays 0."""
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


def numbered_by_track(labels: np.ndarray, table: Table) -> np.ndarray:
    """Return one frame's labels replaced by their track numbers. `table` has that frame's rows, sorted by label."""
    return np.asarray(np.append(0, table["track"])[np.searchsorted(table["label"], labels, side="right")])
