"""Running a folder from the widget. No other module of the widget imports `batch`."""

from pathlib import Path
from typing import NamedTuple

from napari_potts.batch.run import Options, Report, run_batch
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.running.messages import Post, Status


class BatchOutcome(NamedTuple):
    """A sentence on the whole batch, and a line for each failure and each warning.

    `in_the_way` counts the images that were left out since other results have their names.
    """

    summary: str
    troubles: list[str]
    in_the_way: int


def solve_folder(post: Post, source: Path, folder: Path, recipe: Recipe, may_replace: bool) -> BatchOutcome:
    """Solve every image in `source`, and write the results to `folder`."""
    reports: list[Report] = []

    def tell(progress: float) -> None:
        post(Status(f"Batch · {len(reports)} finished", progress))

    run_batch([str(source)], folder, recipe, Options(replace_others=may_replace), reports.append, tell)
    failed = [report for report in reports if report.outcome == "failed"]
    failures = [f"{report.path.name}: {report.message}" for report in failed if not report.is_in_the_way]
    warnings = [f"{report.path.name}: {warning}" for report in reports for warning in report.warnings]
    in_the_way = len(failed) - len(failures)
    counts = f"{len(reports) - len(failed)} done, {len(failures)} failed"
    if in_the_way:
        counts += f", {in_the_way} left with other results"
    return BatchOutcome(f"Batch: {counts}. The results are in {folder}.", failures + warnings, in_the_way)
