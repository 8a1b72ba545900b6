"""The tasks for an image whose frames fit in memory: one solves each frame, and a last one writes OME-TIFF."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import full_region
from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.graph import Graph, GraphTask
from napari_potts.batch.item import Item, Written
from napari_potts.classes.class_levels import Classifier
from napari_potts.classes.finding import painted
from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame
from napari_potts.jobs.job import Job, Listener, at_end, run_to_end
from napari_potts.jobs.measurement_source import MeasurementSource, by_frame
from napari_potts.objects.confidence import Runs, quick_check
from napari_potts.objects.typical_object import Findings
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.results.files import DEBLURRED, IMAGE, LABELS, LABELS_OF
from napari_potts.tracking.frame_overlaps import FrameLabels

_SEGMENTS = "segments"  # are kept for the classes, with 0 where masked


class _Pixels(NamedTuple):
    array: np.ndarray


class _Measurements(NamedTuple):
    table: Table


def add_frames(graph: Graph, item: Item, job: Job) -> GraphTask[Written]:
    """Add the tasks of one image, and return the last, which publishes the results."""
    solved = [graph.add_long(_solve, item, frame) for frame in job.stack.frames()]
    if job.finds_classes:
        levels = graph.add(_find_levels, item, after=solved)
        solved = [graph.add(_classify, item, frame, after=[levels]) for frame in job.stack.frames()]
    return graph.add(_write, item, after=solved)


def _pixels(item: Item, frame: Frame, name: str) -> Checkpoint[_Pixels]:
    """Return the checkpoint of one of a result's images: labels, or an image with channels first."""
    return item.checkpoint(f"{name}{frame}", _Pixels)


def _estimates(item: Item, frame: Frame) -> Checkpoint[SharedEstimates]:
    return item.checkpoint(f"estimates{frame}", SharedEstimates)


def _findings(item: Item, frame: Frame) -> Checkpoint[Findings]:
    return item.checkpoint(f"findings{frame}", Findings)


def _measurements(item: Item, frame: Frame) -> Checkpoint[_Measurements]:
    """Return the checkpoint of a frame's table. It is stored last, and so marks the frame as finished."""
    return item.checkpoint(f"frame{frame}", _Measurements)


def _segment_graph(item: Item, frame: Frame) -> Checkpoint[SegmentGraph]:
    """Return the checkpoint that marks a frame as solved, if it waits for the levels of the classes."""
    return item.checkpoint(f"graph{frame}", SegmentGraph)


def _solve(item: Item, frame: Frame, listener: Listener | None) -> None:
    """Solve one frame. Unless its labels are classes, which depend on all frames, also label and measure it."""
    if _measurements(item, frame).exists() or _segment_graph(item, frame).exists():
        return
    job = item.open()
    run = job.start(frame)
    details = job.shorten(run, frame)
    result = run_to_end(run.states(), listener)
    _estimates(item, frame).store(run.estimates)
    if job.recipe.saves_picture:
        _pixels(item, frame, DEBLURRED).store(_Pixels(job.picture(result, at_end(listener), details)))
    if not job.recipe.has_labels:
        _measurements(item, frame).store(_Measurements({}))
        return
    _pixels(item, frame, IMAGE).store(_Pixels(result.image.astype(np.float32)))
    if job.finds_classes:
        graph = SegmentGraph.of(result)
        _pixels(item, frame, _SEGMENTS).store(_Pixels(painted(result, np.arange(1, len(graph.sizes) + 1))))
        _segment_graph(item, frame).store(graph)
        return
    labels, typical, object_warnings = job.find(result, frame)
    related, about_related = job.find_related(result, labels, frame)
    findings = Findings.of(typical, object_warnings).joined(about_related)
    if typical and not any(frame):
        findings.warnings.extend(quick_check(job.finder_image(result), typical, labels))
    _findings(item, frame).store(findings)
    _pixels(item, frame, LABELS).store(_Pixels(labels))
    for kind, related_labels in related.items():
        _pixels(item, frame, LABELS_OF[kind]).store(_Pixels(related_labels))
    table = MeasurementSource.of(job).measure(frame, full_region(job.image_shape), labels, result.image, related)
    if job.recipe.measures_confidence:
        check = partial(listener, 1.0) if listener else lambda: None
        table["confidence"] = Runs.around(job.finder_image(result), labels, check).confidence(labels)
    _measurements(item, frame).store(_Measurements(table))


def _find_levels(item: Item) -> None:
    job = item.open()
    item.levels.store(job.levels([_segment_graph(item, frame).load() for frame in job.stack.frames()]))


def _classify(item: Item, frame: Frame) -> None:
    """Label and measure the classes of one frame."""
    if _measurements(item, frame).exists():
        return
    job, levels = item.open(), item.levels.load()
    classes = Classifier(_segment_graph(item, frame).load()).classes(levels)
    labels = np.append(0, classes).astype(np.int32)[_pixels(item, frame, _SEGMENTS).load().array]
    restored = _pixels(item, frame, IMAGE).load().array
    _findings(item, frame).store(Findings(levels.as_settings(), []))
    _pixels(item, frame, LABELS).store(_Pixels(labels))
    table = MeasurementSource.of(job).measure_classes(frame, full_region(job.image_shape), labels, restored, levels)
    _measurements(item, frame).store(_Measurements(table))


def _write(item: Item) -> Written:
    """Gather the frames into the result files, with one frame at a time in memory."""
    job = item.open()
    frames = list(job.stack.frames())

    def stored(name: str, frames: list[Frame] = frames) -> Iterator[np.ndarray]:
        return (_pixels(item, frame, name).load().array for frame in frames)

    estimates = [_estimates(item, frame).load() for frame in frames]
    if not job.recipe.has_labels:
        return item.finish_picture(estimates, stored)
    tables = [_measurements(item, frame).load().table for frame in frames]
    labels = FrameLabels.whole(lambda number: _pixels(item, frames[number], LABELS).load().array)
    table = MeasurementSource.of(job).over_frames(tables, labels)
    findings = [_findings(item, frame).load() for frame in frames]
    return item.finish(job, table, by_frame(table, tables), estimates, findings, stored)
