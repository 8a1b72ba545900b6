"""Reading Leica LIF files, through liffile. Steps of wavelength are channels, and a scan's tiles are positions."""

from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.io.errors import FileError, library
from napari_potts.io.lazy import Index, SharedFile, of_planes
from napari_potts.io.lif_layout import EMISSION, EXCITATION, Dimension, Layout, channel_descriptions, dimensions
from napari_potts.io.metadata import Channel, Metadata, Objective, in_micrometres, in_seconds, number
from napari_potts.io.missing_planes import complete_part
from napari_potts.io.series import Series
from napari_potts.io.timestamps import with_timestamps

NANOMETRES_PER_METRE = 1e9


def read_lif(path: Path) -> list[Series]:
    opened = library("liffile").LifFile(path)
    shared = SharedFile(opened)
    _make_names_distinct(opened.xml_element)
    found, warnings = [], []
    for image in opened.images:
        if image.is_flim or [each.letter for each in dimensions(image.xml_element)][-2:] != ["Y", "X"]:
            warnings.append(f"The file's “{image.name}” is not made of planes in y and x, and was left out.")
        elif image.memory_block.offset + image.memory_block.size > path.stat().st_size:
            raise FileError(f"it is truncated within its “{image.path}”")
        else:
            found.append(_series(shared, image))
    if found:
        found[0] = replace(found[0], metadata=found[0].metadata.with_warnings(*warnings))
    return found


def _make_names_distinct(root: Element) -> None:
    """Number the images and folders that repeat a name within their folder. liffile keeps images by their names."""
    for folder in root.iter("Children"):
        elements = folder.findall("Element")
        taken = {element.get("Name") for element in elements}
        seen = set()
        for element in elements:
            name = element.get("Name")
            if name in seen:
                numbered = (f"{name} ({copy})" for copy in count(2))
                element.set("Name", next(each for each in numbered if each not in taken))
                taken.add(element.get("Name"))
            seen.add(name)


def _series(shared: SharedFile, image: Any) -> Series:
    layout = Layout(image.xml_element, image.dtype)
    block = image.memory_block
    numbers = np.searchsorted(np.sort(layout.starts, axis=None), layout.starts)  # in the order of storage
    timestamps = image.timestamps

    def plane(index: Index) -> np.ndarray:
        with shared as file:
            file.filehandle.seek(block.offset + int(layout.starts[index]))
            stored = file.filehandle.read(layout.plane_bytes)
        if len(stored) < layout.plane_bytes:
            raise FileError(f"it is truncated within its “{image.path}”")
        return layout.plane(stored)

    def seconds_at(index: Index) -> float | None:
        if timestamps is None or not numbers[index] < len(timestamps) <= numbers.size:
            return None
        return float((timestamps[numbers[index]] - timestamps[0]) / np.timedelta64(1, "s"))

    plane_axes = len(layout.plane_shape)
    pixels = of_planes(layout.starts.shape + layout.plane_shape, image.dtype, plane_axes, plane)
    is_stored = np.asarray(layout.starts + layout.plane_bytes <= block.size)
    series = complete_part(Series([pixels], _metadata(image, layout)), is_stored)
    if series is None:
        raise FileError(
            f"its “{image.name}” holds {is_stored.sum()} of its {is_stored.size} planes, and no complete time point"
        )
    return with_timestamps(series, plane_axes, seconds_at)


def _metadata(image: Any, layout: Layout) -> Metadata:
    """Return an image's metadata. Its name includes the folders that hold the image within the file."""
    by_letter = {each.letter: each for each in dimensions(image.xml_element)}
    steps = {letter: abs(each.places[1] - each.places[0]) for letter, each in by_letter.items()}
    measured = {letter: each for letter, each in by_letter.items() if steps[letter]}
    settings = _settings(image.xml_element)
    lens = [settings.get(key) for key in ("NumericalAperture", "RefractionIndex", "Immersion", "ObjectiveName")]
    return Metadata(
        axes=layout.axes.replace(EMISSION, "C").replace(EXCITATION, "C") + "YXS"[: len(layout.plane_shape)],
        scale=in_micrometres({axis: (steps[axis], by_letter[axis].unit) for axis in "XYZ" if axis in steps}),
        time_step=in_seconds(steps.get("T"), "s"),
        channels=_channels(image.xml_element, measured, settings),
        objective=Objective.stated(*lens),
        name=image.path,
        earlier_misreading="took some of its channels for positions" if layout.has_two_channel_axes else "",
    )


def _settings(xml: Element) -> dict[str, str]:
    """Return the microscope's settings under the names of LAS X. The older LAS AF has a record for each."""
    settings = xml.find("./Data/Image//*[@NumericalAperture]")
    if settings is not None:
        return settings.attrib
    records = xml.iterfind("./Data/Image//*[@Variant]")
    values = {each.get("Attribute") or each.get("Identifier", ""): each.attrib["Variant"] for each in records}
    return values | {"ObjectiveName": values.get("Objective", ""), "PinholeAiry": values.get("dblPinholeAiry", "")}


def _channels(xml: Element, measured: dict[str, Dimension], settings: dict[str, str]) -> tuple[Channel, ...]:
    """Return an image's channels. `measured` has the dimensions that state their coordinates, by letter."""
    if EMISSION in measured:
        emitted = measured[EMISSION].places * NANOMETRES_PER_METRE
        return tuple(Channel.stated(f"{each:.0f} nm", each, _pinhole(settings, each)) for each in emitted)
    if EXCITATION in measured:
        exciting = measured[EXCITATION].places * NANOMETRES_PER_METRE
        return tuple(Channel.stated(f"excited at {each:.0f} nm", None, _pinhole(settings)) for each in exciting)
    descriptions = channel_descriptions(xml)
    channels = _hardware_channels(xml, settings)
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
