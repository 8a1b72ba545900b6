"""Leica LIF, through liffile. Steps of wavelength are channels, and the tiles of a scan are positions."""

from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.io.clock import whole_part, with_clock
from napari_potts.io.errors import FileFault, library
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.metadata import Channel, Metadata, Objective, in_micrometres, in_seconds, number
from napari_potts.io.series import Series

_EMISSION, _EXCITATION = "λ", "Λ"
# liffile adds a number to the name of a further axis of channels, as in C1.
_LETTERS = {letter: letter for letter in "TCZYXS"} | {_EMISSION: "C", _EXCITATION: "C"}  # any other is a position
NANOMETRES = 1e9  # in a metre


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
        last[(-1,) * last.ndim]  # which fails now if the file ends early
        found[0] = replace(found[0], metadata=found[0].metadata.with_warnings(*warnings))
    return found


def _series(shared: SharedFile, image: Any) -> Series:
    lead = image.dims[: image.dims.index("Y")]
    plane_axes = image.ndim - len(lead)
    numbers = np.arange(prod(image.shape[: len(lead)])).reshape(image.shape[: len(lead)])
    stamps = image.timestamps

    def plane(index: Index) -> np.ndarray:
        with shared:
            if _has_two_channel_axes(image):  # liffile's `frame` would ignore the second
                return np.array(image.asarray(out="memmap")[index])
            return np.asarray(image.frame(**dict(zip(lead, index, strict=True))))

    def seconds_at(index: Index) -> float | None:
        if stamps is None or not numbers[index] < len(stamps) <= numbers.size:
            return None
        return float((stamps[numbers[index]] - stamps[0]) / np.timedelta64(1, "s"))

    pixels = of_planes(image.shape, image.dtype, plane_axes, plane)
    stored = image.memory_block.size // (image.nbytes // numbers.size)
    series = whole_part(Series([pixels], _metadata(image)), numbers < stored)
    if series is None:
        raise FileFault(f"its “{image.name}” holds {stored} of its {numbers.size} planes, and no whole time point")
    return with_clock(series, plane_axes, seconds_at)


def _has_two_channel_axes(image: Any) -> bool:
    """Return whether several detectors recorded each of several stacks, one stack after the other."""
    return sum(dim.startswith("C") for dim in image.dims) > 1


def _metadata(image: Any) -> Metadata:
    """The image's name includes the folders that hold it within the file."""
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
    """An image without calibration has none."""
    units = {each.get("DimID"): each.get("Unit") for each in xml.iterfind("./Data/Image//DimensionDescription")}
    return {"X": units.get("1"), "Y": units.get("2"), "Z": units.get("3")}


def _channels(image: Any, settings: dict[str, str]) -> tuple[Channel, ...]:
    if _EMISSION in image.coords:
        emitted = image.coords[_EMISSION] * NANOMETRES
        return tuple(Channel.stated(f"{each:.0f} nm", each, _pinhole(settings, each)) for each in emitted)
    if _EXCITATION in image.coords:
        exciting = image.coords[_EXCITATION] * NANOMETRES
        return tuple(Channel.stated(f"excited at {each:.0f} nm", None, _pinhole(settings)) for each in exciting)
    described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    described.sort(key=lambda each: int(each.attrib["BytesInc"]))
    channels = _hardware_channels(image.xml_element, settings)
    if len(channels) != len(described):
        channels = [Channel.stated("", None, _pinhole(settings))] * len(described)
    dyes = [each.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/") for each in described]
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
        _detected(scan, detector, settings | scan.attrib)
        for scan in scans
        for detector in scan.iterfind(".//Detector[@IsActive='1']")
    ]


def _detected(scan: Element, detector: Element, settings: dict[str, str]) -> Channel:
    """Return a detector's dye, and the middle of its band. The detector of transmitted light has neither."""
    band = scan.find(f".//MultiBand[@Channel='{detector.get('Channel')}']")
    if band is None:
        return Channel.stated(detector.get("Name"), None, None, detector.get("ScanType"))
    left, right = number(band.get("LeftWorld")), number(band.get("RightWorld"))
    wavelength = left and right and (left + right) / 2
    return Channel.stated(band.get("DyeName", "").removeprefix("Leica/"), wavelength, _pinhole(settings, wavelength))


def _pinhole(settings: dict[str, str], wavelength: float | None = None) -> float | None:
    """Return it in Airy units of this wavelength. The file states those of one reference wavelength."""
    pinhole = number(settings.get("PinholeAiry"))
    reference = number(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    return pinhole * reference / wavelength if pinhole and reference and wavelength else pinhole
