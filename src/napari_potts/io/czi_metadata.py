"""What the XML of a Zeiss CZI file says about its scenes, channels and objective."""

from xml.etree.ElementTree import Element

from napari_potts.io.description import Channel, Description, Objective, number
from napari_potts.io.units import in_micrometres, in_seconds

_CHANNELS = ".//Information/Image/Dimensions/Channels/Channel"


def describe_czi(metadata: Element) -> Description:
    """Return what all scenes share."""
    sizes = {axis: (metadata.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "ZYX"}
    recorded = metadata.findall(_CHANNELS)
    displayed = metadata.findall("./Metadata/DisplaySetting/Channels/Channel")
    count = max(len(recorded), len(displayed))
    recorded, displayed = (each + [Element("Channel")] * (count - len(each)) for each in (recorded, displayed))
    return Description(
        scale=in_micrometres(sizes),
        time_step=in_seconds(metadata.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s"),
        channels=tuple(map(_channel, recorded, displayed)),
        objective=_objective(metadata),
    )


def scene_names(metadata: Element) -> dict[str | None, str]:
    """Return the names by the scenes' indices. A scene within a well is named after both."""
    names = {}
    for scene in metadata.iterfind(".//Dimensions/S/Scenes/Scene"):
        well = scene.find("Shape[@Name]")
        parts = [each.get("Name", "") for each in (well, scene) if each is not None]
        names[scene.get("Index")] = " ".join(filter(None, dict.fromkeys(parts)))
    return names


def is_raw_airyscan(metadata: Element) -> bool:
    """Return whether the axis of phases, if there is one, holds the elements of an Airyscan detector."""
    return any(map(_is_airyscan, metadata.iterfind(_CHANNELS)))


def _is_airyscan(channel: Element) -> bool:
    is_switched_on = (channel.findtext("AiryscanSettings/Mode") or "Off") != "Off"
    return is_switched_on or "airyscan" in channel.findtext("ChannelType", "").lower()


def _channel(recorded: Element, displayed: Element) -> Channel:
    """An Airyscan detector's pinhole stands wide open, and says nothing about its resolution."""
    name = recorded.get("Name") or displayed.get("Name") or recorded.findtext("Fluor")
    wavelength = recorded.findtext("EmissionWavelength") or displayed.findtext("DyeMaxEmission") or _band(recorded)
    pinhole = None if _is_airyscan(recorded) else recorded.findtext("PinholeSizeAiry")
    is_fluorescence = recorded.findtext("ContrastMethod") == "Fluorescence"
    words = [each.findtext(tag, "") for each in (recorded, displayed) for tag in ("IlluminationType", "ContrastMethod")]
    return Channel.stated(name, wavelength, pinhole, *([] if is_fluorescence else words))


def _band(channel: Element) -> float | None:
    """Return the middle of the wavelengths that the detector takes, which are written as in 499-643."""
    low, _, high = channel.findtext("DetectionWavelength/Ranges", "").partition("-")
    first, last = number(low), number(high)
    return (first + last) / 2 if first and last else None


def _objective(metadata: Element) -> Objective:
    """Return the one that the image refers to, or else the first of the instrument's."""
    lenses = metadata.findall(".//Information/Instrument/Objectives/Objective")
    used = {each.get("Id") for each in metadata.iterfind(".//Information/Image/ObjectiveSettings/ObjectiveRef")}
    lens = next((each for each in lenses if each.get("Id") in used), lenses[0] if lenses else Element("Objective"))
    return Objective.stated(
        lens.findtext("LensNA"),
        metadata.findtext(".//ObjectiveSettings/RefractiveIndex") or lens.findtext("ImmersionRefractiveIndex"),
        metadata.findtext(".//ObjectiveSettings/Medium"),
        lens.findtext("Immersion"),
        lens.get("Name") or lens.findtext("Manufacturer/Model"),
    )
