"""Merges the measurements into a Labels layer's `features`, and preserves the columns that the user added there."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_potts.analysis.analysis import keys_among, row_keys
from napari_potts.io.csv_table import Table

Features = Any  # a pandas.DataFrame; pandas is slow to import, so it is imported only where needed
FRAME_GAP = 1e9  # distance between frames in the k-d tree, so that objects never match across frames


class _LocatedRows(NamedTuple):
    """Holds rows of the user's columns, with the centroid and the radius of each row's object."""

    rows: Features
    points: np.ndarray
    radii: np.ndarray


class UsersColumns:
    """Keeps the user's columns attached to their objects when the objects are measured again or renumbered.

    With `is_by_frame`, an entry belongs to an object in one frame, and otherwise to a label in all frames.
    """

    def __init__(self) -> None:
        self.is_by_frame = False
        self._entries: Features = None  # the user's columns by key, also for deleted objects, which may come back
        self._last_table: Table | None = None  # the table whose labels are the keys of `_entries`
        self._unmatched: _LocatedRows | None = None  # rows without a match so far; a later result may have one
        self._are_shown = True
        self._is_renumbered = False

    def expect_new_numbers(self) -> None:
        """Note that the layer is getting new labels, so that the entries must be matched to the next table."""
        self._is_renumbered = True

    @property
    def are_waiting(self) -> bool:
        """Return whether there are entries still to be matched to the table of new labels."""
        return self._is_renumbered and self._entries is not None

    def copy_entries(self, former: int, label: int, features: Features) -> None:
        """Copy the entries of the label `former` to `label`, which the object is about to get."""
        self._read(features)
        if self._entries is not None and self._last_table is not None:
            for key in self._keys(self._last_table)[self._last_table["label"] == former]:
                if key in self._entries.index:
                    self._entries = self._entries.copy()
                    self._entries.loc[key - former + label] = self._entries.loc[key]

    def merged_with(self, table: Table | None, features: Features) -> Features:
        """Return the layer's new features: the table, joined with the user's columns from the present `features`."""
        import pandas

        if self._are_shown:
            self._read(features)
        if self._is_renumbered and table is not None:
            self._match_objects(table)
        self._are_shown = not self._is_renumbered
        entries = self._entries if self._are_shown else None
        if table is None:
            return {} if entries is None else entries.reset_index(names="index")
        measurements = pandas.DataFrame({"index": table["label"], **table})
        if self._are_shown:
            self._last_table = table
        if entries is None:
            return measurements
        return measurements.merge(_rows_of(entries, table), left_index=True, right_index=True, suffixes=("", "_before"))

    def as_table(self, features: Features) -> Table:
        """Return the user's columns and `label`, for the objects that have any entry. An empty cell is empty text."""
        if self._are_shown:
            self._read(features)
        if self._entries is None or self._is_renumbered:
            return {}
        filled = self._entries.replace("", None).dropna(how="all").sort_index().convert_dtypes().astype(object)
        table = {str(name): column.where(column.notna(), "").to_numpy() for name, column in filled.items()}
        return table | {"label": filled.index.to_numpy()} if len(filled) else {}

    def _keys(self, table: Table) -> np.ndarray:
        return row_keys(table) if self.is_by_frame else np.asarray(table["label"])

    def _read(self, features: Features) -> None:
        """Update the stored entries from the layer's features."""
        import pandas

        has_measurements = self._last_table is not None and "label" in features
        if has_measurements and "index" in features:
            features = features.assign(index=self._keys(features))
        by_key = features.drop_duplicates("index").set_index("index") if "index" in features else features
        measured = list(self._last_table or ()) if has_measurements else []
        entries = by_key.drop(columns=measured, errors="ignore").rename_axis(None)
        if entries.columns.empty:
            self._entries = self._unmatched = None
        elif self._entries is None or self._entries.index.isin(entries.index).all():
            self._entries = entries
        else:
            absent = self._entries[~self._entries.index.isin(entries.index)]
            self._entries = pandas.concat([entries, absent])[entries.columns]

    def _match_objects(self, table: Table) -> None:
        """Give each new object the entries of the nearest old one, if their centroids are within the old radius."""
        self._is_renumbered = False
        old, entries, unmatched = self._last_table, self._entries, self._unmatched
        self._entries = self._unmatched = None
        if old is None or entries is None:
            return
        if "fraction" in old and "fraction" in table:  # classes keep their numbers
            self._entries = entries
            return
        coordinates = [name for name in old if name.startswith("centroid_") or name in ("time", "position")]
        if "fraction" in old or not all(name in table for name in coordinates):
            return
        old_radii = old.get("major_axis", old["size"]) / 2
        located = _LocatedRows(_rows_of(entries, old), _points(old, coordinates), old_radii)
        rows, points, radii = _nonempty_rows(located, unmatched)
        distances, nearest = KDTree(points).query(_points(table, coordinates))
        is_same = distances <= np.append(radii, 0)[nearest]  # an empty tree returns the index one past the end
        self._entries = rows.iloc[nearest[is_same]].set_axis(self._keys(table)[is_same])
        is_unmatched = ~np.isin(np.arange(len(rows)), nearest[is_same])
        self._unmatched = _LocatedRows(rows[is_unmatched], points[is_unmatched], radii[is_unmatched])


def _rows_of(entries: Features, table: Table) -> Features:
    """Return the user's entries for each row of the table."""
    return entries.reindex(keys_among(table, entries.index.to_numpy())).reset_index(drop=True)


def _nonempty_rows(located: _LocatedRows, more: _LocatedRows | None) -> _LocatedRows:
    """Concatenate two sets of rows, and drop the rows that have no entry."""
    import pandas

    rows, points, radii = located
    if more is not None and len(more.rows):
        rows = pandas.concat([rows, more.rows])[rows.columns] if len(rows) else more.rows.reindex(columns=rows.columns)
        points, radii = np.concatenate([points, more.points]), np.append(radii, more.radii)
    is_filled = rows.notna().any(axis=1).to_numpy()
    return _LocatedRows(rows[is_filled], points[is_filled], radii[is_filled])


def _points(table: Table, columns: list[str]) -> np.ndarray:
    return np.column_stack([table[name] * (1 if name.startswith("centroid_") else FRAME_GAP) for name in columns])
