"""A table of measurements that can be sorted. It holds columns, so a hundred thousand rows cost nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_potts.io.table import Table

ROW_HEIGHT = 20  # pixels
SIZING_ROWS = 30  # that are looked at to fit the columns' widths


class _Model(QAbstractTableModel):
    """`order` holds the table's row for each row on view."""

    def __init__(self) -> None:
        super().__init__()
        self.table: Table = {}
        self.order = np.empty(0, int)
        self._names: list[str] = []
        self._sorting = "", False

    def show(self, table: Table) -> None:
        self.beginResetModel()
        self.table, self._names = table, list(table)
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
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        is_name = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._names[section] if is_name and section < len(self._names) else None


class TableView(QTableView):
    """`picked` hears the row of the table that the user selects."""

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

    def show_table(self, table: Table) -> None:
        has_other_columns = list(table) != list(self._model.table)
        self._marked = None
        self._model.show(table)
        if has_other_columns and table:
            self.resizeColumnsToContents()

    def mark(self, row: int | None) -> None:
        """Select a row of the table, or none, without telling anyone."""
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
