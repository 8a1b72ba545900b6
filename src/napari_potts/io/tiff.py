"""Reading TIFF files lazily, and writing OME-TIFF."""

import logging
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from napari_potts.io.series import Series
from napari_potts.io.units import in_micrometres
from napari_potts.model.memory import require_memory

_DAMAGED = "it is truncated or damaged"
_SCREEN_RESOLUTION = 1000  # pixels per centimetre; anything coarser is a print size, not a calibration


def read_tiff(path: Path) -> list[Series]:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        found = [(number, series) for number, series in enumerate(file.series) if not series.keyframe.is_reduced]
        if not found:
            raise ValueError(_DAMAGED)
        return [_describe(path, file, number, series) for number, series in found]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that a file ends early, and then reads fewer planes."""
    errors, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        is_ours = record.thread == thread and record.levelno >= logging.ERROR
        if is_ours:
            errors.append(record)
        return not is_ours

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(_DAMAGED)


def _describe(path: Path, file: tifffile.TiffFile, number: int, series: Any) -> Series:
    _check_complete(file, series)
    levels = [_lazy(path, number, level, part) for level, part in enumerate(series.levels)]
    axes = "".join(letter if letter in "TCZYXS" else "P" if letter in "RM" else "?" for letter in series.axes)
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not _is_display_only(series.keyframe.colormap):
        require_memory(series.nbytes * 6, "Convert the palette image to grey or RGB.")
        levels, axes = [np.moveaxis(series.keyframe.colormap[:, np.asarray(levels[0])], 0, -1)], axes + "S"
    elif "S" in axes and series.keyframe.photometric == tifffile.PHOTOMETRIC.MINISBLACK and "C" not in axes:
        has_alpha = any(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in series.keyframe.extrasamples)
        axes = axes if has_alpha else axes.replace("S", "C")
    if series.kind == "shaped" and "S" in axes[:-1]:
        axes = axes.replace("S", "?")  # tifffile stores any three or four planes as colours unless told otherwise
    return Series(levels, axes, _pixel_size(file, number, series.keyframe))


def _is_display_only(colormap: np.ndarray) -> bool:
    """Whether a palette only tints intensities, as Fiji's look-up tables do, rather than holding the picture's
    colours.
    """
    brightness = np.trim_zeros(colormap.astype(int).sum(axis=0), "b")
    return bool(len(brightness) < 2 or np.abs(np.diff(brightness)).sum() <= 3 * np.ptp(brightness))


def _check_complete(file: tifffile.TiffFile, series: Any) -> None:
    size = file.filehandle.size
    if series.dataoffset is not None:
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
    if not is_complete or (series.keyframe.compression == 1 and series.keyframe.nbytes > 8 * size):
        raise ValueError(f"{_DAMAGED}: its header claims {' × '.join(map(str, series.shape))} pixels in {size:,} bytes")


def _lazy(path: Path, number: int, level: int, series: Any) -> Any:
    if series.dataoffset is not None and not series.is_multifile:
        return np.memmap(path, series.dtype.newbyteorder(series.parent.byteorder), "r", series.dataoffset, series.shape)
    file = tifffile.TiffFile(path)
    array = zarr.open_array(file.series[number].aszarr(level=level), mode="r")
    weakref.finalize(array, file.close)
    return array


def _pixel_size(file: tifffile.TiffFile, number: int, page: Any) -> dict[str, float]:
    if file.is_ome and (images := ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")):
        pixels = images[min(number, len(images) - 1)]
        return in_micrometres(
            {a: (float(pixels.get(f"PhysicalSize{a}", 0)), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"}
        )
    x, y = (1 / value if value else None for value in page.resolution)
    if imagej := file.imagej_metadata:
        unit = imagej.get("unit")
        depth = abs(imagej.get("spacing", 1.0)), imagej.get("zunit", unit)
        return in_micrometres({"X": (x, unit), "Y": (y, imagej.get("yunit", unit)), "Z": depth})
    if page.resolutionunit == tifffile.RESUNIT.CENTIMETER and min(page.resolution) >= _SCREEN_RESOLUTION:
        return in_micrometres({"X": (x, "cm"), "Y": (y, "cm")})
    return {}


def write_ome_tiff(
    path: Path, planes: Iterator[np.ndarray], axes: str, shape: tuple[int, ...], dtype: Any, scale: dict[str, float]
) -> None:
    """Write YX planes one by one. `scale` is in µm, and goes into the plain TIFF tags too."""
    metadata: dict[str, Any] = {"axes": axes}
    for letter, size in scale.items():
        metadata |= {f"PhysicalSize{letter}": size, f"PhysicalSize{letter}Unit": "µm"}
    tags: dict[str, Any] = (
        {"resolution": (1e4 / scale["X"], 1e4 / scale["Y"]), "resolutionunit": "CENTIMETER"} if scale else {}
    )
    with tifffile.TiffWriter(path, ome=True, bigtiff=prod(shape) * np.dtype(dtype).itemsize > 2**31) as writer:
        writer.write(
            (plane.astype(dtype) for plane in planes),
            shape=shape,
            dtype=dtype,
            photometric="minisblack",
            compression="zlib",
            metadata=metadata,
            **tags,
        )
