"""Measurements as CSV."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from napari_potts.io.atomic import atomically

Table = dict[str, np.ndarray]


def as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula, a number or a date."""
    is_risky = (
        name.lstrip()[:1] in ("=", "+", "-", "@")
        or name[:1] in ("\t", "\r")
        or not any(c.isalpha() and c not in "eE" for c in name)
    )
    return "'" + name if is_risky else name


def write_table(path: Path, tables: Iterable[Table], image: str, unit: str | None) -> None:
    """The rows of all tables, each with the name of the image and the unit of length."""
    names = as_text(image), as_text((unit or "pixel").replace("µ", "u"))
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        for number, table in enumerate(tables):
            if number == 0:
                writer.writerow([*table, "image", "unit"])
            for row in zip(*(column.tolist() for column in table.values()), strict=True):
                writer.writerow([*(f"{value:.9g}" if isinstance(value, float) else value for value in row), *names])
