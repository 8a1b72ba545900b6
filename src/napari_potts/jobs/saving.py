"""Saving labels that are on view, under the names and in the formats of a batch's results."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from napari_potts.io.atomic import atomically
from napari_potts.io.rois import write_rois
from napari_potts.io.settings_file import save_settings
from napari_potts.io.stack import Frame, Stack
from napari_potts.io.table import Table, write_table
from napari_potts.io.tiff_writer import planes_of, write_ome_tiff, write_stack
from napari_potts.jobs.job import Job
from napari_potts.jobs.layouts import IMAGE, LABELS, ROIS, SETTINGS, TABLE, label_type
from napari_potts.jobs.measuring import FRAME_COLUMNS
from napari_potts.objects.tracks import numbered_by_track
from napari_potts.shapes import Shape

LABELS_ENDING = f"_{LABELS}.tif"


@dataclass(frozen=True)
class Saved:
    """The `frames` of an image of this `shape`. Labels that were not solved here have no `job` and no `restored`."""

    name: str
    stack: Stack
    shape: Shape
    frames: list[Frame]
    table: Table
    labels: Callable[[Frame], np.ndarray]
    restored: Callable[[Frame], np.ndarray]
    job: Job | None
    run: dict[str, object]


def save_all(path: Path, saved: Saved) -> list[str]:
    """`path` is that of the labels, which the user has agreed to replace. Returns the names of all files.

    They are put in place only once all are written.
    """
    stem = path.name.removesuffix(".tif").removesuffix(".ome").removesuffix("_labels")
    writers = _writers(saved, stem)
    paths = {ending: path.with_name(f"{stem}_{ending}") for ending in writers}
    taken = [each.name for each in paths.values() if each.exists()]
    if taken and not (path.exists() and path.name == stem + LABELS_ENDING):
        raise ValueError(f"{taken[0]} exists. Choose another name, or to replace it, {stem}{LABELS_ENDING}.")
    with ExitStack() as files:
        for ending, write in writers.items():
            write(files.enter_context(atomically(paths[ending])))
    return [each.name for each in paths.values()]


def _writers(saved: Saved, stem: str) -> dict[str, Callable[[Path], None]]:
    """By the ending of the file's name. Positions, if there are several, follow each other in time."""
    stack, job = saved.stack, saved.job
    table = saved.table | ({"label": saved.table["track"]} if "track" in saved.table else {})
    time = (len(saved.frames),) if len(saved.frames) > 1 else ()
    axes = "T" * len(time) + "{}" + stack.spatial_axes

    def write_labels(path: Path) -> None:
        description = stack.described(axes.format(""), ())
        write_ome_tiff(path, planes_of(_numbered(saved)), time + saved.shape, label_type(table), description)

    def write_image(path: Path) -> None:
        shape = (*time, len(stack.channels), *saved.shape)
        description = stack.described(axes.format("C"), stack.channels)
        write_ome_tiff(path, planes_of(map(saved.restored, saved.frames)), shape, np.float32, description)

    writers: dict[str, Callable[[Path], None]] = {
        f"{LABELS}.tif": write_labels,
        TABLE: lambda path: write_table(path, table, saved.name, stack.unit),
        ROIS: lambda path: write_rois(path, _numbered(saved), is_series=bool(time)),
    }
    if job is None:
        return writers
    companions = {kind: each for kind, each in (("psf", job.psf), ("mask", job.mask)) if each is not None}
    recipe = job.recipe.changed(**{f"{kind}_file": f"{stem}_{kind}.ome.tif" for kind in companions})
    writers |= {f"{kind}.ome.tif": partial(write_stack, stack=each) for kind, each in companions.items()}
    return writers | {f"{IMAGE}.tif": write_image, SETTINGS: lambda path: save_settings(path, recipe, saved.run)}


def _numbered(saved: Saved) -> Iterator[np.ndarray]:
    """The labels of each frame, with the numbers of their tracks if they have any."""
    table = saved.table
    for frame in saved.frames:
        labels = saved.labels(frame)
        if "track" in table:
            places = [
                table[FRAME_COLUMNS[letter]] == index
                for letter, index in zip(saved.stack.frame_axes, frame, strict=True)
            ]
            is_own = np.all(places, axis=0)
            labels = numbered_by_track(labels, {name: table[name][is_own] for name in ("label", "track")})
        yield labels
