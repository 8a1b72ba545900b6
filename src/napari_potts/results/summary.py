"""Summing up the table of one result in a single row."""

from collections.abc import Callable
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from napari_potts.io.csv_table import Row, as_text
from napari_potts.results.saved_result import SavedTable
from napari_potts.results.superseding import Listed

# The beginnings of the headings that end in the number of a channel or a class.
FRACTION, CLASS_NAME, CHANNEL_NAME = "fraction_", "class_", "channel_"
MEAN, RATIO = "raw_mean_", "nucleus_to_cytoplasm_"
SPOTS, SIZE, COUNT = "child_count", "median_size", "count"
SAMPLED_OBJECTS = 300  # of an image; more would only blacken a plot


class Summary(NamedTuple):
    """Holds an image's `row` of the summary, and under the same headings the values of a sample of its `objects`.

    `size_unit` is that of their areas or volumes, such as "um^2". The row sums up this many `frames`.
    """

    row: Row
    objects: dict[str, np.ndarray]
    size_unit: str = ""
    frames: int = 1


def summary_of(result: Listed, table: SavedTable) -> Summary:
    """Return the summary over all time points. Mean intensities are not weighted by size."""
    record = result.record
    notes = " ".join([*record.warnings, *record.object_warnings])
    measured = [heading for heading in table.sheet.headings if heading not in table.own_headings]
    values: dict[str, list[float]] = {SIZE: []} | {
        each: [] for each in measured if each.startswith((MEAN, RATIO, SPOTS))
    }
    count, unit = 0, ""
    for row in table.sheet.rows():
        if table.number(row["label"]) is None:  # such as a row of totals
            continue
        count += 1
        unit = row.get("unit", "")
        for heading, column in values.items():
            if (number := table.number(row.get("size" if heading == SIZE else heading, ""))) is not None:
                column.append(number)
    names = {f"{CHANNEL_NAME}{number}": name for number, name in record.channel_names.items()}
    names |= {"position_name": record.name, "folder": record.folder}
    summary: Row = {
        "result": as_text(result.files.stem),
        "image": as_text(record.source or result.files.stem),
        "position": "" if record.position is None else record.position,
        "outcome": "warning" if notes else "done",
        COUNT: count,
        "total_size": float(sum(values[SIZE])),
        "unit": unit,
        "notes": as_text(notes),
        **{column: as_text(name) for column, name in names.items() if name},
    }
    if "fraction" in measured:
        return Summary(summary | _of_classes(table), {})
    summary |= {heading: _statistic(heading)(column) if column else "" for heading, column in values.items()}
    shuffled = np.random.default_rng(0).permutation
    samples = {heading: shuffled(column)[:SAMPLED_OBJECTS].copy() for heading, column in values.items()}
    return Summary(summary, samples, f"{unit}^{3 if 'surface' in measured else 2}", max(len(record.frames), 1))


def _statistic(heading: str) -> Callable[[list[float]], float]:
    return fmean if heading.startswith(MEAN) else median


def _of_classes(table: SavedTable) -> Row:
    """Return the number of classes, and the name of each with its mean fraction over the time points."""
    fractions: dict[int, list[float]] = {}
    names: Row = {}
    for (label,), row in zip(table.integers("label"), table.sheet.rows(), strict=True):
        if label is not None and (fraction := table.number(row["fraction"])) is not None:
            fractions.setdefault(label, []).append(fraction)
            names[f"{CLASS_NAME}{label}"] = row.get("name", "")
    frames = max(map(len, fractions.values()), default=1)
    means = {f"{FRACTION}{label}": sum(each) / frames for label, each in fractions.items()}
    return {COUNT: len(fractions), **means, **names}
