"""Opening a saved result as an analysis, without solving."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from napari_potts.analysis.analysis import Analysis, Saved
from napari_potts.analysis.frame_results import FrameResult, FrameState, Scope
from napari_potts.analysis.own_columns import read_own_columns
from napari_potts.basics.shapes import Region, full_region, shape_of
from napari_potts.classes.class_levels import Levels
from napari_potts.estimation.blur.estimate import BlurEstimate
from napari_potts.io.csv_table import Table
from napari_potts.io.metadata import MIRRORED, Metadata
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.auxiliary import read_auxiliary, read_masks
from napari_potts.jobs.job import Job, Kind, Listener, Related
from napari_potts.measuring.table import are_cells_of
from napari_potts.model.memory import require_memory
from napari_potts.objects.corrections import changed_classes, corrections_in, numbered_like
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.results.checksums import image_checksums
from napari_potts.results.files import IMAGE, LABELS_OF
from napari_potts.results.record import ESTIMATES
from napari_potts.results.saved_result import SavedResult
from napari_potts.results.source_image import frames_in
from napari_potts.tracking.manual_links import LinkEdit

BYTES_PER_VALUE = 64  # memory for each pixel of each channel: the labels, the segments, the restored image and the data


def reopen(
    saved: SavedResult, stack: Stack, shown: np.ndarray | None = None, listener: Listener | None = None
) -> Analysis:
    """Return the saved analysis, measured on the image `stack`.

    `shown` are the labels as a viewer has them, which the user may have edited since they were read.
    """
    restored = saved.image(IMAGE)
    require_memory(BYTES_PER_VALUE * prod(restored.data.shape), "Its labels can be viewed, but not corrected.")
    job = _job(saved, stack)
    misreading = saved.record.misreading(job.stack)
    if misreading not in ("", MIRRORED):
        raise ValueError(f"{saved.labels_file.name} is from an earlier release that {misreading}. Solve it again.")
    frames = frames_in(saved.record, job.stack)
    stored = np.asarray(saved.labels.data[...]).reshape(len(frames), *shape_of(saved.region[-len(job.image_shape) :]))
    labels = stored if shown is None or shown.size != stored.size else shown.reshape(stored.shape)
    is_as_stored = np.array_equal(labels, stored)
    opened = _Frames(saved, job, restored, is_as_stored and saved.has_unchanged_labels, bool(misreading))

    first, last = np.min(frames, axis=0).tolist(), np.max(frames, axis=0).tolist()
    ranges = tuple(slice(start, stop + 1) for start, stop in zip(first, last, strict=True))
    analysis = Analysis.empty(saved.source, job, Scope(ranges, opened.region, opened.is_preview))
    tracks = _saved_tracks(saved, labels) if analysis.measurement_source.is_tracked else None
    for number, frame in enumerate(frames):
        if listener:
            listener(number / len(frames))
        own_tracks = tracks and {name: column[tracks["frame"] == number] for name, column in tracks.items()}
        own = _numbered_by_object(opened.upright(labels[number]).astype(np.int32), own_tracks)
        if job.objects is not None:
            as_saved = _numbered_by_object(opened.upright(stored[number]).astype(np.int32), own_tracks)
            job.objects.data[(*frame, *opened.region)] = as_saved
        analysis = analysis.with_result(opened.result(number, frame, own, own_tracks), renumber=False)
        analysis.labels[analysis.scope.index(frame)] = own
    analysis = replace(
        analysis,
        link_edits=tuple(map(LinkEdit, saved.record.links or ())),
        wants_confidence="confidence" in set(saved.record.columns or ()) - set(saved.record.own_columns),
    )
    analysis = analysis.measured() if tracks is None else _with_saved_tracks(analysis, tracks, opened)

    assert analysis.table is not None
    own_columns, spellings = read_own_columns(saved.table, analysis.table) if saved.table else ({}, {})
    analysis = replace(analysis, own_columns=own_columns, saved=Saved(spellings=spellings))
    state = analysis.as_saved(saved.files, saved.record)
    if not is_as_stored:
        state = state._replace(checksum=None)
    return replace(analysis, saved=state._replace(recipe=None) if misreading else state)


def _job(saved: SavedResult, stack: Stack) -> Job:
    """Return the saved job, with the recorded spacing, which the user may have set on the layer only."""
    record, recipe = saved.record, saved.recipe
    if record.spacing:
        scale = dict(zip("ZYX"[-len(record.spacing) :], record.spacing, strict=True))
        unit = record.unit or ("µm" if saved.labels.spacing else "layer unit")
        stack = replace(stack, metadata=replace(stack.metadata, scale=scale, unit=unit))
    masks = read_masks(recipe.mask_file, [stack] * (record.positions or 1))
    mask = masks[(record.position or 0) % len(masks)] if masks else None
    channels = saved.channels or stack.configured(None, None).channels
    as_solved = recipe.changed(channels=channels, spacing=None if record.spacing else recipe.spacing)
    job = Job.configured(stack, as_solved, read_auxiliary(recipe.choice.bead_file), mask)
    known_blur = [BlurEstimate(record.estimated_blur, [])] if record.estimated_blur else []
    job = replace(job, recipe=recipe, known_blur=known_blur)
    if recipe.labels is None:
        return job
    # The saved labels will stand for the given ones, whose file may have changed or gone.
    blank = np.zeros(job.stack.frame_shape + job.image_shape, np.int32)
    objects = Stack(blank, Metadata(job.stack.frame_axes + job.stack.spatial_axes), channels=(0,))
    return replace(job, objects=objects) if recipe.takes_objects else replace(job, recipe=recipe.changed(labels=None))


@dataclass(frozen=True)
class _Frames:
    """Turns the saved frames into results. `is_as_recorded` says that nobody has edited the labels since."""

    saved: SavedResult
    job: Job
    restored: Stack
    is_as_recorded: bool
    is_mirrored: bool

    @cached_property
    def region(self) -> Region:
        *depth, rows, columns = self.saved.region[-len(self.job.image_shape) :]
        height = self.job.image_shape[-2]
        return *depth, slice(height - rows.stop, height - rows.start) if self.is_mirrored else rows, columns

    @property
    def is_preview(self) -> bool:
        return self.region != full_region(self.job.image_shape)

    def upright(self, pixels: np.ndarray) -> np.ndarray:
        return pixels[..., ::-1, :] if self.is_mirrored else pixels

    def result(self, number: int, frame: Frame, labels: np.ndarray, tracks: Table | None) -> FrameResult:
        """Return the result of a frame with these labels. Whatever they hold beyond the record is a correction."""
        job, record = self.job, self.saved.record
        solved = self._solved(number, frame)
        is_iterate = bool(record.iterates and record.iterates[number])
        result = FrameResult(
            solved,
            labels,
            is_iterate=is_iterate,
            related={} if is_iterate else self._related(number, solved, labels, tracks),
            warnings=record.object_warnings,
            corrections=self.saved.corrections(number, labels.shape),
        )
        levels = Levels.recorded(record.objects[number]) if job.finds_classes and record.objects else None
        if levels is not None:
            classes, histogram = solved.classes(levels)
            corrections = result.corrections
            if not self.is_as_recorded:
                corrections = changed_classes(labels, classes, corrections)
            return replace(result, histogram=histogram, corrections=corrections)
        if job.recipe.output != "objects" or is_iterate:
            is_edited = record.is_corrected or not self.is_as_recorded
            return replace(result, labels=numbered_like(solved.segments, labels)) if is_edited else result
        if self.is_as_recorded and record.is_corrected is not None:
            return result
        found = numbered_like(solved.find(job).labels, labels)
        return replace(result, corrections=corrections_in(labels, found, result.corrections))

    def _solved(self, number: int, frame: Frame) -> FrameState:
        job, record, shape = self.job, self.saved.record, shape_of(self.region)
        restored = self.upright(_frame_of(self.restored, number).reshape(-1, *shape))
        estimates = self._estimates(number, frame)
        if record.image_checksums:
            checksums = record.image_checksums[number]
        else:
            checksums = image_checksums(job.stack, frame, self.region if self.is_preview else None)
        result = job.result_from(restored, frame, self.region, estimates)
        return FrameState(frame, result, full_region(shape), estimates, checksums, self.region)

    def _estimates(self, number: int, frame: Frame) -> SharedEstimates:
        """Return a frame's recorded estimates. What an earlier release did not record is estimated again."""
        record = self.saved.record
        values = {name: getattr(record, name)[number] for name in ESTIMATES if getattr(record, name)}
        values["warnings"] = record.warnings
        if set(SharedEstimates._fields) - set(values) <= set(SharedEstimates._field_defaults):
            return SharedEstimates(**values)
        return self.job.estimate(frame)._replace(**values)

    @cached_property
    def _related_stacks(self) -> dict[Kind, Stack]:
        stacks = {}
        for kind in self.job.related:
            with suppress(ValueError):
                stacks[kind] = self.saved.image(LABELS_OF[kind])
        return stacks

    def _related(self, number: int, solved: FrameState, objects: np.ndarray, tracks: Table | None) -> Related:
        """Return a frame's saved cells and spots. They are found again if one cannot be read, or does not fit."""
        related: Related = {}
        for kind, stack in self._related_stacks.items() if self.is_as_recorded else ():
            with suppress(ValueError):
                labels = _frame_of(stack, number).reshape(objects.shape).astype(np.int32)
                related[kind] = _numbered_by_object(labels, tracks if kind == "cells" else None)
        is_complete = len(related) == len(self.job.related) and are_cells_of(related.get("cells", objects), objects)
        return related if is_complete else solved.related(self.job, objects)[0]


def _frame_of(stack: Stack, number: int) -> np.ndarray:
    return stack.load(tuple(map(int, np.unravel_index(number, stack.frame_shape))))


def _saved_tracks(saved: SavedResult, labels: np.ndarray) -> Table:
    """Return each object's `frame` (counted from 0), `track`, `parent_track`, and the `label` that it is to get."""
    present = [(number, track) for number, own in enumerate(labels) for track in np.unique(own[own > 0]).tolist()]
    frames, tracks = np.array(present, int).reshape(-1, 2).T
    parents = saved.parent_tracks()
    parent_tracks = np.array([parents.get(track, 0) for track in tracks.tolist()], int)
    return {"frame": frames, "track": tracks, "parent_track": parent_tracks, "label": saved.object_numbers(present)}


def _numbered_by_object(labels: np.ndarray, tracks: Table | None) -> np.ndarray:
    """Return one frame's labels with the objects' own numbers in place of their tracks' numbers, if they have any."""
    if tracks is None:
        return labels
    numbers = np.zeros(max(labels.max(), tracks["track"].max(initial=0)) + 1, np.int32)
    numbers[tracks["track"]] = tracks["label"]
    return np.asarray(numbers[labels])


def _with_saved_tracks(analysis: Analysis, tracks: Table, opened: _Frames) -> Analysis:
    """Return the analysis measured, and with the saved tracks instead of new ones."""
    source, saved = analysis.measurement_source, opened.saved
    measured = replace(analysis, measurement_source=replace(source, is_tracked=False)).measured()
    assert measured.table is not None
    order = np.lexsort((tracks["label"], tracks["frame"]))
    table = measured.table | {name: tracks[name][order] for name in ("track", "parent_track")}
    analysis = replace(measured, measurement_source=source, table=table)
    # Earlier releases did not list the links made by hand, and nor does another program that edits the files.
    record = saved.record
    has_edited_parents = record.parent_tracks not in (None, saved.parent_tracks())
    is_unlisted = record.links is None and record.is_corrected is not False
    return (
        analysis.with_inferred_links() if is_unlisted or has_edited_parents or not opened.is_as_recorded else analysis
    )
