"""Reading the strips and tiles of a TIFF on demand, and finding those that are missing or damaged.

tifffile's own readers fill such pixels with zeros, and at most log that, from whichever thread decodes them.
"""

import logging
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.errors import FileError, captured_log
from napari_potts.io.lazy import Index, LazyArray, SharedFile
from napari_potts.io.metadata import Metadata
from napari_potts.io.missing_planes import plane_names
from napari_potts.io.streams import is_cut_jpeg, is_cut_zstd
from napari_potts.model.memory import require_memory

DAMAGED = "it is truncated or damaged"
MOST_EXPANSION = 8  # bytes in memory for each uncompressed byte in the file: 1-bit pixels are read as bytes
# By the number of a compression: JPEG and JPEG 2000, and Zstandard.
_IS_CUT = {
    **dict.fromkeys((7, 33003, 33004, 33005, 33007, 34712, 34892), is_cut_jpeg),
    **dict.fromkeys((34926, 50000), is_cut_zstd),
}


class PageStates(NamedTuple):
    """These arrays have the axes along which the pages of a series lie, and mark what is wrong with each page.

    Attributes
    ----------
    is_absent
        The header counts the page, but the file does not have it.
    is_cut_off
        Its pixels reach beyond the end of the file.
    is_damaged
        One of its strips or tiles has no place or no length.
    is_sparse
        It leaves out some tiles, as slide scanners do where they saw nothing.
    """

    is_absent: np.ndarray
    is_cut_off: np.ndarray
    is_damaged: np.ndarray
    is_sparse: np.ndarray


def page_states(level: Any) -> PageStates:
    """Return what is wrong with the pages of one of tifffile's series, as far as their tags show it."""
    first = level.keyframe
    size = first.parent.filehandle.size
    is_contiguous = _is_contiguous(level)
    is_too_long = is_contiguous and level.dataoffset + level.nbytes > size
    if is_too_long or (first.compression == 1 and first.nbytes > MOST_EXPANSION * size):
        raise FileError(f"{DAMAGED}: its header claims {' × '.join(map(str, level.shape))} pixels in {size:,} bytes")
    grid = _page_grid(level)
    states = np.zeros((prod(grid), len(PageStates._fields)), bool)
    if not is_contiguous:
        require_memory(
            prod(first.chunks) * level.dtype.itemsize, "Its header is damaged, or it must be saved in tiles."
        )
        for number in range(len(states)):
            states[number] = _state(_page(level, number))
    return PageStates(*(each.reshape(grid) for each in states.T))


def _state(page: Any) -> tuple[bool, bool, bool, bool]:
    """Return a page's entry in each of the `PageStates`."""
    if page is None:
        return True, False, False, False
    count = prod(page.keyframe.chunked)
    if min(len(page.dataoffsets), len(page.databytecounts)) < count:
        return False, False, True, False
    offsets, lengths = np.array([page.dataoffsets[:count], page.databytecounts[:count]], float)
    is_left_out = (offsets == 0) & (lengths == 0) & page.keyframe.is_tiled
    is_damaged = ((offsets == 0) | (lengths == 0)) & ~is_left_out
    return False, (offsets + lengths).max() > page.parent.filehandle.size, is_damaged.any(), is_left_out.any()


def damage(axes: str, is_damaged: np.ndarray) -> FileError:
    """Return the error for the marked pages of an image with these axes."""
    return FileError(f"{DAMAGED} in {plane_names(Metadata(axes), is_damaged)}")


def lazy_pixels(shared: SharedFile, level: Any, axes: str) -> LazyArray:
    """Return one of tifffile's series as a lazy array. Absent pages and left-out tiles are black."""
    shape, dtype = tuple(level.shape), np.dtype(level.dtype)
    if _is_contiguous(level):
        file = level.keyframe.parent
        stored = dtype.newbyteorder(file.byteorder)

        def mapped(_: Index, window: Region) -> np.ndarray:
            # Each read maps the file anew, or hundreds of positions would each keep a file open.
            return np.memmap(file.filehandle.path, stored, "r", level.dataoffset, shape)[window]

        return LazyArray(shape, dtype, 0, mapped)
    grid = _page_grid(level)
    numbers = np.arange(prod(grid)).reshape(grid)

    def read(index: Index, window: Region) -> np.ndarray | int:
        with shared:
            page = _page(level, int(numbers[index]))
        if page is None:
            return 0
        try:
            pixels = _window_of_page(shared, page, shape[len(grid) :], window)
        except _DamagedSegment:
            raise damage(axes, numbers == numbers[index]) from None
        return np.asarray(level.transform(pixels) if level.transform else pixels)

    return LazyArray(shape, dtype, len(grid), read)


class _DamagedSegment(Exception):
    """A strip or tile does not give all of its pixels."""


def _is_contiguous(level: Any) -> bool:
    return bool(level.dataoffset) and not level.is_multifile


def _page_grid(level: Any) -> Shape:
    """Return the lengths of the first axes of a series, along which its pages lie."""
    for count in reversed(range(len(level.shape) - 1)):
        if prod(level.shape[count:]) == level.keyframe.size:
            return tuple(level.shape[:count])
    raise FileError(f"{DAMAGED}: its pages of {level.keyframe.shape} pixels make no image of {level.shape}")


def _page(level: Any, number: int) -> Any:
    """Return a page of a series, or None if it is absent. Micro-Manager's absent pages are listed, without a place."""
    try:
        page = level.pages[number]
    except IndexError:
        return None
    return None if page is None or (level.kind == "mmstack" and not page.offset) else page


def _window_of_page(shared: SharedFile, page: Any, shape: Shape, window: Region) -> np.ndarray:
    """Return a window of a page, which the series gives this `shape`."""
    stored_shape = page.keyframe.shaped
    long_axes = [(length, part) for length, part in zip(shape, window, strict=True) if length > 1]
    if [length for length, _ in long_axes] != [length for length in stored_shape if length > 1]:
        return _box_of_page(shared, page, [range(length) for length in stored_shape]).reshape(shape)[window]
    parts = iter(part for _, part in long_axes)
    stored_window = [next(parts) if length > 1 else slice(0, 1) for length in stored_shape]
    box = _box_of_page(shared, page, [range(part.start, part.stop) for part in stored_window])
    pixels = box[tuple(slice(None, None, part.step) for part in stored_window)]
    return pixels.reshape([len(range(length)[part]) for length, part in zip(shape, window, strict=True)])


def _box_of_page(shared: SharedFile, page: Any, box: list[range]) -> np.ndarray:
    """Return a box of a page along tifffile's five axes: separate samples, depth, y, x and interleaved samples."""
    tags = page.keyframe
    sides = (tags.tiledepth, tags.tilelength, tags.tilewidth)
    if not tags.is_tiled:
        sides = (1, tags.rowsperstrip, tags.imagewidth)
    segment_shape = (1, *sides, tags.shaped[-1])
    grid = [-(-length // side) for length, side in zip(tags.shaped, segment_shape, strict=True)]
    touched = [range(span[0] // side, span[-1] // side + 1) for span, side in zip(box, segment_shape, strict=True)]
    places = list(product(*touched))
    numbers = np.ravel_multi_index(tuple(np.transpose(places)), grid).tolist()
    with shared:
        streams = _streams(page, numbers)
        decode = tags.decode  # the first use may read tags from the file
    pixels = np.zeros([len(span) for span in box], tags.dtype)
    for place, number, stream in zip(places, numbers, streams, strict=True):
        if stream is None:
            continue
        segment = _decoded(page, decode, stream, number)[None]
        source, target = [], []
        for span, index, side in zip(box, place, segment_shape, strict=True):
            corner = index * side
            start, stop = max(span.start, corner), min(span.stop, corner + side)
            source.append(slice(start - corner, stop - corner))
            target.append(slice(start - span.start, stop - span.start))
        pixels[tuple(target)] = segment[tuple(source)]
    return pixels


def _streams(page: Any, numbers: list[int]) -> list[bytes | None]:
    """Return the stored bytes of these strips or tiles, with None for a tile that is left out."""
    file = page.parent.filehandle
    was_closed = file.closed  # as are the other files of a set
    file.open()
    try:
        streams: list[bytes | None] = []
        for number in numbers:
            length = page.databytecounts[number]
            file.seek(page.dataoffsets[number])
            stream = bytes(file.read(length))
            if len(stream) < length:
                raise _DamagedSegment
            streams.append(stream or None)
        return streams
    finally:
        if was_closed:
            file.close()


def _decoded(page: Any, decode: Any, stream: bytes, number: int) -> np.ndarray:
    """Return the pixels of a strip or tile, along depth, y, x and the samples."""
    header = page.keyframe.jpegheader  # if there is one, the tiles are pieces of a single stream
    is_cut = _IS_CUT.get(page.keyframe.compression)
    if is_cut and header is None and is_cut(stream):
        raise _DamagedSegment
    with captured_log("tifffile") as records:
        try:
            segment = decode(stream, number, jpegtables=page.jpegtables, jpegheader=header)[0]
        except Exception as error:
            is_from_codec = type(error).__module__.startswith(("imagecodecs", "tifffile"))
            if is_from_codec and not isinstance(error, ImportError):
                raise _DamagedSegment from error
            raise
    if any(record.levelno >= logging.ERROR for record in records):
        raise _DamagedSegment
    return np.asarray(segment)
