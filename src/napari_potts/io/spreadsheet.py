"""Reading a table that a spreadsheet may have saved in its own encoding and notation."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import count, islice
from pathlib import Path

from napari_potts.io.csv_table import without_apostrophe
from napari_potts.io.encodings import decode

SEPARATORS = ",", ";", "\t", "|"
MOST_TITLE_ROWS = 20  # rows above the headings, such as a title, a date, or Excel's "sep=;"
_GROUPING = r"[\s'’]"  # between thousands; a point or a comma can be there too
_NUMBERS = {
    ".": re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}((,|{_GROUPING})\d{{3}})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}((\.|{_GROUPING})\d{{3}})+)(,\d*)?([eE][-+]?\d+)?"),
}


@dataclass(frozen=True)
class Sheet:
    """Holds a table as text. Its headings are unique, and `code_page` is the encoding, if that had to be guessed."""

    text: str
    separator: str
    title_rows: int
    headings: list[str]
    code_page: str

    def rows(self) -> Iterator[dict[str, str]]:
        """Yield the cells of each row that is not empty, by their headings."""
        for cells in islice(_split(self.text, self.separator), self.title_rows + 1, None):
            if any(map(str.strip, cells)):
                yield dict.fromkeys(self.headings, "") | dict(zip(self.headings, cells, strict=False))

    def decimal_mark(self, numeric: Iterable[str]) -> str:
        """Return the mark of the first cell under these headings that is a number with only one of the two.

        Without such a cell the separator decides, since spreadsheets use a semicolon where decimals have a comma.
        """
        headings = [heading for heading in numeric if heading in self.headings]
        for row in self.rows():
            for heading in headings:
                marks = [mark for mark in _NUMBERS if parse_number(row[heading], mark) is not None]
                if len(marks) == 1:
                    return marks[0]
        return "," if self.separator == ";" else "."


def read_sheet(path: Path, heading: str, spelling: Callable[[str], str] = str) -> Sheet:
    """Read a table, whose row of headings is known by the given one, once its cells are brought to that `spelling`."""
    text, code_page = decode(path.read_bytes())
    for separator in SEPARATORS:
        try:
            for number, cells in enumerate(islice(_split(text, separator), MOST_TITLE_ROWS + 1)):
                if len(cells) > 1 and heading in (spelling(cell.strip()) for cell in cells):
                    return Sheet(text, separator, number, _headings(text, separator, number), code_page)
        except csv.Error:
            continue
    raise ValueError(f"{path.name} has no column “{heading}”. Put that back, and save the table as CSV.")


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(StringIO(text, newline=""), delimiter=separator)


def _headings(text: str, separator: str, title_rows: int) -> list[str]:
    """Return a unique heading for each column, up to the last that holds anything."""
    rows = islice(_split(text, separator), title_rows, None)
    written = [without_apostrophe(cell.strip()) for cell in next(rows)]
    while not written[-1]:
        written.pop()
    for cells in rows:
        while any(cells[len(written) :]):
            written.append("")
    headings: list[str] = []
    for number, heading in enumerate(written, 1):
        headings.append(unused_heading(heading or unnamed_heading(number), headings))
    return headings


def unnamed_heading(number: int) -> str:
    """Return the heading of a column that has none, by its number from 1."""
    return f"column {number}"


def unused_heading(heading: str, taken: Iterable[str]) -> str:
    """Return the heading, with a number after it if it is taken."""
    taken = set(taken)
    numbered = (heading if number == 1 else f"{heading} ({number})" for number in count(1))
    return next(each for each in numbered if each not in taken)


def parse_number(cell: str, decimal_mark: str) -> float | None:
    """Return the number in a cell, or None if it holds anything else, such as NaN."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if not re.match(r"[-+]?[.,]?\d", text) or not _NUMBERS[decimal_mark].fullmatch(text):
        return None
    other_mark = "," if decimal_mark == "." else "."
    return float(re.sub(_GROUPING, "", text).replace(other_mark, "").replace(",", "."))
