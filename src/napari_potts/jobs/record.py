"""The record of a run, which is saved with its settings. It lets a result be opened again; see docs/files.md."""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import napari_potts
from napari_potts.estimation.patches import spread_patches
from napari_potts.io.description import READING_VERSION
from napari_potts.io.read import read_stacks
from napari_potts.io.stack import Frame, Stack
from napari_potts.io.table import Table
from napari_potts.jobs.job import Job
from napari_potts.problem.units import Calibration

RunRecord = dict[str, Any]
CHECKED_PIXELS = 1 << 18  # in the middle of an image; they tell it from others, and are quick to read


def run_record(job: Job, source: str, first_frame: Frame, calibrations: list[Calibration], folder: Path) -> RunRecord:
    """Return the record for results in `folder`. `source` is the image's name in the table.

    It has the warnings of the first frame that has any, since those of others differ only in their figures.
    """
    stack = job.stack
    files = stack.description.files
    return {
        "version": napari_potts.__version__,
        "reading": READING_VERSION,
        "source": source,
        "files": [path.name for path in files],
        "location": _ways_to(files[0].parent, folder) if files else [],
        "image_checksum": image_checksum(stack, first_frame),
        "position": stack.description.first_position + stack.position_of(first_frame),
        "name": stack.position_name(first_frame),
        "folder": stack.folder,
        "channels": stack.channels,
        "channel_names": {channel: stack.channel(channel).name for channel in stack.measured},
        "axes": stack.axes,
        "spacing": stack.measured_spacing,
        "unit": stack.unit,
        "optics": job.recipe.choice.optics(job.setup),
        **{name: [getattr(each, name) for each in calibrations] for name in ("gamma", "ranges", "noise", "padding")},
        "warnings": next((each.doubts for each in calibrations if each.doubts), []),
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
