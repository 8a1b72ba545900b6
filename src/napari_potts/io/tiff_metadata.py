"""The calibration and the channels in each dialect of TIFF but OME."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

from napari_potts.io.description import Channel, Description, Objective
from napari_potts.io.units import in_micrometres, in_seconds

PRINT_PIXEL = 10  # µm; a coarser resolution per centimetre or inch is a print size, not a calibration
_MICRO_MANAGER_TAG = 51123


def describe_tiff(file: tifffile.TiffFile, page: Any) -> Description:
    """Without axes. Where dialects disagree, the microscope's own goes first."""
    description = Description()
    for dialect in _DIALECTS:
        with suppress(LookupError, TypeError, ValueError, AttributeError):  # odd metadata must not hide sound pixels
            description = description.completed(dialect(file, page) or Description())
    return description


def _lsm(file: tifffile.TiffFile, page: Any) -> Description | None:
    facts = file.lsm_metadata
    if not facts:
        return None
    return Description(
        scale=in_micrometres({axis: (facts.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}),
        time_step=in_seconds(facts.get("TimeIntervall"), "s"),
        channels=tuple(map(Channel.stated, (facts.get("ChannelColors") or {}).get("ColorNames", ()))),
    )


def _stk(file: tifffile.TiffFile, page: Any) -> Description | None:
    """MetaMorph's older format. Its z distances are those of the stage, in µm."""
    facts = file.stk_metadata
    if not facts:
        return None
    unit = facts.get("CalibrationUnits") if facts.get("SpatialCalibration", True) else None
    sizes = {axis: (float(facts.get(f"{axis}Calibration", 0)), unit) for axis in "YX"}
    times = np.diff(np.asarray(facts.get("TimeCreated", ()), float))
    return Description(
        scale=in_micrometres(sizes | {"Z": (np.median(np.abs(facts.get("ZDistance", 0))), "µm")}),
        time_step=in_seconds(np.median(times), "ms") if times.size else None,
    )


def _metaseries(file: tifffile.TiffFile, page: Any) -> Description | None:
    """MetaMorph's newer format, in which each plane tells its own place."""
    if not file.is_metaseries:
        return None
    facts = file.metaseries_metadata["PlaneInfo"]
    unit = facts.get("spatial-calibration-units") if facts.get("spatial-calibration-state", True) else None
    sizes = {axis: (facts.get(f"spatial-calibration-{axis.lower()}"), unit) for axis in "YX"}
    if len(file.pages) > 1:
        with suppress(LookupError, ValueError):
            following = tifffile.tifffile.metaseries_description_metadata(file.pages[1].aspage().description)
            sizes["Z"] = abs(following["PlaneInfo"]["z-position"] - facts["z-position"]), "µm"
    return Description(
        scale=in_micrometres(sizes),
        channels=(Channel.stated(facts.get("_IllumSetting_"), facts.get("wavelength")),),
        objective=Objective.stated(facts.get("_MagNA_"), facts.get("_MagRI_")),
    )


def _micro_manager(file: tifffile.TiffFile, page: Any) -> Description | None:
    """From the summary of a stack and from a plane's own record, which single images keep in ImageJ's notes."""
    facts = dict((file.micromanager_metadata or {}).get("Summary") or {})
    facts |= page.tags.valueof(_MICRO_MANAGER_TAG) or {}
    notes = (file.imagej_metadata or {}).get("Info", "")
    if not facts and "PixelSize" in notes:
        facts = json.loads(notes)
    facts = facts.get("Summary", {}) | facts
    side = facts.get("PixelSizeUm") or facts.get("PixelSize_um"), "µm"
    return Description(
        scale=in_micrometres({"X": side, "Y": side, "Z": (abs(float(facts.get("z-step_um", 0))), "µm")}),
        time_step=in_seconds(facts.get("Interval_ms"), "ms"),
        channels=tuple(map(Channel.stated, facts.get("ChNames", ()))),
    )


def _imagej(file: tifffile.TiffFile, page: Any) -> Description | None:
    """ImageJ leaves out a z step of 1, which it also shows when there is none. So that counts as not stated."""
    facts = file.imagej_metadata
    if not facts or file.is_micromanager:  # whose resolution is not in the unit that it tells ImageJ
        return None
    unit = facts.get("unit")
    x, y = _sides(page)
    depth = abs(facts.get("spacing", 0)), facts.get("zunit", unit)
    scale = in_micrometres({"X": (x, unit), "Y": (y, facts.get("yunit", unit)), "Z": depth})
    is_print = str(unit).lower().startswith("in") and scale.get("X", 0) > PRINT_PIXEL
    return Description(
        scale={} if is_print else scale,
        time_step=in_seconds(facts.get("finterval"), facts.get("tunit", "s")),
        channels=_imagej_channels(facts),
    )


def _imagej_channels(facts: dict[str, Any]) -> tuple[Channel, ...]:
    """The planes' labels are the channels' names if they repeat from plane to plane."""
    labels, count = facts.get("Labels"), facts.get("channels", 1)
    if not isinstance(labels, list) or count < 2 or labels != labels[:count] * (len(labels) // count):
        return ()
    return tuple(Channel.stated(label.partition("\n")[0]) for label in labels[:count])


def _resolution(file: tifffile.TiffFile, page: Any) -> Description | None:
    x, y = _sides(page)
    scale = in_micrometres({"X": (x, "cm"), "Y": (y, "cm")})
    is_calibration = page.resolutionunit == tifffile.RESUNIT.CENTIMETER and max(scale.values()) <= PRINT_PIXEL
    return Description(scale=scale) if is_calibration else None


def _sides(page: Any) -> list[float | None]:
    """Along x and y, in the unit of the resolution."""
    return [1 / pixels if pixels else None for pixels in page.resolution]


_DIALECTS: tuple[Callable[[tifffile.TiffFile, Any], Description | None], ...] = (
    _lsm,
    _stk,
    _metaseries,
    _micro_manager,
    _imagej,
    _resolution,
)
