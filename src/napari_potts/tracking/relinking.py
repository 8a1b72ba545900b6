"""Updating tracks after the user has corrected objects, and cutting or joining tracks by hand."""

import zlib
from typing import NamedTuple

import numpy as np

from napari_potts.measuring.table import FRAME_COLUMNS, Table
from napari_potts.tracking.lineage import predecessors_in, times_of, track_columns
from napari_potts.tracking.linking import NONE

TRACK_COLUMNS = "track", "parent_track"
HISTORY_LENGTH = 100  # as many steps as napari can undo
MAX_SIZE_CHANGE = 0.2  # an object whose size changes by a smaller share was only retouched, and keeps its links


def corrected_tracks(table: Table, predecessors: np.ndarray, earlier: Table) -> Table:
    """Return the track columns after a correction of the labels, given new links and the `earlier` tracked table.

    The earlier links are kept wherever no corrected object is involved, and tracks keep their numbers. The link to each
    object that the earlier table marks in a column ``is_by_hand`` is kept too.
    """
    old_rows = _rows_in(earlier, table)
    # Several arrays get an extra last entry, which the index `NONE` (−1) selects.
    old_pixels = np.append(earlier["pixels"], 0)[old_rows]
    is_unchanged = abs(table["pixels"] - old_pixels) < MAX_SIZE_CHANGE * old_pixels
    old_predecessors = np.append(predecessors_in(earlier), NONE)[old_rows]
    new_rows = np.full(len(earlier["label"]) + 1, NONE)
    new_rows[old_rows[is_unchanged]] = np.flatnonzero(is_unchanged)
    follows_corrected = np.append(~is_unchanged, False)[predecessors]
    has_lost_link = (old_predecessors != NONE) & (new_rows[old_predecessors] == NONE)
    keeps_link = is_unchanged & ~follows_corrected & ~has_lost_link
    predecessors = np.where(keeps_link, new_rows[old_predecessors], predecessors)
    if "is_by_hand" in earlier:
        new_rows[old_rows[old_rows != NONE]] = np.flatnonzero(old_rows != NONE)
        wanted = new_rows[old_predecessors]
        is_fixed = np.append(earlier["is_by_hand"], False)[old_rows] & ((old_predecessors == NONE) | (wanted != NONE))
        is_conflicting = np.isin(predecessors, wanted[is_fixed]) & (predecessors != wanted)
        predecessors = np.where(is_fixed, wanted, np.where(is_conflicting, NONE, predecessors))
    return track_columns(predecessors, times_of(table), np.append(earlier["track"], 0)[old_rows])


def _frame_columns(table: Table) -> list[np.ndarray]:
    return [table[name] for name in FRAME_COLUMNS.values() if name in table]


def _rows_in(earlier: Table, table: Table) -> np.ndarray:
    """Return for each row of `table` the row of `earlier` with the same frame and label, or `NONE`."""

    def keys(of: Table) -> list[tuple[int, ...]]:
        return list(zip(*(column.tolist() for column in (*_frame_columns(of), of["label"])), strict=True))

    rows = {key: row for row, key in enumerate(keys(earlier))}
    return np.array([rows.get(key, NONE) for key in keys(table)], int)


class Relink(NamedTuple):
    """Holds the row whose link was changed by hand, and the table with the resulting tracks."""

    row: int
    table: Table


class TrackHistory:
    """Stores the tracks of the last few states of the labels, so that undoing an edit also restores the tracks.

    Changing a link by hand gives its object a new label, so that this change too is a new state and can be undone.
    """

    def __init__(self) -> None:
        self._tracks: dict[int, Table] = {}
        self.highest_label = 0

    def store(self, table: Table) -> None:
        """Store the tracks of a table, under a checksum of its objects."""
        checksum = _checksum(table)
        self._tracks.pop(checksum, None)
        self._tracks[checksum] = {name: table[name].astype(np.int32) for name in TRACK_COLUMNS}
        for old in list(self._tracks)[:-HISTORY_LENGTH]:
            self._tracks.pop(old, None)

    def store_relink(self, relink: Relink, label: int) -> None:
        """Store the tracks for the coming state in which the relinked object has `label`, the new highest label."""
        table = relink.table | {"label": relink.table["label"].copy()}
        table["label"][relink.row] = self.highest_label = label
        is_frame_start = np.any([np.diff(column, prepend=-1) for column in _frame_columns(table)], axis=0)
        order = np.lexsort((table["label"], np.cumsum(is_frame_start)))
        self.store({name: column[order] for name, column in table.items()})

    def lookup(self, table: Table) -> Table | None:
        """Return the table with the tracks that were stored for exactly these objects, or None."""
        tracks = self._tracks.get(_checksum(table))
        return tracks and table | {name: column.astype(int) for name, column in tracks.items()}


def _checksum(table: Table) -> int:
    """Return a checksum of the objects' frames, labels, sizes and centroids."""
    centroids = [column for name, column in table.items() if name.startswith("centroid_")]
    return zlib.crc32(np.array([*_frame_columns(table), table["label"], table["pixels"], *centroids], float).data)


def cut_track(table: Table, row: int) -> Relink:
    """Return the change that starts a new track at the given row."""
    predecessors = predecessors_in(table)
    if predecessors[row] == NONE:
        raise ValueError("This object begins its track. Click on the first one that is to be cut off.")
    predecessors[row] = NONE
    return Relink(row, table | track_columns(predecessors, times_of(table), table["track"]))


def join_tracks(table: Table, one: int, other: int) -> Relink:
    """Return the change that joins the tracks of two rows, end to start.

    If the tracks overlap in time, the later row itself is linked to the earlier row, beside any other successor.
    """
    times, tracks = times_of(table), table["track"]
    earlier, later = sorted((one, other), key=times.__getitem__)
    if tracks[earlier] == tracks[later]:
        raise ValueError("Both objects are in one track already. Click on objects of two tracks.")
    if times[earlier] == times[later] or ("position" in table and table["position"][one] != table["position"][other]):
        raise ValueError("Only objects at different times can be joined. Move the time slider between the two clicks.")
    last, first = np.flatnonzero(tracks == tracks[earlier])[-1], np.flatnonzero(tracks == tracks[later])[0]
    if times[last] < times[first]:
        earlier, later = last, first
    predecessors = predecessors_in(table)
    if np.count_nonzero(predecessors == earlier) > 1:
        raise ValueError(f"Track {tracks[earlier]} has two daughters already. Cut one of them off first.")
    predecessors[later] = earlier
    return Relink(int(later), table | track_columns(predecessors, times, tracks))
