"""Keeping tracks through the user's corrections of objects, and correcting the links themselves."""

import zlib
from typing import NamedTuple

import numpy as np

from napari_potts.measuring.table import FRAME_COLUMNS, Table
from napari_potts.tracking.lineage import predecessors_in, times_of, track_columns
from napari_potts.tracking.linking import NONE

TRACK_COLUMNS = "track", "parent_track"
HISTORY_LENGTH = 100  # as many steps as napari can undo
SAME_SIZE = 0.2  # an object whose size changes by a smaller share was only retouched, and keeps its links


def corrected_tracks(table: Table, before: np.ndarray, earlier: Table) -> Table:
    """Return the track columns after a correction of the labels, given new links and the `earlier` tracked table.

    The earlier links stand wherever no corrected object is involved, and tracks keep their numbers. So does the link to
    each object that the earlier table marks in a column `is_by_hand`.
    """
    old_rows = _rows_in(earlier, table)
    # Several of these arrays get a further last entry, which is what `NONE` finds as an index.
    old_pixels = np.append(earlier["pixels"], 0)[old_rows]
    is_unchanged = abs(table["pixels"] - old_pixels) < SAME_SIZE * old_pixels
    old_before = np.append(predecessors_in(earlier), NONE)[old_rows]
    new_rows = np.full(len(earlier["label"]) + 1, NONE)
    new_rows[old_rows[is_unchanged]] = np.flatnonzero(is_unchanged)
    follows_corrected = np.append(~is_unchanged, False)[before]
    has_lost_link = (old_before != NONE) & (new_rows[old_before] == NONE)
    before = np.where(is_unchanged & ~follows_corrected & ~has_lost_link, new_rows[old_before], before)
    if "is_by_hand" in earlier:
        new_rows[old_rows[old_rows != NONE]] = np.flatnonzero(old_rows != NONE)
        wanted = new_rows[old_before]
        is_firm = np.append(earlier["is_by_hand"], False)[old_rows] & ((old_before == NONE) | (wanted != NONE))
        is_rival = np.isin(before, wanted[is_firm]) & (before != wanted)
        before = np.where(is_firm, wanted, np.where(is_rival, NONE, before))
    return track_columns(before, times_of(table), np.append(earlier["track"], 0)[old_rows])


def _frame_columns(table: Table) -> list[np.ndarray]:
    return [table[name] for name in FRAME_COLUMNS.values() if name in table]


def _rows_in(earlier: Table, table: Table) -> np.ndarray:
    """Return the earlier row of each object, by its frame and label, or `NONE`."""

    def keys(of: Table) -> list[tuple[int, ...]]:
        return list(zip(*(column.tolist() for column in (*_frame_columns(of), of["label"])), strict=True))

    rows = {key: row for row, key in enumerate(keys(earlier))}
    return np.array([rows.get(key, NONE) for key in keys(table)], int)


class Relink(NamedTuple):
    """The row whose link was changed by hand, and the table with the tracks that follow from that."""

    row: int
    table: Table


class TrackHistory:
    """The tracks that went with the last few states of the objects. When undo brings a state back, so does this.

    A link that is changed by hand gives its object a new label, so that it too is a new state and can be undone.
    """

    def __init__(self) -> None:
        self._tracks: dict[int, Table] = {}
        self.highest_label = 0

    def remember(self, table: Table) -> None:
        """Keep the tracks of a tracked table."""
        state = _state(table)
        self._tracks.pop(state, None)
        self._tracks[state] = {name: table[name].astype(np.int32) for name in TRACK_COLUMNS}
        for old in list(self._tracks)[:-HISTORY_LENGTH]:
            self._tracks.pop(old, None)

    def expect(self, relink: Relink, label: int) -> None:
        """Keep the tracks for when the relinked object has got this label, which is the highest."""
        table = relink.table | {"label": relink.table["label"].copy()}
        table["label"][relink.row] = self.highest_label = label
        is_frame_start = np.any([np.diff(column, prepend=-1) for column in _frame_columns(table)], axis=0)
        order = np.lexsort((table["label"], np.cumsum(is_frame_start)))
        self.remember({name: column[order] for name, column in table.items()})

    def recall(self, table: Table) -> Table | None:
        """Return the table with the tracks that these very objects had, if they are known."""
        tracks = self._tracks.get(_state(table))
        return tracks and table | {name: column.astype(int) for name, column in tracks.items()}


def _state(table: Table) -> int:
    """Return a checksum of the objects' frames, labels, sizes and places."""
    centroids = [column for name, column in table.items() if name.startswith("centroid_")]
    return zlib.crc32(np.array([*_frame_columns(table), table["label"], table["pixels"], *centroids], float).data)


def cut_track(table: Table, row: int) -> Relink:
    """Return the change by which a new track begins at this row."""
    before = predecessors_in(table)
    if before[row] == NONE:
        raise ValueError("This object begins its track. Click on the first one that is to be cut off.")
    before[row] = NONE
    return Relink(row, table | track_columns(before, times_of(table), table["track"]))


def join_tracks(table: Table, one: int, other: int) -> Relink:
    """Return the change by which the tracks of two rows are joined, end to start.

    If the tracks overlap in time, the later row itself follows the earlier, beside any successor that this has.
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
    before = predecessors_in(table)
    if np.count_nonzero(before == earlier) > 1:
        raise ValueError(f"Track {tracks[earlier]} has two daughters already. Cut one of them off first.")
    before[later] = earlier
    return Relink(int(later), table | track_columns(before, times, tracks))
