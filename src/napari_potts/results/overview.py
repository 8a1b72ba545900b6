"""Writing what sums up all results in a folder: a table of every object, of every image, and of any conditions."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from napari_potts.io.csv_table import Row, as_text
from napari_potts.results.comparability import about_failures, about_results, about_settings
from napari_potts.results.comparison import Comparison
from napari_potts.results.conditions import (
    CONDITION,
    Conditions,
    assign,
    condition_cell,
    store_conditions,
    stored_conditions,
)
from napari_potts.results.files import OVERVIEW, TABLE
from napari_potts.results.overview_files import CONDITIONS, OBJECTS, PLOT, SUMMARY, OverviewFiles
from napari_potts.results.saved_result import SavedTable
from napari_potts.results.summary import CHANNEL_NAME, CLASS_NAME, FRACTION, MEAN, RATIO, SPOTS, Summary, summary_of
from napari_potts.results.superseding import Listed, results_in, superseded

_SUMMARY_COLUMNS = "result", "image", "position", "outcome", "count", "total_size", "median_size", "unit"


def write_overview(
    folder: Path,
    current_stems: Collection[str],
    failures: Sequence[tuple[Path, str]] | None,
    conditions: Conditions | None = None,
) -> list[str]:
    """Write the overview, including the results of earlier runs into the folder, and return any warnings.

    `current_stems` and `failures`, with their reasons, are of this run. If `failures` or `conditions` is None, those of
    the existing overview are kept.
    """
    results = results_in(folder)
    if not results:
        return []
    files = OverviewFiles(folder / OVERVIEW)
    newer = superseded(results, current_stems)
    counted, warnings = [], []
    summaries: dict[str, Summary] = {}
    rows: list[Row] = []
    headings: dict[str, None] = {"result": None}
    for result in (each for each in results if each.files.stem not in newer):
        try:
            table = SavedTable.read(result.files, result.record)
        except ValueError as error:
            rows.append({"result": as_text(result.files.stem), "outcome": "unreadable", "notes": str(error)})
            warnings.append(f"The overview leaves out {result.files.path(TABLE).name}. {error}")
            continue
        counted.append(result)
        summary = summaries[result.files.stem] = summary_of(result, table)
        rows.append(summary.row)
        headings |= dict.fromkeys(table.sheet.headings)
    rows += [
        {"result": as_text(old), "outcome": "superseded", "notes": f"Left out for {new}."} for old, new in newer.items()
    ]
    if failures is None:
        rows += [row for row in files.summary_rows() if row["outcome"] == "failed"]
    else:
        rows += [{"image": as_text(at.name), "outcome": "failed", "notes": as_text(why)} for at, why in failures]

    warnings += files.write_table(OBJECTS, list(headings), (row for each in counted for row in _object_rows(each)))
    if conditions is not None:
        store_conditions(folder, conditions)
    groups: dict[str, list[Summary]] = {}
    if conditions := conditions or stored_conditions(folder):
        assignment = assign(conditions, counted)
        warnings += assignment.warnings + about_settings(
            each for each in counted if each.files.stem in assignment.by_stem
        )
        for stem, condition in assignment.by_stem.items():
            summaries[stem].row[CONDITION] = condition_cell(condition)
            groups.setdefault(condition, []).append(summaries[stem])
    warnings += files.write_table(SUMMARY, _summary_headings(rows), rows)
    warnings += _write_comparison(files, Comparison(groups)) if conditions else []
    return warnings + about_results(counted) + about_failures(counted, (path for path, _ in failures or ()))


def _summary_headings(rows: list[Row]) -> list[str]:
    used = dict.fromkeys(heading for row in rows for heading in row)

    def beginning_with(*starts: str) -> list[str]:
        return [heading for heading in used if heading.startswith(starts)]

    measures = [*beginning_with(CONDITION), *beginning_with(MEAN, FRACTION, RATIO, SPOTS)]
    return [*_SUMMARY_COLUMNS, *measures, "notes", "position_name", "folder", *beginning_with(CHANNEL_NAME, CLASS_NAME)]


def _write_comparison(files: OverviewFiles, comparison: Comparison) -> list[str]:
    from napari_potts.results.comparison_plot import draw_comparison  # matplotlib is slow to import

    warnings = files.write_table(CONDITIONS, comparison.headings, map(comparison.row, comparison.groups))
    warnings += files.write(PLOT, lambda path: draw_comparison(path, comparison))
    return warnings + comparison.warnings


def _object_rows(result: Listed) -> Iterator[Row]:
    """Yield the rows of a result's table, with decimal points in all but the user's own columns."""
    table = SavedTable.read(result.files, result.record)
    measured = [heading for heading in table.sheet.headings if heading not in table.own_headings]
    for row in table.sheet.rows():
        numbers = {heading: table.number(row[heading]) for heading in measured if "," in row[heading]}
        yield {**row, "result": as_text(result.files.stem)} | {
            key: each for key, each in numbers.items() if each is not None
        }
