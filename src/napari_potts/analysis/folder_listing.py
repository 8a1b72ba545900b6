"""Listing the images in a folder of results, and comparing them by the conditions that the user gives them."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from napari_potts.io.csv_table import without_apostrophe
from napari_potts.results.conditions import CONDITION, Conditions, Rule, proposed_conditions
from napari_potts.results.files import LABELS, OVERVIEW
from napari_potts.results.overview import write_overview
from napari_potts.results.overview_files import PLOT, OverviewFiles
from napari_potts.results.superseding import results_in


class ListedImage(NamedTuple):
    """Holds a row of the summary. `labels_file` is None if the image failed, and `notes` then say why."""

    name: str
    condition: str
    number: int | None
    notes: str
    labels_file: Path | None


def listed_images(folder: Path) -> list[ListedImage]:
    """Return the images of the summary. One without a condition gets a proposal."""
    results = {result.files.stem: result for result in results_in(folder)}
    proposals = proposed_conditions(list(results.values()))
    images = []
    for row in OverviewFiles(folder / OVERVIEW).summary_rows():
        stem, image, condition, count, notes = (
            without_apostrophe(str(row.get(heading, "")))
            for heading in ("result", "image", CONDITION, "count", "notes")
        )
        if stem in results and count.isdecimal():
            labels_file = results[stem].files.path(LABELS + results[stem].record.suffix)
            images.append(ListedImage(stem, condition or proposals[stem], int(count), notes, labels_file))
        elif row["outcome"] != "superseded":
            images.append(ListedImage(stem or image, "", None, notes, None))
    return images


def compare(folder: Path, conditions: Mapping[str, str]) -> tuple[Path, list[str]]:
    """Renew the overview with a condition for each result's stem. Return the file of the plot, and any warnings."""
    rules = [Rule(stem, condition) for stem, condition in conditions.items() if condition]
    if not rules:
        raise ValueError("No image has a condition. Select some rows, and enter theirs.")
    if not results_in(folder):
        raise ValueError(f"{folder} no longer holds any results. Run on the folder again.")
    warnings = write_overview(folder, set(conditions), None, Conditions(rules))
    return OverviewFiles(folder / OVERVIEW).newest(PLOT), warnings
