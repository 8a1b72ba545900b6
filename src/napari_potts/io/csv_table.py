"""Writing and reading tables of measurements as CSV."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from napari_potts.io.atomic import atomically

Table = dict[str, np.ndarray]
Row = dict[str, object]

# What spreadsheets read as part of a date or a time, in English, German, French and Spanish. Genes such as SEPT2 and
# Oct4 are often misread this way.
_CALENDAR_WORDS = re.compile(
    r"(?<![^\W\d])("
    r"jan(uary?|v|vier)?|feb(ruary?)?|f[ée]vr?(ier)?|mar(ch|s|zo)?|märz?|mrz|apr(il)?|avr(il)?|abr(il)?|ma[iy]|mayo"
    r"|jun[ei]?|juin|jul[iy]?|juil(let)?|aug(ust)?|août|ago|sep(t|tember)?|o[ck]t(ober)?|nov(ember)?|d[eé][cz](ember)?"
    r"|ene|dic(?=\W*\d)|mon(day)?|tue(sday)?|wed(nesday)?|thu(rsday)?|fri(day)?|sat(urday)?|sun(day)?"
    r")(?![^\W\d])",
    re.IGNORECASE,
)
# Letters that spreadsheets read as part of a number, a date or a time after a digit, as in 1e5, 10 am and 3rd.
_AFTER_DIGIT = re.compile(r"(?<=\d)[\s.]*([ap]\.?m?|[etzh]|st|nd|rd|th)(?![^\W\d])", re.IGNORECASE)
_TRUTH_VALUES = {"true", "false", "wahr", "falsch", "vrai", "faux", "verdadero", "falso"}
_FORMULA_STARTS = "=", "+", "-", "@", "#"  # the last begins errors such as #N/A


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula, a number, a date or the like."""
    other_words = _AFTER_DIGIT.sub("", _CALENDAR_WORDS.sub("", name))
    is_risky = (
        name.lstrip().startswith(_FORMULA_STARTS)
        or name.startswith(("\t", "\r"))
        or name.strip().casefold() in _TRUTH_VALUES
        or not any(map(str.isalpha, other_words))
    )
    return f"'{name}" if name and is_risky else name


def write_table(path: Path, table: Table, image: str, unit: str | None) -> None:
    """Write a table of measurements, and add columns for the name of the image and the unit of length."""
    names = {"image": as_text(image), "unit": as_text((unit or "pixel").replace("µ", "u"))}
    rows = (row | names for row in _rows(table))
    write_rows(path, [*table, *names], rows)


def _rows(table: Table) -> Iterator[Row]:
    columns = [[as_text(cell) if isinstance(cell, str) else cell for cell in each.tolist()] for each in table.values()]
    return (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))


def write_rows(path: Path, columns: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows under a header of `columns`. A cell that a row lacks stays empty."""
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in rows:
            cells = (row.get(column, "") for column in columns)
            writer.writerow([f"{cell:.9g}" if isinstance(cell, float) else cell for cell in cells])


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    """Yield the cells of each row by their columns' names. A spreadsheet may have saved the file since."""
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        delimiter = max(",;\t", key=file.readline().count)  # where decimals have a comma, it is a semicolon
        file.seek(0)
        yield from csv.DictReader(file, delimiter=delimiter)
