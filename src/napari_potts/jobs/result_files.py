"""The files of a result: their names, their axes, and the record that lets them be opened again; see docs/files.md."""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import napari_potts
from napari_potts.io.csv_table import Table
from napari_potts.io.metadata import READING_VERSION, Metadata
from napari_potts.io.read import read_stacks
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Shape, spread_patches

# How the results' names end. The images also get the suffix of their format.
LABELS = "labels.ome"
RELATED = {"cells": "labels.cells.ome", "spots": "labels.spots.ome"}
IMAGE = "image.ome"
DEBLURRED = "deblurred.ome"
TABLE = "measurements.csv"
SETTINGS = "settings.json"
ROIS = "rois.zip"
AUXILIARY = {"psf": "psf.ome.tif", "mask": "mask.ome.tif"}

RunRecord = dict[str, Any]
CHECKED_PIXELS = 1 << 18  # in the middle of an image; they tell it from others, and are quick to read


class OutputLayout(NamedTuple):
    """The axes are in OME's order."""

    metadata: Metadata
    shape: Shape


def labels_layout(job: Job) -> OutputLayout:
    """Frames, then space."""
    stack = job.stack
    return OutputLayout(stack.described(stack.frame_axes + stack.spatial_axes, ()), stack.frame_shape + job.image_shape)


def image_layout(job: Job) -> OutputLayout:
    """Frames, channels if there are several, then space."""
    stack = job.stack
    channels = (len(stack.channels),) if len(stack.channels) > 1 else ()
    axes = stack.frame_axes + "C" * len(channels) + stack.spatial_axes
    return OutputLayout(stack.described(axes, stack.channels), stack.frame_shape + channels + job.image_shape)


def label_type(table: Table) -> type:
    """The smaller of the two that OME-TIFF offers, if the table's labels fit."""
    return np.uint16 if table["label"].max(initial=0) <= np.iinfo(np.uint16).max else np.uint32


def run_record(job: Job, source: str, first_frame: Frame, frame_estimates: list[Estimates], folder: Path) -> RunRecord:
    """Return the record for results in `folder`. `source` is the image's name in the table.

    It has the warnings of the first frame that has any, since those of others differ only in their figures.
    """
    stack = job.stack
    files = stack.metadata.files
    return {
        "version": napari_potts.__version__,
        "reading": READING_VERSION,
        "source": source,
        "files": [path.name for path in files],
        "location": _ways_to(files[0].parent, folder) if files else [],
        "image_checksum": image_checksum(stack, first_frame),
        "position": stack.metadata.first_position + stack.position_of(first_frame),
        "name": stack.position_name(first_frame),
        "folder": stack.folder,
        "channels": stack.channels,
        "channel_names": {channel: stack.channel(channel).name for channel in stack.measured},
        "axes": stack.axes,
        "spacing": stack.measured_spacing,
        "unit": stack.unit,
        "optics": job.recipe.choice.optics(job.setup),
        **{name: [getattr(each, name) for each in frame_estimates] for name in ("gamma", "ranges", "noise", "padding")},
        "warnings": next((each.warnings for each in frame_estimates if each.warnings), []),
    }


def _ways_to(images: Path, results: Path) -> list[str]:
    """Return a relative path, which holds if both folders are moved together, and an absolute one."""
    ways = [Path(os.path.abspath(images))]
    with suppress(ValueError):  # on Windows, there is no relative path to another drive
        ways.insert(0, Path(os.path.relpath(images.resolve(), results.resolve())))
    return [way.as_posix() for way in ways]


def image_checksum(stack: Stack, frame: Frame) -> int:
    """Return a checksum of the solved channels in the middle of a frame. Records hold it, so it must never change."""
    (middle,) = spread_patches(stack.shape, 1, CHECKED_PIXELS)
    return zlib.crc32(np.ascontiguousarray(stack.load(frame, middle), "<f4").data)


def labels_checksum(frames: Iterable[np.ndarray]) -> int:
    """Return a checksum of labels, whatever their number type. Records hold it, so it must never change."""
    checksum = 0
    for labels in frames:
        checksum = zlib.crc32(np.ascontiguousarray(labels, "<u4").data, checksum)
    return checksum


def checksum_of_file(labels: Path) -> int:
    """Return the `labels_checksum` of saved labels."""
    stack = read_stacks(labels)[0]
    return labels_checksum(map(stack.load, stack.frames()))


def checksum_of_bytes(path: Path) -> int:
    """Return a checksum of a file as it is, such as a table."""
    return zlib.crc32(path.read_bytes())


def table_record(table: Table, path: Path) -> RunRecord:
    """Return what is recorded of a table that was written to this path. The lineage must outlast edits to it."""
    record: RunRecord = {"table_checksum": checksum_of_bytes(path)}
    if "track" in table:
        pairs = zip(table["track"].tolist(), table["parent_track"].tolist(), strict=True)
        record["parent_tracks"] = {str(track): parent for track, parent in pairs if parent}
    return record
