"""Reading Leica LIF files, through liffile. Steps of wavelength are channels, and a scan's tiles are positions."""

from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.io.errors import FileError, library
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.metadata import Channel, Metadata, Objective, in_micrometres, in_seconds, number
from napari_potts.io.series import Series
from napari_potts.io.timestamps import complete_part, with_timestamps

_EMISSION, _EXCITATION = "λ", "Λ"
# liffile adds a number to the name of a further axis of channels, as in C1.
_LETTERS = {letter: letter for letter in "TCZYXS"} | {_EMISSION: "C", _EXCITATION: "C"}  # any other is a position
NANOMETRES_PER_METRE = 1e9


def read_lif(path: Path) -> list[Series]:
    opened = library("liffile").LifFile(path)
    shared = SharedFile(opened)
    found, warnings = [], []
    for image in opened.images:
        if image.is_flim or tuple(dim for dim in image.dims if dim != "S")[-2:] != ("Y", "X"):
            warnings.append(f"The file's “{image.name}” is not made of planes in y and x, and was left out.")
        else:
            found.append(_series(shared, image))
    if found:
        last = found[-1].levels[0]
        last[(-1,) * last.ndim]  # reading the last pixel fails now if the file is truncated
        found[0] = replace(found[0], metadata=found[0].metadata.with_warnings(*warnings))
    return found


def _series(shared: SharedFile, image: Any) -> Series:
    leading_axes = image.dims[: image.dims.index("Y")]
    plane_axes = image.ndim - len(leading_axes)
    numbers = np.arange(prod(image.shape[: len(leading_axes)])).reshape(image.shape[: len(leading_axes)])
    timestamps = image.timestamps

    def plane(index: Index) -> np.ndarray:
        with shared:
            if _has_two_channel_axes(image):  # liffile's `frame` would ignore the second
                return np.array(image.asarray(out="memmap")[index])
            return np.asarray(image.frame(**dict(zip(leading_axes, index, strict=True))))

    def seconds_at(index: Index) -> float | None:
        if timestamps is None or not numbers[index] < len(timestamps) <= numbers.size:
            return None
        return float((timestamps[numbers[index]] - timestamps[0]) / np.timedelta64(1, "s"))

    pixels = of_planes(image.shape, image.dtype, plane_axes, plane)
    stored = image.memory_block.size // (image.nbytes // numbers.size)
    series = complete_part(Series([pixels], _metadata(image)), numbers < stored)
    if series is None:
        raise FileError(f"its “{image.name}” holds {stored} of its {numbers.size} planes, and no complete time point")
    return with_timestamps(series, plane_axes, seconds_at)


def _has_two_channel_axes(image: Any) -> bool:
    """Return whether several detectors recorded each of several stacks, one stack after the other."""
    return sum(dim.startswith("C") for dim in image.dims) > 1


def _metadata(image: Any) -> Metadata:
    """Return an image's metadata. Its name includes the folders that hold the image within the file."""
    measured = {dim: places for dim, places in image.coords.items() if dim in "TZYX" and len(places) > 1}
    steps = {dim: abs(places[1] - places[0]) for dim, places in measured.items()}
    settings = _settings(image.xml_element)
    lens = [settings.get(key) for key in ("NumericalAperture", "RefractionIndex", "Immersion", "ObjectiveName")]
    return Metadata(
        axes="".join(_LETTERS.get(dim.rstrip("0123456789"), "P") for dim in image.dims),
        scale=in_micrometres({dim: (steps.get(dim), unit) for dim, unit in _length_units(image.xml_element).items()}),
        time_step=in_seconds(steps.get("T"), "s"),
        channels=_channels(image, settings),
        objective=Objective.stated(*lens),
        name=image.path,
        earlier_misreading="took some of its channels for positions" if _has_two_channel_axes(image) else "",
    )


def _settings(xml: Element) -> dict[str, str]:
    """Return the microscope's settings under the names of LAS X. The older LAS AF has a record for each."""
    settings = xml.find("./Data/Image//*[@NumericalAperture]")
    if settings is not None:
        return settings.attrib
    records = xml.iterfind("./Data/Image//*[@Variant]")
    values = {each.get("Attribute") or each.get("Identifier", ""): each.attrib["Variant"] for each in records}
    return values | {"ObjectiveName": values.get("Objective", ""), "PinholeAiry": values.get("dblPinholeAiry", "")}


def _length_units(xml: Element) -> dict[str, str | None]:
    """Return the unit of length along X, Y and Z, which is None for an image without calibration."""
    units = {each.get("DimID"): each.get("Unit") for each in xml.iterfind("./Data/Image//DimensionDescription")}
    return {"X": units.get("1"), "Y": units.get("2"), "Z": units.get("3")}


def _channels(image: Any, settings: dict[str, str]) -> tuple[Channel, ...]:
    if _EMISSION in image.coords:
        emitted = image.coords[_EMISSION] * NANOMETRES_PER_METRE
        return tuple(Channel.stated(f"{each:.0f} nm", each, _pinhole(settings, each)) for each in emitted)
    if _EXCITATION in image.coords:
        exciting = image.coords[_EXCITATION] * NANOMETRES_PER_METRE
        return tuple(Channel.stated(f"excited at {each:.0f} nm", None, _pinhole(settings)) for each in exciting)
    descriptions = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    descriptions.sort(key=lambda each: int(each.attrib["BytesInc"]))
    channels = _hardware_channels(image.xml_element, settings)
    if len(channels) != len(descriptions):
        channels = [Channel.stated("", None, _pinhole(settings))] * len(descriptions)
    dyes = [each.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/") for each in descriptions]
    return tuple(channel._replace(name=channel.name or dye) for channel, dye in zip(channels, dyes, strict=True))


def _hardware_channels(xml: Element, settings: dict[str, str]) -> list[Channel]:
    """Return a channel for each filter cube of a camera, or for each active detector in each scan."""
    filters = xml.findall("./Data/Image/Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    if filters:
        return [
            Channel.stated(
                each.get("UserDefName"), each.get("EmissionWavelength"), None, each.get("ContrastingMethodName")
            )
            for each in filters
        ]
    scans = xml.findall("./Data/Image//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    scans = scans or xml.findall("./Data/Image/Attachment/ATLConfocalSettingDefinition")
    return [
        _detector_channel(scan, detector, settings | scan.attrib)
        for scan in scans
        for detector in scan.iterfind(".//Detector[@IsActive='1']")
    ]


def _detector_channel(scan: Element, detector: Element, settings: dict[str, str]) -> Channel:
    """Return a detector's channel, with its dye and the middle of its band. Transmitted light has neither."""
    band = scan.find(f".//MultiBand[@Channel='{detector.get('Channel')}']")
    if band is None:
        return Channel.stated(detector.get("Name"), None, None, detector.get("ScanType"))
    left, right = number(band.get("LeftWorld")), number(band.get("RightWorld"))
    wavelength = left and right and (left + right) / 2
    return Channel.stated(band.get("DyeName", "").removeprefix("Leica/"), wavelength, _pinhole(settings, wavelength))


def _pinhole(settings: dict[str, str], wavelength: float | None = None) -> float | None:
    """Return the pinhole's diameter in Airy units of `wavelength`. The file states it for a reference wavelength."""
    pinhole = number(settings.get("PinholeAiry"))
    reference = number(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    return pinhole * reference / wavelength if pinhole and reference and wavelength else pinhole
