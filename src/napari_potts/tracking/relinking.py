"""Updating tracks after the user has corrected objects, and cutting or joining tracks by hand."""

import zlib

import numpy as np

from napari_potts.measuring.table import FRAME_COLUMNS, Table
from napari_potts.tracking.lineage import centroids_of, predecessors_in, times_of, track_columns
from napari_potts.tracking.linking import NONE
from napari_potts.tracking.manual_links import RowLink, overruled

TRACK_COLUMNS = "track", "parent_track"
HISTORY_LENGTH = 100  # as many steps as napari can undo
MAX_SIZE_CHANGE = 0.2  # an object whose size changes by a smaller share was only retouched, and keeps its links


def keeping_links(table: Table, predecessors: np.ndarray, earlier: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's predecessor after a correction of the labels, and the track that it had in the `earlier` table.

    The new `predecessors` are taken only where a corrected object is involved, so that reviewed tracks stay.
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
    return np.where(keeps_link, new_rows[old_predecessors], predecessors), np.append(earlier["track"], 0)[old_rows]


def _frame_columns(table: Table) -> list[np.ndarray]:
    return [table[name] for name in FRAME_COLUMNS.values() if name in table]


def _rows_in(earlier: Table, table: Table) -> np.ndarray:
    """Return for each row of `table` the row of `earlier` with the same frame and label, or `NONE`."""

    def keys(of: Table) -> list[tuple[int, ...]]:
        return list(zip(*(column.tolist() for column in (*_frame_columns(of), of["label"])), strict=True))

    rows = {key: row for row, key in enumerate(keys(earlier))}
    return np.array([rows.get(key, NONE) for key in keys(table)], int)


class TrackHistory:
    """Stores the tracks of the last few states of the labels, so that undoing an edit also restores the tracks."""

    def __init__(self) -> None:
        self._tracks: dict[int, Table] = {}

    def store(self, table: Table) -> None:
        """Store the tracks of a table, under a checksum of its objects."""
        checksum = _checksum(table)
        self._tracks.pop(checksum, None)
        self._tracks[checksum] = {name: table[name].astype(np.int32) for name in TRACK_COLUMNS}
        for old in list(self._tracks)[:-HISTORY_LENGTH]:
            self._tracks.pop(old, None)

    def lookup(self, table: Table) -> Table | None:
        """Return the table with the tracks that were stored for exactly these objects, or None."""
        tracks = self._tracks.get(_checksum(table))
        return tracks and table | {name: column.astype(int) for name, column in tracks.items()}


def _checksum(table: Table) -> int:
    """Return a checksum of the objects' frames, labels, sizes and centroids."""
    centroids = centroids_of(table).T
    return zlib.crc32(np.array([*_frame_columns(table), table["label"], table["pixels"], *centroids], float).data)


def cut_link(table: Table, row: int) -> RowLink:
    """Return the link that starts a new track at the given row."""
    if predecessors_in(table)[row] == NONE:
        raise ValueError("This object begins its track. Click on the first one that is to be cut off.")
    return RowLink(row)


def joining_link(table: Table, one: int, other: int) -> RowLink:
    """Return the link that joins the tracks of two rows, end to start.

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
        earlier, later = int(last), int(first)
    successors = np.count_nonzero(predecessors_in(table) == earlier)
    if successors > 1:
        raise ValueError(f"Track {tracks[earlier]} has two daughters already. Cut one of them off first.")
    return RowLink(later, earlier, is_division=bool(successors))


def tracks_with(table: Table, link: RowLink) -> np.ndarray:
    """Return each row's track as it will be with one more link."""
    return track_columns(overruled(predecessors_in(table), [link]), times_of(table), table["track"])["track"]
