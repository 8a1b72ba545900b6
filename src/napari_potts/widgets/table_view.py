"""The sortable table of measurements. Cells are read from the columns on demand, so large tables cost no more."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_potts.io.csv_table import Table
from napari_potts.widgets.controls.messages import shortened

ROW_HEIGHT = 20  # pixels
DIGITS = 5  # significant ones; a larger number is shown whole, and never with an exponent
SIZING_ROWS = 30  # rows that are read to fit the columns' widths
_INTENSITIES = {
    "raw_mean_": "mean {}",
    "cytoplasm_mean_": "{} in cytoplasm",
    "nucleus_to_cytoplasm_": "{}: nucleus/cytoplasm",
}


def headings(table: Table, size_unit: str) -> dict[str, str]:
    """Return the heading of each column, with the most used columns first. Saved tables keep the plain names."""
    first = {"label": "label", "name": "name", "fraction": "fraction", "size": f"size ({size_unit})"}
    first |= {"cell_size": f"cell ({size_unit})", "child_count": "spots"}
    templates = _INTENSITIES | ({"raw_mean_": "{} in nucleus"} if "cell_size" in table else {})
    for start, template in templates.items():
        for name in [name for name in table if name.startswith(start)]:
            number = name.removeprefix(start)
            channel = next(iter(table.get(f"channel_{number}", ())), f"channel {number}")
            first[name] = template.format(shortened(channel))
    first |= {name: name for name in ("confidence", "track", "time")}
    return {name: first.get(name, name) for name in (*first, *table) if name in table}


class _Model(QAbstractTableModel):
    """Presents a table to Qt. `order` holds the table's row for each row on view."""

    def __init__(self) -> None:
        super().__init__()
        self.table: Table = {}
        self.order = np.empty(0, int)
        self.headings: dict[str, str] = {}
        self._names: list[str] = []
        self._sorting = "", False

    def show(self, table: Table) -> None:
        self.beginResetModel()
        self.table, self._names = table, list(self.headings)
        name, is_descending = self._sorting
        self.order = np.argsort(table[name], kind="stable") if name in table else np.arange(len(table.get("label", ())))
        self.order = self.order[::-1] if is_descending else self.order
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        if 0 <= column < len(self._names):
            self._sorting = self._names[column], order == Qt.SortOrder.DescendingOrder
            self.show(self.table)

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.order)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._names)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.table[self._names[index.column()]][self.order[index.row()]].item()
        if not isinstance(value, float):
            return str(value)
        return f"{value:.{DIGITS}g}" if abs(value) < 10**DIGITS else f"{value:.0f}"

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        """Return a column's heading, or as its tooltip the name that it has in saved tables."""
        if orientation != Qt.Orientation.Horizontal or section >= len(self._names):
            return None
        name = self._names[section]
        return {Qt.ItemDataRole.DisplayRole: self.headings[name], Qt.ItemDataRole.ToolTipRole: name}.get(role)


class TableView(QTableView):
    """Shows a table, and calls `picked` with the table's row whenever the user selects one."""

    def __init__(self, picked: Callable[[int], None]) -> None:
        super().__init__()
        self._picked = picked
        self._model = _Model()
        self._marked: int | None = None
        self._is_marking = False
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(ROW_HEIGHT)
        self.horizontalHeader().setResizeContentsPrecision(SIZING_ROWS)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.selectionModel().selectionChanged.connect(self._on_selected)
        self._model.modelReset.connect(self._mark_again)

    def show_table(self, table: Table, size_unit: str) -> None:
        shown, self._model.headings = self._model.headings, headings(table, size_unit)
        has_other_columns = shown != self._model.headings
        self._marked = None
        self._model.show(table)
        if has_other_columns and table:
            self.resizeColumnsToContents()

    def mark(self, row: int | None) -> None:
        """Select a row of the table, or none, without calling `picked`."""
        self._marked = row
        self._is_marking = True
        if row is None:
            self.clearSelection()
        else:
            self.selectRow(int(np.flatnonzero(self._model.order == row)[0]))
        self._is_marking = False

    def _mark_again(self) -> None:
        self.mark(self._marked)

    def _on_selected(self, *_: object) -> None:
        rows = self.selectionModel().selectedRows()
        if rows and not self._is_marking:
            self._marked = int(self._model.order[rows[0].row()])
            self._picked(self._marked)
