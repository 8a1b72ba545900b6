"""One image of a batch: opening it, recognising its finished results, and publishing new ones."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.digests import InputDigest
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

OPEN_FILES = 4  # files whose metadata is cached: every task needs it, and many positions are slow to parse
_Record = TypeVar("_Record")


class Written(NamedTuple):
    """Is returned by an image's last task, with the number of labels and the warnings."""

    labels: int
    warnings: list[str]


class OpenedFiles(NamedTuple):
    """Holds a stack and a mask for each position, and the PSF."""

    stacks: list[Stack]
    masks: list[Stack] | None
    psf: Stack | None


@lru_cache(OPEN_FILES)
def open_files(files: FileSet, recipe: Recipe, batch: str) -> OpenedFiles:
    """Open an image's files with its mask and PSF.

    `batch` identifies the run in the cache key, since a cluster's worker outlives a run and the files may change.
    """
    stacks = to_stacks(read_set(files), recipe.axes, files.path.name)
    return OpenedFiles(stacks, read_masks(recipe.mask_file, stacks), read_auxiliary(recipe.choice.bead_file))


@dataclass(frozen=True)
class Item:
    """Describes the image at a `position` in the `files`. It can be pickled, and each task opens the files itself."""

    files: FileSet
    position: int
    recipe: Recipe
    outputs: Outputs
    inputs: InputDigest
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
        """Return whether the results exist, and come from this input and these settings."""
        if not self.outputs.are_complete or self.earlier_misreading():
            return False
        finished = self.outputs.final(SETTINGS).stat().st_mtime_ns
        return self.inputs.matches_run(self.outputs.stored_run(), finished, self.position, self.recipe)

    def earlier_misreading(self) -> str:
        """Return how the release that wrote the existing results misread this image, or "" if it did not."""
        run = self.outputs.stored_run()
        return self.open().stack.metadata.earlier_misreading if run and "reading" not in run else ""

    def checkpoint(self, name: str, kind: type[_Record]) -> Checkpoint[_Record]:
        """Return the checkpoint with this name in the image's work folder."""
        return Checkpoint(self.outputs.work_folder / f"{name}.npz", kind)

    def finish(
        self,
        job: Job,
        table: Table,
        frame_estimates: list[Estimates],
        frame_warnings: list[list[str]],
        tile_side: int | None = None,
    ) -> Written:
        """Write the table, the thumbnail and the settings beside the images, and publish all results.

        `frame_warnings` has each frame's warnings about its objects. Those of the first frame that has any are kept.
        """
        work_folder = self.outputs.work_folder
        stack = job.stack
        write_table(work_folder / TABLE, table, self.path.name, stack.unit)
        draw_outlines(job, self.outputs, "tif" if tile_side is None else "zarr")
        run = run_record(job, self.path.name, next(stack.frames()), frame_estimates, self.outputs.folder)
        run |= table_record(table, work_folder / TABLE) | {
            "position": self.position,
            "positions": len(open_files(self.files, self.recipe, self.batch).stacks),
            "fingerprint": self.fingerprint,
            "content": self.inputs.content,
            "object_warnings": next(filter(None, frame_warnings), []),
        }
        if tile_side is None:
            run["labels_checksum"] = checksum_of_file(work_folder / f"{LABELS}.tif")
        else:
            run["tile"] = tile_side
        save_settings(work_folder / SETTINGS, self.recipe, run)
        self.outputs.publish()
        return Written(len(table["label"]), [*run["warnings"], *run["object_warnings"]])
