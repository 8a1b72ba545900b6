"""Writing two tables over all results in a folder: one of every object, and a summary of each image."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median

from napari_potts.batch.output_files import OVERVIEW, Outputs
from napari_potts.io.csv_table import Row, as_text, read_rows, write_rows
from napari_potts.io.file_sets import natural_order
from napari_potts.jobs.result_files import SETTINGS, TABLE

OBJECTS = "objects.csv"
SUMMARY = "summary.csv"
_SUMMARY_COLUMNS = "result", "image", "position", "outcome", "count", "total_size", "median_size", "unit"


def write_overview(folder: Path, current_stems: set[str], failures: Sequence[tuple[Path, str]] | None) -> None:
    """Write both tables, including the results of earlier runs into the folder.

    `current_stems` and `failures`, with their reasons, are of this run. If `failures` is None, the failures in the
    existing summary are kept.
    """
    stems = sorted((path.name.removesuffix(f"_{SETTINGS}") for path in folder.glob(f"*_{SETTINGS}")), key=natural_order)
    results = [each for each in (Outputs(folder, stem) for stem in stems) if each.are_complete]
    if not results:
        return
    superseded = _superseded(results, current_stems)
    results = [each for each in results if each.stem not in superseded]
    (folder / OVERVIEW).mkdir(exist_ok=True)
    columns = list(dict.fromkeys(column for each in results for column in _columns(each)))
    rows = ({"result": as_text(each.stem)} | row for each in results for row in read_rows(each.final(TABLE)))
    write_rows(folder / OVERVIEW / OBJECTS, ["result", *columns], rows)

    means = [column for column in columns if column.startswith("raw_mean_")]
    summaries = [_summary(each, means) for each in results]
    summaries += [
        {"result": as_text(old), "outcome": "superseded", "notes": f"Left out for {new}."}
        for old, new in superseded.items()
    ]
    if failures is None:
        summaries += [dict(row) for row in read_rows(folder / OVERVIEW / SUMMARY) if row.get("outcome") == "failed"]
    else:
        summaries += [{"image": as_text(at.name), "outcome": "failed", "notes": as_text(why)} for at, why in failures]
    names = dict.fromkeys(column for row in summaries for column in row if column.startswith("channel_"))
    summary_columns = [*_SUMMARY_COLUMNS, *means, "notes", "position_name", "folder", *names]
    write_rows(folder / OVERVIEW / SUMMARY, summary_columns, summaries)


def _superseded(results: list[Outputs], current_stems: set[str]) -> dict[str, str]:
    """Return the stems of outdated results, each mapped to the stem of the newer result.

    A result is outdated if its image has another result now, its file has changed, or its position no longer exists.
    """

    def age(outputs: Outputs) -> tuple[bool, int]:
        return outputs.stem not in current_stems, -outputs.final(SETTINGS).stat().st_mtime_ns

    superseded = {}
    of_image: dict[object, str] = {}
    of_file: dict[object, tuple[str, dict[str, object]]] = {}
    for outputs in sorted(results, key=age):
        run, stem = outputs.stored_run(), outputs.stem
        content, position = str(run.get("content")), str(run.get("position"))
        file = re.sub(r"_p\d+_*$", "", stem), str(run.get("source"))
        same_image = of_image.setdefault((content, position), stem) if "content" in run else stem
        same_file, newest = of_file.setdefault(file, (stem, run))
        is_gone = any(
            own >= count for own in _as_numbers(position) for count in _as_numbers(str(newest.get("positions")))
        )
        if stem in current_stems:
            continue
        if same_image != stem:
            superseded[stem] = same_image
        elif "content" in run and (str(newest.get("content")) != content or is_gone):
            superseded[stem] = same_file
    return superseded


def _columns(outputs: Outputs) -> list[str]:
    with outputs.final(TABLE).open(newline="", encoding="utf-8-sig", errors="replace") as file:
        return next(csv.reader(file), [])


def _summary(outputs: Outputs, means: list[str]) -> Row:
    """Return an image's row of the summary, over all time points. Mean intensities are not weighted by size."""
    run = outputs.stored_run()
    lists = run.get("warnings"), run.get("object_warnings")
    notes = " ".join(str(warning) for warnings in lists if isinstance(warnings, list) for warning in warnings)
    values: dict[str, list[float]] = {name: [] for name in ("size", *means)}
    count, unit = 0, ""
    for row in read_rows(outputs.final(TABLE)):
        count += 1
        unit = row.get("unit", "")
        for name, column in values.items():
            column += _as_numbers(row.get(name))
    sizes = values.pop("size")
    channels = run.get("channel_names")
    names = {f"channel_{number}": name for number, name in channels.items()} if isinstance(channels, dict) else {}
    names |= {"position_name": run.get("name"), "folder": run.get("folder")}
    return {
        "result": as_text(outputs.stem),
        "image": as_text(str(run.get("source", outputs.stem))),
        "position": run.get("position", ""),
        "outcome": "warning" if notes else "done",
        "count": count,
        "total_size": float(sum(sizes)),
        "median_size": median(sizes) if sizes else "",
        "unit": unit,
        **{name: fmean(column) for name, column in values.items() if column},
        "notes": as_text(notes),
        **{column: as_text(str(name)) for column, name in names.items() if name},
    }


def _as_numbers(text: str | None) -> list[float]:
    """Return a list with the number in the text, or an empty list for NaN and for text that a user has entered."""
    try:
        value = float(text or "")
    except ValueError:
        return []
    return [value] if value == value else []
