"""Reading TIFF files lazily, and telling a damaged file from an unusual one."""

import logging
import re
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from napari_potts.io.errors import FileError, MissingPart, captured_log
from napari_potts.io.lazy import Index, LazyArray, SharedFile
from napari_potts.io.metadata import Metadata
from napari_potts.io.ome_xml import OmeDocument
from napari_potts.io.series import Series
from napari_potts.io.tiff_metadata import describe_tiff
from napari_potts.model.memory import require_memory
from napari_potts.shapes import Region

DAMAGED = "it is truncated or damaged"
# Tags without which the pixels or their axes would be misread: the size and coding of a page, its description,
# and where its strips or tiles lie.
_ESSENTIAL_TAGS = {256, 257, 258, 259, 262, 270, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339, 347}
MOST_EXPANSION = 8  # bytes in memory for each uncompressed byte in the file: 1-bit pixels are read as bytes

# Of tifffile's letters, R and M are tiles, E wavelengths, and P is a position only in LSM.
_LETTERS = {letter: letter for letter in "TCZYXS"} | {"R": "P", "M": "P", "E": "C"}
SIGNED_OFFSET = 1 << 15  # ImageJ adds this to signed 16-bit values, and notes it as a calibration
PALETTE_BYTES = 6  # for a pixel: three colours of 16 bits
MOST_PALETTE_VARIATION = 3  # times its range; the total variation of a look-up table's brightness is no larger


def _check_log(records: list[logging.LogRecord], has_all_planes: bool) -> list[str]:
    """Raise if tifffile's log shows that the file is damaged, and otherwise return any warning for the user.

    If the file has all planes that its header counts, a bad offset to a further page is harmless.
    """
    warnings = []
    for record in records:
        message = record.getMessage()
        tag = re.search(r"TiffTag (\d+)", message)
        is_harmless = int(tag[1]) not in _ESSENTIAL_TAGS if tag else has_all_planes and "page offset" in message
        if record.levelno >= logging.ERROR and not is_harmless:
            raise FileError(DAMAGED)
        if re.search("data are zeroed|missing files", message):
            warnings.append(
                "Some planes or positions that the file's header counts are missing. Missing planes are black."
            )
    return warnings[:1]


def _check_complete(series: Any) -> None:
    """Raise unless the first and the last plane lie within their files."""
    size = series.keyframe.parent.filehandle.size
    if series.dataoffset is not None and not series.is_multifile:
        is_complete = series.dataoffset + series.nbytes <= size
    else:
        pages = series.keyframe, series.pages[len(series.pages) - 1]
        is_complete = all(
            page is not None
            and max(np.add(page.dataoffsets, page.databytecounts, dtype=float)) <= page.parent.filehandle.size
            for page in pages
        )
        require_memory(
            prod(series.keyframe.chunks) * series.dtype.itemsize, "Its header is damaged, or it must be saved in tiles."
        )
    if not is_complete or (series.keyframe.compression == 1 and series.keyframe.nbytes > MOST_EXPANSION * size):
        raise FileError(f"{DAMAGED}: its header claims {' × '.join(map(str, series.shape))} pixels in {size:,} bytes")


def read_tiff(path: Path) -> list[Series]:
    with captured_log("tifffile") as records:
        file, ome, master = _opened(path)
        shared = SharedFile(file)
        # Previews are left out, unless the only image is marked as one.
        parts = [part for part in file.series if not part.keyframe.is_reduced] or file.series[:1]
        if not parts:
            raise FileError(DAMAGED)
        stated = ome.image_metadata() if ome else []
        found = [_series(shared, file, part, _ome_metadata_of(stated, file, part), master) for part in parts]
    has_all_planes = parts[0].kind == "imagej" or (parts[0].kind == "ome" and len(file.series) == len(stated))
    warnings = _check_log(records, has_all_planes) + (ome.warnings if ome else [])
    found[0] = replace(found[0], metadata=found[0].metadata.with_warnings(*warnings))
    return found


def _opened(path: Path) -> tuple[tifffile.TiffFile, OmeDocument | None, Path | None]:
    """Open a TIFF, or the OME set that it belongs to. Also return the OME-XML, and any other file that holds it."""
    with tifffile.TiffFile(path) as file:
        text = file.ome_metadata
    if not text:
        return tifffile.TiffFile(path), None, None
    ome = OmeDocument(text, path.parent)
    master = ome.master
    if master is not None:
        if not master.is_file():
            raise MissingPart(f"it is described in {master.name}, which is missing")
        if master.suffix.lower() != ".ome" and not master.samefile(path):
            return *_opened(master)[:2], master
        ome = OmeDocument(master.read_text(encoding="utf-8"), path.parent)
    ome.check_members()
    return tifffile.TiffFile(path, omexml=ome.text if ome.is_modified or master else None), ome, master


def _ome_metadata_of(stated: list[Metadata], file: tifffile.TiffFile, part: Any) -> Metadata:
    """Return the OME metadata of one series. tifffile leaves out images that it cannot read, and joins some others."""
    if len(stated) == len(file.series):
        return stated[part._index]
    named = [each for each in stated if each.name == part.name]
    return next(iter(named or stated), Metadata())


def _series(shared: SharedFile, file: tifffile.TiffFile, part: Any, stated: Metadata, master: Path | None) -> Series:
    _check_complete(part)
    page = part.keyframe
    levels: list[Any] = [_lazy(shared, level) for level in part.levels]
    axes = _axes(part)
    if _is_signed(file, part):
        levels = [_signed(level) for level in levels]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not _is_display_only(file, page.colormap):
        require_memory(part.nbytes * PALETTE_BYTES, "Convert the palette image to grey or RGB.")
        levels = [np.moveaxis(page.colormap[:, np.asarray(levels[0])], 0, -1)]
        axes += "S"
    pages = part.pages if part.is_multifile else [page]
    files = {Path(each.parent.filehandle.path) for each in pages if each is not None}
    if master is not None:
        files.add(master.resolve())
    metadata = stated.completed(describe_tiff(file, part, axes))
    metadata = replace(metadata, axes=axes, files=tuple(sorted(files)))
    return Series(levels, metadata, is_appended=part.kind == "shaped")


def _axes(part: Any) -> str:
    letters = _LETTERS | {"P": "P"} if part.kind == "lsm" else _LETTERS
    axes = "".join(letters.get(letter, "?") for letter in part.axes)
    page = part.keyframe
    has_alpha = any(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    if page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and "C" not in axes and not has_alpha:
        return axes.replace("S", "C")
    if part.kind == "shaped" and "S" in axes[:-1]:
        return axes.replace("S", "?")  # tifffile stores any three or four planes as colours unless told otherwise
    return axes


def _is_signed(file: tifffile.TiffFile, part: Any) -> bool:
    info = file.imagej_metadata or {}
    return part.dtype == np.uint16 and [info.get(key) for key in ("cf", "c0", "c1")] == [0, -SIGNED_OFFSET, 1]


def _signed(level: LazyArray) -> LazyArray:
    return LazyArray(
        level.shape, np.dtype(np.int16), 0, lambda _, window: level[window].astype(np.int32) - SIGNED_OFFSET
    )


def _is_display_only(file: tifffile.TiffFile, colormap: np.ndarray) -> bool:
    """Return whether a palette is only a look-up table for intensities, and not the picture's colours."""
    if file.is_imagej or file.is_ome or file.is_lsm or file.is_stk:
        return True
    brightness = np.trim_zeros(colormap.astype(int).sum(axis=0), "b")
    return bool(len(brightness) < 2 or np.abs(np.diff(brightness)).sum() <= MOST_PALETTE_VARIATION * np.ptp(brightness))


def _lazy(shared: SharedFile, level: Any) -> LazyArray:
    """Return a level as a lazy array. Each read opens it anew, or hundreds of positions would each keep a file open."""
    is_contiguous = level.dataoffset is not None and not level.is_multifile
    parent = level.keyframe.parent

    def read(_: Index, window: Region) -> np.ndarray:
        if is_contiguous:
            stored = level.dtype.newbyteorder(parent.byteorder)
            return np.memmap(parent.filehandle.path, stored, "r", level.dataoffset, level.shape)[window]
        with shared, level.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[window])

    return LazyArray(tuple(level.shape), np.dtype(level.dtype), 0, read)
