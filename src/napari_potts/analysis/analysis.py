"""The analysis of one image: everything that is known about it, in one value."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.jobs.job import Job, Listener, Related
from napari_potts.jobs.result_files import RunRecord
from napari_potts.jobs.specimen import ExtraChannel, Specimen
from napari_potts.measuring.overlaps import parents_of
from napari_potts.measuring.table import joined
from napari_potts.objects.corrections import Corrections, corrections_in
from napari_potts.objects.typical_object import TypicalObject
from napari_potts.operators.catalogue import IdentityChoice
from napari_potts.problem.result import Result
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Region, Shape, origin_of, shape_of
from napari_potts.tracking.relinking import TrackHistory

KEY_SHIFTS = {"time": 32, "position": 48}  # bits; a label has no more than 32


@dataclass(frozen=True, eq=False)
class Scope:
    """The part of an image that an analysis covers: a `region` of the frames within `frame_ranges`."""

    frame_ranges: Region
    region: Region
    is_preview: bool = False

    @classmethod
    def of_frame(cls, frame: Frame, region: Region, is_preview: bool = False) -> "Scope":
        return cls(tuple(slice(index, index + 1) for index in frame), region, is_preview)

    @cached_property
    def frames(self) -> list[Frame]:
        return list(product(*(range(part.start, part.stop) for part in self.frame_ranges)))

    @property
    def shape(self) -> Shape:
        """The shape of the labels: frames first, then space."""
        return shape_of(self.frame_ranges + self.region)

    def index(self, frame: Frame) -> tuple[int, ...]:
        """Return the place of one of the image's frames in the labels."""
        return tuple(own - first for own, first in zip(frame, origin_of(self.frame_ranges), strict=True))


@dataclass(frozen=True, eq=False)
class Solved:
    """A state of the solver on one frame. Its part `inner` is the scope's region, and the rest is margin."""

    frame: Frame
    result: Result
    inner: Region
    estimates: Estimates
    _pictures: dict[float, np.ndarray] = field(default_factory=dict, init=False)  # the last, by its smoothness

    @property
    def segments(self) -> np.ndarray:
        return self.result.labels[self.inner]

    @property
    def restored(self) -> np.ndarray:
        """The restored image, with channels first."""
        return self.result.image[in_all_channels(self.inner)]

    def related(self, job: Job, objects: np.ndarray) -> tuple[Related, list[str]]:
        """Return the cells of objects in the scope's region and the spots there; see `Job.find_related`."""
        if not job.related:
            return {}, []
        with_margin = np.zeros(self.result.labels.shape, objects.dtype)
        with_margin[self.inner] = objects
        related, warnings = job.find_related(self.result, with_margin)
        return {kind: labels[self.inner] for kind, labels in related.items()}, warnings

    def known_picture(self, job: Job) -> np.ndarray | None:
        """Return the deblurred picture under the job's settings, if it has been made."""
        return self._pictures.get(job.recipe.smoothness)

    def picture(self, job: Job, listener: Listener | None = None) -> np.ndarray:
        """Return the deblurred picture, with channels first. It takes a while, and is then kept."""
        picture = self.known_picture(job)
        if picture is None:
            picture = job.picture(self.result, listener)[in_all_channels(self.inner)]
            self._pictures.clear()
            self._pictures[job.recipe.smoothness] = picture
        return picture


@dataclass(frozen=True, eq=False)
class FrameResult:
    """What the program made of one frame, before any new edit of the user's.

    Attributes
    ----------
    labels, offset
        In the analysis the labels are `offset` higher, so that no two frames share a number.
    is_iterate
        Whether the labels are the segments of a step on the way.
    diagnostics
        The residual and the background by these names, with channels first, if they were asked for.
    related
        The cells, with the numbers of `labels`, and the spots, if they were asked for.
    scene, warnings
        What the object finder took for typical of the objects, and the reasons to doubt them or their cells.
    corrections
        The user's earlier ones, which the labels already hold if they are objects.
    colour_numbers
        For each label, the number that most of it had in the iterate before.
    """

    solved: Solved
    labels: np.ndarray
    offset: int = 0
    is_iterate: bool = False
    diagnostics: Mapping[str, np.ndarray] = field(default_factory=dict)
    related: Related = field(default_factory=dict)
    typical: TypicalObject | None = None
    warnings: Sequence[str] = ()
    corrections: Corrections | None = None
    colour_numbers: np.ndarray | None = None

    @cached_property
    def highest_label(self) -> int:
        return int(self.labels.max()) + self.offset

    def numbered_on(self) -> np.ndarray:
        """Return the labels with the numbers that they have in the analysis."""
        return self._moved(self.labels)

    @cached_property
    def related_numbered_on(self) -> Related:
        """The cells with the numbers that they have in the analysis, and the spots."""
        return {kind: self._moved(labels) if kind == "cells" else labels for kind, labels in self.related.items()}

    def _moved(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels > 0, labels.astype(np.int32) + self.offset, 0) if self.offset else labels


class OtherLayers(NamedTuple):
    """What labels are measured against, beside their own image.

    Attributes
    ----------
    parents, parent_tracks
        What loads a frame of the larger objects that hold the labels, and the track of each if they have tracks.
    names
        The names of the layers.
    version
        Anything that differs whenever their pixels or their places do.
    """

    channels: tuple[ExtraChannel, ...] = ()
    parents: Callable[[Frame], np.ndarray] | None = None
    parent_tracks: Mapping[int, int] = {}
    names: tuple[str, ...] = ()
    version: object = ()


def row_keys(table: Table) -> np.ndarray:
    """Return a number for each row that tells it from all others. A batch gives each frame the same labels."""
    keys = np.asarray(table["label"], np.int64)
    for name, shift in KEY_SHIFTS.items():
        if name in table:
            keys = keys + ((np.asarray(table[name], np.int64) + 1) << shift)
    return keys


def keys_among(table: Table, known: np.ndarray) -> np.ndarray:
    """Return each row's key if that is known, and else its label, which stands for that object in all frames."""
    keys = row_keys(table)
    return np.where(np.isin(keys, known), keys, table["label"])


class _FrameTable(NamedTuple):
    """A frame's table, cells and spots, with a checksum of the labels, the calibration and the other layers."""

    checksum: int
    table: Table
    related: Related


class Saved(NamedTuple):
    """Where an analysis was last saved or opened from, with the `Analysis.checksum` that it had then."""

    labels_file: Path | None
    checksum: int | None
    record: RunRecord = {}  # noqa: RUF012, since it is never changed

    def without_batch_marks(self) -> "Saved":
        """Return it for other settings, which a batch must not take for those that it ran with."""
        return self._replace(record={name: each for name, each in self.record.items() if name != "fingerprint"})


@dataclass(frozen=True, eq=False)
class Analysis:
    """One image with its settings, result, labels, corrections, tracks and table.

    Its methods return new analyses, so one can be handed to a background task as it is. Only the pixels of `labels`
    and the `track_history` change in place. A Labels layer shows that very array, and so a correction is simply any
    difference between it and the `results`: the brush, the tools and undo need no bookkeeping.

    Attributes
    ----------
    name
        The image's name in the table.
    labels
        An array of the scope's shape. That of labels from elsewhere may be lazy.
    job, results
        The image with its settings, and what was made of each frame so far. Labels from elsewhere have neither.
    table
        The measurements and the tracks, as of the last call of `measured`.
    own_columns
        The columns that the user has added. Their column `label` holds labels, or else `row_keys`.
    source_layers
        The names of the layers that were solved together, if it was done in a viewer.
    """

    name: str
    specimen: Specimen
    scope: Scope
    labels: Any
    job: Job | None = None
    results: Mapping[Frame, FrameResult] = field(default_factory=dict)
    others: OtherLayers = OtherLayers()  # noqa: RUF009, since it is immutable
    frame_tables: Mapping[Frame, _FrameTable] = field(default_factory=dict)
    table: Table | None = None
    own_columns: Table = field(default_factory=dict)
    source_layers: tuple[str, ...] = ()
    saved: Saved = Saved(None, None)  # noqa: RUF009
    track_history: TrackHistory = field(default_factory=TrackHistory)

    @classmethod
    def blank(cls, name: str, job: Job, scope: Scope) -> "Analysis":
        """Return an analysis without results. Its labels are uint16 while they fit, which napari draws quickest."""
        specimen = replace(Specimen.of(job), is_tracked=job.recipe.track and len(scope.frames) > 1)
        return cls(name, specimen, scope, np.zeros(scope.shape, np.uint16), job)

    def with_result(self, new: FrameResult, numbers_on: bool = True) -> "Analysis":
        """Return the analysis with this result for its frame, which is also written into the labels.

        With `numbers_on`, the labels of all frames are numbered in the order of time, whichever was solved first.
        """
        results = dict(sorted({**self.results, new.solved.frame: new}.items()))
        labels, offset = self.labels, 0
        for frame, result in results.items():
            is_moved = numbers_on and not new.is_iterate and result.offset != offset
            if is_moved:
                result = results[frame] = replace(result, offset=offset)
            if is_moved or result is new:
                if result.highest_label > np.iinfo(labels.dtype).max:
                    labels = labels.astype(np.int32)
                labels[self.scope.index(frame)] = result.numbered_on()
            offset = result.highest_label
        return replace(self, labels=labels, results=results, table=None)

    @property
    def frames(self) -> list[Frame]:
        """The frames that have labels. A run that was stopped has not reached all."""
        return list(self.results) if self.job else self.scope.frames

    @property
    def most_suspect(self) -> FrameResult | None:
        """The result whose scene and warnings the user is told of: the first that has warnings, or else a scene."""
        return max(self.results.values(), key=lambda each: (bool(each.warnings), bool(each.typical)), default=None)

    @property
    def typical(self) -> TypicalObject | None:
        """What the finder took for typical of the objects."""
        return self.most_suspect.typical if self.most_suspect else None

    def related_of(self, frame: Frame) -> Related:
        """Return a frame's cells and spots, as of the last call of `measured`."""
        if self.table is not None and frame in self.frame_tables:
            return self.frame_tables[frame].related
        return self.results[frame].related_numbered_on if frame in self.results else {}

    @property
    def is_finished(self) -> bool:
        """Whether the run got to the end of every frame."""
        is_done = (each.solved.result.stage == "done" and not each.is_iterate for each in self.results.values())
        return len(self.frames) == len(self.scope.frames) and all(is_done)

    @property
    def shows_picture(self) -> bool:
        """Whether it is to be seen deblurred: when it is finished, and a blur or the picture itself was chosen."""
        if self.job is None or not self.is_finished:
            return False
        return self.job.recipe.deblurred or self.job.recipe.operator != IdentityChoice.name

    def labels_of(self, frame: Frame) -> np.ndarray:
        """Return a copy of a frame's labels, since the user may be painting. Negative ones count as background."""
        block = np.array(self.labels[self.scope.index(frame)])
        return block.view(np.uint8) if block.dtype == bool else block.clip(0, out=block)

    def with_copied_labels(self) -> "Analysis":
        """Return an analysis that further edits do not reach. Lazy labels cannot be edited anyway."""
        return replace(self, labels=self.labels.copy()) if isinstance(self.labels, np.ndarray) else self

    def _is_edited(self, frame: Frame) -> bool:
        return not np.array_equal(self.labels[self.scope.index(frame)], self.results[frame].numbered_on())

    def _shows_objects(self, frame: Frame) -> bool:
        return self.job is not None and self.job.recipe.output == "objects" and not self.results[frame].is_iterate

    def corrections(self, frame: Frame) -> Corrections | None:
        """Return all that the user has done to a frame's objects, in a form that can be laid over other objects."""
        result = self.results[frame]
        if not self._shows_objects(frame):
            return result.corrections
        return corrections_in(self.labels_of(frame), result.numbered_on(), result.corrections)

    @property
    def has_edited_segments(self) -> bool:
        """Whether the user has edited labels that are no objects. Such edits cannot be carried over to objects."""
        return any(not self._shows_objects(frame) and self._is_edited(frame) for frame in self.results)

    @property
    def is_corrected(self) -> bool:
        """Whether the result holds any edit of the user's."""
        is_edited = (each.corrections is not None or self._is_edited(frame) for frame, each in self.results.items())
        return any(is_edited)

    def checksum(self) -> int | None:
        """Return one of the labels and the user's own columns. Lazy labels cannot be edited, and have none."""
        if not isinstance(self.labels, np.ndarray):
            return None
        checksum = zlib.crc32(repr({name: column.tolist() for name, column in self.own_columns.items()}).encode())
        for frame in self.scope.frames:
            checksum = zlib.crc32(np.ascontiguousarray(self.labels[self.scope.index(frame)]).data, checksum)
        return checksum

    @property
    def has_unsaved_work(self) -> bool:
        """Whether there is work by hand that is in no file."""
        was_corrected = self.saved.record.get("is_corrected")  # then undoing the corrections is work too
        has_hand_work = self.job is None or bool(self.own_columns or was_corrected) or self.is_corrected
        return has_hand_work and self.checksum() != self.saved.checksum

    def _frame_checksum(self, labels: np.ndarray) -> int:
        """Return a checksum of all that a frame's table depends on."""
        stack = self.specimen.stack
        circumstances = repr((stack.measured_spacing, stack.unit, stack.metadata.time_step, self.others.version))
        return zlib.crc32(np.ascontiguousarray(labels).data, zlib.crc32(circumstances.encode()))

    @property
    def is_measured(self) -> bool:
        """Whether the table describes the labels as they are now."""
        checksums = {frame: self._frame_checksum(self.labels_of(frame)) for frame in self.frames}
        return self.table is not None and checksums == {frame: own.checksum for frame, own in self.frame_tables.items()}

    def measured(self, listener: Listener | None = None) -> "Analysis":
        """Return the analysis with the table of its labels as they are now. Only changed frames are measured again."""
        specimen = replace(self.specimen, extras=self.others.channels)
        tables = {}
        for number, frame in enumerate(self.frames):
            if listener:
                listener(number / len(self.frames))
            labels = self.labels_of(frame)
            checksum = self._frame_checksum(labels)
            known = self.frame_tables.get(frame)
            is_known = known is not None and known.checksum == checksum and self.table is not None
            tables[frame] = known if known and is_known else self._measured_frame(specimen, frame, labels, checksum)
        if all(each is self.frame_tables.get(frame) for frame, each in tables.items()):
            return self
        return replace(self, frame_tables=tables, table=self._tracked([each.table for each in tables.values()]))

    def _measured_frame(self, specimen: Specimen, frame: Frame, labels: np.ndarray, checksum: int) -> _FrameTable:
        """Return a frame's table. The cells of corrected nuclei are grown again."""
        result = self.results.get(frame)
        related = result.related_numbered_on if result else {}
        if self.job and result and "cells" in related and not np.array_equal(labels, result.numbered_on()):
            related = related | {"cells": result.solved.related(self.job.without_spots(), labels)[0]["cells"]}
        table = specimen.measure(frame, self.scope.region, labels, result.solved.restored if result else (), related)
        if self.others.parents is not None:
            table["parent"] = parents_of(labels, self.others.parents(frame))
        return _FrameTable(checksum, table, related)

    def _tracked(self, tables: list[Table]) -> Table:
        """Return the frames' tables as one, with the tracks that these objects had before, or else with new ones."""
        if self.specimen.is_tracked and self.table is not None and "track" in self.table:
            self.track_history.remember(self.table)
            if known := self.track_history.recall(joined(tables)):
                return known
        frames = self.frames
        return self.specimen.over_frames(tables, lambda number: [self.labels_of(frames[number])], self.table)
