"""Leica LIF, through liffile. Steps of wavelength are channels, and the tiles of a scan are positions."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.io.description import Channel, Description, Objective, number
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.series import Series, library
from napari_potts.io.units import in_micrometres, in_seconds

_EMISSION, _EXCITATION = "λ", "Λ"
_LETTERS = {letter: letter for letter in "TCZYXS"} | {_EMISSION: "C", _EXCITATION: "C"}  # any other is a position
NANOMETRES = 1e9  # in a metre


def read_lif(path: Path) -> list[Series]:
    opened = library("liffile").LifFile(path)
    shared = SharedFile(opened)
    found, doubts = [], []
    for image in opened.images:
        if image.is_flim or tuple(dim for dim in image.dims if dim != "S")[-2:] != ("Y", "X"):
            doubts.append(f"The file's “{image.name}” is not made of planes in y and x, and was left out.")
        else:
            found.append(_series(shared, image))
    if found:
        last = found[-1].levels[0]
        last[(-1,) * last.ndim]  # which fails now if the file ends early
        found[0] = replace(found[0], description=found[0].description.doubting(*doubts))
    return found


def _series(shared: SharedFile, image: Any) -> Series:
    lead = image.dims[: image.dims.index("Y")]

    def plane(index: Index) -> np.ndarray:
        with shared:
            return np.asarray(image.frame(**dict(zip(lead, index, strict=True))))

    measured = {dim: places for dim, places in image.coords.items() if dim in "TZYX" and len(places) > 1}
    steps = {dim: abs(places[1] - places[0]) for dim, places in measured.items()}
    settings = image.xml_element.find("./Data/Image//*[@NumericalAperture]")
    lens = {} if settings is None else settings.attrib
    description = Description(
        axes="".join(_LETTERS.get(dim, "P") for dim in image.dims),
        scale=in_micrometres({dim: (steps.get(dim), unit) for dim, unit in _length_units(image.xml_element).items()}),
        time_step=in_seconds(steps.get("T"), "s"),
        channels=_channels(image),
        objective=Objective.stated(lens.get("NumericalAperture"), lens.get("RefractionIndex"), lens.get("Immersion")),
        name=image.name,
    )
    return Series([of_planes(image.shape, image.dtype, image.ndim - len(lead), plane)], description)


def _length_units(xml: Element) -> dict[str, str | None]:
    """An image without calibration has none."""
    units = {each.get("DimID"): each.get("Unit") for each in xml.iterfind("./Data/Image//DimensionDescription")}
    return {"X": units.get("1"), "Y": units.get("2"), "Z": units.get("3")}


def _channels(image: Any) -> tuple[Channel, ...]:
    if _EMISSION in image.coords:
        return tuple(Channel.stated(f"{each:.0f} nm", each) for each in image.coords[_EMISSION] * NANOMETRES)
    if _EXCITATION in image.coords:
        return tuple(Channel(f"excited at {each:.0f} nm") for each in image.coords[_EXCITATION] * NANOMETRES)
    xml = image.xml_element
    filters = xml.findall("./Data/Image/Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    if filters:
        return tuple(Channel.stated(each.get("UserDefName"), each.get("EmissionWavelength")) for each in filters)
    scans = xml.findall("./Data/Image//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    scans = scans or xml.findall("./Data/Image/Attachment/ATLConfocalSettingDefinition")
    active = [(scan, detector) for scan in scans for detector in scan.iterfind(".//Detector[@IsActive='1']")]
    return tuple(_band(scan.find(f".//MultiBand[@Channel='{detector.get('Channel')}']")) for scan, detector in active)


def _band(band: Element | None) -> Channel:
    """A detector's dye, and the middle of its band. That for transmitted light has neither."""
    if band is None:
        return Channel()
    left, right = number(band.get("LeftWorld")), number(band.get("RightWorld"))
    return Channel.stated(band.get("DyeName", "").removeprefix("Leica/"), left and right and (left + right) / 2)
