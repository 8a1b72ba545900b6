"""The parts of an analysis that belong to one frame, and the scope that says which frames and pixels it covers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from napari_potts.basics.shapes import Region, Shape, origin_of, shape_of
from napari_potts.classes.class_levels import Classifier, Levels
from napari_potts.classes.finding import painted
from napari_potts.classes.histogram import Histogram
from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.jobs.job import Job, Listener, Related
from napari_potts.objects.corrections import Corrections
from napari_potts.objects.finder import Found
from napari_potts.objects.typical_object import Findings, TypicalObject
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.problem.result import Result
from napari_potts.results.checksums import ChannelChecksums


@dataclass(frozen=True, eq=False)
class Scope:
    """Names the part of an image that an analysis covers: a `region` of the frames within `frame_ranges`."""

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
        """Return the index into the analysis's labels for one of the image's frames."""
        return tuple(own - first for own, first in zip(frame, origin_of(self.frame_ranges), strict=True))


@dataclass(frozen=True, eq=False)
class FrameState:
    """Holds a state of the solver on one frame. The part `inner` is the scope's region, and the rest is margin.

    `image_checksums` are those of the pixels that were solved. `outer` is where the result lies in the frame, unless it
    is of all of it.
    """

    frame: Frame
    result: Result
    inner: Region
    estimates: SharedEstimates
    image_checksums: ChannelChecksums
    outer: Region | None = None
    _pictures: dict[float, np.ndarray] = field(default_factory=dict, init=False)  # the last picture, by smoothness

    @property
    def segments(self) -> np.ndarray:
        return self.result.labels[self.inner]

    @property
    def restored(self) -> np.ndarray:
        """The restored image, with channels first."""
        return self.result.image[in_all_channels(self.inner)]

    @cached_property
    def graph(self) -> SegmentGraph:
        return SegmentGraph.of(self.result)

    @cached_property
    def _classifier(self) -> Classifier:
        return Classifier(self.graph)

    def classes(self, levels: Levels) -> tuple[np.ndarray, Histogram]:
        """Return the classes within the scope's region, and their histogram."""
        classes = self._classifier.classes(levels)
        return painted(self.result, classes)[self.inner], Histogram.of(self.graph, levels, classes)

    def with_margin(self, labels: np.ndarray) -> np.ndarray:
        """Return labels of the scope's region in the shape of the result, with 0 in the margin."""
        padded = np.zeros(self.result.labels.shape, labels.dtype)
        padded[self.inner] = labels
        return padded

    def find(self, job: Job) -> Found:
        """Return the objects or the segments, with the margin."""
        return job.find(self.result, self.frame, self.outer)

    def related(self, job: Job, objects: np.ndarray) -> tuple[Related, Findings]:
        """Return the cells of these objects and the spots within the scope's region, and what was found out."""
        if not job.related:
            return {}, Findings({}, [])
        related, findings = job.find_related(self.result, self.with_margin(objects), self.frame, self.outer)
        return {kind: labels[self.inner] for kind, labels in related.items()}, findings

    def cached_picture(self, job: Job) -> np.ndarray | None:
        """Return the cached deblurred picture for the job's smoothness, or None if there is none yet."""
        return self._pictures.get(job.recipe.smoothness)

    def picture(self, job: Job, listener: Listener | None = None) -> np.ndarray:
        """Return the deblurred picture, with channels first. Deblurring is slow, so the last picture is cached."""
        picture = self.cached_picture(job)
        if picture is None:
            picture = job.picture(self.result, listener)[in_all_channels(self.inner)]
            self._pictures.clear()
            self._pictures[job.recipe.smoothness] = picture
        return picture


@dataclass(frozen=True, eq=False)
class FrameResult:
    """Holds the computed labels of one frame, before any new edit by the user.

    Attributes
    ----------
    labels, offset
        In the analysis the labels are `offset` higher, so that no two frames share a number.
    is_iterate
        Whether the labels are the segments of an intermediate step of the solver.
    diagnostics
        The images "residual" and "background", with channels first, if they were asked for.
    related
        The cells, with the numbers of `labels`, and the spots, if they were asked for.
    typical, warnings
        The object finder's estimate of the typical object, and the warnings about the objects or their cells.
    spot_threshold
        The threshold with which the spots were found, if there are any.
    check
        A function that returns a warning if most objects are unsure. It takes a moment, so the labels are shown first.
    corrections
        The user's earlier corrections. They are already applied to `labels`, unless those are segments.
    colour_numbers
        For each label, the number that most of its pixels had in the previous iterate, which sets its colour.
    histogram
        The levels and their histogram, if the labels are classes. Those have the same numbers in all frames.
    """

    solved: FrameState
    labels: np.ndarray
    offset: int = 0
    is_iterate: bool = False
    diagnostics: Mapping[str, np.ndarray] = field(default_factory=dict)
    related: Related = field(default_factory=dict)
    typical: TypicalObject | None = None
    warnings: Sequence[str] = ()
    spot_threshold: float | None = None
    check: Callable[[], list[str]] = list
    corrections: Corrections | None = None
    colour_numbers: np.ndarray | None = None
    histogram: Histogram | None = None

    @property
    def findings(self) -> Findings:
        """What a saved record keeps of how the labels were found."""
        if self.histogram is not None:
            return Findings(self.histogram.levels.as_settings(), list(self.warnings))
        of_spots = {} if self.spot_threshold is None else {"spot_threshold": self.spot_threshold}
        return Findings.of(self.typical, self.warnings).joined(Findings(of_spots, []))

    @cached_property
    def highest_label(self) -> int:
        return int(self.labels.max()) + self.offset

    def offset_labels(self) -> np.ndarray:
        """Return the labels with the offset added, as they are numbered in the analysis."""
        return self._with_offset(self.labels)

    @cached_property
    def offset_related(self) -> Related:
        """The cells, with the offset added to their labels, and the spots."""
        return {kind: self._with_offset(labels) if kind == "cells" else labels for kind, labels in self.related.items()}

    def _with_offset(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels > 0, labels.astype(np.int32) + self.offset, 0) if self.offset else labels
