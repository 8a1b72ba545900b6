"""Writing two tables over all results in a folder: one of every object, and a summary of each image."""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from statistics import fmean, median

from napari_potts.io.atomic import atomically, temporary_beside
from napari_potts.io.csv_table import Row, as_text, write_rows
from napari_potts.io.settings_file import read_document
from napari_potts.io.spreadsheet import read_sheet
from napari_potts.results.checksums import file_checksum
from napari_potts.results.files import OVERVIEW, TABLE
from napari_potts.results.saved_result import SavedTable
from napari_potts.results.superseding import Listed, results_in, superseded

OBJECTS = "objects.csv"
SUMMARY = "summary.csv"
_CHECKSUMS = ".checksums.json"  # lists the tables as they were written, as a record does for a result
_FRACTION, _CLASS_NAME = "fraction_", "class_"  # these headings end in the number of a class
_SUMMARY_COLUMNS = "result", "image", "position", "outcome", "count", "total_size", "median_size", "unit"


def has_overview(folder: Path) -> bool:
    """Return whether a batch has written into the folder."""
    return (folder / OVERVIEW / _CHECKSUMS).exists() or _is_of_earlier_release(folder / OVERVIEW / SUMMARY)


def write_overview(
    folder: Path, current_stems: Collection[str], failures: Sequence[tuple[Path, str]] | None
) -> list[str]:
    """Write both tables, including the results of earlier runs into the folder, and return any warnings.

    `current_stems` and `failures`, with their reasons, are of this run. If `failures` is None, the failures in the
    existing summary are kept.
    """
    results = results_in(folder)
    if not results:
        return []
    tables = _Tables(folder / OVERVIEW)
    newer = superseded(results, current_stems)
    counted, warnings = [], []
    summaries: list[Row] = []
    headings: dict[str, None] = {"result": None}
    for result in (each for each in results if each.files.stem not in newer):
        try:
            table = SavedTable.read(result.files, result.record)
        except ValueError as error:
            summaries.append({"result": as_text(result.files.stem), "outcome": "unreadable", "notes": str(error)})
            warnings.append(f"The overview leaves out {result.files.path(TABLE).name}. {error}")
            continue
        counted.append(result)
        summaries.append(_summary(result, table))
        headings |= dict.fromkeys(table.sheet.headings)
    summaries += [
        {"result": as_text(old), "outcome": "superseded", "notes": f"Left out for {new}."} for old, new in newer.items()
    ]
    if failures is None:
        summaries += tables.earlier_failures()
    else:
        summaries += [{"image": as_text(at.name), "outcome": "failed", "notes": as_text(why)} for at, why in failures]

    used = dict.fromkeys(column for row in summaries for column in row)
    means = [column for column in used if column.startswith(("raw_mean_", _FRACTION))]
    names = [column for column in used if column.startswith(("channel_", _CLASS_NAME))]
    warnings += tables.write(OBJECTS, list(headings), (row for result in counted for row in _object_rows(result)))
    warnings += tables.write(
        SUMMARY, [*_SUMMARY_COLUMNS, *means, "notes", "position_name", "folder", *names], summaries
    )
    return warnings + _about_mixed_channels(counted) + _about_own_levels(counted) + _about_own_thresholds(counted)


def _object_rows(result: Listed) -> Iterator[Row]:
    """Yield the rows of a result's table, with decimal points in all but the user's own columns."""
    table = SavedTable.read(result.files, result.record)
    measured = [heading for heading in table.sheet.headings if heading not in table.own_headings]
    for row in table.sheet.rows():
        numbers = {heading: table.number(row[heading]) for heading in measured if "," in row[heading]}
        yield {**row, "result": as_text(result.files.stem)} | {
            key: each for key, each in numbers.items() if each is not None
        }


def _summary(result: Listed, table: SavedTable) -> Row:
    """Return an image's row of the summary, over all time points. Mean intensities are not weighted by size."""
    record = result.record
    notes = " ".join([*record.warnings, *record.object_warnings])
    means = [each for each in table.sheet.headings if each.startswith("raw_mean_") and each not in table.own_headings]
    values: dict[str, list[float]] = {heading: [] for heading in ("size", *means)}
    count, unit = 0, ""
    for row in table.sheet.rows():
        if table.number(row["label"]) is None:  # such as a row of totals
            continue
        count += 1
        unit = row.get("unit", "")
        for heading, column in values.items():
            if (number := table.number(row.get(heading, ""))) is not None:
                column.append(number)
    sizes = values.pop("size")
    names = {f"channel_{number}": name for number, name in record.channel_names.items()}
    names |= {"position_name": record.name, "folder": record.folder}
    summary: Row = {
        "result": as_text(result.files.stem),
        "image": as_text(record.source or result.files.stem),
        "position": "" if record.position is None else record.position,
        "outcome": "warning" if notes else "done",
        "count": count,
        "total_size": float(sum(sizes)),
        "median_size": median(sizes) if sizes else "",
        "unit": unit,
        "notes": as_text(notes),
        **{column: as_text(name) for column, name in names.items() if name},
    }
    if "fraction" in table.sheet.headings and "fraction" not in table.own_headings:
        return summary | _of_classes(table)
    return summary | {heading: fmean(column) if column else "" for heading, column in values.items()}


def _of_classes(table: SavedTable) -> Row:
    """Return the number of classes, and the name of each with its mean fraction over the time points."""
    fractions: dict[int, list[float]] = {}
    names: Row = {}
    for (label,), row in zip(table.integers("label"), table.sheet.rows(), strict=True):
        if label is not None and (fraction := table.number(row["fraction"])) is not None:
            fractions.setdefault(label, []).append(fraction)
            names[f"{_CLASS_NAME}{label}"] = row.get("name", "")
    frames = max(map(len, fractions.values()), default=1)
    means = {f"{_FRACTION}{label}": sum(each) / frames for label, each in fractions.items()}
    return {"count": len(fractions), "median_size": "", **means, **names}


def _about_own_levels(results: Iterable[Listed]) -> list[str]:
    """Return a warning if images have different levels, since a class may then mean something else in each."""
    levels = {
        repr(each["class_levels"]) for result in results for each in result.record.objects if "class_levels" in each
    }
    if len(levels) < 2:
        return []
    return [
        "The images have their own levels, so a class need not mean the same in all, above all if one lacks it. "
        "To compare them, set the levels on one image (--class-levels)."
    ]


def _about_own_thresholds(results: Iterable[Listed]) -> list[str]:
    """Return a warning if images or frames have different spot thresholds, since their counts then do not compare."""
    used = [each["spot_threshold"] for result in results for each in result.record.objects if "spot_threshold" in each]
    if len(set(used)) < 2:
        return []
    return [
        f"The images have their own spot thresholds, from {min(used):g} to {max(used):g}. "
        f"To compare their counts, set one for all, such as {median(used):.3g} (--spot-threshold)."
    ]


def _about_mixed_channels(results: Iterable[Listed]) -> list[str]:
    """Return a warning if a channel has two numbers, since columns such as raw_mean_0 then mix the channels."""
    numbers: dict[str, tuple[int, str]] = {}
    for result in results:
        for number, name in result.record.channel_names.items():
            other_number, other = numbers.setdefault(name, (number, result.files.stem))
            if name and number != other_number and other != result.files.stem:
                return [
                    f"“{name}” is channel {other_number} in {other}, and channel {number} in {result.files.stem}. "
                    "Before you compare intensities, check each row's channel_ columns."
                ]
    return []


class _Tables:
    """Writes the tables of an overview, and replaces only those that are still as they were written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._checksums: dict[str, object] = {}
        self._has_checksums = (folder / _CHECKSUMS).exists()
        with suppress(ValueError):
            self._checksums = read_document(folder / _CHECKSUMS)

    def write(self, name: str, headings: list[str], rows: Iterable[Mapping[str, object]]) -> list[str]:
        """Write a table under its name, or if a file of the user's has that, under a numbered one with a warning."""
        wanted = self._folder / name
        self._folder.mkdir(exist_ok=True)
        with temporary_beside(wanted) as temporary:
            write_rows(temporary, headings, rows)
            checksum = file_checksum(temporary)
            if not self._has_checksums and _is_of_earlier_release(wanted) and file_checksum(wanted) != checksum:
                # Nothing tells whether it was edited, so it is kept, but programs must find the new one in its place.
                os.replace(wanted, next(each for each in _numbered(wanted, "_earlier") if not each.exists()))
            path = next(each for each in _numbered(wanted) if self._may_replace(each, checksum))
            os.replace(temporary, path)
        self._checksums[path.name] = checksum
        with atomically(self._folder / _CHECKSUMS) as listing:
            listing.write_text(json.dumps(self._checksums, indent=2))
        if path == wanted:
            return []
        return [f"{name} holds work of yours, and stays as it is. The table that is up to date is {path.name}."]

    def _may_replace(self, path: Path, new_checksum: str) -> bool:
        return not path.exists() or file_checksum(path) in (new_checksum, self._checksums.get(path.name))

    def earlier_failures(self) -> list[Row]:
        """Return the rows of the images that failed, from the summary that was written last."""
        wanted = self._folder / SUMMARY
        paths = [wanted, *(self._folder / name for name in self._checksums if name.startswith(wanted.stem))]
        with suppress(ValueError):
            newest = max((path for path in paths if path.exists()), key=lambda path: path.stat().st_mtime_ns)
            rows = read_sheet(newest, "outcome").rows()
            return [dict(row) for row in rows if row["outcome"] == "failed"]
        return []


def _numbered(path: Path, mark: str = "") -> Iterator[Path]:
    return (path.with_stem(path.stem + mark + (f"_{number}" if number > 1 else "")) for number in count(1))


def _is_of_earlier_release(path: Path) -> bool:
    """Return whether a table begins as the overview of a release without checksums did."""
    with suppress(OSError), path.open("rb") as file:
        return file.readline().startswith((b"result,image,position,outcome,", b"result,label,"))
    return False
