"""Writing tables as CSV, so that a spreadsheet takes names for text."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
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


def without_apostrophe(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell[1:] and as_text(cell[1:]) == cell else cell


def write_table(
    path: Path, table: Table, image: str, unit: str | None, own_cells: Mapping[str, Sequence[str]] = {}
) -> list[str]:
    """Write a table of measurements with the user's own cells, which stay as they are, and return its own headings.

    Columns are added for the name of the image and the unit of length.
    """
    names = {"image": as_text(image), "unit": as_text((unit or "pixel").replace("µ", "u"))}
    columns = {
        heading: [as_text(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
        for heading, column in table.items()
    }
    cells = {**columns, **own_cells}
    rows = (dict(zip(cells, row, strict=True)) | names for row in zip(*cells.values(), strict=True))
    write_rows(path, [*cells, *names], rows)
    return [*columns, *names]


def write_rows(path: Path, headings: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows under these headings. A cell that a row lacks stays empty."""
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, headings))
        for row in rows:
            cells = (row.get(heading, "") for heading in headings)
            writer.writerow([f"{cell:.9g}" if isinstance(cell, float) else cell for cell in cells])
