"""Running one recipe on many files."""

import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

from napari_potts.basics.words import counted
from napari_potts.batch.digests import InputDigest
from napari_potts.batch.frames import add_frames
from napari_potts.batch.graph import Failure, Graph, GraphTask
from napari_potts.batch.input_files import find_images
from napari_potts.batch.item import Item, Written, close_files, open_files
from napari_potts.batch.stems import position_stems, unique_stems
from napari_potts.batch.tiles.tasks import add_tiles
from napari_potts.batch.tiles.tiling import SMALLEST_SIDE, Tiling
from napari_potts.batch.workers import Places
from napari_potts.io.file_sets import FileSet
from napari_potts.io.stack import checked_axes
from napari_potts.jobs.auxiliary import auxiliary_files, read_auxiliary
from napari_potts.jobs.channel_matching import for_image
from napari_potts.jobs.given_objects import file_for
from napari_potts.jobs.job import Job, Listener
from napari_potts.kernels.pool import thread_count
from napari_potts.model.memory import available_bytes, require_memory, room_under_limits
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import NO_PSF
from napari_potts.results.conditions import Conditions
from napari_potts.results.files import OVERVIEW, TIFF, ZARR, ResultFiles
from napari_potts.results.overview import write_overview
from napari_potts.results.ownership import InputFiles, Loss, WouldLose, in_words, is_listed, losses, replaced_endings

PROGRAM_BYTES = 400_000_000  # the memory taken by Python, the libraries and the compiled kernels
# The memory of all long tasks together measures the work. With less, a batch ends before other processes have started.
LEAST_WORK_FOR_PROCESSES = 300_000_000
FREE_MEMORY_SHARE = 0.8  # the share of free memory that a batch uses; the rest is left to other programs
# The graph is held in memory, with tasks for each tile.
GRAPH_BYTES_PER_TILE = 1000
MOST_TILES = 1_000_000
# Labels and flat regions compress to almost nothing; the float32 residual, kept until the end, does not.
DISK_BYTES_PER_PIXEL = 4


@dataclass(frozen=True)
class Options:
    """Says how to run a batch, as opposed to what to compute.

    `memory` is in bytes, for the whole batch or for each task on a cluster. `overwrite` solves every image again, and
    `replace_others` only those with results from other input or settings. Neither replaces work of the user's,
    unless `may_discard` returns True for its description. `settings_file` is an input, unless it is a result's.
    Without `conditions`, the overview keeps those that it has.
    """

    overwrite: bool = False
    replace_others: bool = False
    scheduler: str | None = None
    memory: int | None = None
    tile: int | None = None
    may_discard: Callable[[str], bool] = lambda description: False
    settings_file: Path | None = None
    conditions: Conditions | None = None


class Report(NamedTuple):
    """Holds the outcome for one image.

    `is_conflict` means that the image failed only because other files have the names of its results.
    `manual_edits` describes any work of the user's in those. The overview gets a report only if there is a problem.
    """

    path: Path
    outcome: Literal["written", "kept", "failed", "warned"]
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
        close_files()
    try:
        if warnings := write_overview(folder, batch.current_stems, failures, options.conditions):
            report(Report(folder / OVERVIEW, "warned", "", warnings))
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
        self._inputs = InputFiles(auxiliary_files(recipe))
        if options.settings_file and not is_listed(options.settings_file):
            self._inputs.add([options.settings_file])
        self.current_stems: set[str] = set()

    def run(self, images: list[FileSet]) -> None:
        self._inputs.add(path for files in images for path in files.paths)
        stems = unique_stems(images)
        taken = {stem.casefold() for stem in stems}
        labels_files = self._labels_files(images, stems)
        covered: set[Path] = set()  # any member of an OME set opens the whole set
        for files, stem in zip(images, stems, strict=True):
            self._progress(0)  # a chance to cancel
            if files.paths[0].resolve() not in covered and files in labels_files:
                with self._reporting_failure(files.path):
                    covered |= self._add_files(files, labels_files[files], stem, taken)
        planned = self._planned

        def finished(index: int, outcome: Written | Failure | None) -> None:
            self._report(_report_on(planned[index].item, outcome))

        if planned:
            task_bytes = max(1, *(each.task_bytes for each in planned))
            places = _places(self._graph.long_task_count, task_bytes, self._budget)
            self._graph.compute([each.goal for each in planned], places, finished)

    def _labels_files(self, images: list[FileSet], stems: list[str]) -> Mapping[FileSet, Path | None]:
        """Return the file of each image's given objects, if any are given. An image without its own fails."""
        pattern = self._recipe.labels
        if pattern is None or not self._recipe.takes_objects:
            return dict.fromkeys(images)
        found = {}
        for files, stem in zip(images, stems, strict=True):
            with self._reporting_failure(files.path):
                found[files] = file_for(pattern, files.paths, known_as=(stem, files.stem))
        self._inputs.add(found.values())
        uses = Counter(found.values())
        for files in [each for each in found if uses[found[each]] > 1]:
            problem = f"Another image would also get the labels {found.pop(files).name}."
            self._report(Report(files.path, "failed", f"{problem} Give each its own, with * for its stem (--labels)."))
        return found

    def _add_files(self, files: FileSet, labels_file: Path | None, stem: str, taken: set[str]) -> set[Path]:
        """Plan each position of an image, and return the files that hold the positions if there are several."""
        opened = open_files(files, labels_file, self._recipe, self._name)
        stacks = opened.stacks
        members = sorted({path for stack in stacks for path in stack.metadata.files})
        inputs = InputDigest.of(files.paths[0], [*members, *filter(None, [labels_file])], self._recipe)
        self._inputs.add(members)
        for position, name in enumerate(position_stems(stem, len(stacks), taken)):
            self.current_stems.add(name)
            with self._reporting_failure(files.path, f"Position {position}: " if len(stacks) > 1 else ""):
                recipe = for_image(self._recipe, stacks[position], opened.psf)
                item = Item(files, labels_file, position, recipe, ResultFiles(self._folder, name), inputs, self._name)
                if not self._options.overwrite and item.is_done():
                    self._report(Report(item.path, "kept", f"{name}_* is already done"))
                else:
                    self._planned.append(_plan(self._graph, item, self._options, self._budget, self._inputs))
        return {path.resolve() for path in members} if len(members) > 1 else set()

    @contextmanager
    def _reporting_failure(self, path: Path, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except WouldLose as error:
            self._report(Report(path, "failed", f"{prefix}{error}", (), True, in_words(error.losses)))
        except Exception as error:
            self._report(Report(path, "failed", prefix + Failure.of(error).message))


def _check_request(recipe: Recipe, options: Options) -> None:
    """Raise once for a mistake in the settings that would make every image fail."""
    side = options.tile
    if side is not None and (side < SMALLEST_SIDE or side.bit_count() != 1):
        raise ValueError(f"The tile size is {side}. Choose a power of two from {SMALLEST_SIDE} up, such as 1024.")
    if options.conditions and not recipe.has_labels:
        raise ValueError("A picture has nothing to compare. Leave out --conditions, or choose another --output.")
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


def _plan(graph: Graph, item: Item, options: Options, budget: int, inputs: InputFiles) -> _PlannedItem:
    """Prepare an image's work folder and add its tasks: in tiles if that is asked for, or if a frame does not fit."""
    job = item.open()
    job.check()
    tiling = None
    if options.tile or job.needed_bytes(room=budget) > budget:
        tiling = Tiling.fitting(job, budget, options.tile)
        _check_space_for_tiles(job, tiling, item.results.folder, budget)
    is_written = item.is_written
    endings = item.draft.waiting_endings() if is_written else item.endings(ZARR if tiling else TIFF)
    item = replace(item, agreed=_agreed_losses(item, endings, options, inputs, is_written))
    if is_written:
        return _PlannedItem(item, graph.add(item.publish), task_bytes=1)
    item.claim_work_folder(tiling.side if tiling else None)
    if tiling:
        return _PlannedItem(item, add_tiles(graph, item, job, tiling), tiling.needed_bytes(job))
    return _PlannedItem(item, add_frames(graph, item, job), job.needed_bytes(room=budget))


def _agreed_losses(
    item: Item, endings: list[str], options: Options, inputs: InputFiles, is_written: bool
) -> tuple[Loss, ...]:
    """Return what the user agrees to lose to files with these endings, or raise if they may not be published.

    If they `is_written` already, replacing the earlier result was allowed when they were begun.
    """
    replaced = [item.results.path(ending) for ending in replaced_endings(item.results, endings)]
    inputs.check_spared(replaced, "Choose another folder.")
    may_replace = options.overwrite or options.replace_others
    at_stake = losses(item.results, endings, item.recipe, known=None)
    if at_stake and not (may_replace and options.may_discard(in_words(at_stake))):
        raise WouldLose(
            f"New results would replace {in_words(at_stake)}. "
            "Choose another folder, or allow it (--overwrite) and give that work up (--discard-corrections).",
            at_stake,
        )
    if replaced and not (may_replace or is_written):
        misreading = item.earlier_misreading()
        origin = f"an earlier release that {misreading}" if misreading else "other input or settings"
        raise WouldLose(
            f"{item.results.stem}_* exists, from {origin}. Choose another folder, or replace it (--overwrite)."
        )
    return tuple(at_stake)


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


def _places(long_tasks: int, task_bytes: int, budget: int) -> Places:
    """Return where to run tasks that need so much memory each, within the `budget` for all of them."""
    cores = thread_count()
    # In one process each task uses all cores. Further tasks fill the gaps in which it reads, writes or runs on one.
    threads = max(min(budget // task_bytes, cores // 2 + 1), 1)
    further = min(cores - 1, long_tasks - 1, (budget - task_bytes) // (task_bytes + PROGRAM_BYTES))
    is_worth_it = long_tasks * task_bytes >= LEAST_WORK_FOR_PROCESSES and 1 + further >= min(threads, long_tasks)
    return Places(1, further) if is_worth_it and further > 0 else Places(threads)


def _report_on(item: Item, outcome: Written | Failure | None) -> Report:
    """Return the report for the outcome of an image's last task, which is None if it only published earlier work."""
    if isinstance(outcome, Failure):
        return Report(item.path, "failed", outcome.message)
    files = f"{item.results.stem}_*"
    if item.files.grid:
        files += f", from {len(item.files.paths):,} files"
    if outcome is None:
        return Report(item.path, "written", files)
    found = counted(outcome.labels, item.recipe.output) if item.recipe.has_labels else "the picture"
    return Report(item.path, "written", f"{found} in {files}", outcome.warnings)
