"""The columns that the user has added to a table: reading them from a saved one, and turning them into its cells."""

import re
from collections.abc import Mapping

import numpy as np

from napari_potts.analysis.analysis import Spellings, keys_among, row_keys
from napari_potts.io.csv_table import Table, as_text, without_apostrophe
from napari_potts.io.spreadsheet import unused_heading
from napari_potts.results.saved_result import SavedTable

MOST_DIGITS = 15  # a longer number would be rounded, so it stays text
_LEADING_ZERO = re.compile(r"\s*0\d")  # as in a sample's name 007
_RESERVED = "index", "image", "unit", "parent"  # headings that napari or the writer needs, beside those of the table


def read_own_columns(saved: SavedTable, table: Table) -> tuple[Table, Spellings]:
    """Return the user's columns for the objects of `table`, with numbers as numbers, and the text of each value."""
    keys = [name for name in ("position", "time", "track" if "track" in table else "label") if name in table]
    keys = [name for name in keys if name in saved.sheet.headings or len(np.unique(table[name])) > 1]
    by_key = dict(zip(saved.integers(*keys), saved.sheet.rows(), strict=True))
    rows = [by_key.get(key, {}) for key in zip(*(table[name].tolist() for name in keys), strict=True)]
    columns: Table = {}
    spellings: dict[str, dict[object, str]] = {}
    for heading in saved.own_headings:
        name = unused_heading(heading, [*table, *_RESERVED, *columns])
        cells = [row.get(heading, "") for row in rows]
        values = _values(cells, saved)
        columns[name] = np.array([values[cell] for cell in cells], object)
        spellings[name] = {value: cell for cell, value in values.items()}
    return {"label": row_keys(table)} | columns if columns and rows else {}, spellings


def _values(cells: list[str], saved: SavedTable) -> dict[str, object]:
    """Return a value of its own for each text. If two mean the same, as 3 and 3.0 do, the longer stays a text."""
    values: dict[str, object] = {}
    taken = set()
    for cell in sorted(dict.fromkeys(cells), key=len):
        meaning = _meaning(cell, saved)
        values[cell] = cell if meaning in taken else meaning
        taken.add(values[cell])
    return values


def _meaning(cell: str, saved: SavedTable) -> object:
    number = saved.number(cell)
    if number is None or _LEADING_ZERO.match(cell) or sum(map(str.isdigit, cell)) > MOST_DIGITS:
        return {"True": True, "False": False}.get(cell, without_apostrophe(cell))
    return int(number) if number.is_integer() else number


def own_cells(own_columns: Table, spellings: Spellings, table: Table) -> dict[str, list[str]]:
    """Return the text of the user's columns for each row of the table. What was read from a file keeps its text."""
    if not own_columns:
        return {}
    known = own_columns["label"]
    rows = {key: row for row, key in enumerate(known.tolist())}
    places = [rows.get(key) for key in keys_among(table, known).tolist()]
    return {
        name: ["" if place is None else _cell(column[place], spellings.get(name, {})) for place in places]
        for name, column in own_columns.items()
        if name not in table
    }


def _cell(value: object, spellings: Mapping[object, str]) -> str:
    if isinstance(value, str | int | float | np.number) and value in spellings:
        return spellings[value]
    return as_text(value) if isinstance(value, str) else str(value)
