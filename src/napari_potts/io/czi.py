"""Reading Zeiss CZI files. Each scene is an image, with the tiles of its mosaic at their recorded positions."""

from collections import defaultdict
from dataclasses import replace
from itertools import product
from math import log
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.io.czi_blocks import Block, CziBlocks
from napari_potts.io.errors import listed
from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.metadata import Channel, Metadata, Objective, in_micrometres, in_seconds, number
from napari_potts.io.missing_planes import index_name, with_gaps_named, without_unfinished_end
from napari_potts.io.series import Series
from napari_potts.io.timestamps import with_timestamps

_CHANNELS = ".//Information/Image/Dimensions/Channels/Channel"

_PHASES = "H"
_COLOURS = "red", "green", "blue", "alpha"
ZOOM_DECIMALS = 1  # stored sizes are integers, so the zooms of tiles at the edge differ a little
SUMMED_AIRYSCAN = (
    "This is raw Airyscan data. The elements of its detector are summed, which gives an ordinary confocal image. "
    "For the higher resolution, process it in ZEN first."
)
Zoom = tuple[float, float]


def describe_czi(metadata: Element) -> Metadata:
    """Return the metadata that all scenes of a file share."""
    sizes = {axis: (metadata.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "ZYX"}
    recorded = metadata.findall(_CHANNELS)
    displayed = metadata.findall("./Metadata/DisplaySetting/Channels/Channel")
    count = max(len(recorded), len(displayed))
    recorded, displayed = (each + [Element("Channel")] * (count - len(each)) for each in (recorded, displayed))
    return Metadata(
        scale=in_micrometres(sizes),
        time_step=in_seconds(metadata.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s"),
        channels=tuple(map(_channel, recorded, displayed)),
        objective=_objective(metadata),
    )


def scene_names(metadata: Element) -> dict[str | None, str]:
    """Return each scene's name by its index. A scene within a well is named after both."""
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
    """Return a channel's metadata. An Airyscan's pinhole is ignored: it is wide open, whatever the resolution."""
    name = recorded.get("Name") or displayed.get("Name") or recorded.findtext("Fluor")
    wavelength = recorded.findtext("EmissionWavelength") or displayed.findtext("DyeMaxEmission") or _band(recorded)
    pinhole = None if _is_airyscan(recorded) else recorded.findtext("PinholeSizeAiry")
    is_fluorescence = recorded.findtext("ContrastMethod") == "Fluorescence"
    words = [each.findtext(tag, "") for each in (recorded, displayed) for tag in ("IlluminationType", "ContrastMethod")]
    excitation = recorded.findtext("ExcitationWavelength")
    return Channel.stated(name, wavelength, pinhole, *([] if is_fluorescence else words), excitation=excitation)


def _band(channel: Element) -> float | None:
    """Return the middle of the detector's band of wavelengths in nm, which is written as in 499-643."""
    low, _, high = channel.findtext("DetectionWavelength/Ranges", "").partition("-")
    first, last = number(low), number(high)
    return (first + last) / 2 if first and last else None


def _objective(metadata: Element) -> Objective:
    """Return the objective that the image refers to, or else the instrument's first."""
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


def read_czi(path: Path) -> list[Series]:
    """Return an image for each scene, and a further one for channels that are stored at another resolution."""
    file = CziBlocks(path)
    metadata = describe_czi(file.metadata)
    names = scene_names(file.metadata)
    scenes: dict[int, list[Block]] = defaultdict(list)
    for block in file.blocks:
        scenes[block.scene].append(block)
    timestamps = file.timestamps()
    z_slices = _indices(file.blocks, "Z")  # of the whole file, since each scene may have a depth of its own
    found = []
    for scene, own_blocks in sorted(scenes.items()):
        stored = {"T": _indices(own_blocks, "T"), "C": _indices(own_blocks, "C"), "Z": z_slices}
        warnings = _warnings_of_left_out(file, stored, metadata)
        stated = replace(metadata, name=names.get(str(scene), "")).with_warnings(*warnings)
        found += [_image(file, blocks, stated, timestamps) for blocks in _by_resolution(own_blocks)]
    return found


def _indices(blocks: list[Block], axis: str) -> set[int]:
    return {index for block in blocks for index in block.spans.get(axis, range(1))}


def _warnings_of_left_out(file: CziBlocks, stored: dict[str, set[int]], metadata: Metadata) -> list[str]:
    """Name the channels, and the first or last time points and z slices, that the header counts but a scene lacks."""
    names = []
    for axis, used in stored.items():
        span = range(min(used), max(used) + 1)
        size = int(number(file.metadata.findtext(f".//Information/Image/Size{axis}")) or 0)
        # A subset of a larger image may keep the indices that it had there.
        counted = range(size) if span.stop <= size else span
        read = used if axis == "C" else span
        names += [index_name(metadata, axis, index) for index in counted if index not in read]
    warning = f"The file holds no plane of {listed(names, '; ')} (counted from 0). The image is read without that."
    return [warning] if names else []


def _by_resolution(blocks: list[Block]) -> list[list[Block]]:
    """Group blocks by their channel's finest zoom. Fast Airyscan channels are coarser than stated, PALM ones finer."""
    channels: dict[int, list[Block]] = defaultdict(list)
    for block in blocks:
        channels[block.spans.get("C", range(1)).start].append(block)
    groups: dict[Zoom, list[Block]] = defaultdict(list)
    for channel in sorted(channels):
        groups[min(map(_rounded_zoom, channels[channel]))] += channels[channel]
    return list(groups.values())


def _rounded_zoom(block: Block) -> Zoom:
    height, width = block.zoom
    return round(height, ZOOM_DECIMALS), round(width, ZOOM_DECIMALS)


def _pyramid(blocks: list[Block]) -> dict[int, list[Block]]:
    """Return the blocks of each pyramid level, finest first, keyed by the level's downsampling factor."""

    def width(block: Block) -> float:
        return block.zoom[int(np.argmax(block.stored))]  # the longer side is less changed by rounding

    finest = min(map(width, blocks))
    factors = [round(width(block) / finest) for block in blocks]
    step = min((factor for factor in factors if factor > 1), default=2)
    levels: dict[int, list[Block]] = defaultdict(list)
    for block, factor in zip(blocks, factors, strict=True):
        levels[step ** round(log(factor, step))].append(block)
    return dict(sorted(levels.items()))


def _image(file: CziBlocks, blocks: list[Block], metadata: Metadata, timestamps: list[float]) -> Series:
    """Assemble blocks into one image. Views, illuminations, phases and the like count as positions."""
    pyramid = _pyramid(blocks)
    grid = _Grid(file, pyramid[1])
    planes = [grid.by_plane(level) for level in pyramid.values()]
    levels = [
        grid.pixels(by_plane, factor)
        for factor, by_plane in zip(pyramid, planes, strict=True)
        if by_plane.keys() >= planes[0].keys()
    ]
    series = Series(levels, grid.image_metadata(metadata))
    is_stored = np.zeros(series.shape[: len(grid.indices)], bool)
    tile_counts = {index: len({tuple(_corner(block)) for block in own}) for index, own in planes[0].items()}
    most_tiles = max(tile_counts.values())
    for index, count in tile_counts.items():
        is_stored[index] = count == most_tiles
    series = with_gaps_named(*without_unfinished_end(series, is_stored))
    series = replace(series, metadata=replace(series.metadata, channels=grid.colours_of(series.metadata.channels)))

    def block_time(index: Index) -> float | None:
        return file.acquisition_time(planes[0][index][0]) if index in planes[0] else None

    def listed_time(index: Index) -> float | None:
        time = grid.file_index(index)["T"]
        return timestamps[time] if 0 <= time < len(timestamps) else None

    # The file's list of timestamps is the same for all scenes, so a block's own time is preferred.
    series = with_timestamps(series, 3, block_time)
    if not series.metadata.clock:
        series = with_timestamps(series, 3, listed_time)
    return series.squeezed()


class _Grid:
    """A grid holds the planes and pixels that the finest blocks of an image cover.

    `indices` lists, for each axis, the indices that the file uses.
    """

    def __init__(self, file: CziBlocks, blocks: list[Block]) -> None:
        self._file = file
        *axes, _, _, _ = blocks[0].spans
        self.indices = {axis: sorted({index for block in blocks for index in block.spans[axis]}) for axis in axes}
        for axis in self.indices.keys() & {"T", "Z"}:  # a gap must not shift the later planes
            self.indices[axis] = list(range(self.indices[axis][0], self.indices[axis][-1] + 1))
        has_elements = len(self.indices.get(_PHASES, ())) > 1 and is_raw_airyscan(file.metadata)
        self._summed = self.indices.pop(_PHASES) if has_elements else []
        self._zoom = np.array(max(blocks, key=lambda block: block.stored).zoom)
        self._origin = np.min([_corner(block) for block in blocks], axis=0)
        self._extent = (
            np.max([(block.spans["Y"].stop, block.spans["X"].stop) for block in blocks], axis=0) - self._origin
        )
        self._colours = max(len(block.spans["colours"]) for block in blocks)
        grey = [block for block in blocks if len(block.spans["colours"]) == 1]
        self._grey_channels = _indices(grey, "C")
        self._dtype = np.result_type(*{block.dtype for block in blocks}, *([np.float32] if self._summed else []))

    def file_index(self, index: Index) -> dict[str, int]:
        """Return the file's own indices of one of the image's planes."""
        return {axis: own[each] for (axis, own), each in zip(self.indices.items(), index, strict=True)}

    def by_plane(self, blocks: list[Block]) -> dict[Index, list[Block]]:
        """Return the blocks that make up each of the image's planes."""
        numbers = {axis: {own: each for each, own in enumerate(indices)} for axis, indices in self.indices.items()}
        planes = defaultdict(list)
        for block in blocks:
            spans = [
                [known[own] for own in block.spans.get(axis, range(1)) if own in known]
                for axis, known in numbers.items()
            ]
            for index in product(*spans):
                planes[index].append(block)
        return dict(planes)

    def image_metadata(self, stated: Metadata) -> Metadata:
        """Return the file's metadata with this image's axes, channels and pixel size."""
        zooms = dict(zip("YX", self._zoom.tolist(), strict=True))
        metadata = replace(
            stated,
            axes="".join(axis if axis in "TCZ" else "P" for axis in self.indices) + "YXS",
            scale={axis: size * zooms.get(axis, 1) for axis, size in stated.scale.items()},
            channels=tuple(map(stated.channel, self.indices.get("C", [0]))),
        )
        return metadata.with_warnings(SUMMED_AIRYSCAN) if self._summed else metadata

    def colours_of(self, channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
        """Return a channel for each colour of each channel. A grey one among colour ones fills only its first."""
        if self._colours == 1:
            return channels
        names = _COLOURS[: self._colours]
        colours = []
        for index, channel in zip(self.indices.get("C", [0]), channels, strict=True):
            if index in self._grey_channels:
                colours += [channel, *[Channel("empty")] * (self._colours - 1)]
            else:
                colours += [channel._replace(name=channel.name and f"{channel.name} {each}") for each in names]
        return tuple(colours)

    def pixels(self, by_plane: dict[Index, list[Block]], factor: int) -> LazyArray:
        """Return a level of the pyramid, whose pixels are `factor` times as wide as the finest."""
        zoom = self._zoom * factor
        plane_shape = (*np.maximum(np.rint(self._extent / zoom), 1).astype(int).tolist(), self._colours)

        def mosaic(blocks: list[Block], place: dict[str, int], wanted: list[np.ndarray]) -> np.ndarray:
            plane = np.zeros([len(each) for each in wanted], self._dtype)
            for block in blocks:
                corner = np.rint((_corner(block) - self._origin) / zoom).astype(int)
                own = [wanted[0] - corner[0], wanted[1] - corner[1], wanted[2]]
                if all(each.any() for each in _within(own[:2], block.stored)):
                    _paste(self._file.plane(block, place), own, plane)
            return plane

        def read(index: Index, window: Region) -> np.ndarray:
            blocks, place = by_plane.get(index, []), self.file_index(index)
            wanted = [np.arange(length)[part] for length, part in zip(plane_shape, window, strict=True)]
            if not self._summed:
                return mosaic(blocks, place, wanted)
            elements = (
                mosaic([each for each in blocks if element in each.spans[_PHASES]], place | {_PHASES: element}, wanted)
                for element in self._summed
            )
            return np.asarray(sum(elements))

        shape = (*map(len, self.indices.values()), *plane_shape)
        return LazyArray(shape, self._dtype, len(self.indices), read)


def _corner(block: Block) -> np.ndarray:
    return np.array([block.spans["Y"].start, block.spans["X"].start])


def _within(indices: list[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
    return [(each >= 0) & (each < length) for each, length in zip(indices, shape, strict=True)]


def _paste(pixels: np.ndarray, indices: list[np.ndarray], plane: np.ndarray) -> None:
    """Fill `plane` from `pixels` at the given rows, columns and colours, skipping indices that are out of range."""
    is_inside = _within(indices, pixels.shape)
    plane[np.ix_(*is_inside)] = pixels[np.ix_(*(each[inside] for each, inside in zip(indices, is_inside, strict=True)))]
