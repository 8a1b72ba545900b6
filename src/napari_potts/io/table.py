"""Measurements as CSV."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from napari_potts.io.atomic import atomically

Table = dict[str, np.ndarray]
Row = dict[str, object]


def as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula, a number or a date."""
    is_risky = (
        name.lstrip()[:1] in ("=", "+", "-", "@")
        or name[:1] in ("\t", "\r")
        or not any(c.isalpha() and c not in "eE" for c in name)
    )
    return "'" + name if is_risky else name


def write_table(path: Path, table: Table, image: str, unit: str | None) -> None:
    """Each row comes with the name of the image and the unit of length."""
    names = {"image": as_text(image), "unit": as_text((unit or "pixel").replace("µ", "u"))}
    rows = (row | names for row in _rows(table))
    write_rows(path, [*table, *names], rows)


def _rows(table: Table) -> Iterator[Row]:
    columns = [
        map(_as_cell, column.tolist()) if column.dtype.kind in "UO" else column.tolist() for column in table.values()
    ]
    return (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))


def _as_cell(name: str) -> str:
    return name and as_text(name)


def write_rows(path: Path, columns: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    """A cell that a row lacks stays empty."""
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in rows:
            cells = (row.get(column, "") for column in columns)
            writer.writerow([f"{cell:.9g}" if isinstance(cell, float) else cell for cell in cells])
