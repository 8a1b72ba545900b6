"""Stepping through the objects and the links of an analysis, from the least sure one upwards."""

from typing import NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis, row_keys
from napari_potts.io.csv_table import Table
from napari_potts.tracking.lineage import predecessors_in
from napari_potts.tracking.link_confidence import link_confidence
from napari_potts.tracking.linking import NONE


class Doubt(NamedTuple):
    """Names a row of the table, and says in words what is unsure about it."""

    row: int
    text: str


class Review:
    """Remembers what has been shown, so that a correction in between does not start the round again."""

    def __init__(self) -> None:
        self._shown: set[tuple[int, bool]] = set()  # a row's key, and whether it was its link that was shown
        self._results: object = None

    def next_doubt(self, analysis: Analysis) -> Doubt:
        """Return the least sure object or link that was not shown yet. After the last one, begin again."""
        table = analysis.table
        assert table is not None
        if analysis.results and analysis.results is not self._results:  # the numbers now mean other objects
            self._results, self._shown = analysis.results, set()
        count, keys = len(table["label"]), row_keys(table)
        unknown = np.full(count, np.nan)
        values = np.append(table.get("confidence", unknown), link_confidence(table) if "track" in table else unknown)
        order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))].tolist()
        if not order:
            raise ValueError("There are no objects to review. Try a higher sensitivity or another diameter.")

        def entry(index: int) -> tuple[int, bool]:
            return int(keys[index % count]), index >= count

        index = next((each for each in order if entry(each) not in self._shown), None)
        if index is None:
            index, self._shown = order[0], set()
        self._shown.add(entry(index))
        row = index % count
        subject = _link_of(table, row) if index >= count else f"Object {table['label'][row]}"
        return Doubt(row, f"{subject} has a confidence of {values[index]:.2f}. Press again for the next.")


def _link_of(table: Table, row: int) -> str:
    earlier = predecessors_in(table)[row]
    if earlier == NONE:
        return f"The start of track {table['track'][row]}, with no object before it,"
    return f"The link from object {table['label'][earlier]} at time {table['time'][earlier]} to this one"
