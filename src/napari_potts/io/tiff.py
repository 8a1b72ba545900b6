"""Reading TIFF files lazily. `ome_xml` and `tiff_metadata` describe them, and `tiff_damage` checks them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from napari_potts.io.description import Description
from napari_potts.io.errors import FileFault, MissingPart, captured_log
from napari_potts.io.lazy import Index, LazyArray, SharedFile
from napari_potts.io.ome_xml import OmeDocument
from napari_potts.io.series import Series
from napari_potts.io.tiff_damage import DAMAGED, check_complete, judge
from napari_potts.io.tiff_metadata import describe_tiff
from napari_potts.model.memory import require_memory
from napari_potts.shapes import Region

# Of tifffile's letters, R and M are tiles, E wavelengths, and P is a position only in LSM.
_LETTERS = {letter: letter for letter in "TCZYXS"} | {"R": "P", "M": "P", "E": "C"}
SIGNED_OFFSET = 1 << 15  # ImageJ adds this to signed 16-bit values, and notes it as a calibration
PALETTE_BYTES = 6  # for a pixel: three colours of 16 bits
MOST_PALETTE_SWINGS = 3  # the brightness of a look-up table goes up and down its range no more often


def read_tiff(path: Path) -> list[Series]:
    with captured_log("tifffile") as records:
        file, ome, master = _opened(path)
        shared = SharedFile(file)
        # Previews are left out, unless the only image is marked as one.
        parts = [part for part in file.series if not part.keyframe.is_reduced] or file.series[:1]
        if not parts:
            raise FileFault(DAMAGED)
        stated = ome.descriptions() if ome else []
        found = [_series(shared, file, part, _own(stated, file, part), master) for part in parts]
    has_all_planes = parts[0].kind == "imagej" or (parts[0].kind == "ome" and len(file.series) == len(stated))
    doubts = judge(records, has_all_planes) + (ome.doubts if ome else [])
    found[0] = replace(found[0], description=found[0].description.doubting(*doubts))
    return found


def _opened(path: Path) -> tuple[tifffile.TiffFile, OmeDocument | None, Path | None]:
    """For a member of an OME set, what is opened is the whole set. The path is of another file that describes it."""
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
    return tifffile.TiffFile(path, omexml=ome.text if ome.is_mended or master else None), ome, master


def _own(stated: list[Description], file: tifffile.TiffFile, part: Any) -> Description:
    """The OME description of one series. tifffile leaves out images that it cannot read, and joins some others."""
    if len(stated) == len(file.series):
        return stated[part._index]
    named = [each for each in stated if each.name == part.name]
    return next(iter(named or stated), Description())


def _series(shared: SharedFile, file: tifffile.TiffFile, part: Any, stated: Description, master: Path | None) -> Series:
    check_complete(part)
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
    described = stated.completed(describe_tiff(file, part, axes))
    description = replace(described, axes=axes, files=tuple(sorted(files)))
    return Series(levels, description, is_appended=part.kind == "shaped")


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
    facts = file.imagej_metadata or {}
    return part.dtype == np.uint16 and [facts.get(key) for key in ("cf", "c0", "c1")] == [0, -SIGNED_OFFSET, 1]


def _signed(level: LazyArray) -> LazyArray:
    return LazyArray(
        level.shape, np.dtype(np.int16), 0, lambda _, window: level[window].astype(np.int32) - SIGNED_OFFSET
    )


def _is_display_only(file: tifffile.TiffFile, colormap: np.ndarray) -> bool:
    """Whether a palette only tints intensities, rather than holding the picture's colours."""
    if file.is_imagej or file.is_ome or file.is_lsm or file.is_stk:
        return True
    brightness = np.trim_zeros(colormap.astype(int).sum(axis=0), "b")
    return bool(len(brightness) < 2 or np.abs(np.diff(brightness)).sum() <= MOST_PALETTE_SWINGS * np.ptp(brightness))


def _lazy(shared: SharedFile, level: Any) -> LazyArray:
    """Maps and stores are made for each read. Kept ones would hold a file open for each of hundreds of positions."""
    is_contiguous = level.dataoffset is not None and not level.is_multifile
    parent = level.keyframe.parent

    def read(_: Index, window: Region) -> np.ndarray:
        if is_contiguous:
            stored = level.dtype.newbyteorder(parent.byteorder)
            return np.memmap(parent.filehandle.path, stored, "r", level.dataoffset, level.shape)[window]
        with shared, level.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[window])

    return LazyArray(tuple(level.shape), np.dtype(level.dtype), 0, read)
