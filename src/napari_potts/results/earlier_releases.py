"""Understanding results of format version 1, which did not list their files, and had few checksums or none."""

import re
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from napari_potts.basics.shapes import spread_patches
from napari_potts.io.read import read_stacks
from napari_potts.io.settings_file import from_document
from napari_potts.io.stack import Frame, Stack
from napari_potts.results.files import (
    FIGURE,
    LABELS,
    METHODS,
    OUTLINES,
    ROIS,
    SETTINGS,
    TABLE,
    TIFF,
    ResultFiles,
    usual_endings,
)
from napari_potts.results.record import Record

MIDDLE_PIXELS = 1 << 18  # of the first frame, which is all that `Record.image_checksum` covers
DATE_TOLERANCE = 2  # seconds; the resolution of dates on FAT drives, and time enough for copying a small result
_WRITTEN_COLUMN = re.compile(
    r"label|time(_s)?|position(_name)?|pixels|size|centroid_[zyx]|touches_border|perimeter|surface|roundness|image|unit"
    r"|(major|middle|minor)_axis|cell_(size|perimeter|surface|roundness|touches_border)|child_count|parent|folder"
    r"|(parent_)?track|(restored_mean|raw_(mean|sum|min|max|std)|channel|nucleus_to_cytoplasm)_\d+"
    r"|(nucleus|cytoplasm|cell)_(mean|sum)_\d+"
)


def migrated(document: dict[str, Any], files: ResultFiles) -> Record:
    """Return the record in a settings file of version 1, with the files that its release wrote for such settings."""
    run, recipe = document["run"], from_document(document)
    record = Record.model_validate(run)
    is_from_widget = "frames" in run
    endings = [ending for ending in usual_endings(recipe, record.suffix) if ending not in (METHODS, FIGURE)]
    endings += [OUTLINES] * files.has(OUTLINES)
    frame_axes = "".join(letter for letter in record.axes if letter in "TP")
    if is_from_widget:
        beside = {"psf.ome.tif": recipe.choice.bead_file, "mask.ome.tif": recipe.mask_file}
        endings += [ROIS, *(ending for ending, name in beside.items() if name == files.path(ending).name)]
        if len(record.frames[0]) < len(frame_axes):  # one position of a batch, which was saved again
            frame_axes = frame_axes.replace("P", "")
        record = record.changed(is_corrected=run.get("is_corrected"), is_preview=any(record.origin or ()))
    else:
        frame_axes = frame_axes.replace("P", "")
        record = record.changed(frames=[(time,) * len(frame_axes) for time in range(len(record.gamma))])
    return record.changed(written=dict.fromkeys(endings), frame_axes=frame_axes)


def is_unchanged(files: ResultFiles, record: Record, ending: str) -> bool:
    """Return whether a file is as it was written: by any checksum of it, or else by being older than the settings."""
    path = files.path(ending)
    if ending == TABLE and record.table_checksum is not None:
        return zlib.crc32(path.read_bytes()) == record.table_checksum
    if ending == LABELS + TIFF and record.labels_checksum is not None:
        with suppress(ValueError):
            return _labels_checksum(read_stacks(path)[0]) == record.labels_checksum
        return False
    newest = max(each.stat().st_mtime for each in (path, *path.rglob("*")))
    return newest <= files.path(SETTINGS).stat().st_mtime + DATE_TOLERANCE


def _labels_checksum(labels: Stack) -> int:
    checksum = 0
    for frame in labels.frames():
        checksum = zlib.crc32(np.ascontiguousarray(labels.load(frame), "<u4").data, checksum)
    return checksum


def middle_checksum(stack: Stack, frame: Frame) -> int:
    """Return the `Record.image_checksum` of a frame: that of the solved channels in its middle."""
    (middle,) = spread_patches(stack.shape, 1, MIDDLE_PIXELS)
    return zlib.crc32(np.ascontiguousarray(stack.load(frame, middle), "<f4").data)


def is_written_column(heading: str) -> bool:
    """Return whether those releases wrote a column of this heading."""
    return _WRITTEN_COLUMN.fullmatch(heading) is not None
