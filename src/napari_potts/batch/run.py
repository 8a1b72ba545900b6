"""Running one recipe on many files."""

import glob
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal, NamedTuple

from napari_potts.batch.frames import add_frames
from napari_potts.batch.graph import Failure, Graph, GraphTask
from napari_potts.batch.item import Item, Written
from napari_potts.batch.outputs import Outputs, is_output, unique_stems
from napari_potts.batch.tiles.tasks import add_tiles
from napari_potts.batch.tiles.tiling import SMALLEST_SIDE, Tiling
from napari_potts.io.read import is_image_file, read_stacks
from napari_potts.io.stack import checked_axes
from napari_potts.jobs.cancelling import Listener
from napari_potts.jobs.companions import read_companion
from napari_potts.jobs.job import Job
from napari_potts.kernels.pool import thread_count
from napari_potts.model.memory import available_bytes, require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import NO_PSF

PROGRAM_BYTES = 400_000_000  # Python, the libraries and the compiled kernels
FREE_MEMORY_SHARE = 0.8  # the rest is left to other programs
# The graph is held in memory, with tasks for each tile.
GRAPH_BYTES_PER_TILE = 1000
MOST_TILES = 1_000_000
# Labels and flat regions compress to almost nothing; the float32 residual, kept until the end, does not.
DISK_BYTES_PER_PIXEL = 4


@dataclass(frozen=True)
class Options:
    """How to run, as opposed to what to compute. `memory` is in bytes, for this process or for each worker's task."""

    overwrite: bool = False
    scheduler: str | None = None
    memory: int | None = None
    tile: int | None = None


class Report(NamedTuple):
    """What became of one image."""

    path: Path
    outcome: Literal["written", "kept", "failed"]
    message: str
    warnings: Sequence[str] = ()


class _PlannedItem(NamedTuple):
    """An image's last task, which says what it wrote if it knows, and the memory that a task needs."""

    item: Item
    goal: GraphTask[Written | None]
    task_bytes: int


def find_images(names: Sequence[str]) -> tuple[list[Path], list[Report]]:
    """The files that names of files, folders and patterns stand for, and the names that stand for nothing."""
    found: list[Path] = []
    failures = []
    for name in names:
        given = Path(name).expanduser()
        images = _images_named(given)
        found += [Path(os.path.abspath(path)) for path in images]
        if not images:
            failures.append(Report(given, "failed", "No image has this name or is in this folder. Check the name."))
    return list(dict.fromkeys(found)), failures


def _images_named(given: Path) -> list[Path]:
    """A file is taken as it is. Of a folder or a pattern, hidden files and earlier results are left out."""
    if given.is_dir() and not is_image_file(given):
        matches = sorted(given.iterdir())
    elif given.exists():
        return [given]
    else:
        matches = [Path(match) for match in sorted(glob.glob(str(given), recursive=True))]
    return [path for path in matches if is_image_file(path) and not path.name.startswith(".") and not is_output(path)]


def run_batch(
    names: Sequence[str],
    folder: Path,
    recipe: Recipe,
    options: Options,
    report: Callable[[Report], None],
    progress: Listener,
) -> None:
    """Write four results for each image into `folder`. An image that fails is reported, and the others go on."""
    _check_request(recipe, options)
    paths, failures = find_images(names)
    for failure in failures:
        report(failure)
    if not paths:
        return
    _make_folder(folder)
    budget = _memory_budget(options)
    graph = Graph(options.scheduler, progress)
    planned = []
    stems = unique_stems(paths)
    taken = {stem.casefold() for stem in stems}
    for path, stem in zip(paths, stems, strict=True):
        progress(0)  # a chance to cancel
        try:
            stacks = read_stacks(path, recipe.axes)
            for position, name in enumerate(_position_stems(stem, len(stacks), taken)):
                item = Item(path, position, recipe, Outputs(folder.absolute(), name))
                if not options.overwrite and item.is_done():
                    report(Report(path, "kept", f"{name}_* is already done"))
                    continue
                job = Job.with_files(stacks[position], recipe)
                planned.append(_plan(graph, item, job, options, budget))
        except Exception as error:
            report(Report(path, "failed", Failure.of(error).message))

    def finished(index: int, outcome: Written | Failure | None) -> None:
        report(_report_on(planned[index].item, outcome))

    if planned:
        graph.compute([each.goal for each in planned], _worker_count(planned, budget), finished)


def _check_request(recipe: Recipe, options: Options) -> None:
    """Raise once for what would fail on every image."""
    side = options.tile
    if side is not None and (side < SMALLEST_SIDE or side.bit_count() != 1):
        raise ValueError(f"The tile size is {side}. Choose a power of two from {SMALLEST_SIDE} up, such as 1024.")
    if recipe.axes is not None:
        letters = [letter for letter in recipe.axes if letter.isalpha()]
        checked_axes(recipe.axes, (1,) * len(letters))
    read_companion(recipe.mask_file)
    if recipe.choice.needs_beads and read_companion(recipe.choice.bead_file) is None:
        raise ValueError(NO_PSF)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The output folder {folder} cannot be made: {error.strerror}. Choose another.") from None


def _memory_budget(options: Options) -> int:
    """The bytes that are left for tasks."""
    allowed = options.memory or int(FREE_MEMORY_SHARE * available_bytes())
    return max(allowed - PROGRAM_BYTES, 1)


def _position_stems(stem: str, count: int, taken: set[str]) -> Iterator[str]:
    """A stem for each of a file's images. `taken` holds the stems of all files, without case."""
    if count == 1:
        yield stem
        return
    for position in range(count):
        name = f"{stem}_p{position}"
        while name.casefold() in taken:
            name += "_"
        yield name


def _plan(graph: Graph, item: Item, job: Job, options: Options, budget: int) -> _PlannedItem:
    """Claim the item's workspace and add its tasks: in tiles if that is asked for, or if a frame does not fit."""
    job.check()
    tiling = None
    if options.tile or job.needed_bytes() > budget:
        tiling = Tiling.fitting(job, budget, options.tile)
        _check_room_for_tiles(job, tiling, item.outputs.folder, budget)
    item.outputs.claim(item.fingerprint(), tiling.side if tiling else None, options.overwrite)
    if item.outputs.is_ready:
        return _PlannedItem(item, graph.add(item.outputs.publish), task_bytes=1)
    if tiling:
        return _PlannedItem(item, add_tiles(graph, item, job, tiling), tiling.needed_bytes(job))
    return _PlannedItem(item, add_frames(graph, item, job), job.needed_bytes())


def _check_room_for_tiles(job: Job, tiling: Tiling, folder: Path, budget: int) -> None:
    """Raise if the graph would not fit in memory, or the workspace on the disk."""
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
    """How many tasks to run at a time."""
    fitting = budget // max(1, *(each.task_bytes for each in planned))
    # Each task uses all cores; a second and further ones fill the gaps in which it reads, writes or works alone.
    useful = thread_count() // 2 + 1
    return max(min(fitting, useful), 1)


def _report_on(item: Item, outcome: Written | Failure | None) -> Report:
    """The report for the outcome of an item's last task."""
    if isinstance(outcome, Failure):
        return Report(item.path, "failed", outcome.message)
    files = f"{item.outputs.stem}_*"
    if outcome is None:
        return Report(item.path, "written", files)
    return Report(item.path, "written", f"{outcome.labels:,} {item.recipe.output} in {files}", outcome.warnings)
