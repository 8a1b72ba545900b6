"""Reading the optics from the Info text of an ImageJ TIFF, where Fiji keeps the metadata of a file that it imported.

Bio-Formats writes a line `key = value` for each of the maker's entries. It numbers repeated keys, as in `key #2`, and
may put the name of a series in front. The text stays as it is when channels are split off or rearranged.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import TypeVar
from xml.etree import ElementTree

from napari_potts.io.deltavision import lens_by_number
from napari_potts.io.metadata import Channel, Metadata, Objective, number
from napari_potts.io.ome_xml import describe_ome

_Value = TypeVar("_Value")

# Each tuple lists keys in the order of preference. A * stands for the number of a channel, from 1.
_ZEISS_LENS, _ZEISS_IMAGE = "Information|Instrument|Objective|", "Information|Image|"
_ZEISS_CHANNEL = f"{_ZEISS_IMAGE}Channel|"
_LEICA = "ATLConfocalSettingDefinition|", "ATLCameraSettingDefinition|"
_NIKON_APERTURES = "dObjectiveNA", "Numerical Aperture"
_APERTURES = (
    f"{_ZEISS_LENS}LensNA",
    *(f"{settings}NumericalAperture" for settings in _LEICA),
    *_NIKON_APERTURES,
    *("ObjectiveLens NAValue", "Objective Lens na"),  # Olympus OIB and OIR
)
_INDICES = (
    *(f"{_ZEISS_IMAGE}ObjectiveSettings|RefractiveIndex", f"{_ZEISS_IMAGE}RefractiveIndex"),
    f"{_ZEISS_LENS}ImmersionRefractiveIndex",
    *(f"{settings}RefractionIndex" for settings in _LEICA),
    *("dRefractIndex1", "Refractive Index"),  # Nikon
    "Objective Lens refractive index",  # Olympus OIR
)
_MEDIA_AND_LENS_NAMES = (
    *(f"{_ZEISS_LENS}{key}" for key in ("Immersion", "Name", "Manufacturer|Model")),
    *(f"{settings}{key}" for settings in _LEICA for key in ("Immersion", "ObjectiveName")),
    *("wsObjectiveName", "sObjective"),  # Nikon
    "Recording Objective",  # Zeiss LSM
    *("objectiveLens immersion", "ObjectiveLens Name"),  # Olympus OIR and OIB
)
_DELTAVISION_LENS = "Lens ID Number"
_NAMES = f"{_ZEISS_CHANNEL}Name", f"{_ZEISS_CHANNEL}Fluor", "ChannelName", "[Channel * Parameters] DyeName"
_WAVELENGTHS = (
    f"{_ZEISS_CHANNEL}EmissionWavelength",
    "[Channel * Parameters] EmissionWavelength",  # Olympus OIB
    "Wavelength * (in nm)",  # DeltaVision
)
_PINHOLE = f"{_ZEISS_CHANNEL}PinholeSizeAiry"
_SHARED_PINHOLE = f"{_LEICA[0]}PinholeAiry"
_UNUSED = "", "0", "(null)", "None"  # what is listed for a channel without such a value
_PLANE_LABEL = re.compile(r"\bc:(\d+)/(\d+)")  # Bio-Formats labels a plane like "c:2/3 z:1/20 - name"


class _Entries:
    """This class looks up the values of an Info text by the ends of their keys."""

    def __init__(self, text: str) -> None:
        self._entries: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for line in text.splitlines():
            key, _, value = line.partition("=")
            name, _, count = key.strip().rpartition(" #")
            name, position = (name, int(count)) if name and count.isdecimal() else (key.strip(), 1)
            if value.strip() not in _UNUSED:
                self._entries[name].append((position, value.strip()))

    def numbered(self, key: str, may_have_prefix: bool = True) -> list[tuple[int, str]]:
        """Return the values of a key, each with its number."""
        prefix = "(?:^|[ |])" if may_have_prefix else "^"
        pattern = re.compile(prefix + re.escape(key).replace(r"\*", r"(\d+)") + "$")
        ending = key.rpartition("*")[2]
        matches = (pattern.search(name) for name in self._entries if name.endswith(ending))
        return [
            (int(match[1]) if match.groups() else position, value)
            for match in filter(None, matches)
            for position, value in self._entries[match.string]
        ]

    def values(self, key: str) -> list[str]:
        return [value for _, value in self.numbered(key)]

    def single(self, *keys: str) -> str | None:
        """Return the value of the first key that has any, unless it has several that differ."""
        return _agreed(next(filter(None, map(self.values, keys)), []))


def describe_info(text: str, labels: list[str], channel_count: int) -> Metadata:
    """Return the objective and the channels of an image, given its Info text and the labels of its planes."""
    document = re.search(r"<OME\b.*</OME>", text, re.DOTALL)
    if document:
        root = ElementTree.fromstring(document[0])
        images = describe_ome(root, root.findall("./{*}Image"))
        objective = _agreed(image.objective for image in images) or Objective()
        imported = _agreed(image.channels for image in images) or ()
        return Metadata(channels=_kept_channels(imported, labels, channel_count), objective=objective)
    entries = _Entries(text)
    imported = _imported_channels(entries, _imported_count(entries, labels) or channel_count)
    channels = _kept_channels(imported, labels, channel_count) or (Channel(),) * channel_count
    if pinhole := Channel.stated("", None, entries.single(_SHARED_PINHOLE)).pinhole:
        channels = tuple(channel._replace(pinhole=pinhole) for channel in channels)
    return Metadata(channels=channels, objective=_objective(entries))


def is_import_label(label: str) -> bool:
    """Return whether Bio-Formats gave a plane this label, which then is no name for its channel."""
    return _PLANE_LABEL.search(label) is not None


def _agreed(values: Iterable[_Value]) -> _Value | None:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _objective(entries: _Entries) -> Objective:
    if lens_id := number(entries.single(_DELTAVISION_LENS)):
        return lens_by_number(int(lens_id))
    words = filter(None, map(entries.single, _MEDIA_AND_LENS_NAMES))
    return Objective.stated(entries.single(*_APERTURES), entries.single(*_INDICES), *words)


def _imported_count(entries: _Entries, labels: list[str]) -> int:
    """Return the number of channels of the file that was imported, or 0 if it is unknown."""
    matches = filter(None, map(_PLANE_LABEL.search, labels))
    return int(number(_agreed(match[2] for match in matches) or entries.single("SizeC")) or 0)


def _imported_channels(entries: _Entries, count: int) -> tuple[Channel, ...]:
    """Return the channels of the file that was imported."""

    def for_each_channel(*candidates: list[tuple[int, str]]) -> list[str | None]:
        # Values are numbered as they come, so if one channel has none, the others' numbers are not their channels'.
        for numbered in map(sorted, map(set, candidates)):
            if len(numbered) == count and [position for position, _ in numbered] == list(range(1, count + 1)):
                return [value for _, value in numbered]
        return [None] * count

    is_nikon = any(map(entries.values, _NIKON_APERTURES))
    nikon_names = entries.numbered("Name", may_have_prefix=False) if is_nikon else []
    names = for_each_channel(*map(entries.numbered, _NAMES), nikon_names)
    wavelengths = for_each_channel(*map(entries.numbered, _WAVELENGTHS))
    pinholes = for_each_channel([] if _is_airyscan(entries) else entries.numbered(_PINHOLE))
    return tuple(map(Channel.stated, names, wavelengths, pinholes))


def _is_airyscan(entries: _Entries) -> bool:
    """Return whether a channel is an Airyscan's, whose pinhole stands wide open."""
    is_switched_on = any(mode != "Off" for mode in entries.values(f"{_ZEISS_CHANNEL}AiryscanSettings|Mode"))
    return is_switched_on or any("airyscan" in kind.lower() for kind in entries.values(f"{_ZEISS_CHANNEL}ChannelType"))


def _kept_channels(imported: tuple[Channel, ...], labels: list[str], count: int) -> tuple[Channel, ...]:
    """Return the imported channel that each of the image's channels shows, or nothing if that is not certain."""
    matches = [_PLANE_LABEL.search(label) for label in labels]
    if not any(matches):
        return imported if len(imported) == count else ()
    by_label: dict[object, Channel] = {
        (str(index + 1), str(len(imported))): channel for index, channel in enumerate(imported)
    }
    sources = [_agreed(match and match.groups() for match in matches[channel::count]) for channel in range(count)]
    return tuple(by_label.get(source, Channel()) for source in sources)
