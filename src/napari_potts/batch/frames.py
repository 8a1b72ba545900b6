"""Tasks for an image whose frames fit in memory: one for each frame, and one that writes OME-TIFF."""

from dataclasses import dataclass

import numpy as np

from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.graph import Graph, GraphTask
from napari_potts.batch.item import Item, Written
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame
from napari_potts.io.tiff_writer import planes_of, write_ome_tiff
from napari_potts.jobs.job import Job, Kind, Listener, at_end, run_to_end
from napari_potts.jobs.result_files import DEBLURRED, IMAGE, LABELS, RELATED, image_layout, label_type, labels_layout
from napari_potts.jobs.specimen import Specimen, by_frame
from napari_potts.problem.units import Estimates
from napari_potts.shapes import whole
from napari_potts.tracking.lineage import numbered_by_track


@dataclass(frozen=True)
class SolvedFrame:
    """Labels (shape) and the restored image (channels, *shape)."""

    labels: np.ndarray
    image: np.ndarray


@dataclass(frozen=True)
class MeasuredFrame:
    table: Table


@dataclass(frozen=True)
class _Warnings:
    sentences: list[str]


# Parts of a `SolvedFrame`, each of which is needed for all frames in turn.
@dataclass(frozen=True)
class _FrameLabels:
    labels: np.ndarray


@dataclass(frozen=True)
class _FrameImage:
    image: np.ndarray


def add_frames(graph: Graph, item: Item, job: Job) -> GraphTask[Written]:
    """Add the tasks of one image. The last publishes the results."""
    solved = [graph.add_long(_solve, item, frame) for frame in job.stack.frames()]
    return graph.add(_write, item, after=solved)


def _solved(item: Item, frame: Frame) -> Checkpoint[SolvedFrame]:
    return item.checkpoint(f"frame{frame}", SolvedFrame)


def _deblurred(item: Item, frame: Frame) -> Checkpoint[_FrameImage]:
    return item.checkpoint(f"deblurred{frame}", _FrameImage)


def _calibrated(item: Item, frame: Frame) -> Checkpoint[Estimates]:
    return item.checkpoint(f"calibration{frame}", Estimates)


def _warned(item: Item, frame: Frame) -> Checkpoint[_Warnings]:
    return item.checkpoint(f"warnings{frame}", _Warnings)


def _related(item: Item, frame: Frame, kind: Kind) -> Checkpoint[_FrameLabels]:
    return item.checkpoint(f"{kind}{frame}", _FrameLabels)


def _measured(item: Item, frame: Frame) -> Checkpoint[MeasuredFrame]:
    return item.checkpoint(f"table{frame}", MeasuredFrame)


def _solve(item: Item, frame: Frame, listener: Listener | None) -> None:
    """Solve, label and measure one frame."""
    checkpoint = _solved(item, frame)
    if checkpoint.exists():
        return
    job = item.open()
    run = job.start(frame)
    result = run_to_end(run.states(), listener)
    labels, _, about_objects = job.find(result)
    related, about_related = job.find_related(result, labels)
    _warned(item, frame).store(_Warnings([*about_objects, *about_related]))
    for kind, own in related.items():
        _related(item, frame, kind).store(_FrameLabels(own))
    _calibrated(item, frame).store(run.estimates)
    table = Specimen.of(job).measure(frame, whole(job.image_shape), labels, result.image, related)
    _measured(item, frame).store(MeasuredFrame(table))
    if job.recipe.deblurred:
        _deblurred(item, frame).store(_FrameImage(job.picture(result, at_end(listener))))
    # This goes last, since it marks the frame as done.
    checkpoint.store(SolvedFrame(labels, result.image.astype(np.float32)))


def _write(item: Item) -> Written:
    """Gather the frames into the results, with one frame at a time in memory."""
    job = item.open()
    workspace = item.outputs.workspace
    solved = [_solved(item, frame) for frame in job.stack.frames()]
    tables = [_measured(item, frame).recall().table for frame in job.stack.frames()]
    table = Specimen.of(job).over_frames(tables, lambda number: [solved[number].recall_part(_FrameLabels).labels])
    if job.recipe.track:
        tables = by_frame(table, tables)
        table["label"] = table["track"]

    metadata, shape = labels_layout(job)
    for kind in ("objects", *job.related):
        stored = solved if kind == "objects" else [_related(item, frame, kind) for frame in job.stack.frames()]
        labels = (each.recall_part(_FrameLabels).labels for each in stored)
        if job.recipe.track and kind != "spots":
            labels = (numbered_by_track(*each) for each in zip(labels, tables, strict=True))
        path = workspace / f"{RELATED.get(kind, LABELS)}.tif"
        write_ome_tiff(path, planes_of(labels), shape, np.uint32 if kind == "spots" else label_type(table), metadata)

    metadata, shape = image_layout(job)
    images = (each.recall_part(_FrameImage).image for each in solved)
    write_ome_tiff(workspace / f"{IMAGE}.tif", planes_of(images), shape, np.float32, metadata)
    if job.recipe.deblurred:
        pictures = (_deblurred(item, frame).recall().image for frame in job.stack.frames())
        write_ome_tiff(workspace / f"{DEBLURRED}.tif", planes_of(pictures), shape, np.float32, metadata)

    frame_estimates = [_calibrated(item, frame).recall() for frame in job.stack.frames()]
    findings = [_warned(item, frame).recall().sentences for frame in job.stack.frames()]
    warnings = item.conclude(job, table, frame_estimates, findings)
    return Written(len(table["label"]), warnings)
