"""Running one recipe on many files."""

import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

from napari_potts.batch.digests import InputDigest
from napari_potts.batch.frames import add_frames
from napari_potts.batch.graph import Failure, Graph, GraphTask
from napari_potts.batch.input_files import find_images
from napari_potts.batch.item import Item, Written, open_files
from napari_potts.batch.output_files import OVERVIEW, Outputs, ResultsExist, unique_stems
from napari_potts.batch.overview import write_overview
from napari_potts.batch.tiles.tasks import add_tiles
from napari_potts.batch.tiles.tiling import SMALLEST_SIDE, Tiling
from napari_potts.io.file_sets import FileSet
from napari_potts.io.stack import checked_axes
from napari_potts.jobs.auxiliary import read_auxiliary
from napari_potts.jobs.job import Job, Listener
from napari_potts.kernels.pool import thread_count
from napari_potts.model.memory import available_bytes, require_memory, room_under_limits
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import NO_PSF

PROGRAM_BYTES = 400_000_000  # the memory taken by Python, the libraries and the compiled kernels
FREE_MEMORY_SHARE = 0.8  # the share of free memory that a batch uses; the rest is left to other programs
# The graph is held in memory, with tasks for each tile.
GRAPH_BYTES_PER_TILE = 1000
MOST_TILES = 1_000_000
# Labels and flat regions compress to almost nothing; the float32 residual, kept until the end, does not.
DISK_BYTES_PER_PIXEL = 4


@dataclass(frozen=True)
class Options:
    """Says how to run a batch, as opposed to what to compute.

    `memory` is in bytes, for this process or for each task on a cluster. `overwrite` solves every image again, and
    `replace_others` only those with results from other input or settings. Neither replaces manual edits, unless
    `may_discard` returns True for their description.
    """

    overwrite: bool = False
    replace_others: bool = False
    scheduler: str | None = None
    memory: int | None = None
    tile: int | None = None
    may_discard: Callable[[str], bool] = lambda manual_edits: False


class Report(NamedTuple):
    """Holds the outcome for one image.

    `is_conflict` means that the image failed only because other results have its name. `manual_edits` describes any
    manual edits in those results.
    """

    path: Path
    outcome: Literal["written", "kept", "failed"]
    message: str
    warnings: Sequence[str] = ()
    is_conflict: bool = False
    manual_edits: str = ""


class _PlannedItem(NamedTuple):
    """Holds an image, its last task, and the memory that its largest task needs, in bytes."""

    item: Item
    goal: GraphTask[Written | None]
    task_bytes: int


def run_batch(
    names: Sequence[str],
    folder: Path,
    recipe: Recipe,
    options: Options,
    report: Callable[[Report], None],
    progress: Listener,
) -> None:
    """Write the results of each image into `folder`. An image that fails is reported, and the others go on."""
    _check_request(recipe, options)
    images, failures = find_images(names, recipe)
    for path, reason in failures:
        report(Report(path, "failed", reason))
    if not images:
        return

    def record(each: Report) -> None:
        if each.outcome == "failed":
            failures.append((each.path, each.message))
        report(each)

    _make_folder(folder)
    batch = _Batch(folder.absolute(), recipe, options, record, progress)
    try:
        batch.run(images)
    finally:
        open_files.cache_clear()
    try:
        write_overview(folder, batch.current_stems, failures)
    except OSError as error:
        message = f"Its tables cannot be written: {error.strerror}. Close them, and run again."
        report(Report(folder / OVERVIEW, "failed", message))


class _Batch:
    """Plans every image, and then runs all tasks in one graph. `current_stems` are the stems of its results."""

    def __init__(
        self, folder: Path, recipe: Recipe, options: Options, report: Callable[[Report], None], progress: Listener
    ) -> None:
        self._folder = folder
        self._recipe = recipe
        self._options = options
        self._report = report
        self._progress = progress
        self._name = uuid.uuid4().hex
        self._budget = _memory_budget(options)
        self._graph = Graph(options.scheduler, progress)
        self._planned: list[_PlannedItem] = []
        self.current_stems: set[str] = set()

    def run(self, images: list[FileSet]) -> None:
        stems = unique_stems(images)
        taken = {stem.casefold() for stem in stems}
        covered: set[Path] = set()  # any member of an OME set opens the whole set
        for files, stem in zip(images, stems, strict=True):
            self._progress(0)  # a chance to cancel
            if files.paths[0].resolve() not in covered:
                with self._reporting_failure(files.path):
                    covered |= self._add_files(files, stem, taken)
        planned = self._planned

        def finished(index: int, outcome: Written | Failure | None) -> None:
            self._report(_report_on(planned[index].item, outcome))

        if planned:
            self._graph.compute([each.goal for each in planned], _worker_count(planned, self._budget), finished)

    def _add_files(self, files: FileSet, stem: str, taken: set[str]) -> set[Path]:
        """Plan each position of an image, and return the files that hold the positions if there are several."""
        stacks = open_files(files, self._recipe, self._name).stacks
        members = sorted({path for stack in stacks for path in stack.metadata.files})
        inputs = InputDigest.of(files.paths[0], members, self._recipe)
        for position, name in enumerate(_position_stems(stem, len(stacks), taken)):
            item = Item(files, position, self._recipe, Outputs(self._folder, name), inputs, self._name)
            self.current_stems.add(name)
            with self._reporting_failure(item.path, f"Position {position}: " if len(stacks) > 1 else ""):
                if not self._options.overwrite and item.is_done():
                    self._report(Report(item.path, "kept", f"{name}_* is already done"))
                else:
                    self._planned.append(_plan(self._graph, item, self._options, self._budget))
        return {path.resolve() for path in members} if len(members) > 1 else set()

    @contextmanager
    def _reporting_failure(self, path: Path, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except ResultsExist as error:
            self._report(Report(path, "failed", f"{prefix}{error}", is_conflict=True, manual_edits=error.manual_edits))
        except Exception as error:
            self._report(Report(path, "failed", prefix + Failure.of(error).message))


def _check_request(recipe: Recipe, options: Options) -> None:
    """Raise once for a mistake in the settings that would make every image fail."""
    side = options.tile
    if side is not None and (side < SMALLEST_SIDE or side.bit_count() != 1):
        raise ValueError(f"The tile size is {side}. Choose a power of two from {SMALLEST_SIDE} up, such as 1024.")
    if recipe.axes is not None:
        letters = [letter for letter in recipe.axes if letter.isalpha()]
        checked_axes(recipe.axes, (1,) * len(letters))
    read_auxiliary(recipe.mask_file)
    if recipe.choice.needs_beads and read_auxiliary(recipe.choice.bead_file) is None:
        raise ValueError(NO_PSF)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The output folder {folder} cannot be made: {error.strerror}. Choose another.") from None


def _memory_budget(options: Options) -> int:
    """Return the memory that is left for tasks, in bytes."""
    allowed = options.memory or int(FREE_MEMORY_SHARE * available_bytes())
    if options.scheduler is None:
        allowed = min([allowed, *(room + psutil.Process().memory_info().rss for room in room_under_limits())])
    return max(allowed - PROGRAM_BYTES, 1)


def _position_stems(stem: str, count: int, taken: set[str]) -> Iterator[str]:
    """Yield a stem for each position in a file. `taken` holds the case-folded stems of all files."""
    if count == 1:
        yield stem
        return
    for position in range(count):
        name = f"{stem}_p{position}"
        while name.casefold() in taken:
            name += "_"
        yield name


def _plan(graph: Graph, item: Item, options: Options, budget: int) -> _PlannedItem:
    """Prepare an image's work folder and add its tasks: in tiles if that is asked for, or if a frame does not fit."""
    job = item.open()
    job.check()
    tiling = None
    if options.tile or job.needed_bytes(room=budget) > budget:
        tiling = Tiling.fitting(job, budget, options.tile)
        _check_space_for_tiles(job, tiling, item.outputs.folder, budget)
    may_replace = options.overwrite or options.replace_others
    _check_what_is_replaced(item, may_replace, options.may_discard)
    item.outputs.claim(item.fingerprint, item.inputs.content, tiling.side if tiling else None, may_replace)
    if item.outputs.is_ready:
        return _PlannedItem(item, graph.add(item.outputs.publish), task_bytes=1)
    if tiling:
        return _PlannedItem(item, add_tiles(graph, item, job, tiling), tiling.needed_bytes(job))
    return _PlannedItem(item, add_frames(graph, item, job), job.needed_bytes(room=budget))


def _check_what_is_replaced(item: Item, may_replace: bool, may_discard: Callable[[str], bool]) -> None:
    """Raise if existing results hold manual edits or were misread, and the user has not agreed to replace them."""
    manual_edits = item.outputs.manual_edits()
    if manual_edits and not (may_replace and may_discard(manual_edits)):
        raise ResultsExist(
            f"New results would replace {manual_edits}. "
            "Choose another folder, or allow it (--overwrite) and give that work up (--discard-corrections).",
            manual_edits,
        )
    if not may_replace and (misreading := item.earlier_misreading()):
        raise ResultsExist(
            f"{item.outputs.stem}_* exists, from an earlier release that {misreading}. "
            "Choose another folder, or replace it (--overwrite)."
        )


def _check_space_for_tiles(job: Job, tiling: Tiling, folder: Path, budget: int) -> None:
    """Raise if the task graph would not fit in memory, or the work folder on the disk."""
    graph_budget = min(budget, GRAPH_BYTES_PER_TILE * MOST_TILES)
    require_memory(GRAPH_BYTES_PER_TILE * prod(tiling.grid), "Crop the image.", graph_budget)
    needed = DISK_BYTES_PER_PIXEL * prod(job.stack.frame_shape) * prod(job.stack.shape)
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise ValueError(
            f"It needs about {needed / 1e9:,.1f} GB of disk space, and {free / 1e9:,.1f} GB is free. "
            "Choose another folder."
        )


def _worker_count(planned: list[_PlannedItem], budget: int) -> int:
    """Return how many tasks to run at a time."""
    fitting = budget // max(1, *(each.task_bytes for each in planned))
    # Each task uses all cores. Further tasks fill the gaps in which it reads, writes or runs on one thread.
    useful = thread_count() // 2 + 1
    return max(min(fitting, useful), 1)


def _report_on(item: Item, outcome: Written | Failure | None) -> Report:
    """Return the report for the outcome of an image's last task, which is None if it only published earlier work."""
    if isinstance(outcome, Failure):
        return Report(item.path, "failed", outcome.message)
    files = f"{item.outputs.stem}_*"
    if item.files.grid:
        files += f", from {len(item.files.paths):,} files"
    if outcome is None:
        return Report(item.path, "written", files)
    kind = item.recipe.output.removesuffix("s") if outcome.labels == 1 else item.recipe.output
    return Report(item.path, "written", f"{outcome.labels:,} {kind} in {files}", outcome.warnings)
