"""One image of a batch. It is small and picklable, and each task opens the file for itself."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import napari_potts
from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.outputs import SETTINGS, TABLE, Outputs
from napari_potts.io.read import read_stacks
from napari_potts.io.settings_file import save_settings
from napari_potts.io.table import Table, write_table
from napari_potts.jobs.job import Job
from napari_potts.model.recipe import Recipe
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Shape

FINGERPRINT_DIGITS = 16  # 64 bits: two requests do not agree by chance
_Record = TypeVar("_Record")


class Written(NamedTuple):
    """What an image's last task returns: the number of labels, and the reasons to doubt them."""

    labels: int
    warnings: list[str]


@dataclass(frozen=True)
class Item:
    """`position` counts the images in the file at `path`."""

    path: Path
    position: int
    recipe: Recipe
    outputs: Outputs

    def open(self) -> Job:
        """Open the image, and the PSF and the mask if there are any."""
        stacks = read_stacks(self.path, self.recipe.axes)
        return Job.with_files(stacks[self.position], self.recipe)

    def is_done(self) -> bool:
        """Whether the results are in place, and come from this input and these settings."""
        if self.outputs.is_done(self.fingerprint()):
            return True
        # Results without the key "warnings" are from when the noise was gaussian by default, and so not hashed.
        stored = self.outputs.stored_run()
        if self.recipe.noise != "gaussian" or "warnings" in stored:
            return False
        return self.outputs.is_done(replace(self, recipe=self.recipe.changed(noise=None)).fingerprint())

    def fingerprint(self) -> str:
        """Changes with the settings, and with the name, size or date of any file that is read."""
        companions = [Path(name) for name in (self.recipe.choice.bead_file, self.recipe.mask_file) if name]
        files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in (self.path, *companions)]
        settings = self.recipe.model_dump(mode="json", exclude_defaults=True, exclude={"psf_file", "mask_file"})
        request = json.dumps([files, self.position, settings], sort_keys=True)
        return hashlib.sha256(request.encode()).hexdigest()[:FINGERPRINT_DIGITS]

    def checkpoint(self, name: str, kind: type[_Record]) -> Checkpoint[_Record]:
        """The place of a record in this image's workspace."""
        return Checkpoint(self.outputs.workspace / f"{name}.npz", kind)

    def conclude(
        self, job: Job, tables: Iterable[Table], calibrations: list[Calibration], tile_side: int | None = None
    ) -> list[str]:
        """Write the table and the settings beside the images, and publish all four. Both lists go by frame.

        Returns the warnings of the first frame that has any; those of others differ only in their figures.
        """
        warnings = next((each.doubts for each in calibrations if each.doubts), [])
        workspace = self.outputs.workspace
        write_table(workspace / TABLE, tables, self.path.name, job.stack.unit)
        run: dict[str, object] = {
            "version": napari_potts.__version__,
            "source": self.path.name,
            "position": self.position,
            "axes": job.stack.axes,
            "spacing": job.stack.spacing,
            "gamma": [each.gamma for each in calibrations],
            "ranges": [each.ranges for each in calibrations],
            "warnings": warnings,
            "fingerprint": self.fingerprint(),
        }
        if tile_side is not None:
            run["tile"] = tile_side
        save_settings(workspace / SETTINGS, self.recipe, run)
        self.outputs.publish()
        return warnings


class OutputLayout(NamedTuple):
    """A letter and a length for each axis of an image that is written, in OME's order."""

    axes: str
    shape: Shape


def labels_layout(job: Job) -> OutputLayout:
    """Frames, then space."""
    stack = job.stack
    return OutputLayout(stack.frame_axes + stack.spatial_axes, stack.frame_shape + job.image_shape)


def image_layout(job: Job) -> OutputLayout:
    """Frames, channels if there are several, then space."""
    stack = job.stack
    channels = len(stack.channels)
    if channels == 1:
        return labels_layout(job)
    return OutputLayout(f"{stack.frame_axes}C{stack.spatial_axes}", (*stack.frame_shape, channels, *job.image_shape))


def output_scale(job: Job) -> dict[str, float]:
    """The pixel size by axis letter; empty for an image without calibration."""
    return dict(zip(job.stack.spatial_axes, job.stack.spacing or (), strict=False))
