"""Nikon ND2, through nd2."""

from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.io.description import Channel, Description, Objective
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.series import Series, library
from napari_potts.io.units import in_micrometres, in_seconds


def read_nd2(path: Path) -> list[Series]:
    opened = library("nd2").ND2File(path)
    shared = SharedFile(opened)
    sizes = dict(opened.sizes)
    # A frame holds all channels, and the frames run through the other axes in their order.
    loops = [length for letter, length in sizes.items() if letter not in "CYXS"]
    frame_shape = tuple(sizes.values())[len(loops) :]
    if opened.attributes.sequenceCount < prod(loops) and not opened.is_legacy:
        raise ValueError(f"it holds {opened.attributes.sequenceCount} of its {prod(loops)} frames")

    def frame(index: Index) -> np.ndarray:
        with shared as file:
            return np.array(file.read_frame(np.ravel_multi_index(index, loops) if loops else 0)).reshape(frame_shape)

    axes = "".join(letter if letter in "TPZCYXS" else "?" for letter in sizes)
    return [
        Series([of_planes(tuple(sizes.values()), opened.dtype, len(frame_shape), frame)], _description(opened, axes))
    ]


def _description(file: Any, axes: str) -> Description:
    """The library gives 1 µm where there is no calibration, and files of the old kind describe no channels."""
    channels = getattr(file.metadata, "channels", None) or []
    voxel = file.voxel_size()
    is_stated = channels[0].volume.axesCalibrated if channels else [side != 1 for side in voxel]
    sizes = {letter: (side, "µm") for letter, side, stated in zip("XYZ", voxel, is_stated, strict=True) if stated}
    objective = Objective()
    if channels:
        lens = channels[0].microscope
        objective = Objective.stated(lens.objectiveNumericalAperture, lens.immersionRefractiveIndex, lens.objectiveName)
    return Description(
        axes,
        in_micrometres(sizes),
        time_step=_time_step(file),
        channels=tuple(Channel.stated(each.channel.name, each.channel.emissionLambdaNm) for each in channels),
        objective=objective,
    )


def _time_step(file: Any) -> float | None:
    """The mean by the frames' own clocks, since the planned step is often 0, or was not kept."""
    starts = [number for number, index in enumerate(file.loop_indices) if not any(dict(index, T=0).values())]
    if len(starts) > 1:
        with suppress(AttributeError, LookupError):
            first, last = (
                file.frame_metadata(each).channels[0].time.relativeTimeMs for each in (starts[0], starts[-1])
            )
            return in_seconds((last - first) / (len(starts) - 1), "ms")
    return None
