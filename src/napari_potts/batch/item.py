"""One image of a batch. It is small and picklable, and each task opens the file for itself."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import napari_potts
from napari_potts.batch import outputs
from napari_potts.batch.job import Calibration, Job
from napari_potts.io.atomic import atomically
from napari_potts.io.read import read_series, read_stacks
from napari_potts.io.settings_file import save_settings
from napari_potts.io.table import Table, write_table
from napari_potts.model.recipe import Recipe
from napari_potts.solvers.result import Result

#: Hears the fraction of a task that is done, and may raise to stop it.
Listener = Callable[[float], None]


@dataclass(frozen=True)
class Item:
    path: Path
    position: int
    recipe: Recipe
    outputs: outputs.Outputs

    def open(self) -> Job:
        return Job.with_files(read_stacks(self.path, self.recipe.axes)[self.position], self.recipe)

    def fingerprint(self) -> str:
        """Changes with the settings, and with the image's path, size or date, and with the pixels of the PSF or the
        mask.
        """
        companions = filter(
            None, (self.recipe.psf_file if self.recipe.operator == "psf" else None, self.recipe.mask_file)
        )
        files = [self.path.stat().st_size, self.path.stat().st_mtime_ns, *map(_content_hash, companions)]
        facts = [str(self.path), files, self.position, self.recipe.model_dump(mode="json", exclude_defaults=True)]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]

    def checkpoint(self, name: str, compute: Callable[[], dict[str, Any]]) -> None:
        """Store the arrays that `compute` returns, unless an earlier attempt did."""
        path = self.outputs.workspace / f"{name}.npz"
        if not path.exists():
            arrays = compute()
            with atomically(path) as temporary:
                np.savez(temporary, **arrays)

    def recall(self, name: str, *keys: str) -> dict[str, np.ndarray]:
        with np.load(self.outputs.workspace / f"{name}.npz") as arrays:
            return {key: arrays[key] for key in keys or arrays}

    def conclude(self, job: Job, tables: Iterable[Table], calibrations: list[Calibration], **facts: Any) -> None:
        """Write the table and the settings beside the images, and publish all four."""
        stack, workspace = job.stack, self.outputs.workspace
        write_table(workspace / outputs.TABLE, tables, self.path.name, stack.unit)
        run = {
            "version": napari_potts.__version__,
            "source": self.path.name,
            "position": self.position,
            "axes": stack.axes,
            "spacing": stack.spacing,
            "gamma": [each.gamma for each in calibrations],
            "ranges": [each.ranges for each in calibrations],
            "fingerprint": self.fingerprint(),
            **facts,
        }
        save_settings(workspace / outputs.SETTINGS, self.recipe, run)
        self.outputs.publish()


def _content_hash(name: str) -> object:
    """The widget writes these files anew for each batch, so their dates say nothing, unless they are too large to
    read.
    """
    series = read_series(Path(name))[0]
    data = series.levels[0]
    pixels = (
        hashlib.sha256(np.asarray(data[...]).tobytes()).hexdigest()
        if data.nbytes < 1 << 27
        else Path(name).stat().st_mtime_ns
    )
    return pixels, data.shape, series.scale


def run_to_end(states: Iterator[Result], listener: Listener | None) -> Result:
    for state in states:
        if listener:
            listener(state.progress)
    return state


def output_layout(job: Job) -> tuple[tuple[str, tuple[int, ...]], tuple[str, tuple[int, ...]]]:
    """The axes and shapes of the labels and of the restored image, in OME's order."""
    stack = job.stack
    channels = ("C", (len(stack.channels),)) if len(stack.channels) > 1 else ("", ())
    return (
        (stack.frame_axes + stack.spatial_axes, stack.frame_shape + job.image_shape),
        (stack.frame_axes + channels[0] + stack.spatial_axes, stack.frame_shape + channels[1] + job.image_shape),
    )


def output_scale(job: Job) -> dict[str, float]:
    return dict(zip(job.stack.spatial_axes, job.stack.spacing or (), strict=False))
