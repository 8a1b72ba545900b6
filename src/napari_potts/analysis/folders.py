"""Running a batch on a folder with the widget's settings, and saving settings together with their PSF and mask."""

import hashlib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_potts.analysis.folder_listing import ListedImage, listed_images
from napari_potts.analysis.saving import check_single_file
from napari_potts.analysis.solving import Progress, Report
from napari_potts.batch import runner as batch
from napari_potts.io.atomic import atomically
from napari_potts.io.settings_file import save_settings
from napari_potts.io.tiff_writer import write_stack
from napari_potts.jobs.given_objects import STEM
from napari_potts.model.recipe import Recipe
from napari_potts.results.files import ResultFiles
from napari_potts.results.ownership import InputFiles
from napari_potts.results.writer import Auxiliary, naming_auxiliary, write_auxiliary

DIGEST_LENGTH = 8  # hexadecimal digits, enough to tell the few files of one folder apart


class BatchOutcome(NamedTuple):
    """Holds a `summary` of a batch, and in `problems` a line for each failure and each warning.

    `conflicts` counts the images that were skipped because other results have their names, and `manual_edits` describes
    the manual edits in those results. `images` are those of the whole folder of results.
    """

    summary: str
    problems: list[str]
    conflicts: int
    manual_edits: list[str]
    folder: Path
    images: list[ListedImage]


def solve_folder(
    report: Report, source: Path, folder: Path, recipe: Recipe, may_replace: bool, discarded: Collection[str] = ()
) -> BatchOutcome:
    """Solve every image in `source` into `folder`. Only the manual edits listed in `discarded` may be replaced."""
    outcomes: list[batch.Report] = []

    def progress(fraction: float) -> None:
        report(Progress(f"Batch · {len(outcomes)} finished", fraction))

    options = batch.Options(replace_others=may_replace, may_discard=discarded.__contains__)
    batch.run_batch([str(source)], folder, recipe, options, outcomes.append, progress)
    failed = [each for each in outcomes if each.outcome == "failed"]
    failures = [f"{each.path.name}: {each.message}" for each in failed if not each.is_conflict]
    warnings = [f"{each.path.name}: {warning}" for each in outcomes for warning in each.warnings]
    conflicts = len(failed) - len(failures)
    done = sum(each.outcome in ("written", "kept") for each in outcomes)
    counts = f"{done} done, {len(failures)} failed"
    if conflicts:
        counts += f", {conflicts} left with other results"
    manual_edits = [each.manual_edits for each in failed if each.manual_edits]
    summary = f"Batch: {counts}. The results are in {folder}."
    return BatchOutcome(summary, failures + warnings, conflicts, manual_edits, folder, listed_images(folder))


def save_with_auxiliary(path: Path, recipe: Recipe, auxiliary: Auxiliary, inputs: Iterable[Path]) -> None:
    """Save the settings, and the PSF and the mask in files beside them. None of the `inputs` is replaced."""
    check_single_file(path, InputFiles(inputs))
    files = ResultFiles(path.parent, path.stem)
    save_settings(path, naming_auxiliary(recipe, files, write_auxiliary(files, auxiliary)))


def batch_recipe(recipe: Recipe, auxiliary: Auxiliary, folder: Path) -> Recipe:
    """Save the PSF and the mask under hashed names, so that none is replaced, and return the recipe with those."""
    if recipe.takes_objects and STEM not in (recipe.labels or ""):
        raise ValueError(
            "Each image of a folder needs labels of its own. Open this image's from a file whose name holds the "
            "image's, and choose those (--labels)."
        )
    for kind, stack in auxiliary.items():
        pixels = np.asarray(stack.data[...]).tobytes()
        metadata = repr((stack.axes, stack.shape, stack.metadata.scale)).encode()
        file = folder / "inputs" / f"{kind}_{hashlib.sha256(pixels + metadata).hexdigest()[:DIGEST_LENGTH]}.ome.tif"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            with atomically(file) as temporary:
                write_stack(temporary, stack)
        recipe = recipe.changed(**{f"{kind}_file": str(file.absolute())})
    return recipe
