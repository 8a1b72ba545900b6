"""Opening a saved result as an analysis, without solving. It may come from a batch or the widget, of any release."""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from napari_potts.analysis.analysis import Analysis, FrameResult, FrameState, Saved, Scope, row_keys
from napari_potts.analysis.saving import outputs_at
from napari_potts.batch.output_files import Outputs
from napari_potts.io.csv_table import Table, read_rows
from napari_potts.io.endings import looks_like_image, stem_of
from napari_potts.io.errors import FileError, reading
from napari_potts.io.metadata import MIRRORED
from napari_potts.io.read import Named, in_file, joined_files, read_set, read_stacks
from napari_potts.io.settings_file import load_settings
from napari_potts.io.stack import Frame, Stack, axis_letters
from napari_potts.jobs.auxiliary import read_auxiliary, read_masks
from napari_potts.jobs.job import Job, Kind, Listener, Related
from napari_potts.jobs.result_files import (
    IMAGE,
    LABELS,
    RELATED,
    SETTINGS,
    TABLE,
    RunRecord,
    image_checksum,
    labels_checksum,
)
from napari_potts.measuring.table import are_cells_of
from napari_potts.model.memory import require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.objects.corrections import Corrections, corrections_in, numbered_like
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Region, full_region, shape_of

BYTES_PER_VALUE = 64  # memory for each pixel of each channel: the labels, the segments, the restored image and the data


@dataclass(frozen=True)
class SavedResult:
    """Holds the files of a saved result, with its settings and the record of its run."""

    labels_file: Path
    outputs: Outputs
    recipe: Recipe
    record: RunRecord

    @classmethod
    def beside(cls, labels_file: Path) -> "SavedResult | None":
        """Return the result that a file of labels belongs to, or None if this package did not write it."""
        outputs = outputs_at(labels_file)
        is_labels = labels_file.name == outputs.final(LABELS + labels_file.suffix).name
        if not is_labels or not outputs.final(SETTINGS).exists():
            return None
        return cls(labels_file, outputs, load_settings(outputs.final(SETTINGS)), outputs.stored_run())

    @property
    def source(self) -> str:
        """The name of the image's file, or of the layer that it was solved in."""
        return str(self.record.get("source", self.outputs.stem))

    @cached_property
    def _labels(self) -> Stack:
        return read_stacks(self.labels_file)[0]

    @cached_property
    def _related_stacks(self) -> dict[Kind, Stack]:
        """The saved cells and spots, as far as their files exist and can be opened."""
        stacks = {}
        for kind, name in RELATED.items():
            with suppress(ValueError, OSError, IndexError):
                stacks[kind] = read_stacks(self.outputs.final(name + self.labels_file.suffix))[0]
        return stacks

    @cached_property
    def _restored(self) -> Stack:
        return read_stacks(self.outputs.final(IMAGE + self.labels_file.suffix))[0].configured(None, None)

    @property
    def channels(self) -> tuple[int, ...] | None:
        """The channels that were solved, or None for all."""
        return tuple(self.record.get("channels", ())) or self.recipe.channels

    def image_files(self, folder: Path | None = None) -> list[Path]:
        """Return the image's files from `folder`, or by default from their recorded place or near the results."""
        results = self.outputs.folder
        recorded = [results / path for path in self.record.get("location", ())]
        for place in [folder] if folder else [*recorded, results, results.parent]:
            files = [place / name for name in self.record.get("files", ())] or self._named_like_source(place)
            if files and all(path.exists() for path in files):
                return [Path(os.path.normpath(path)) for path in files]
        return []

    def _named_like_source(self, folder: Path) -> list[Path]:
        """Return the image in a folder that best matches the recorded name, in a list that is empty if none does.

        Earlier releases of the widget recorded only the layer's name, which begins with the file's stem.
        """
        with suppress(OSError):
            named = [path for path in folder.iterdir() if self.is_named_like(path) and looks_like_image(path)]
            return sorted(named, key=lambda path: -len(stem_of(path)))[:1]
        return []

    def is_named_like(self, path: Path) -> bool:
        """Return whether a file has the name of one of the image's files."""
        names = self.record.get("files")
        if names:
            return path.name in names
        return path.name == self.source or f"{self.source} ".startswith(f"{stem_of(path)} ")

    def read_images(self, files: Sequence[Path]) -> list[Named]:
        """Return the images in these files, with the axes that the run gave to a set of files."""
        letters = axis_letters(self.recipe.axes or "")
        joined = joined_files(list(files), letters)[0]
        if joined.grid and len(in_file(files[0])[0][1].metadata.files) == 1:
            return [(joined.stem, read_set(joined)[0].with_first_axes(joined.letters))]
        return in_file(next((path for path in files if path.suffix.lower() != ".ome"), files[0]))

    def frames_in(self, stack: Stack) -> list[Frame]:
        """Return the stack's frames that were saved. A viewer may have all positions where a batch had one."""
        own_axes = [letter for letter in self.record.get("axes", "") if letter in "TP"]
        position = self.record.get("position", 0) - stack.metadata.first_position
        if "frames" in self.record and len(self.record["frames"][0]) == len(own_axes):
            places = [dict(zip(own_axes, frame, strict=True)) for frame in self.record["frames"]]
        elif "frames" in self.record:
            places = [{"T": time} for (time,) in self.record["frames"]]
        else:
            places = [{"T": time} for time in range(self._labels.length("T"))]
        return [tuple(({"T": 0, "P": position} | place)[letter] for letter in stack.frame_axes) for place in places]

    @property
    def region(self) -> Region:
        origin = self.record.get("origin") or (0,) * len(self._labels.shape)
        shape = ((1,) * len(origin) + self._labels.shape)[-len(origin) :]  # a file drops an axis of one plane
        return tuple(slice(start, start + length) for start, length in zip(origin, shape, strict=True))

    def is_of(self, stack: Stack) -> bool:
        """Return whether a stack can be the solved image: by checksum, or in older results by position and shape."""
        with suppress(ValueError, IndexError):
            stack = stack.configured(None, self.channels)
            frames = self.frames_in(stack)
            if len(set(frames)) < len(frames) or not set(frames) <= set(stack.frames()):
                return False
            if "image_checksum" in self.record:
                return bool(image_checksum(stack, frames[0]) == self.record["image_checksum"])
            position = self.record.get("position", stack.metadata.first_position) - stack.metadata.first_position
            stops = [part.stop for part in self.region][-len(stack.shape) :]
            fits = (np.array(stops) <= stack.shape).all() if "origin" in self.record else tuple(stops) == stack.shape
            return 0 <= position < stack.length("P") and bool(fits or self.recipe.operator == "radon")
        return False

    def open(self, stack: Stack, shown: np.ndarray | None = None, listener: Listener | None = None) -> Analysis:
        """Return the saved analysis, measured on the image `stack`.

        `shown` are the labels as a viewer has them, which the user may have edited since they were read.
        """
        require_memory(
            BYTES_PER_VALUE * int(np.prod(self._restored.data.shape)), "Its labels can be viewed, but not corrected."
        )
        job = self._job(stack)
        misreading = "" if "reading" in self.record else job.stack.metadata.earlier_misreading
        if misreading not in ("", MIRRORED):
            raise ValueError(f"{self.labels_file.name} is from an earlier release that {misreading}. Solve it again.")
        frames = self.frames_in(job.stack)
        region = self.region[-len(job.image_shape) :]
        shape = (len(frames), *shape_of(region))
        stored = np.asarray(self._labels.data[...]).reshape(shape)
        labels = stored if shown is None or shown.size != stored.size else shown.reshape(shape)
        has_checksum = "labels_checksum" in self.record
        recorded_checksum = self.record["labels_checksum"] if has_checksum else labels_checksum(stored)
        is_as_recorded = labels_checksum(labels) == recorded_checksum
        # Earlier releases of the widget did not record which objects were corrected.
        are_corrections_recorded = is_as_recorded and (has_checksum or "frames" not in self.record)
        rows = slice(None, None, -1 if misreading else 1)  # a mirrored result is flipped back
        if misreading:
            height = job.image_shape[-2]
            region = (*region[:-2], slice(height - region[-2].stop, height - region[-2].start), region[-1])

        first, last = np.min(frames, axis=0).tolist(), np.max(frames, axis=0).tolist()
        scope = Scope(
            tuple(slice(start, stop + 1) for start, stop in zip(first, last, strict=True)),
            region,
            is_preview=region != full_region(job.image_shape),
        )
        analysis = Analysis.empty(self.source, job, scope)
        saved_rows = self._table_rows()
        iterates = self.record.get("iterates") or [False] * len(frames)
        tracks = self._tracks(labels, saved_rows) if analysis.measurement_source.is_tracked else None
        for number, (frame, saved_frame) in enumerate(zip(frames, self._restored.frames(), strict=True)):
            if listener:
                listener(number / len(frames))
            restored = self._restored.load(saved_frame).reshape(-1, *shape[1:])[..., rows, :]
            estimates = self._estimates(job, frame, number)
            solved = FrameState(
                frame, job.result_from(restored, frame, region, estimates), full_region(shape[1:]), estimates
            )
            own = labels[number][..., rows, :].astype(np.int32)
            related = self._related(job, number, own.shape) if is_as_recorded and not iterates[number] else {}
            if tracks is not None:
                own_tracks = {name: column[tracks["frame"] == number] for name, column in tracks.items()}
                own = _numbered_by_object(own, own_tracks)
                if "cells" in related:
                    related["cells"] = _numbered_by_object(related["cells"], own_tracks)
            if not iterates[number] and not _are_complete(related, job, own):
                related = solved.related(job, own)[0]
            corrections = self._corrections(number, own.shape)
            result = FrameResult(solved, own, related=related, corrections=corrections, is_iterate=iterates[number])
            shows_objects = job.recipe.output == "objects" and not result.is_iterate
            if shows_objects and not are_corrections_recorded:
                found = numbered_like(job.labels(solved.result), own)
                result = replace(result, corrections=corrections_in(own, found, corrections))
            elif not shows_objects and (self.record.get("is_corrected") or not is_as_recorded):
                result = replace(result, labels=numbered_like(solved.segments, own))  # so that the edits show as such
            analysis = analysis.with_result(result, renumber=False)
            analysis.labels[scope.index(frame)] = own
        analysis = _measured_with_tracks(analysis, tracks)
        analysis = replace(analysis, own_columns=self._own_columns(analysis, saved_rows))
        checksum = analysis.checksum() if np.array_equal(labels, stored) else None
        record = {} if misreading else self.record | {"table_checksum": self.outputs.table_checksum()}
        return replace(analysis, saved=Saved(self.labels_file, checksum, record))

    def _related(self, job: Job, number: int, shape: tuple[int, ...]) -> Related:
        """Return the saved cells and spots of a frame, as far as their files can be read."""
        related: Related = {}
        for kind in job.related:
            with suppress(KeyError, ValueError, OSError, IndexError):
                stack = self._related_stacks[kind]
                related[kind] = stack.load(list(stack.frames())[number]).reshape(shape).astype(np.int32)
        return related

    def _job(self, stack: Stack) -> Job:
        """Return the saved job, with the recorded spacing, which the user may have set on the layer only."""
        spacing = self.record.get("spacing")
        if spacing:
            scale = dict(zip("ZYX"[-len(spacing) :], spacing, strict=True))
            unit = self.record.get("unit") or ("µm" if self._labels.spacing else "layer unit")
            stack = replace(stack, metadata=replace(stack.metadata, scale=scale, unit=unit))
        masks = read_masks(self.recipe.mask_file, [stack] * self.record.get("positions", 1))
        mask = masks and masks[self.record.get("position", 0) % len(masks)]
        # The PSF and the mask are loaded now, since saving again replaces their files.
        psf, mask = (
            replace(each, data=np.asarray(each.data[...])) if each else None
            for each in (read_auxiliary(self.recipe.choice.bead_file), mask)
        )
        channels = self.channels or stack.configured(None, None).channels
        recipe = self.recipe.changed(channels=channels, spacing=None if spacing else self.recipe.spacing)
        return replace(Job.configured(stack, recipe, psf, mask), recipe=self.recipe)

    def _estimates(self, job: Job, frame: Frame, number: int) -> Estimates:
        """Return a frame's recorded estimates. What an earlier release did not record is estimated again."""
        per_frame = [name for name in Estimates._fields if name in self.record and name != "warnings"]
        values = {name: self.record[name][number] for name in per_frame}
        values["warnings"] = self.record.get("warnings", [])
        if set(Estimates._fields) - set(values) <= set(Estimates._field_defaults):
            return Estimates(**values)
        return job.estimate(frame)._replace(**values)

    def _corrections(self, number: int, shape: tuple[int, ...]) -> Corrections | None:
        texts = self.record.get("corrections")
        with reading(self.outputs.final(SETTINGS).name):
            try:
                return Corrections.from_text(texts[number], shape) if texts and texts[number] else None
            except (ValueError, IndexError, zlib.error):
                raise FileError("its corrections are damaged") from None

    @property
    def has_lost_lineage(self) -> bool:
        """Whether the result is tracked, and the only record of its divisions was a table that is gone."""
        if not self.recipe.track or "parent_tracks" in self.record:
            return False
        rows = self._table_rows()
        return "parent_track" not in rows[0] if rows else not self.outputs.final(TABLE).exists()

    def _table_rows(self) -> list[dict[str, str]]:
        """Return the rows of the saved table, or none if it is gone."""
        with suppress(OSError):
            return list(read_rows(self.outputs.final(TABLE)))
        return []

    def _tracks(self, labels: np.ndarray, saved_rows: list[dict[str, str]]) -> Table:
        """Return each object's `frame` (counted from 0), `track`, `parent_track`, and the `label` that it is to get.

        The saved labels are the tracks, so only the parents and the objects' own numbers need the table. If that
        cannot be read, the record has the parents.
        """
        present = [(number, track) for number, own in enumerate(labels) for track in np.unique(own[own > 0]).tolist()]
        parents: dict[int, int] = {}
        numbers = list(range(1, len(present) + 1))
        with suppress(KeyError, ValueError):  # the user may have edited the table
            parents = {int(row["track"]): int(row["parent_track"]) for row in saved_rows}
            in_order = [int(row["track"]) for row in saved_rows]
            listed = list(zip((number for number, _ in present), in_order, strict=True))
            if sorted(listed) == present:
                present = listed
                recorded = self.record.get("object_numbers", "").split()
                numbers = list(map(int, recorded)) if len(recorded) == len(present) else numbers
        parents = parents or {int(track): parent for track, parent in self.record.get("parent_tracks", {}).items()}
        frame_numbers, tracks = np.array(present, int).reshape(-1, 2).T
        parent_tracks = np.array([parents.get(track, 0) for track in tracks.tolist()], int)
        return {"frame": frame_numbers, "track": tracks, "parent_track": parent_tracks, "label": np.array(numbers, int)}

    def _own_columns(self, analysis: Analysis, saved_rows: list[dict[str, str]]) -> Table:
        """Return the columns that the user added, in napari or a spreadsheet, for the objects that still exist."""
        table = analysis.table
        if table is None or not saved_rows:
            return {}
        recorded = self.record.get("own_columns", ())
        names = [name for name in saved_rows[0] if name in recorded or not (name in table or _is_standard_column(name))]
        if not names:
            return {}
        keys = [name for name in ("position", "time", "track" if "track" in table else "label") if name in table]
        by_key = {tuple(row.get(name) for name in keys): row for row in saved_rows}
        rows = [by_key.get(tuple(map(str, key)), {}) for key in zip(*(table[name] for name in keys), strict=True)]
        columns = {name: np.array([_parsed_value(row.get(name) or "") for row in rows], object) for name in names}
        return {"label": row_keys(table)} | columns


def _are_complete(related: Related, job: Job, objects: np.ndarray) -> bool:
    """Return whether all saved cells and spots were read and fit the objects, so that they need not be found again."""
    cells = related.get("cells", objects)
    return len(related) == len(job.related) and are_cells_of(cells, objects)


def _is_standard_column(column: str | None) -> bool:
    """Return whether the package writes a column that a reopened table can lack. Surplus values have no name."""
    return not column or column in ("image", "unit", "parent") or column.startswith("raw_")


def _parsed_value(text: str) -> object:
    """Return the number, the truth value or the text that a field of a CSV table holds."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"True": True, "False": False}.get(text, text.removeprefix("'"))


def _numbered_by_object(labels: np.ndarray, tracks: Table) -> np.ndarray:
    """Return one frame's labels with the objects' own numbers in place of their tracks' numbers."""
    numbers = np.zeros(max(labels.max(), tracks["track"].max(initial=0)) + 1, np.int32)
    numbers[tracks["track"]] = tracks["label"]
    return np.asarray(numbers[labels])


def _measured_with_tracks(analysis: Analysis, tracks: Table | None) -> Analysis:
    """Return the analysis measured, and with the saved tracks instead of new ones."""
    measured = replace(analysis, measurement_source=replace(analysis.measurement_source, is_tracked=False)).measured()
    if tracks is None or measured.table is None:
        return measured
    order = np.lexsort((tracks["label"], tracks["frame"]))
    table = measured.table | {name: tracks[name][order] for name in ("track", "parent_track")}
    return replace(measured, measurement_source=analysis.measurement_source, table=table)
