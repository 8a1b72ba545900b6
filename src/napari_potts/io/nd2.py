"""Reading Nikon ND2 files, through nd2."""

from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.io.errors import FileError, library
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.metadata import MILLISECONDS, NANOMETRES, Channel, Metadata, Objective, in_micrometres
from napari_potts.io.missing_planes import complete_part
from napari_potts.io.series import Series
from napari_potts.io.timestamps import with_timestamps

AIRY_DIAMETER = 1.22  # in units of λ/NA


def read_nd2(path: Path) -> list[Series]:
    opened = library("nd2").ND2File(path)
    shared = SharedFile(opened)
    sizes = dict(opened.sizes)
    # A frame holds all channels, and the frames run through the other axes in their order.
    loops = [length for letter, length in sizes.items() if letter not in "CYXS"]
    frame_shape = tuple(sizes.values())[len(loops) :]
    numbers = np.arange(prod(loops)).reshape(loops)
    is_blue_first = "S" in sizes and not opened.is_legacy  # legacy files hold JPEG 2000, which has red first

    def frame(index: Index) -> np.ndarray:
        with shared as file:
            pixels = np.array(file.read_frame(numbers[index])).reshape(frame_shape)
        return pixels[..., ::-1] if is_blue_first else pixels

    def seconds_at(index: Index) -> float | None:
        with suppress(AttributeError, LookupError):
            return float(opened.frame_metadata(int(numbers[index])).channels[0].time.relativeTimeMs / MILLISECONDS)
        return None

    axes = "".join(letter if letter in "TPZCYXS" else "?" for letter in sizes)
    pixels = of_planes(tuple(sizes.values()), opened.dtype, len(frame_shape), frame)
    stored = numbers.size if opened.is_legacy else opened.attributes.sequenceCount
    series = complete_part(Series([pixels], _metadata(opened, axes, is_blue_first)), numbers < stored)
    if series is None:
        raise FileError(f"it holds {stored} of its {numbers.size} frames, and no complete time point")
    return [with_timestamps(series, len(frame_shape), seconds_at)]


def _metadata(file: Any, axes: str, is_blue_first: bool) -> Metadata:
    """Return the metadata. nd2 reports 1 µm where there is no calibration, and legacy files list no channels."""
    channels = getattr(file.metadata, "channels", None) or []
    voxel = file.voxel_size()
    is_stated = channels[0].volume.axesCalibrated if channels else [size != 1 for size in voxel]
    sizes = {letter: (size, "µm") for letter, size, stated in zip("XYZ", voxel, is_stated, strict=True) if stated}
    objective = Objective()
    if channels:
        lens = channels[0].microscope
        objective = Objective.stated(lens.objectiveNumericalAperture, lens.immersionRefractiveIndex, lens.objectiveName)
    points = [point for loop in file.experiment if loop.type == "XYPosLoop" for point in loop.parameters.points]
    names = tuple(point.name or "" for point in points)
    return Metadata(
        axes,
        in_micrometres(sizes),
        channels=tuple(map(_channel, channels)),
        objective=objective,
        name=names[0] if len(names) == 1 else "",
        position_names=names if "P" in axes else (),
        earlier_misreading="swapped its red and blue" if is_blue_first else "",
    )


def _channel(channel: Any) -> Channel:
    """Return a channel's metadata. Nikon gives the pinhole's diameter in µm, in the objective's image plane."""
    lens, wavelength = channel.microscope, channel.channel.emissionLambdaNm
    pinhole = None
    if all((lens.pinholeDiameterUm, lens.objectiveMagnification, lens.objectiveNumericalAperture, wavelength)):
        airy_unit = AIRY_DIAMETER * wavelength / NANOMETRES / lens.objectiveNumericalAperture
        pinhole = lens.pinholeDiameterUm / lens.objectiveMagnification / airy_unit
    flags = lens.modalityFlags
    if "fluorescence" in flags and "transmitDetector" not in flags:
        flags = []  # a DIC prism in the light path does not make it transmitted light
    return Channel.stated(
        channel.channel.name, wavelength, pinhole, *flags, excitation=channel.channel.excitationLambdaNm
    )
