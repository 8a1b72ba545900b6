"""Reading the calibration, channels and timestamps from each variant of TIFF other than OME-TIFF."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile

from napari_potts.basics.shapes import Shape
from napari_potts.io.fiji_info import describe_info, is_import_label
from napari_potts.io.metadata import (
    Channel,
    Metadata,
    Objective,
    Timestamps,
    in_micrometres,
    in_seconds,
    timestamp_in_seconds,
)
from napari_potts.io.timestamps import read_timestamps

PRINT_PIXEL = 10  # µm; a coarser resolution per centimetre or inch is a print size, not a calibration
_MICRO_MANAGER_TAG = 51123
_METADATA_ERRORS = LookupError, TypeError, ValueError, AttributeError, ParseError  # malformed metadata is ignored


class _Planes:
    """This class gives access to the planes of one of tifffile's series, whose `axes` are in this package's letters.

    `read_shape` is smaller than the series' own if the acquisition was stopped.
    """

    def __init__(self, series: Any, axes: str, read_shape: Shape) -> None:
        self.first = series.keyframe
        self._series = series
        self._axes = axes.partition("Y")[0]
        self._shape = tuple(series.shape[: len(self._axes)])
        self._read_shape = read_shape[: len(self._axes)]

    def timestamps(self, seconds_of: Callable[[int], float | None]) -> Timestamps:
        """Return the timestamps, given the seconds for a plane's number. They are empty if any plane has none."""
        with suppress(*_METADATA_ERRORS, OSError):
            return read_timestamps(
                self._axes, self._read_shape, lambda at: seconds_of(int(np.ravel_multi_index(at, self._shape)))
            )
        return ()

    def page(self, number: int) -> Any:
        return self._series.pages[number].aspage()


def describe_tiff(file: tifffile.TiffFile, series: Any, axes: str, read_shape: Shape) -> Metadata:
    """Return the metadata of one of tifffile's series, without axes. A microscope's own tags take precedence."""
    planes = _Planes(series, axes, read_shape)
    metadata = Metadata()
    for variant in _VARIANTS:
        with suppress(*_METADATA_ERRORS):
            metadata = metadata.completed(variant(file, planes) or Metadata())
    return metadata


def _lsm(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    info = file.lsm_metadata
    if not info:
        return None
    metadata = Metadata(
        scale=in_micrometres({axis: (info.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}),
        time_step=in_seconds(info.get("TimeIntervall"), "s"),
        channels=tuple(map(Channel.stated, (info.get("ChannelColors") or {}).get("ColorNames", ()))),
        objective=Objective.stated(None, None, (info.get("ScanInformation") or {}).get("Objective")),
    )
    seconds = info.get("TimeStamps", ())
    return metadata.with_timestamps(read_timestamps("T", (len(seconds),), lambda index: seconds[index[0]]))


def _stk(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """Read the metadata of MetaMorph's older format. Its z distances are those of the stage, in µm."""
    info = file.stk_metadata
    if not info:
        return None
    unit = info.get("CalibrationUnits") if info.get("SpatialCalibration", True) else None
    sizes = {axis: (float(info.get(f"{axis}Calibration", 0)), unit) for axis in "YX"}
    created = np.atleast_1d(np.array(info.get("DatetimeCreated"), "datetime64[us]"))
    seconds = ((created - np.datetime64(0, "s")) / np.timedelta64(1, "s")).tolist()
    metadata = Metadata(
        scale=in_micrometres(sizes | {"Z": (np.median(np.abs(info.get("ZDistance", 0))), "µm")}),
        start_time=seconds[0],
        name=str(next(iter(info.get("StageLabel", ())), "")),
    )
    return metadata.with_timestamps(read_timestamps("T", (len(seconds),), lambda index: seconds[index[0]]))


def _metaseries(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """Read the metadata of MetaMorph's newer format, in which each plane has its own position and time."""
    if not file.is_metaseries:
        return None

    def plane_info(number: int) -> Any:
        return tifffile.tifffile.metaseries_description_metadata(planes.page(number).description)["PlaneInfo"]

    def seconds_of(number: int) -> float | None:
        time = plane_info(number).get("acquisition-time-local")
        return time.replace(tzinfo=UTC).timestamp() if isinstance(time, datetime) else None

    info = plane_info(0)
    unit = info.get("spatial-calibration-units") if info.get("spatial-calibration-state", True) else None
    sizes = {axis: (info.get(f"spatial-calibration-{axis.lower()}"), unit) for axis in "YX"}
    with suppress(*_METADATA_ERRORS):
        sizes["Z"] = abs(plane_info(1)["z-position"] - info["z-position"]), "µm"
    metadata = Metadata(
        scale=in_micrometres(sizes),
        start_time=seconds_of(0),
        channels=(Channel.stated(info.get("_IllumSetting_"), info.get("wavelength")),),
        objective=Objective.stated(info.get("_MagNA_"), info.get("_MagRI_"), info.get("_MagSetting_")),
        name=str(info.get("stage-label", "")),
    )
    return metadata.with_timestamps(planes.timestamps(seconds_of))


def _micro_manager(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """Read Micro-Manager's summary of a stack and a plane's own record, which single images keep in ImageJ's Info."""

    def elapsed(record: dict[str, Any]) -> float | None:
        return timestamp_in_seconds(record.get("ElapsedTime-ms"), "ms")

    info = dict((file.micromanager_metadata or {}).get("Summary") or {})
    info |= planes.first.tags.valueof(_MICRO_MANAGER_TAG) or {}
    notes = (file.imagej_metadata or {}).get("Info", "")
    if not info and "PixelSize" in notes:
        info = json.loads(notes)
    if not info:
        return None
    info = info.get("Summary", {}) | info
    size = info.get("PixelSizeUm") or info.get("PixelSize_um"), "µm"
    lenses = [label for key, label in info.items() if re.search("(objective|nosepiece).*-label$", key.lower())]
    metadata = Metadata(
        scale=in_micrometres({"X": size, "Y": size, "Z": (abs(float(info.get("z-step_um", 0))), "µm")}),
        time_step=in_seconds(info.get("Interval_ms"), "ms"),
        start_time=elapsed(info),
        channels=tuple(map(Channel.stated, info.get("ChNames", ()))),
        objective=Objective.stated(None, None, *lenses),
        position_names=tuple(
            str(each.get("Label", "")) for each in info.get("StagePositions") or info.get("InitialPositionList") or ()
        ),
    )
    timestamps = planes.timestamps(lambda number: elapsed(planes.page(number).tags.valueof(_MICRO_MANAGER_TAG)))
    return metadata.with_timestamps(timestamps)


def _fiji_import(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """Read the optics of a file that Fiji imported. Names that the user gave to the channels since then are kept."""
    info = file.imagej_metadata or {}
    if "Info" not in info:
        return None
    labels = info.get("Labels", [])
    metadata = describe_info(info["Info"], [labels] if isinstance(labels, str) else labels, info.get("channels", 1))
    channels = list(metadata.channels)
    for index, (imported, labelled) in enumerate(zip(channels, _imagej_channels(info), strict=False)):
        if labelled.name and not is_import_label(labelled.name):
            channels[index] = imported._replace(name=labelled.name, is_transmitted=labelled.is_transmitted)
    return replace(metadata, channels=tuple(channels))


def _imagej(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    """Read ImageJ's metadata. ImageJ omits a z step of 1, which is also its default, so that counts as not stated."""
    info = file.imagej_metadata
    if not info or file.is_micromanager:  # Micro-Manager's resolution is not in the unit that it gives ImageJ
        return None
    unit = info.get("unit")
    x, y = _pixel_size(planes.first)
    depth = abs(info.get("spacing", 0)), info.get("zunit", unit)
    scale = in_micrometres({"X": (x, unit), "Y": (y, info.get("yunit", unit)), "Z": depth})
    is_print = str(unit).lower().startswith("in") and scale.get("X", 0) > PRINT_PIXEL
    return Metadata(
        scale={} if is_print else scale,
        time_step=in_seconds(info.get("finterval"), info.get("tunit", "s")),
        channels=_imagej_channels(info),
    )


def _imagej_channels(info: dict[str, Any]) -> tuple[Channel, ...]:
    """Return the channels, named by the planes' labels if those repeat from plane to plane."""
    labels, count = info.get("Labels"), info.get("channels", 1)
    if not isinstance(labels, list) or count < 2 or labels != labels[:count] * (len(labels) // count):
        return ()
    return tuple(Channel.stated(label.partition("\n")[0]) for label in labels[:count])


def _resolution(file: tifffile.TiffFile, planes: _Planes) -> Metadata | None:
    x, y = _pixel_size(planes.first)
    scale = in_micrometres({"X": (x, "cm"), "Y": (y, "cm")})
    is_calibration = planes.first.resolutionunit == tifffile.RESUNIT.CENTIMETER and max(scale.values()) <= PRINT_PIXEL
    return Metadata(scale=scale) if is_calibration else None


def _pixel_size(page: Any) -> list[float | None]:
    """Return a page's pixel size along x and y, in the unit of its resolution."""
    return [1 / pixels if pixels else None for pixels in page.resolution]


_VARIANTS: tuple[Callable[[tifffile.TiffFile, _Planes], Metadata | None], ...] = (
    _lsm,
    _stk,
    _metaseries,
    _micro_manager,
    _fiji_import,
    _imagej,
    _resolution,
)
