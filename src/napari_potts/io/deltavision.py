"""Reading DeltaVision files, with mrc for the header and the table of lenses."""

from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.io.errors import FileError, library
from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.metadata import MIRRORED, Channel, Metadata, Objective, in_micrometres
from napari_potts.io.missing_planes import complete_part
from napari_potts.io.series import Series
from napari_potts.io.timestamps import with_timestamps

HEADER_BYTES = 1024
_DIGITS = 7  # the header holds float32
# The order of the planes for each of the header's sequence numbers, with the fastest axis last.
_ORDERS = (
    *("PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP"),
    *("ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC", "ZPCT", "ZCPT"),
)
# Files of this type count their panels, and long series their time points, in what used to be the titles.
_TYPE_WITH_PANELS = 100
_TIME_POINTS_AT, _PANELS_AT = 852, 880
# Where the time and the stage position lie among the floats that the extended header has for each plane.
_SECONDS, _STAGE = 1, slice(2, 4)
SAME_FIELD = 0.25  # of the field's width; a smaller move of the stage is drift, or follows a cell


def read_deltavision(path: Path) -> list[Series]:
    header, dtype = _header(path)
    axes, numbers = _plane_numbers(path, header)
    records = _plane_records(path, header)
    metadata = _metadata(header)
    if records is not None and numbers.shape[axes.index("P")] == 1:
        first_planes = np.moveaxis(numbers, axes.index("T"), -1).reshape(-1, numbers.shape[axes.index("T")])[0]
        fields = _fields_per_cycle(records[first_planes, _STAGE], SAME_FIELD * header.width * header.dx)
        if fields is None:
            metadata = metadata.with_warnings(
                "The stage moves between the time points, and does not return in turn. They may show different fields."
            )
        else:
            axes, numbers = _with_positions_in_time(axes, numbers, fields)

    plane_shape = header.height, header.width
    plane_bytes = prod(plane_shape) * dtype.itemsize
    start = HEADER_BYTES + header.ext_hdr_len

    def read(index: Index, window: Region) -> np.ndarray:
        plane = np.memmap(path, dtype, "r", start + int(numbers[index]) * plane_bytes, plane_shape)
        return plane[::-1][window]  # the bottom row is stored first

    pixels = LazyArray(numbers.shape + plane_shape, dtype, numbers.ndim, read)
    stored = min((path.stat().st_size - start) // plane_bytes, header.n_sections)
    series = complete_part(Series([pixels], metadata).with_first_axes(axes + "YX"), numbers < stored)
    if series is None:
        raise FileError(f"it holds {max(stored, 0)} of its {header.n_sections} planes, and no complete time point")
    if records is not None:
        series = with_timestamps(series, len(plane_shape), lambda index: records[numbers[index], _SECONDS])
    return [series.squeezed()]


def _header(path: Path) -> tuple[Any, np.dtype]:
    """Return the header, and the type of the pixels."""

    class HeaderOnly(library("mrc").DVFile):  # type: ignore[misc]
        def open(self) -> None:
            """Skip mapping the pixels, since mrc does not support panels and refuses a truncated file."""

    file = HeaderOnly(path)
    if min(file.hdr.width, file.hdr.height, file.hdr.n_sections) < 1:
        raise FileError("its header counts no pixels")
    return file.hdr, file.dtype


def _byte_order(path: Path, header: Any) -> str:
    """Return the byte order in which the file's first number equals the width in the header."""
    return "<" if np.fromfile(path, "<i4", 1)[0] == header.width else ">"


def _plane_numbers(path: Path, header: Any) -> tuple[str, np.ndarray]:
    """Return the axes along which the planes lie, and the place of each plane in the file."""
    lengths = {"P": 1, "T": max(header.nt % (1 << 16), 1), "C": max(header.nc, 1)}  # nt is unsigned in the file
    if header.img_type == _TYPE_WITH_PANELS:
        words = np.fromfile(path, f"{_byte_order(path, header)}i4", HEADER_BYTES // 4)
        time_points, panels = (int(words[at // 4]) for at in (_TIME_POINTS_AT, _PANELS_AT))
        if 0 <= panels <= header.n_sections:  # other programs keep the type, and write titles there
            lengths["P"] = max(panels, 1)
            if header.nt in (0, -1) and 0 < time_points <= header.n_sections:
                lengths["T"] = time_points
    lengths["Z"] = max(header.n_sections // prod(lengths.values()), 1)
    axes = _ORDERS[header.img_seq if 0 <= header.img_seq < len(_ORDERS) else 0]
    shape = [lengths[letter] for letter in axes]
    return axes, np.arange(prod(shape)).reshape(shape)


def _plane_records(path: Path, header: Any) -> np.ndarray | None:
    """Return the floats of the extended header, a row for each plane. None if they lack the time or the stage."""
    width = header.n_ints + header.n_floats
    size = 4 * width * header.n_sections
    if header.n_ints < 0 or header.n_floats < _STAGE.stop or size > min(header.ext_hdr_len, path.stat().st_size):
        return None
    records = np.fromfile(path, f"{_byte_order(path, header)}f4", size // 4, offset=HEADER_BYTES)
    return records.reshape(-1, width)[:, header.n_ints :].astype(float)


def _fields_per_cycle(stage: np.ndarray, tolerance: float) -> int | None:
    """Return how many fields the stage visits in a cycle, given its position at each visit. None without a cycle.

    Older files store each visit of a field as a time point.
    """
    tolerance = tolerance or np.inf  # without a pixel size, the width of a field is unknown
    is_at_start = np.abs(stage - stage[0]).max(axis=1) <= tolerance
    returns = np.flatnonzero(is_at_start[1:]) + 1
    fields = int(returns[0]) if returns.size else len(stage)
    steps = np.abs(stage[fields:] - stage[:-fields])
    return fields if (steps <= tolerance).all() else None


def _with_positions_in_time(axes: str, numbers: np.ndarray, fields: int) -> tuple[str, np.ndarray]:
    """Split the time axis into cycles and fields. An unfinished last cycle gets plane numbers beyond the file's."""
    numbers = numbers.squeeze(axes.index("P"))
    axes = axes.replace("P", "")
    axis = axes.index("T")
    cycles = ceil(numbers.shape[axis] / fields)
    padding = [(0, cycles * fields - length if each == axis else 0) for each, length in enumerate(numbers.shape)]
    padded = np.pad(numbers, padding, constant_values=np.iinfo(numbers.dtype).max)
    return axes.replace("T", "TP"), padded.reshape(*numbers.shape[:axis], cycles, fields, *numbers.shape[axis + 1 :])


def _metadata(header: Any) -> Metadata:
    """Return the metadata without axes and timestamps. A negative wavelength marks transmitted light."""
    spacing = {"X": header.dx, "Y": header.dy, "Z": header.dz}
    wavelengths = header.wave1, header.wave2, header.wave3, header.wave4, header.wave5
    names = ["transmitted light" if each < 0 else each and f"{each} nm" for each in wavelengths]
    return Metadata(
        scale=in_micrometres({letter: (f"{size:.{_DIGITS}g}", "µm") for letter, size in spacing.items()}),
        channels=tuple(map(Channel.stated, names, wavelengths))[: header.nc],
        objective=lens_by_number(header.lens_num),
        earlier_misreading=MIRRORED,
    )


def lens_by_number(lens_number: int) -> Objective:
    """Return the objective that has this number in softWoRx. It is empty if the number is unknown."""
    lens = library("mrc.lenses").D.get(lens_number, {})
    return Objective.stated(lens.get("lensNA"), None, lens.get("immersion"), lens.get("name"))
