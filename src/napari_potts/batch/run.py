"""Running one recipe on many files."""

import glob
import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from napari_potts.batch.frames import add_frames
from napari_potts.batch.graph import Failure, Graph
from napari_potts.batch.item import Item
from napari_potts.batch.outputs import Outputs, is_output, unique_stems
from napari_potts.batch.tiles import add_tiles
from napari_potts.batch.tiling import SIDES, Tiling
from napari_potts.io.read import is_image_file, read_stacks
from napari_potts.io.stack import checked_axes
from napari_potts.jobs.companions import read_companion
from napari_potts.jobs.job import Job
from napari_potts.kernels.pool import thread_count
from napari_potts.model.memory import available_bytes, require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import NO_PSF

PROGRAM_BYTES = 400_000_000  # Python, the libraries and the compiled kernels
MOST_TILES = 1_000_000


@dataclass(frozen=True)
class Options:
    """How to run, as opposed to what to compute. `memory` is in bytes, for this process or for each worker's task."""

    overwrite: bool = False
    scheduler: str | None = None
    memory: int | None = None
    tile: int | None = None


class Report(NamedTuple):
    """`outcome` is "written", "kept" or "failed"."""

    path: Path
    outcome: str
    message: str


def find_images(names: Sequence[str]) -> tuple[list[Path], list[Report]]:
    """The files that names of files, folders and patterns stand for, and the names that stand for nothing."""
    found: dict[Path, None] = {}
    failures = []
    for name in names:
        given = Path(name).expanduser()
        if given.is_dir() and not is_image_file(given):
            matches = sorted(given.iterdir())
        elif given.exists():
            found[Path(os.path.abspath(given))] = None
            continue
        else:
            matches = [Path(match) for match in sorted(glob.glob(str(given), recursive=True))]
        images = [
            path for path in matches if is_image_file(path) and not path.name.startswith(".") and not is_output(path)
        ]
        found |= dict.fromkeys(Path(os.path.abspath(path)) for path in images)
        if not images:
            failures.append(Report(given, "failed", "No image has this name or is in this folder. Check the name."))
    return list(found), failures


def run_batch(
    names: Sequence[str],
    folder: Path,
    recipe: Recipe,
    options: Options,
    report: Callable[[Report], None],
    progress: Callable[[float], None],
) -> None:
    """Write four results for each image into `folder`. An image that fails is reported, and the others go on."""
    _check_request(recipe, options)
    paths, failures = find_images(names)
    for failure in failures:
        report(failure)
    try:
        if paths:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The output folder {folder} cannot be made: {error.strerror}. Choose another.") from None
    budget = max((options.memory or int(0.8 * available_bytes())) - PROGRAM_BYTES, 1)
    graph, items, goals, largest = Graph(options.scheduler, progress), [], [], 1
    stems = unique_stems(paths)
    taken = {stem.casefold() for stem in stems}
    for path, stem in zip(paths, stems, strict=True):
        progress(0)
        try:
            stacks = read_stacks(path, recipe.axes)
            for position, stack in enumerate(stacks):
                name = stem if len(stacks) == 1 else f"{stem}_p{position}"
                while len(stacks) > 1 and name.casefold() in taken:
                    name += "_"
                item = Item(path, position, recipe, Outputs(folder.absolute(), name))
                if not options.overwrite and item.outputs.is_done(item.fingerprint()):
                    report(Report(path, "kept", f"{name}_* is already done"))
                    continue
                goal, needed = _plan(graph, item, Job.with_files(stack, recipe), options, budget)
                items.append(item)
                goals.append(goal)
                largest = max(largest, needed)
        except Exception as error:
            report(Report(path, "failed", Failure.of(error).message))

    def finished(index: int, outcome: Any) -> None:
        item = items[index]
        if isinstance(outcome, Failure):
            report(Report(item.path, "failed", outcome.message))
        else:
            counted = "" if outcome is None else f"{outcome:,} {recipe.output} in "
            report(Report(item.path, "written", f"{counted}{item.outputs.stem}_*"))

    if goals:
        # Each task uses all cores; a second and further ones fill the gaps in which it reads, writes or works alone.
        graph.compute(goals, max(min(budget // largest, thread_count() // 2 + 1), 1), finished)


def _check_request(recipe: Recipe, options: Options) -> None:
    """Raise once for what would fail on every image."""
    if options.tile is not None and (options.tile < SIDES[-1] or options.tile & (options.tile - 1)):
        raise ValueError(f"The tile size is {options.tile}. Choose a power of two from {SIDES[-1]} up, such as 1024.")
    if recipe.axes is not None:
        checked_axes(recipe.axes, (1,) * sum(map(str.isalpha, recipe.axes)))
    read_companion(recipe.mask_file)
    if recipe.choice.needs_beads and read_companion(recipe.choice.bead_file) is None:
        raise ValueError(NO_PSF)


def _plan(graph: Graph, item: Item, job: Job, options: Options, budget: int) -> tuple[Any, int]:
    """The item's last task, and the memory that one of its tasks needs."""
    job.check()
    tiling = Tiling.fitting(job, budget, options.tile) if options.tile or job.needed_bytes() > budget else None
    if tiling:
        require_memory(1000 * prod(tiling.grid), "Crop the image.", min(budget, 1000 * MOST_TILES))
        # Labels and flat regions compress to almost nothing; the residual, kept until the end, does not.
        needed, free = 4 * prod(job.stack.shape + job.stack.frame_shape), shutil.disk_usage(item.outputs.folder).free
        if needed > free:
            raise ValueError(
                f"It needs about {needed / 1e9:,.1f} GB of disk space, and {free / 1e9:,.1f} GB is free. "
                "Choose another folder."
            )
    item.outputs.claim(item.fingerprint(), tiling and tiling.side, options.overwrite)
    if item.outputs.is_ready:
        return graph.add(item.outputs.publish), 1
    if tiling:
        return add_tiles(graph, item, job, tiling), tiling.needed_bytes(job)
    return add_frames(graph, item, job), job.needed_bytes()
