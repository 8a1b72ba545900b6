"""A Labels layer's `features`: our table, beside the columns that the user has put there."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_potts.analysis.analysis import keys_among, row_keys
from napari_potts.io.csv_table import Table

Features = Any  # a pandas.DataFrame; pandas is slow to load, so that is put off until it is needed
FRAME_GAP = 1e9  # sets frames so far apart that no object is near one of another


class _Entries(NamedTuple):
    """Rows of the user's columns, with the places and the radii of their objects."""

    rows: Features
    points: np.ndarray
    radii: np.ndarray


class UsersColumns:
    """They stay with their objects through each new table, and through a new numbering.

    With `is_by_frame`, an entry belongs to an object in one frame, and otherwise to a label in all frames.
    """

    def __init__(self) -> None:
        self.is_by_frame = False
        self._theirs: Features = None  # by key, also of objects that were deleted and may come back
        self._written: Table | None = None  # the last table, whose labels `_theirs` go by
        self._unmatched: _Entries | None = None  # of objects that a new numbering lacked, and a later one may have
        self._are_on_view = True
        self._is_renumbered = False

    def expect_new_numbers(self) -> None:
        """The layer is being given other labels."""
        self._is_renumbered = True

    @property
    def are_waiting(self) -> bool:
        """Whether there are entries that wait for the table of new labels."""
        return self._is_renumbered and self._theirs is not None

    def share(self, former: int, label: int, present: Features) -> None:
        """Give the entries of an object to the label that it is about to get. They stay with the former one too."""
        self._note(present)
        if self._theirs is not None and self._written is not None:
            for key in self._keys(self._written)[self._written["label"] == former]:
                if key in self._theirs.index:
                    self._theirs = self._theirs.copy()
                    self._theirs.loc[key - former + label] = self._theirs.loc[key]

    def beside(self, table: Table | None, present: Features) -> Features:
        """Return what is to replace the `present` features."""
        import pandas

        if self._are_on_view:
            self._note(present)
        if self._is_renumbered and table is not None:
            self._follow(table)
        self._are_on_view = not self._is_renumbered
        theirs = self._theirs if self._are_on_view else None
        if table is None:
            return {} if theirs is None else theirs.reset_index(names="index")
        ours = pandas.DataFrame({"index": table["label"], **table})
        if self._are_on_view:
            self._written = table
        if theirs is None:
            return ours
        return ours.merge(_rows_of(theirs, table), left_index=True, right_index=True, suffixes=("", "_before"))

    def as_table(self, present: Features) -> Table:
        """Return the user's columns and `label`, for the objects that have any entry. An empty cell is empty text."""
        if self._are_on_view:
            self._note(present)
        if self._theirs is None or self._is_renumbered:
            return {}
        filled = self._theirs.replace("", None).dropna(how="all").sort_index().convert_dtypes().astype(object)
        columns = {str(name): column.where(column.notna(), "").to_numpy() for name, column in filled.items()}
        return columns | {"label": filled.index.to_numpy()} if len(filled) else {}

    def _keys(self, table: Table) -> np.ndarray:
        return row_keys(table) if self.is_by_frame else np.asarray(table["label"])

    def _note(self, present: Features) -> None:
        import pandas

        has_ours = self._written is not None and "label" in present
        if has_ours and "index" in present:
            present = present.assign(index=self._keys(present))
        by_key = present.drop_duplicates("index").set_index("index") if "index" in present else present
        theirs = by_key.drop(columns=list(self._written or ()) if has_ours else [], errors="ignore").rename_axis(None)
        if theirs.columns.empty:
            self._theirs = self._unmatched = None
        elif self._theirs is None or self._theirs.index.isin(theirs.index).all():
            self._theirs = theirs
        else:
            absent = self._theirs[~self._theirs.index.isin(theirs.index)]
            self._theirs = pandas.concat([theirs, absent])[theirs.columns]

    def _follow(self, table: Table) -> None:
        """Each new object takes the entries of the nearest old one, if their centres are less than a radius apart."""
        self._is_renumbered = False
        old, theirs, unmatched = self._written, self._theirs, self._unmatched
        self._theirs = self._unmatched = None
        if old is None or theirs is None:
            return
        places = [name for name in old if name.startswith("centroid_") or name in ("time", "position")]
        if not all(name in table for name in places):
            return
        entries = _Entries(_rows_of(theirs, old), _points(old, places), old.get("major_axis", old["size"]) / 2)
        rows, points, radii = _filled(entries, unmatched)
        distances, nearest = KDTree(points).query(_points(table, places))
        is_same = distances <= np.append(radii, 0)[nearest]  # without old objects, the nearest is one past the end
        self._theirs = rows.iloc[nearest[is_same]].set_axis(self._keys(table)[is_same])
        is_left = ~np.isin(np.arange(len(rows)), nearest[is_same])
        self._unmatched = _Entries(rows[is_left], points[is_left], radii[is_left])


def _rows_of(theirs: Features, table: Table) -> Features:
    """Return the user's entries for each row of the table."""
    return theirs.reindex(keys_among(table, theirs.index.to_numpy())).reset_index(drop=True)


def _filled(entries: _Entries, more: _Entries | None) -> _Entries:
    """Return both together, without the rows that hold nothing."""
    import pandas

    rows, points, radii = entries
    if more is not None and len(more.rows):
        rows = pandas.concat([rows, more.rows])[rows.columns] if len(rows) else more.rows.reindex(columns=rows.columns)
        points, radii = np.concatenate([points, more.points]), np.append(radii, more.radii)
    is_filled = rows.notna().any(axis=1).to_numpy()
    return _Entries(rows[is_filled], points[is_filled], radii[is_filled])


def _points(table: Table, columns: list[str]) -> np.ndarray:
    return np.column_stack([table[name] * (1 if name.startswith("centroid_") else FRAME_GAP) for name in columns])
