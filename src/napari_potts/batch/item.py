"""One image of a batch. It is small and picklable, and each task opens the file for itself."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.digests import Inputs
from napari_potts.batch.output_files import Outputs
from napari_potts.batch.thumbnail import draw_outlines
from napari_potts.io.csv_table import Table, write_table
from napari_potts.io.file_sets import FileSet
from napari_potts.io.read import read_set, to_stacks
from napari_potts.io.settings_file import save_settings
from napari_potts.io.stack import Stack
from napari_potts.jobs.auxiliary import read_auxiliary, read_masks
from napari_potts.jobs.job import Job
from napari_potts.jobs.result_files import LABELS, SETTINGS, TABLE, checksum_of_file, run_record, table_record
from napari_potts.model.recipe import Recipe
from napari_potts.problem.units import Estimates

OPEN_FILES = 4  # kept described, since a file of many positions is slow to parse, and each of its tasks needs that
_Record = TypeVar("_Record")


class Written(NamedTuple):
    """What an image's last task returns: the number of labels, and the reasons to doubt them."""

    labels: int
    warnings: list[str]


class Opened(NamedTuple):
    """A stack and a mask for each position, and the PSF."""

    stacks: list[Stack]
    masks: list[Stack] | None
    psf: Stack | None


@lru_cache(OPEN_FILES)
def open_files(files: FileSet, recipe: Recipe, batch: str) -> Opened:
    """`batch` tells one run from the next, which a worker of a cluster outlives, and in which files may differ."""
    stacks = to_stacks(read_set(files), recipe.axes, files.path.name)
    return Opened(stacks, read_masks(recipe.mask_file, stacks), read_auxiliary(recipe.choice.bead_file))


@dataclass(frozen=True)
class Item:
    """`position` counts the images in the `files`."""

    files: FileSet
    position: int
    recipe: Recipe
    outputs: Outputs
    inputs: Inputs
    batch: str

    @property
    def path(self) -> Path:
        return self.files.path

    def open(self) -> Job:
        """Open the image, and the PSF and the mask if there are any."""
        stacks, masks, psf = open_files(self.files, self.recipe, self.batch)
        return Job.configured(stacks[self.position], self.recipe, psf, masks[self.position] if masks else None)

    @property
    def fingerprint(self) -> str:
        return self.inputs.fingerprint(self.position, self.recipe)

    def is_done(self) -> bool:
        """Whether the results are in place, and come from this input and these settings."""
        if not self.outputs.are_complete or self.earlier_misreading():
            return False
        finished = self.outputs.final(SETTINGS).stat().st_mtime_ns
        return self.inputs.are_behind(self.outputs.stored_run(), finished, self.position, self.recipe)

    def earlier_misreading(self) -> str:
        """Return how the release that wrote the results in place misread this image, if it did."""
        run = self.outputs.stored_run()
        return self.open().stack.metadata.earlier_misreading if run and "reading" not in run else ""

    def checkpoint(self, name: str, kind: type[_Record]) -> Checkpoint[_Record]:
        """The place of a record in this image's workspace."""
        return Checkpoint(self.outputs.workspace / f"{name}.npz", kind)

    def conclude(
        self,
        job: Job,
        table: Table,
        frame_estimates: list[Estimates],
        findings: list[list[str]],
        tile_side: int | None = None,
    ) -> list[str]:
        """Write the table, the picture and the settings beside the images, publish all, and return the warnings.

        `findings` has each frame's warnings about its objects, of which the first frame's with any are kept.
        """
        workspace = self.outputs.workspace
        stack = job.stack
        write_table(workspace / TABLE, table, self.path.name, stack.unit)
        draw_outlines(job, self.outputs, "tif" if tile_side is None else "zarr")
        run = run_record(job, self.path.name, next(stack.frames()), frame_estimates, self.outputs.folder)
        run |= table_record(table, workspace / TABLE) | {
            "position": self.position,
            "positions": len(open_files(self.files, self.recipe, self.batch).stacks),
            "fingerprint": self.fingerprint,
            "content": self.inputs.content,
            "object_warnings": next(filter(None, findings), []),
        }
        if tile_side is None:
            run["labels_checksum"] = checksum_of_file(workspace / f"{LABELS}.tif")
        else:
            run["tile"] = tile_side
        save_settings(workspace / SETTINGS, self.recipe, run)
        self.outputs.publish()
        return [*run["warnings"], *run["object_warnings"]]
