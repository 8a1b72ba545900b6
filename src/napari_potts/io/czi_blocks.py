"""Reading the blocks of pixels in a Zeiss CZI file, through czifile.

Python 3.11 gets czifile 2019, which has another interface and lacks some decoders. Only this module handles the
difference.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from napari_potts.io.errors import FileError, UnsupportedFile, captured_log, library
from napari_potts.io.lazy import SharedFile

_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6  # the compressions that czifile 2019 cannot decode
_JPEG_XR = 4  # its streams state their own size, which in intact files may differ a little from the directory's
_SHORT_BLOCK = "one of its blocks of pixels is truncated or damaged"


class Block(NamedTuple):
    """A block is a rectangle of pixels that the file stores in one piece (a CZI subblock).

    Attributes
    ----------
    entry
        czifile's entry for the block in the file's directory.
    spans
        The indices that the block covers along each axis but the scene axis. The last three are Y, X and the colours.
    stored
        The number of rows and columns that are stored, which may be more or fewer than the block covers.
    """

    entry: Any
    scene: int
    spans: dict[str, range]
    stored: tuple[int, int]
    dtype: np.dtype

    @property
    def zoom(self) -> tuple[float, float]:
        """Return the height and width of a stored pixel, in units of the file's nominal pixel size."""
        return len(self.spans["Y"]) / self.stored[0], len(self.spans["X"]) / self.stored[1]


class CziBlocks:
    """An open CZI file gives its XML `metadata` and its `blocks`, in which later tiles of a mosaic lie on top."""

    def __init__(self, path: Path) -> None:
        with captured_log("czifile") as records:
            file = library("czifile").CziFile(str(path))
            self._shared = SharedFile(file)
            entries = sorted(file.subblock_directory, key=lambda entry: entry.mosaic_index or 0)
            text = file.metadata() if file.header.metadata_position else None
        # czifile 2019 lists the blocks that lie in other files, and later ones log that they leave them out.
        if any(entry.file_part for entry in entries) or any("multi-file" in each.getMessage() for each in records):
            raise UnsupportedFile("it is spread over several files, which is not supported")
        self._is_2019 = not hasattr(type(file), "scenes")
        self.metadata = ElementTree.fromstring(text or "<none/>")
        self.blocks = [self._block(entry) for entry in entries]

    def _axes(self, entry: Any) -> list[str]:
        return [*(entry.axes if self._is_2019 else entry.dims)[:-1], "colours"]

    def _block(self, entry: Any) -> Block:
        axes = self._axes(entry)
        spans = {
            axis: range(start, start + size) for axis, start, size in zip(axes, entry.start, entry.shape, strict=True)
        }
        scene = spans.pop("S", range(1)).start if self._is_2019 else max(entry.scene_index, 0)
        for axis in ("Y", "X", "colours"):
            spans[axis] = spans.pop(axis)
        stored = entry.stored_shape[axes.index("Y")], entry.stored_shape[axes.index("X")]
        return Block(entry, scene, spans, stored, np.dtype(entry.dtype).base)

    def _segment(self, block: Block, file: Any) -> Any:
        return block.entry.data_segment() if self._is_2019 else block.entry.read_segment_data(file)

    def plane(self, block: Block, place: dict[str, int]) -> np.ndarray:
        """Return a block's pixels (Y, X, colours) at `place` along its other axes, with red first."""
        with self._shared as file:
            segment = self._segment(block, file)
            pixels = _decoded_by_2019(segment, block) if self._is_2019 else segment.data()
        # The later czifile gives a short block fewer rows, which would be black.
        if pixels.size < prod(block.entry.stored_shape) and block.entry.compression != _JPEG_XR:
            raise FileError(_SHORT_BLOCK)
        axes = self._axes(block.entry)
        where = {axis: index - block.spans[axis].start for axis, index in place.items()}
        where["S"] = 0  # czifile 2019 has an axis for the scene
        plane = pixels[tuple(where.get(axis, slice(None)) for axis in axes)]
        return np.asarray(plane if axes.index("Y") < axes.index("X") else plane.swapaxes(0, 1))

    def acquisition_time(self, block: Block) -> float | None:
        """Return when a block was recorded, in seconds since 1970, or None if that is not stored."""
        with self._shared as file:
            segment = self._segment(block, file)
            text = segment.metadata(raw=True) if self._is_2019 else segment.metadata()
        match = re.search(r"<AcquisitionTime>([^<]+)", text)
        with suppress(ValueError):
            moment = datetime.fromisoformat(match[1].strip() if match else "")
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return None

    def timestamps(self) -> list[float]:
        """Return the file's own list of the time of each time point, in seconds. The list may be empty.

        It is an attachment, or else a list of offsets in the XML.
        """
        with self._shared as file:
            attachments = file.attachments() if file.header.attachment_directory_position else ()
            lists = (each.data() for each in attachments if each.attachment_entry.name == "TimeStamps")
            attached = list(next(lists, ()))
        offsets = self.metadata.findtext(".//Dimensions/T/Positions/List/Offsets", "")
        with suppress(ValueError):
            return attached or [float(offset) for offset in offsets.split()]
        return []


def _decoded_by_2019(segment: Any, block: Block) -> np.ndarray:
    compression = block.entry.compression
    if compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(segment.data(resize=False))
    packed = segment.data(raw=True)
    header = packed[: packed[0]] if compression == _ZSTD_WITH_HEADER else b""
    decode = imagecodecs.lzw_decode if compression == _LZW else imagecodecs.zstd_decode
    octets = np.frombuffer(decode(packed[len(header) :]), np.uint8)
    if octets.size != prod(block.entry.stored_shape) * block.dtype.itemsize:
        raise FileError(_SHORT_BLOCK)
    has_low_bytes_first = len(header) == 3 and header[2] & 1
    if has_low_bytes_first:
        octets = octets.reshape(2, -1).T.ravel()
    pixels = octets.view(block.dtype).reshape(block.entry.stored_shape)
    colours = pixels.shape[-1]
    return pixels[..., [2, 1, 0, 3][:colours]] if colours > 1 else pixels  # Zeiss stores blue first
