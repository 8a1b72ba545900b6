"""The files of a result: their names, axes and checksums, and the record of the run; see docs/files.md."""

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
from napari_potts.io.tiff_writer import planes_of, write_ome_tiff
from napari_potts.jobs.job import Job, Kind
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Shape, spread_patches
from napari_potts.tracking.lineage import numbered_by_track

# The endings of the results' file names. Images also get the suffix of their format.
LABELS = "labels.ome"
RELATED: dict[Kind, str] = {"cells": "labels.cells.ome", "spots": "labels.spots.ome"}
IMAGE = "image.ome"
DEBLURRED = "deblurred.ome"
TABLE = "measurements.csv"
SETTINGS = "settings.json"
ROIS = "rois.zip"
AUXILIARY = {"psf": "psf.ome.tif", "mask": "mask.ome.tif"}

RunRecord = dict[str, Any]
CHECKED_PIXELS = 1 << 18  # hashed in the middle of an image: enough to identify it, and quick to read


class OutputLayout(NamedTuple):
    """Holds the metadata and the shape of an output image, with the axes in OME's order."""

    metadata: Metadata
    shape: Shape


def labels_layout(job: Job) -> OutputLayout:
    """Return the layout of the labels: the axes of frames, then the spatial axes."""
    stack = job.stack
    return OutputLayout(
        stack.output_metadata(stack.frame_axes + stack.spatial_axes, ()), stack.frame_shape + job.image_shape
    )


def image_layout(job: Job) -> OutputLayout:
    """Return the layout of the restored image: frames, channels if there are several, then the spatial axes."""
    stack = job.stack
    channels = (len(stack.channels),) if len(stack.channels) > 1 else ()
    axes = stack.frame_axes + "C" * len(channels) + stack.spatial_axes
    return OutputLayout(stack.output_metadata(axes, stack.channels), stack.frame_shape + channels + job.image_shape)


def labels_name(kind: Kind) -> str:
    """Return the ending of the file for one kind of labels, without the suffix of its format."""
    return RELATED.get(kind, LABELS)


def numbered_as_saved(kind: Kind, frames: Iterable[np.ndarray], tracks: list[Table] | None) -> Iterable[np.ndarray]:
    """Return each frame's labels as they are saved: tracked objects and their cells get their tracks' numbers.

    `tracks` has the table of each frame, or is None without tracking.
    """
    if tracks is None or kind == "spots":
        return frames
    return (numbered_by_track(labels, table) for labels, table in zip(frames, tracks, strict=True))


def write_labels(
    folder: Path,
    kind: Kind,
    frames: Iterable[np.ndarray],
    tracks: list[Table] | None,
    layout: OutputLayout,
    table: Table,
) -> None:
    """Write one kind of labels as OME-TIFF, numbered by `numbered_as_saved`.

    Objects and cells are uint16 if the labels in the saved `table` fit. Spots have no rows in it, and are uint32.
    """
    fits_uint16 = kind != "spots" and table["label"].max(initial=0) <= np.iinfo(np.uint16).max
    dtype = np.uint16 if fits_uint16 else np.uint32
    planes = planes_of(numbered_as_saved(kind, frames, tracks))
    write_ome_tiff(folder / f"{labels_name(kind)}.tif", planes, layout.shape, dtype, layout.metadata)


def run_record(job: Job, source: str, first_frame: Frame, frame_estimates: list[Estimates], folder: Path) -> RunRecord:
    """Return the record of a run whose results go into `folder`. `source` is the image's name in the table.

    Only the warnings of the first frame that has any are kept, since later ones differ only in their figures.
    """
    stack = job.stack
    files = stack.metadata.files
    return {
        "version": napari_potts.__version__,
        "reading": READING_VERSION,
        "source": source,
        "files": [path.name for path in files],
        "location": _paths_to(files[0].parent, folder) if files else [],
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


def _paths_to(images: Path, results: Path) -> list[str]:
    """Return two paths to the images: one relative to the results, for when both are moved, and an absolute one."""
    paths = [Path(os.path.abspath(images))]
    with suppress(ValueError):  # on Windows, there is no relative path to another drive
        paths.insert(0, Path(os.path.relpath(images.resolve(), results.resolve())))
    return [path.as_posix() for path in paths]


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
    """Return a checksum of a file's bytes."""
    return zlib.crc32(path.read_bytes())


def table_record(table: Table, path: Path) -> RunRecord:
    """Return the checksum of a table written to `path`, and its lineage, which must survive edits to the file."""
    record: RunRecord = {"table_checksum": checksum_of_bytes(path)}
    if "track" in table:
        pairs = zip(table["track"].tolist(), table["parent_track"].tolist(), strict=True)
        record["parent_tracks"] = {str(track): parent for track, parent in pairs if parent}
    return record
