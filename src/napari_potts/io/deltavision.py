"""DeltaVision, through mrc."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.io.description import Channel, Description, Objective
from napari_potts.io.lazy import LazyArray
from napari_potts.io.series import Series, library
from napari_potts.io.units import in_micrometres, in_seconds

_DIGITS = 7  # the header holds float32


def read_deltavision(path: Path) -> list[Series]:
    open_file = library("mrc").DVFile

    def read(_: object, window: tuple[slice, ...]) -> object:
        with open_file(path) as again:
            return again.data[window].copy()  # closing frees the map

    with open_file(path) as file:
        header = file.hdr
        wavelengths = header.wave1, header.wave2, header.wave3, header.wave4, header.wave5
        aperture = re.search(r"\d[xX]\s*/\s*(\d\.\d+)", file.lens)  # as in "Olympus 60X/1.42"
        description = Description(
            axes=file.axes,
            scale=in_micrometres(
                {a: (f"{side:.{_DIGITS}g}", "µm") for a, side in zip("XYZ", file.voxel_size, strict=True)}
            ),
            time_step=_time_step(file),
            channels=tuple(Channel.stated(each and f"{each} nm", each) for each in wavelengths[: header.nc]),
            objective=Objective.stated(aperture and aperture[1], medium=file.lens),
        )
        return [Series([LazyArray(file.shape, file.dtype, 0, read)], description).squeezed()]


def _time_step(file: Any) -> float | None:
    """The mean, by the clock in the extended header."""
    points = file.sizes["T"]
    if points < 2 or file.ext_hdr is None:
        return None
    last_start = np.ravel_multi_index([points - 1 if a == "T" else 0 for a in file.axes[:-2]], file.shape[:-2])
    first, last = (file.ext_hdr.frame(int(each)).timeStampSeconds for each in (0, last_start))
    return in_seconds((last - first) / (points - 1), "s")
