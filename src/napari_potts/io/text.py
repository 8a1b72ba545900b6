"""Reading text files and lists of numbers, in the notations that editors and spreadsheets write."""

import re
import unicodedata
from pathlib import Path

from napari_potts.io.encodings import decode

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_MALFORMED_NUMBER = r"[-+.,\d\s]+|nan|-?inf(inity)?|n/?a|#.*|\D*\d+\.\d+"  # a malformed first value, and no heading
LARGEST = 1 << 27  # bytes; the settings of a long series hold its corrections too


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST + 1)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}. Check the name.") from None
    if len(raw) > LARGEST:
        raise ValueError(f"{path.name} is too large to be a list of settings or angles. Check the name.")
    return decode(raw).text


def parse_numbers(text: str) -> tuple[float, ...]:
    """Parse numbers that were typed on one line, separated by commas, semicolons or spaces."""
    words = re.split(r"[,;\s]+", text.replace("\N{MINUS SIGN}", "-").strip(" \t,;()[]"))
    if not all(re.fullmatch(_NUMBER, word) for word in words):
        raise ValueError(f"{text!r} is not a list of numbers. Write it like 2 or 0.5, 0.1, 0.1.")
    return tuple(map(float, words))


def read_angles(path: Path) -> tuple[float, ...]:
    """Read one row or one column of angles in degrees. Headings, comments, quotes and decimal commas are allowed."""
    lines = [_stripped(line) for line in unicodedata.normalize("NFKC", read_text(path)).splitlines()]
    _refuse_columns(lines, path.name)
    is_column = _is_column_with_decimal_commas(lines, path.name)
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        is_row = "." not in line and re.search(r"\d,\d", line) and re.search(r"\d[;\s]+[-+\d]", line)
        words = re.split(r"[,;\s]+", line.replace(",", ".") if is_column or is_row else line)
        if all(re.fullmatch(_NUMBER, word) for word in words):
            rows.append((number, words))
        elif line and (rows or re.fullmatch(_MALFORMED_NUMBER, line, re.IGNORECASE)):
            raise ValueError(f"{path.name}, line {number}: {line!r} is not an angle. Give plain numbers, in degrees.")
    if not rows:
        raise ValueError(f"{path.name} holds no angles. Give one number on each line, in degrees.")
    for number, words in rows:
        if len(rows) > 1 and len(words) > 1:
            raise ValueError(
                f"{path.name}, line {number} has {len(words)} numbers. Save the angles as one row or one column."
            )
    return tuple(float(word) for _, words in rows for word in words)


def _refuse_columns(lines: list[str], name: str) -> None:
    """Raise if the lines have a second column: words beside the numbers, or two headings above lines like 10,5."""
    filled = [line for line in lines if line]
    cells = [re.split(r"\s*[,;\t]\s*|\s+", line) for line in filled]
    is_number = [[bool(re.fullmatch(_NUMBER, cell)) for cell in row] for row in cells]
    has_words = len(filled) > 1 and all(any(row) and not all(row) for row in is_number[-2:])
    has_headings = len(filled) > 2 and not any(is_number[0]) and filled[0].count(",") == 1
    if has_words or (has_headings and all(line.count(",") == 1 for line in filled[1:])):
        raise ValueError(f"{name} has a second column, as in {filled[-1]!r}. Save the angles alone, as plain numbers.")


def _stripped(line: str) -> str:
    """Strip a line of comments, quotes, brackets and outer separators. A spreadsheet's #N/A is no comment."""
    line = re.sub(r"""#(?![A-Z/0]+[!?]?$).*|["'°\[\]`]""", "", line)
    return line.replace("\N{MINUS SIGN}", "-").strip(",; \t")


def _is_column_with_decimal_commas(lines: list[str], name: str) -> bool:
    numeric = [line for line in lines if re.match(r"[-+]?[.,]?\d", line)]
    if len(numeric) < 2 or not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in numeric):
        return False
    for first in (0, 1):
        if all(line.startswith(f"{number},") for number, line in enumerate(numeric, first)):
            raise ValueError(
                f"{name}: {numeric[1]!r} may be a row number and an angle, or one number. "
                "Save one column, with decimal points."
            )
    return True
