"""Reading TIFF files lazily, and telling a damaged file from an unusual one."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_potts.io.errors import FileError, MissingPart, captured_log
from napari_potts.io.lazy import LazyArray, SharedFile
from napari_potts.io.metadata import Metadata
from napari_potts.io.missing_planes import plane_names, with_gaps_named, without_unfinished_end
from napari_potts.io.ome_xml import OmeDocument
from napari_potts.io.series import Series
from napari_potts.io.tiff_metadata import describe_tiff
from napari_potts.io.tiff_pixels import DAMAGED, damage, lazy_pixels, page_states
from napari_potts.model.memory import require_memory

# Tags without which the pixels or their axes would be misread: the size and coding of a page, its description,
# and where its strips or tiles lie.
_ESSENTIAL_TAGS = {256, 257, 258, 259, 262, 270, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339, 347}
# The kinds of series whose header gives each plane its place, so that the others are of use if one is missing.
_INDEXED_KINDS = "ome", "mmstack", "ndtiff"
# What tifffile logs if the chain of pages breaks off, or if it lacks planes of such a series.
_MISSING_PAGES = re.compile(
    "page offset|offset to page|tag list of page|(OME series|MMStack) (is missing|contains index|failed to read)"
)

# Of tifffile's letters, R and M are tiles, E wavelengths, and P is a position only in LSM.
_LETTERS = {letter: letter for letter in "TCZYXS"} | {"R": "P", "M": "P", "E": "C"}
SIGNED_OFFSET = 1 << 15  # ImageJ adds this to signed 16-bit values, and notes it as a calibration
PALETTE_BYTES = 6  # for a pixel: three colours of 16 bits
MOST_PALETTE_VARIATION = 3  # times its range; the total variation of a look-up table's brightness is no larger


class _Unfinished(FileError):
    """An acquisition ends before its first time point is complete."""


def _check_log(records: list[logging.LogRecord], kind: str) -> list[str]:
    """Raise if tifffile's log shows that the file is damaged, and otherwise return any warnings for the user.

    If the header of this `kind` of series counts its planes, missing pages are found without the log.
    """
    counts_planes = kind in (*_INDEXED_KINDS, "imagej")
    warnings = []
    for record in records:
        message = record.getMessage()
        tag = re.search(r"TiffTag (\d+)", message)
        is_harmless = int(tag[1]) not in _ESSENTIAL_TAGS if tag else counts_planes and _MISSING_PAGES.search(message)
        if "ImageJ series metadata" in message:  # tifffile then gives whatever pages there are, without their axes
            raise FileError(f"{DAMAGED}: it does not hold the planes that its ImageJ header counts")
        if record.levelno >= logging.ERROR and not is_harmless:
            raise FileError(DAMAGED)
        if "missing files" in message:
            warnings.append(
                "The file holds fewer planes than were planned: the acquisition was stopped, or other files of it "
                "are missing. Only what it holds is read."
            )
    return warnings


def read_tiff(path: Path) -> list[Series]:
    with captured_log("tifffile") as records:
        file, ome, master = _opened(path)
        shared = SharedFile(file)
        described = list(zip(file.series, _ome_metadata(ome, file), strict=True))
        # Previews are left out, unless the only image is marked as one.
        parts = [(part, stated) for part, stated in described if not part.keyframe.is_reduced] or described[:1]
        if not parts:
            raise FileError(DAMAGED)
        found, unfinished = [], []
        for number, (part, stated) in enumerate(parts):
            try:
                found.append(_series(shared, file, part, stated, master))
            except _Unfinished as error:
                unfinished.append((stated.name or f"image {number}", error))
    warnings = _check_log(records, file.series[0].kind) + (ome.warnings if ome else [])
    if not found:
        raise unfinished[0][1]
    warnings += [f"The file's {name} is left out, since {error}." for name, error in unfinished]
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


def _ome_metadata(ome: OmeDocument | None, file: tifffile.TiffFile) -> list[Metadata]:
    """Return the OME metadata of each series. tifffile leaves out images without planes, and joins Micro-Manager's."""
    if ome and file.series and file.series[0].kind == "ome":
        return ome.metadata_of([part.name for part in file.series])
    stated = ome.image_metadata() if ome else []
    return stated if len(stated) == len(file.series) else [next(iter(stated), Metadata())] * len(file.series)


def _stored_part(shared: SharedFile, part: Any, stated: Metadata) -> tuple[Series, np.ndarray]:
    """Return a series without any unfinished end, and which of its pages are whole. Raise if one is damaged."""
    states = page_states(part)
    is_stored = ~(states.is_absent | states.is_cut_off)
    is_damaged = states.is_damaged | (~is_stored & (part.kind not in _INDEXED_KINDS))
    if is_damaged.any():
        raise damage(stated.axes, is_damaged)
    # A coarser level is only for display, and is dropped if it has faults of its own.
    coarser = [level for level in part.levels[1:] if _is_as_whole(level, is_stored)]
    levels = [lazy_pixels(shared, level, stated.axes) for level in (part, *coarser)]
    series, is_kept_stored = without_unfinished_end(Series(levels, stated), is_stored)
    kept = tuple(slice(length) for length in is_kept_stored.shape)
    if _ends_early(is_kept_stored):
        raise _Unfinished(f"it is truncated or was stopped, and lacks {plane_names(stated, ~is_kept_stored)}")
    if states.is_cut_off[kept].any():
        raise damage(stated.axes, states.is_cut_off[kept])
    return series, is_kept_stored & ~states.is_sparse[kept]


def _is_as_whole(level: Any, is_stored: np.ndarray) -> bool:
    """Return whether a coarser level of a pyramid has all pages that the finest has."""
    states = page_states(level)
    is_faulty = states.is_absent | states.is_cut_off | states.is_damaged
    return bool(is_faulty.sum() <= (~is_stored).sum())


def _ends_early(is_stored: np.ndarray) -> bool:
    """Return whether pages are missing, and none is stored after the first of them."""
    return not is_stored.all() and not is_stored.ravel()[is_stored.argmin() :].any()


def _series(shared: SharedFile, file: tifffile.TiffFile, part: Any, stated: Metadata, master: Path | None) -> Series:
    page = part.keyframe
    axes = _axes(part)
    stored, is_whole = _stored_part(shared, part, replace(stated, axes=axes))
    levels = stored.levels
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
    metadata = stored.metadata.completed(describe_tiff(file, part, axes, stored.shape))
    metadata = replace(metadata, axes=axes, files=tuple(sorted(files)))
    return with_gaps_named(Series(levels, metadata, is_appended=part.kind == "shaped"), is_whole)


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
