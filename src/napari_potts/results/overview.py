"""Writing what sums up all results in a folder: a table of every object, of every image, and of any conditions."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median

from napari_potts.io.csv_table import Row, as_text
from napari_potts.results.comparison import Comparison
from napari_potts.results.conditions import CONDITION, Conditions, assign, store_conditions, stored_conditions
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
        warnings += assignment.warnings
        for stem, condition in assignment.by_stem.items():
            summaries[stem].row[CONDITION] = as_text(condition)
            groups.setdefault(condition, []).append(summaries[stem])
    warnings += files.write_table(SUMMARY, _summary_headings(rows), rows)
    warnings += _write_comparison(files, Comparison(groups)) if conditions else []
    return warnings + _about_mixed_channels(counted) + _about_own_levels(counted) + _about_own_thresholds(counted)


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
