"""The calibration and the channels in each dialect of TIFF but OME."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import tifffile

from napari_potts.io.clock import read_clock
from napari_potts.io.metadata import Channel, Clock, Metadata, Objective, clock_reading, in_micrometres, in_seconds

PRINT_PIXEL = 10  # µm; a coarser resolution per centimetre or inch is a print size, not a calibration
_MICRO_MANAGER_TAG = 51123
_ODD_METADATA = LookupError, TypeError, ValueError, AttributeError  # which must not hide sound pixels


class _Planes:
    """The planes of one of tifffile's series, whose `axes` are in our letters."""

    def __init__(self, series: Any, axes: str) -> None:
        self.first = series.keyframe
        self._series = series
        self._axes = axes.partition("Y")[0]
        self._shape = tuple(series.shape[: len(self._axes)])

    def clock(self, seconds_of: Callable[[int], float | None]) -> Clock:
        """Return the clock, given a function of a plane's number. It is empty if that fails on any plane."""
        with suppress(*_ODD_METADATA, OSError):
            return read_clock(
                self._axes, self._shape, lambda at: seconds_of(int(np.ravel_multi_index(at, self._shape)))
            )
        return ()

    def page(self, number: int) -> Any:
        return self._series.pages[number].aspage()


def describe_tiff(file: tifffile.TiffFile, series: Any, axes: str) -> Metadata:
    """Describe one of tifffile's series, without its `axes`. Where dialects disagree, the microscope's goes first."""
    planes = _Planes(series, axes)
    metadata = Metadata()
    for dialect in _DIALECTS:
        with suppress(*_ODD_METADATA):
            metadata = metadata.completed(dialect(file, planes) or Metadata())
    return metadata


def _lsm(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    facts = file.lsm_metadata
    if not facts:
        return None
    metadata = Metadata(
        scale=in_micrometres({axis: (facts.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}),
        time_step=in_seconds(facts.get("TimeIntervall"), "s"),
        channels=tuple(map(Channel.stated, (facts.get("ChannelColors") or {}).get("ColorNames", ()))),
        objective=Objective.stated(None, None, (facts.get("ScanInformation") or {}).get("Objective")),
    )
    stamps = facts.get("TimeStamps", ())
    return metadata.timed(read_clock("T", (len(stamps),), lambda index: stamps[index[0]]))


def _stk(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """MetaMorph's older format. Its z distances are those of the stage, in µm."""
    facts = file.stk_metadata
    if not facts:
        return None
    unit = facts.get("CalibrationUnits") if facts.get("SpatialCalibration", True) else None
    sizes = {axis: (float(facts.get(f"{axis}Calibration", 0)), unit) for axis in "YX"}
    created = np.atleast_1d(np.array(facts.get("DatetimeCreated"), "datetime64[us]"))
    seconds = ((created - np.datetime64(0, "s")) / np.timedelta64(1, "s")).tolist()
    metadata = Metadata(
        scale=in_micrometres(sizes | {"Z": (np.median(np.abs(facts.get("ZDistance", 0))), "µm")}),
        start_time=seconds[0],
        name=str(next(iter(facts.get("StageLabel", ())), "")),
    )
    return metadata.timed(read_clock("T", (len(seconds),), lambda index: seconds[index[0]]))


def _metaseries(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """MetaMorph's newer format, in which each plane tells its own place and time."""
    if not file.is_metaseries:
        return None

    def plane_facts(number: int) -> Any:
        return tifffile.tifffile.metaseries_description_metadata(planes.page(number).metadata)["PlaneInfo"]

    def seconds_of(number: int) -> float | None:
        time = plane_facts(number).get("acquisition-time-local")
        return time.replace(tzinfo=UTC).timestamp() if isinstance(time, datetime) else None

    facts = plane_facts(0)
    unit = facts.get("spatial-calibration-units") if facts.get("spatial-calibration-state", True) else None
    sizes = {axis: (facts.get(f"spatial-calibration-{axis.lower()}"), unit) for axis in "YX"}
    with suppress(*_ODD_METADATA):
        sizes["Z"] = abs(plane_facts(1)["z-position"] - facts["z-position"]), "µm"
    metadata = Metadata(
        scale=in_micrometres(sizes),
        start_time=seconds_of(0),
        channels=(Channel.stated(facts.get("_IllumSetting_"), facts.get("wavelength")),),
        objective=Objective.stated(facts.get("_MagNA_"), facts.get("_MagRI_"), facts.get("_MagSetting_")),
        name=str(facts.get("stage-label", "")),
    )
    return metadata.timed(planes.clock(seconds_of))


def _micro_manager(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """From the summary of a stack and from a plane's own record, which single images keep in ImageJ's notes."""

    def elapsed(record: dict[str, Any]) -> float | None:
        return clock_reading(record.get("ElapsedTime-ms"), "ms")

    facts = dict((file.micromanager_metadata or {}).get("Summary") or {})
    facts |= planes.first.tags.valueof(_MICRO_MANAGER_TAG) or {}
    notes = (file.imagej_metadata or {}).get("Info", "")
    if not facts and "PixelSize" in notes:
        facts = json.loads(notes)
    if not facts:
        return None
    facts = facts.get("Summary", {}) | facts
    side = facts.get("PixelSizeUm") or facts.get("PixelSize_um"), "µm"
    lenses = [label for key, label in facts.items() if re.search("(objective|nosepiece).*-label$", key.lower())]
    metadata = Metadata(
        scale=in_micrometres({"X": side, "Y": side, "Z": (abs(float(facts.get("z-step_um", 0))), "µm")}),
        time_step=in_seconds(facts.get("Interval_ms"), "ms"),
        start_time=elapsed(facts),
        channels=tuple(map(Channel.stated, facts.get("ChNames", ()))),
        objective=Objective.stated(None, None, *lenses),
        position_names=tuple(
            str(each.get("Label", "")) for each in facts.get("StagePositions") or facts.get("InitialPositionList") or ()
        ),
    )
    return metadata.timed(planes.clock(lambda number: elapsed(planes.page(number).tags.valueof(_MICRO_MANAGER_TAG))))


def _imagej(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """ImageJ leaves out a z step of 1, which it also shows when there is none. So that counts as not stated."""
    facts = file.imagej_metadata
    if not facts or file.is_micromanager:  # whose resolution is not in the unit that it tells ImageJ
        return None
    unit = facts.get("unit")
    x, y = _sides(planes.first)
    depth = abs(facts.get("spacing", 0)), facts.get("zunit", unit)
    scale = in_micrometres({"X": (x, unit), "Y": (y, facts.get("yunit", unit)), "Z": depth})
    is_print = str(unit).lower().startswith("in") and scale.get("X", 0) > PRINT_PIXEL
    return Metadata(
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


def _resolution(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    x, y = _sides(planes.first)
    scale = in_micrometres({"X": (x, "cm"), "Y": (y, "cm")})
    is_calibration = planes.first.resolutionunit == tifffile.RESUNIT.CENTIMETER and max(scale.values()) <= PRINT_PIXEL
    return Metadata(scale=scale) if is_calibration else None


def _sides(page: Any) -> list[float | None]:
    """Along x and y, in the unit of the resolution."""
    return [1 / pixels if pixels else None for pixels in page.resolution]


_DIALECTS: tuple[Callable[[tifffile.TiffFile, _Planes], Metadata | None], ...] = (
    _lsm,
    _stk,
    _metaseries,
    _micro_manager,
    _imagej,
    _resolution,
)
