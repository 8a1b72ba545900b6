"""The `Analysis`, which holds an image with its settings, results, labels and table."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from napari_potts.analysis.frame_results import FrameResult, Scope
from napari_potts.classes.histogram import Histogram
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame
from napari_potts.jobs.job import Job, Listener, Related
from napari_potts.jobs.measurement_source import ExtraChannel, MeasurementSource
from napari_potts.measuring.overlaps import parents_of
from napari_potts.measuring.table import joined
from napari_potts.model.recipe import Recipe
from napari_potts.objects.confidence import Check, Runs
from napari_potts.objects.corrections import Corrections, changed_classes, corrections_in
from napari_potts.objects.finder_input import clearest_among
from napari_potts.objects.typical_object import Findings, TypicalObject
from napari_potts.problem.result import solution_of
from napari_potts.results.files import ResultFiles
from napari_potts.results.record import Record
from napari_potts.tracking.frame_overlaps import FrameLabels
from napari_potts.tracking.lineage import predecessors_in
from napari_potts.tracking.manual_links import (
    Link,
    LinkEdit,
    RowLink,
    between_anchors,
    between_rows,
    differences,
    renumbered,
    with_edit,
)
from napari_potts.tracking.relinking import TrackHistory

KEY_SHIFTS = {"time": 32, "position": 48}  # bit positions in a row key; the label takes the lowest 32 bits


class OtherLayers(NamedTuple):
    """Holds the further images and the parent labels on which an analysis is measured, beside its own image.

    Attributes
    ----------
    parents, parent_tracks
        A function that loads a frame of the parents (the larger objects that contain the labels), and their tracks.
    names, files
        The names of the layers, and the files that they were read from.
    version
        Any value that changes whenever the layers' pixels or positions do.
    """

    channels: tuple[ExtraChannel, ...] = ()
    parents: Callable[[Frame], np.ndarray] | None = None
    parent_tracks: Mapping[int, int] = {}
    names: tuple[str, ...] = ()
    version: object = ()
    files: tuple[Path, ...] = ()


def row_keys(table: Table) -> np.ndarray:
    """Return a unique key for each row, from its label, time and position. A batch repeats labels in each frame."""
    keys = np.asarray(table["label"], np.int64)
    for name, shift in KEY_SHIFTS.items():
        if name in table:
            keys = keys + ((np.asarray(table[name], np.int64) + 1) << shift)
    return keys


def keys_among(table: Table, known: np.ndarray) -> np.ndarray:
    """Return each row's key if that is among the `known` keys, and else its label, which applies to all frames."""
    keys = row_keys(table)
    return np.where(np.isin(keys, known), keys, table["label"])


class _FrameTable(NamedTuple):
    """Caches a frame's table, cells and spots, with a checksum of the labels, calibration and other layers.

    `runs` are those that the confidence was measured with. They also serve for the labels after a correction.
    """

    checksum: int
    table: Table
    related: Related
    runs: Runs = Runs()


#: For each of the user's columns, the text that each value had in the file that it was read from.
Spellings = Mapping[str, Mapping[object, str]]


class Saved(NamedTuple):
    """Records where an analysis was last saved or opened from, and its checksum, settings and calibration then."""

    files: ResultFiles | None = None
    record: Record | None = None
    checksum: int | None = None
    recipe: Recipe | None = None
    calibration: tuple[object, ...] = ()
    spellings: Spellings = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class Analysis:
    """Holds one image with its settings, results, labels, corrections, tracks and table.

    Its methods return new analyses, so one can be handed to a background task as it is. Only the pixels of `labels`
    and the `track_history` change in place. A Labels layer shows that very array, and so a correction is simply any
    difference between `labels` and `results`: the brush, the tools and undo need no bookkeeping.

    Attributes
    ----------
    name
        The image's name in the table.
    labels
        An array of the scope's shape. Foreign labels, which this plugin has not computed, may be a lazy array.
    job, results
        The image with its settings, and the result of each frame solved so far. Foreign labels have neither.
    table
        The measurements and the tracks, as of the last call of `measured`.
    doubts
        A warning if most objects of the first frame are unsure, as of the last call of `measured`.
    wants_confidence
        Whether the table is to have the objects' confidence even if the settings do not ask for it.
    own_columns
        The columns that the user has added. Their column `label` holds labels, or else `row_keys`.
    link_edits
        The joins and cuts of tracks that the user has made. They are kept while tracking is off.
    source_layers
        The names of the layers that were solved together, if the analysis was made in a viewer.
    """

    name: str
    measurement_source: MeasurementSource
    scope: Scope
    labels: Any
    job: Job | None = None
    results: Mapping[Frame, FrameResult] = field(default_factory=dict)
    others: OtherLayers = OtherLayers()  # noqa: RUF009, since it is immutable
    frame_tables: Mapping[Frame, _FrameTable] = field(default_factory=dict)
    table: Table | None = None
    doubts: Sequence[str] = ()
    wants_confidence: bool = False
    own_columns: Table = field(default_factory=dict)
    link_edits: tuple[LinkEdit, ...] = ()
    source_layers: tuple[str, ...] = ()
    saved: Saved = Saved()  # noqa: RUF009
    track_history: TrackHistory = field(default_factory=TrackHistory)

    @classmethod
    def empty(cls, name: str, job: Job, scope: Scope) -> "Analysis":
        """Return an analysis without results. Its labels are uint16 while they fit, which napari draws quickest."""
        measurement_source = replace(
            MeasurementSource.of(job), is_tracked=job.recipe.is_tracked and len(scope.frames) > 1
        )
        return cls(name, measurement_source, scope, np.zeros(scope.shape, np.uint16), job)

    def with_result(self, new: FrameResult, renumber: bool = True) -> "Analysis":
        """Return the analysis with this result for its frame, which is also written into the labels.

        With `renumber`, the labels of all frames are numbered in the order of time, whichever was solved first.
        """
        results = dict(sorted({**self.results, new.solved.frame: new}.items()))
        labels, offset = self.labels, 0
        for frame, result in results.items():
            has_new_offset = renumber and not new.is_iterate and not new.histogram and result.offset != offset
            if has_new_offset:
                result = results[frame] = replace(result, offset=offset)
            if has_new_offset or result is new:
                if result.highest_label > np.iinfo(labels.dtype).max:
                    labels = labels.astype(np.int32)
                labels[self.scope.index(frame)] = result.offset_labels()
            offset = result.highest_label
        return replace(self, labels=labels, results=results, table=None, doubts=())

    @property
    def frames(self) -> list[Frame]:
        """The frames that have labels. A run that was stopped has not reached all."""
        return list(self.results) if self.job else self.scope.frames

    @property
    def reported_result(self) -> FrameResult | None:
        """The result that the status line describes: the first with warnings, or else with a typical object."""
        return max(self.results.values(), key=lambda each: (bool(each.warnings), bool(each.typical)), default=None)

    @property
    def findings(self) -> list[Findings]:
        """What a saved record keeps of how the labels of each frame were found."""
        first, *others = (each.findings for each in self.results.values())
        return [first.joined(Findings({}, list(self.doubts))), *others]

    @property
    def histogram(self) -> Histogram | None:
        """The levels of the classes, with the histogram of the first frame. It is None for other labels."""
        return next((each.histogram for each in self.results.values() if each.histogram), None)

    @property
    def typical(self) -> TypicalObject | None:
        """The object finder's estimate of the typical object."""
        return self.reported_result.typical if self.reported_result else None

    def related_of(self, frame: Frame) -> Related:
        """Return a frame's cells and spots, as of the last call of `measured`."""
        if self.table is not None and frame in self.frame_tables:
            return self.frame_tables[frame].related
        return self.results[frame].offset_related if frame in self.results else {}

    @property
    def is_finished(self) -> bool:
        """Whether the run got to the end of every frame."""
        is_done = (each.solved.result.stage == "done" and not each.is_iterate for each in self.results.values())
        return len(self.frames) == len(self.scope.frames) and all(is_done)

    @property
    def has_labels(self) -> bool:
        """Whether labels were asked for. If not, they are all 0, and are neither shown nor saved."""
        return self.job is None or self.job.recipe.has_labels

    @property
    def kind(self) -> str:
        """What the labels are: objects, classes or segments. Those of a run that was stopped are segments."""
        if any(each.is_iterate for each in self.results.values()):
            return "segments"
        return self.job.recipe.output if self.job else "objects"

    @property
    def can_have_confidence(self) -> bool:
        """Whether the labels are objects that the finder can look for in an image."""
        if self.job is None:
            return bool(self.others.channels)
        return self.kind == "objects" and not self.job.has_no_nuclei

    @property
    def _has_confidence(self) -> bool:
        is_wanted = self.wants_confidence or (self.job is not None and self.job.recipe.confidence)
        return is_wanted and self.can_have_confidence

    @property
    def is_restored(self) -> bool:
        """Whether a blur or another operator was undone, or the picture was asked for all the same."""
        is_sharp = all(solution_of(each.solved.result).observation.is_identity for each in self.results.values())
        return self.job is not None and (self.job.recipe.saves_picture or not is_sharp)

    @property
    def shows_picture(self) -> bool:
        return self.is_restored and self.is_finished

    def labels_of(self, frame: Frame) -> np.ndarray:
        """Return a copy of a frame's labels, since the user may be painting. Negative ones count as background."""
        block = np.array(self.labels[self.scope.index(frame)])
        return block.view(np.uint8) if block.dtype == bool else block.clip(0, out=block)

    def with_copied_labels(self) -> "Analysis":
        """Return the analysis with a copy of its labels, safe from further edits. Lazy labels cannot be edited."""
        return replace(self, labels=self.labels.copy()) if isinstance(self.labels, np.ndarray) else self

    def _is_edited(self, frame: Frame) -> bool:
        return not np.array_equal(self.labels[self.scope.index(frame)], self.results[frame].offset_labels())

    def _keeps_edits(self, frame: Frame) -> bool:
        """Return whether the frame shows objects or classes, whose edits can be applied to those of other settings."""
        is_of_kind = self.job is not None and self.job.recipe.output in ("objects", "classes")
        return is_of_kind and not self.results[frame].is_iterate

    def corrections(self, frame: Frame) -> Corrections | None:
        """Return the user's corrections of a frame's objects or classes, in a form that can be applied to others."""
        result = self.results[frame]
        if not self._keeps_edits(frame):
            return result.corrections
        edits_in = changed_classes if result.histogram else corrections_in
        return edits_in(self.labels_of(frame), result.offset_labels(), result.corrections)

    @property
    def has_edited_segments(self) -> bool:
        """Whether the user has edited segments or an iterate. Such edits cannot be carried over to objects."""
        return any(not self._keeps_edits(frame) and self._is_edited(frame) for frame in self.results)

    @property
    def is_corrected(self) -> bool:
        """Whether the labels hold any edit by the user."""
        is_edited = (each.corrections is not None or self._is_edited(frame) for frame, each in self.results.items())
        return any(is_edited) or bool(self.links)

    def checksum(self) -> int | None:
        """Return a checksum of the labels and the user's columns, or None for lazy labels, which cannot be edited."""
        if not isinstance(self.labels, np.ndarray):
            return None
        checksum = zlib.crc32(repr({name: column.tolist() for name, column in self.own_columns.items()}).encode())
        for frame in self.scope.frames:
            checksum = zlib.crc32(np.ascontiguousarray(self.labels[self.scope.index(frame)]).data, checksum)
        return checksum

    @property
    def _calibration(self) -> tuple[object, ...]:
        stack = self.measurement_source.stack
        return stack.measured_spacing, stack.unit, stack.metadata.time_step

    def as_saved(self, files: ResultFiles, record: Record) -> Saved:
        """Return the value for `saved` once these files, with this record, hold the analysis."""
        recipe = self.job.recipe if self.job else None
        return Saved(files, record, self.checksum(), recipe, self._calibration, self.saved.spellings)

    @property
    def has_unsaved_work(self) -> bool:
        """Whether there are manual edits, or columns of the user's, that have not been saved."""
        was_corrected = self.saved.record and self.saved.record.is_corrected  # then undoing corrections is an edit too
        has_manual_edits = self.job is None or bool(self.own_columns or was_corrected) or self.is_corrected
        return has_manual_edits and self.checksum() != self.saved.checksum

    def _frame_checksum(self, labels: np.ndarray) -> int:
        """Return a checksum of all that a frame's table depends on."""
        context = repr((self._calibration, self.others.version, self._has_confidence))
        return zlib.crc32(np.ascontiguousarray(labels).data, zlib.crc32(context.encode()))

    @property
    def is_measured(self) -> bool:
        """Whether the table describes the labels as they are now."""
        checksums = {frame: self._frame_checksum(self.labels_of(frame)) for frame in self.frames}
        return self.table is not None and checksums == {frame: own.checksum for frame, own in self.frame_tables.items()}

    def measured(self, listener: Listener | None = None) -> "Analysis":
        """Return the analysis with the table of its labels as they are now. Only changed frames are measured again."""
        measurement_source = replace(self.measurement_source, extras=self.others.channels)
        tables = {}
        for number, frame in enumerate(self.frames):
            report = partial(listener, number / len(self.frames)) if listener else lambda: None
            report()
            labels = self.labels_of(frame)
            checksum = self._frame_checksum(labels)
            frame_table = self.frame_tables.get(frame)
            if frame_table is None or frame_table.checksum != checksum or self.table is None:
                frame_table = self._measured_frame(measurement_source, frame, labels, checksum)
                if self._has_confidence:
                    frame_table = self._with_confidence(frame_table, frame, labels, report)
            tables[frame] = frame_table
        if all(each is self.frame_tables.get(frame) for frame, each in tables.items()):
            return self
        table = self._tracked([each.table for each in tables.values()])
        doubts = next(iter(self.results.values())).check() if self.results else []
        return replace(self, frame_tables=tables, table=table, doubts=doubts, link_edits=self._updated_link_edits())

    def _with_confidence(self, measured: _FrameTable, frame: Frame, labels: np.ndarray, check: Check) -> _FrameTable:
        """Add the column of confidence. After a correction of our own objects, the earlier runs are used again."""
        earlier = self.frame_tables.get(frame) if self.table is not None else None
        if self.job is None:
            channels = (each.load(frame) for each in self.others.channels)
            runs = Runs.around(clearest_among(channels, labels, self.measurement_source.grid.spacing), labels, check)
        else:
            solved = self.results[frame].solved
            labels = solved.with_margin(labels)
            runs = earlier.runs if earlier else Runs()
            if not runs.compressed:
                runs = Runs.around(self.job.finder_image(solved.result), labels, check)
        return measured._replace(table=measured.table | {"confidence": runs.confidence(labels)}, runs=runs)

    def _measured_frame(
        self, measurement_source: MeasurementSource, frame: Frame, labels: np.ndarray, checksum: int
    ) -> _FrameTable:
        """Measure one frame. If its nuclei were corrected, their cells are grown again first."""
        result = self.results.get(frame)
        related = result.offset_related if result else {}
        if self.job and result and "cells" in related and not np.array_equal(labels, result.offset_labels()):
            related = related | {"cells": result.solved.related(self.job.without_spots(), labels)[0]["cells"]}
        region, restored = self.scope.region, result.solved.restored if result else ()
        if result and result.histogram:
            is_ignored = solution_of(result.solved.result).observation.is_ignored[result.solved.inner]
            counted = np.where(is_ignored, 0, labels)
            table = measurement_source.measure_classes(frame, region, counted, restored, result.histogram.levels)
            return _FrameTable(checksum, table, {})
        table = measurement_source.measure(frame, region, labels, restored, related)
        if self.others.parents is not None:
            table["parent"] = parents_of(labels, self.others.parents(frame))
        return _FrameTable(checksum, table, related)

    def _tracked(self, tables: list[Table]) -> Table:
        """Join the frames' tables and add tracks: the stored ones if the same objects were tracked before."""
        earlier = self.table
        if self.measurement_source.is_tracked and earlier is not None and "track" in earlier:
            self.track_history.store(earlier)
            if known := self.track_history.lookup(joined(tables)):
                return known
            earlier = earlier | {"label": renumbered(earlier["label"], self.link_edits)}
        frames = self.frames
        by_hand = between_rows(self.links, tables, self.labels_by_number) if self.measurement_source.is_tracked else []
        return self.measurement_source.over_frames(
            tables, FrameLabels.whole(lambda number: self.labels_of(frames[number])), earlier, by_hand
        )

    def labels_by_number(self, number: int) -> np.ndarray:
        """Return the labels of one of the `frames`, counted from 0, without copying them."""
        return np.asarray(self.labels[self.scope.index(self.frames[number])])

    def _updated_link_edits(self) -> tuple[LinkEdit, ...]:
        return tuple(edit.updated(self.labels_by_number) for edit in self.link_edits)

    @property
    def links(self) -> list[Link]:
        """The joins and cuts that the user has made and not undone, in their order."""
        return [edit.link for edit in self._updated_link_edits() if not edit.is_undone]

    def with_link(self, link: Link, former_label: int, label: int) -> "Analysis":
        """Return the analysis with a join or a cut, which is about to give its object a new label."""
        return replace(self, link_edits=with_edit(self._updated_link_edits(), link, former_label, label))

    def anchored(self, link: RowLink) -> Link:
        """Return the link between two rows of the table."""
        return between_anchors(link, [each.table for each in self.frame_tables.values()], self.labels_by_number)

    def with_inferred_links(self) -> "Analysis":
        """Return the analysis with a link by hand wherever its table differs from the tracks that it would find."""
        assert self.table is not None
        found = replace(self, table=None)._tracked([each.table for each in self.frame_tables.values()])
        links = differences(predecessors_in(self.table), predecessors_in(found))
        return replace(self, link_edits=(*self.link_edits, *(LinkEdit(self.anchored(link)) for link in links)))
