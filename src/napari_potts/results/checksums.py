"""Checksums of files, of settings and of an image's pixels. Records hold them, so none of these may ever change."""

import hashlib
import json
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from napari_potts.basics.shapes import Region, full_region, shape_of
from napari_potts.io.stack import Frame, Stack

BLOCK_PIXELS = 1 << 22  # loaded at a time, since a frame may not fit in memory; the checksum does not depend on it
#: The checksum of each channel of one frame, by the channel's number.
ChannelChecksums = dict[int, int]


def file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file, or of the names and the checksums of all files in a folder such as a Zarr store."""
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    listing = {each.relative_to(path).as_posix(): file_checksum(each) for each in path.rglob("*") if each.is_file()}
    return _json_checksum(listing)


def settings_checksum(document: Mapping[str, object]) -> str:
    """Return a checksum of the settings in a file, without the record that holds this checksum."""
    return _json_checksum({key: value for key, value in document.items() if key not in ("run", "format_version")})


def _json_checksum(values: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def image_checksums(stack: Stack, frame: Frame, region: Region | None = None) -> ChannelChecksums:
    """Return a checksum of all pixels of each measured channel, in a frame or a region of it."""
    return {channel: channel_checksum(stack, frame, channel, region) for channel in stack.measured}


def channel_checksum(stack: Stack, frame: Frame, channel: int, region: Region | None = None) -> int:
    """Return the CRC-32 of a channel's height and width, and then of its pixels as float32."""
    *depth, rows, columns = region or full_region(stack.shape)
    height, width = shape_of((rows, columns))
    checksum = zlib.crc32(np.array([height, width], "<i8").data)
    step = max(BLOCK_PIXELS // width, 1)
    planes = [(slice(z, z + 1),) for z in range(depth[0].start, depth[0].stop)] if depth else [()]
    for plane in planes:
        for first in range(rows.start, rows.stop, step):
            block = stack.load(frame, (*plane, slice(first, min(first + step, rows.stop)), columns), (channel,))
            checksum = zlib.crc32(np.ascontiguousarray(block, "<f4").data, checksum)
    return checksum
