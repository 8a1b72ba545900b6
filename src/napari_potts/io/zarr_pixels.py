"""Reading a Zarr array on demand, and refusing chunks that are damaged. An absent chunk holds the fill value."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import zarr

from napari_potts.basics.shapes import Region
from napari_potts.io.errors import PROGRAMMING_ERRORS, FileError
from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.streams import is_cut_blosc, is_cut_zstd

_IS_CUT = {"Blosc": is_cut_blosc, "Zstd": is_cut_zstd}  # by the name of a codec


def checked_array(array: zarr.Array, folder: Path) -> LazyArray:
    """Return the array that lies in `folder` as a lazy array."""
    file_shape = array.shards or array.chunks
    codec = type(array.compressors[-1]).__name__ if array.compressors and not array.shards else ""
    is_cut = _IS_CUT.get(codec.removesuffix("Codec"))

    def read(_: Index, window: Region) -> Any:
        touched = (
            sorted({index // side for index in range(length)[part]})
            for length, part, side in zip(array.shape, window, file_shape, strict=True)
        )
        for key in map(array.metadata.encode_chunk_key, product(*touched)):
            if _is_cut_short(folder / key, is_cut):
                raise FileError(f"its chunk {folder.name}/{key} is truncated")
        try:
            return array[window]
        except Exception as error:
            is_from_system = isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno)
            if is_from_system or isinstance(error, PROGRAMMING_ERRORS):
                raise
            raise FileError(f"one of its chunks is truncated or damaged ({str(error).rstrip('.')})") from error

    return LazyArray(array.shape, array.dtype, 0, read, array.chunks)


def _is_cut_short(chunk: Path, is_cut: Callable[[bytes], bool] | None) -> bool:
    """Find what Zarr does not: it may take an empty file for an absent one, and some codecs notice no lost end."""
    if not chunk.is_file():
        return False
    return chunk.stat().st_size == 0 or bool(is_cut and is_cut(chunk.read_bytes()))
