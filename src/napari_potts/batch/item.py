"""One image of a batch. It is small and picklable, and each task opens the file for itself."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import napari_potts
from napari_potts.batch import outputs
from napari_potts.io.atomic import atomically
from napari_potts.io.read import read_stacks
from napari_potts.io.settings_file import save_settings
from napari_potts.io.table import Table, write_table
from napari_potts.jobs.job import Job
from napari_potts.model.recipe import Recipe
from napari_potts.problem.units import Calibration


@dataclass(frozen=True)
class Item:
    path: Path
    position: int
    recipe: Recipe
    outputs: outputs.Outputs

    def open(self) -> Job:
        return Job.with_files(read_stacks(self.path, self.recipe.axes)[self.position], self.recipe)

    def fingerprint(self) -> str:
        """Changes with the settings, and with the name, size or date of any file that is read."""
        psf_file = self.recipe.choice.bead_file
        paths = [self.path, *(Path(name) for name in (psf_file, self.recipe.mask_file) if name)]
        files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
        settings = self.recipe.model_dump(mode="json", exclude_defaults=True, exclude={"psf_file", "mask_file"})
        return hashlib.sha256(json.dumps([files, self.position, settings], sort_keys=True).encode()).hexdigest()[:16]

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
