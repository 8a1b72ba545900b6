"""One image of a batch: opening it, recognising its finished results, and publishing new ones."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from napari_potts.basics.shapes import full_region
from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.digests import InputDigest, program_version
from napari_potts.classes.class_levels import Levels
from napari_potts.io.atomic import atomically, remove
from napari_potts.io.csv_table import Table
from napari_potts.io.file_sets import FileSet
from napari_potts.io.read import read_set, to_stacks
from napari_potts.io.settings_file import read_document
from napari_potts.io.stack import Stack
from napari_potts.jobs.auxiliary import read_auxiliary, read_masks
from napari_potts.jobs.given_objects import read_objects
from napari_potts.jobs.job import Job
from napari_potts.model.recipe import Recipe
from napari_potts.objects.typical_object import Findings
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.results.checksums import image_checksums
from napari_potts.results.files import BATCH, OUTLINES, SETTINGS, ResultFiles, usual_endings
from napari_potts.results.ownership import Loss, is_complete, record_if_any
from napari_potts.results.publishing import Draft
from napari_potts.results.record import Record, record_of_run
from napari_potts.results.source_image import has_recorded_pixels, is_read_alike
from napari_potts.results.writer import Contents, write_result

_CLAIM = "claim.json"  # in the work folder; it says which input, settings and program the work is for
OPEN_FILES = 4  # files whose metadata is cached: every task needs it, and many positions are slow to parse
_Stored = TypeVar("_Stored")


class Written(NamedTuple):
    """Is returned by an image's last task, with the number of labels and the warnings."""

    labels: int
    warnings: list[str]


class OpenedFiles(NamedTuple):
    """Holds a stack, a mask and the given objects for each position, and the PSF."""

    stacks: list[Stack]
    masks: list[Stack] | None
    objects: list[Stack] | None
    psf: Stack | None


def open_files(files: FileSet, labels_file: Path | None, recipe: Recipe, batch: str) -> OpenedFiles:
    """Open an image's files with its given objects, mask and PSF.

    `batch` identifies the run in the cache key, since a cluster's worker outlives a run and the files may change.
    """
    return _opened(files, labels_file, recipe.axes, recipe.mask_file, recipe.choice.bead_file, batch)


@lru_cache(OPEN_FILES)
def _opened(
    files: FileSet, labels_file: Path | None, axes: str | None, mask_file: str | None, psf_file: str | None, _: str
) -> OpenedFiles:
    stacks = to_stacks(read_set(files), axes, files.path.name)
    objects = read_objects(labels_file, stacks) if labels_file else None
    return OpenedFiles(stacks, read_masks(mask_file, stacks), objects, read_auxiliary(psf_file))


def close_files() -> None:
    _opened.cache_clear()


@dataclass(frozen=True)
class Item:
    """Describes the image at a `position` in the `files`. It can be pickled, and each task opens the files itself.

    `agreed` is what the user has agreed to lose to its results.
    """

    files: FileSet
    labels_file: Path | None
    position: int
    recipe: Recipe
    results: ResultFiles
    inputs: InputDigest
    batch: str
    agreed: tuple[Loss, ...] = ()

    @property
    def path(self) -> Path:
        return self.files.path

    @property
    def draft(self) -> Draft:
        return Draft(self.results, BATCH)

    @property
    def _opened(self) -> OpenedFiles:
        return open_files(self.files, self.labels_file, self.recipe, self.batch)

    def open(self) -> Job:
        """Open the image, with any PSF, mask and given objects."""
        stacks, masks, objects, psf = self._opened
        mask, given = (each[self.position] if each else None for each in (masks, objects))
        return Job.configured(stacks[self.position], self.recipe, psf, mask, given)

    @property
    def fingerprint(self) -> str:
        return self.inputs.fingerprint(self.position, self.recipe)

    def endings(self, suffix: str) -> list[str]:
        """Return the endings of the files that are to be written, with the images in this format."""
        return [*usual_endings(self.recipe, suffix), *self._extras]

    @property
    def _extras(self) -> list[str]:
        return [OUTLINES] if self.recipe.has_labels else []

    def is_done(self) -> bool:
        """Return whether the results exist, and come from this input and these settings."""
        record = record_if_any(self.results)
        if record is None or not is_complete(self.results, record) or not self._is_request_of(record):
            return False
        # The digest only samples a large file, which a program can change and then give its old date back.
        is_untouched = self.inputs.touched <= self._finished()
        return not self.earlier_misreading() and (is_untouched or has_recorded_pixels(record, self.open().stack))

    def _finished(self) -> int:
        return self.results.path(SETTINGS).stat().st_mtime_ns

    def _is_request_of(self, record: Record) -> bool:
        return self.inputs.matches_run(record, self._finished(), self.position, self.recipe)

    def earlier_misreading(self) -> str:
        """Return how the release that wrote the existing results misread this image, or "" if it did not."""
        record = record_if_any(self.results)
        if record is None:
            return ""
        stack = self.open().stack
        if misreading := record.misreading(stack):
            return misreading
        is_other = self._is_request_of(record) and not is_read_alike(record, stack)
        return "read other pixels, frames or channels from this file" if is_other else ""

    @property
    def is_written(self) -> bool:
        """Whether a run that was killed has written all results for this input and these settings."""
        with suppress(ValueError):
            record = self.draft.record()
            return record is not None and (record.fingerprint, record.content) == (
                self.fingerprint,
                self.inputs.content,
            )
        return False

    def claim_work_folder(self, tile_side: int | None) -> None:
        """Prepare the work folder. The work of a killed run is kept if input, settings, tiles and program agree."""
        folder = self.draft.folder
        claim = {
            "fingerprint": self.fingerprint,
            "content": self.inputs.content,
            "layout": tile_side,
            "program": program_version(),
        }
        with suppress(ValueError):
            if read_document(folder / _CLAIM) == claim:
                return
        remove(folder)
        folder.mkdir(parents=True)
        with atomically(folder / _CLAIM) as temporary:
            temporary.write_text(json.dumps(claim))

    def checkpoint(self, name: str, kind: type[_Stored]) -> Checkpoint[_Stored]:
        """Return the checkpoint with this name in the image's work folder."""
        return Checkpoint(self.draft.folder / f"{name}.npz", kind)

    @property
    def levels(self) -> Checkpoint[Levels]:
        """The checkpoint of the levels of the classes, which all frames share."""
        return self.checkpoint("levels", Levels)

    def finish(
        self,
        job: Job,
        table: Table,
        frame_tables: list[Table],
        estimates: list[SharedEstimates],
        findings: list[Findings],
        pixels: Callable[[str], Iterable[np.ndarray]] | None = None,
        tile_side: int | None = None,
    ) -> Written:
        """Write and publish the results; see `Contents`. Tiles have written the images, and give no `pixels`."""
        frames = list(job.stack.frames())
        checksums = [image_checksums(job.stack, frame) for frame in frames]
        self._check_input_is_unchanged()
        region = full_region(job.image_shape)
        record = record_of_run(job, frames, region, estimates, findings, checksums, self.results.folder).changed(
            position=self.position,
            positions=len(self._opened.stacks),
            fingerprint=self.fingerprint,
            content=self.inputs.content,
            tile=tile_side,
        )
        contents = Contents(
            self.path.name, job.stack, job.image_shape, job, record, table, frame_tables, pixels, self._extras
        )
        write_result(self.draft, contents)
        self.publish()
        labels = table.get("label", ())
        count = len(np.unique(labels) if job.finds_classes else labels)
        return Written(count, [*record.warnings, *record.object_warnings])

    def finish_picture(
        self,
        estimates: list[SharedEstimates],
        pixels: Callable[[str], Iterable[np.ndarray]] | None = None,
        tile_side: int | None = None,
    ) -> Written:
        """Write and publish a picture that has no labels."""
        return self.finish(self.open(), {}, [{} for _ in estimates], estimates, [], pixels, tile_side)

    def _check_input_is_unchanged(self) -> None:
        """Raise if any input has changed, since the work is then of several versions of it."""
        if InputDigest.of(self.files.paths[0], self.inputs.members, self.recipe).content != self.inputs.content:
            remove(self.draft.folder)
            raise ValueError("It has changed while it was being solved. Run again, once nothing writes to it.")

    def publish(self) -> None:
        self.draft.publish(self.recipe, self.agreed)
