"""A Labels layer's `features`: our table, beside the columns that the user has put there."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_potts.io.table import Table

Features = Any  # a pandas.DataFrame; pandas is slow to load, so that is put off until it is needed
FRAME_GAP = 1e9  # sets frames so far apart that no object is near one of another


class UsersColumns:
    """They stay with their objects through each new table, and through a new numbering."""

    def __init__(self) -> None:
        self._theirs: Features = None  # by label, also of objects that were deleted and may come back
        self._written: Table | None = None  # the last table, whose labels `_theirs` go by
        self._are_on_view = True
        self._is_renumbered = False

    def expect_new_numbers(self) -> None:
        """The layer is being given other labels."""
        self._is_renumbered = True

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
        return ours.merge(theirs, how="left", left_on="index", right_index=True, suffixes=("", "_before"))

    def as_table(self, present: Features) -> Table:
        """Return the user's columns and `label`, for the objects that have any entry. An empty cell is empty text."""
        if self._are_on_view:
            self._note(present)
        if self._theirs is None or self._is_renumbered:
            return {}
        filled = self._theirs.replace("", None).dropna(how="all").sort_index().convert_dtypes().astype(object)
        columns = {str(name): column.where(column.notna(), "").to_numpy() for name, column in filled.items()}
        return columns | {"label": filled.index.to_numpy()} if len(filled) else {}

    def _note(self, present: Features) -> None:
        import pandas

        by_label = present.drop_duplicates("index").set_index("index") if "index" in present else present
        has_ours = self._written is not None and "label" in present
        theirs = by_label.drop(columns=list(self._written or ()) if has_ours else [], errors="ignore").rename_axis(None)
        if theirs.columns.empty:
            self._theirs = None
        elif self._theirs is None or self._theirs.index.isin(theirs.index).all():
            self._theirs = theirs
        else:
            absent = self._theirs[~self._theirs.index.isin(theirs.index)]
            self._theirs = pandas.concat([theirs, absent])[theirs.columns]

    def _follow(self, table: Table) -> None:
        """Each new object takes the entries of the nearest old one, if their centres are less than a radius apart."""
        self._is_renumbered = False
        old, theirs = self._written, self._theirs
        self._theirs = None
        if old is None or theirs is None or not len(old["label"]):
            return
        places = [name for name in old if name.startswith("centroid_") or name in ("time", "position")]
        if not all(name in table for name in places):
            return
        distances, nearest = KDTree(_points(old, places)).query(_points(table, places))
        radii = old.get("major_axis", old["size"]) / 2
        is_same = distances <= radii[nearest]
        self._theirs = theirs.reindex(old["label"][nearest[is_same]]).set_axis(table["label"][is_same])


def _points(table: Table, columns: list[str]) -> np.ndarray:
    return np.column_stack([table[name] * (1 if name.startswith("centroid_") else FRAME_GAP) for name in columns])
