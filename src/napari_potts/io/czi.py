"""Zeiss CZI, through czifile. Each scene is an image, with its mosaic's tiles laid where the file says."""

from collections import defaultdict
from dataclasses import replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from napari_potts.io.description import Channel, Description, Objective
from napari_potts.io.lazy import Index, LazyArray, SharedFile
from napari_potts.io.series import Series, library
from napari_potts.io.units import in_micrometres, in_seconds
from napari_potts.shapes import Region

_ZSTD, _ZSTD_WITH_HEADER = 5, 6  # compressions that this czifile does not know
_PLANE = "Y", "X", "0"  # the last holds the colours


class _Block(NamedTuple):
    """A directory entry, with its range along each axis."""

    entry: Any
    spans: dict[str, range]


def read_czi(path: Path) -> list[Series]:
    czifile = library("czifile", "czifile<2020")
    opened = czifile.CziFile(str(path))
    shared = SharedFile(opened)
    scenes: dict[int, list[_Block]] = defaultdict(list)
    # Later tiles of a mosaic lie on top. Blocks that are stored smaller are the pyramid's.
    for entry in sorted(opened.subblock_directory, key=lambda each: each.mosaic_index or 0):
        if entry.file_part:
            raise ValueError("it is spread over several files, which is not supported")
        if entry.stored_shape == entry.shape:
            ranges = map(range, entry.start, np.add(entry.start, entry.shape))
            spans = dict(zip(entry.axes, ranges, strict=True))
            scenes[spans.pop("S", range(1)).start].append(_Block(entry, spans))
    metadata = ElementTree.fromstring(opened.metadata() or "<none/>")
    names = {scene.get("Index"): scene.get("Name", "") for scene in metadata.iterfind(".//Dimensions/S/Scenes/Scene")}
    description = _description(metadata)
    return [
        _scene(shared, scenes[scene], replace(description, name=names.get(str(scene), ""))) for scene in sorted(scenes)
    ]


def _scene(shared: SharedFile, blocks: list[_Block], description: Description) -> Series:
    """Views, phases and the like count as positions."""
    lead = [letter for letter in blocks[0].spans if letter not in _PLANE]
    box = {letter: _hull([block.spans[letter] for block in blocks]) for letter in (*lead, *_PLANE)}
    by_plane = defaultdict(list)
    for block in blocks:
        for place in product(*(block.spans[letter] for letter in lead)):
            by_plane[place].append(block)
    dtype = np.result_type(*{np.dtype(block.entry.dtype).base for block in blocks})

    def read(index: Index, window: Region) -> np.ndarray:
        place = tuple(box[letter][each] for letter, each in zip(lead, index, strict=True))
        wanted = [np.array(box[letter][part]) for letter, part in zip(_PLANE, window, strict=True)]
        plane = np.zeros([len(each) for each in wanted], dtype)
        for block in by_plane.get(place, ()):
            _paste(shared, block, dict(zip(lead, place, strict=True)), wanted, plane)
        return plane

    shape = tuple(map(len, box.values()))
    planes = prod(shape[: len(lead)])
    if len(by_plane) < planes:
        description = description.doubting(
            f"The file lacks {planes - len(by_plane)} of {planes} planes. They are black."
        )
    axes = "".join(letter if letter in "TCZ" else "P" for letter in lead) + "YXS"
    channels = tuple(map(description.channel, box.get("C", range(1))))
    return Series(
        [LazyArray(shape, dtype, len(lead), read)], replace(description, axes=axes, channels=channels)
    ).squeezed()


def _hull(spans: list[range]) -> range:
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def _paste(
    shared: SharedFile, block: _Block, place: dict[str, int], wanted: list[np.ndarray], plane: np.ndarray
) -> None:
    """Copy what the block holds of the `wanted` rows, columns and colours into the plane."""
    spans = [block.spans[letter] for letter in _PLANE]
    is_held = [(each >= span.start) & (each < span.stop) for each, span in zip(wanted, spans, strict=True)]
    if not all(each.any() for each in is_held):
        return
    pixels = _decoded(shared, block.entry)
    first = {letter: span.start for letter, span in block.spans.items()}
    pixels = pixels[
        tuple(place[a] - first[a] if a in place else slice(None) if a in _PLANE else 0 for a in block.entry.axes)
    ]
    own = [each[held] - span.start for each, held, span in zip(wanted, is_held, spans, strict=True)]
    plane[np.ix_(*is_held)] = pixels[np.ix_(*own)]


def _decoded(shared: SharedFile, entry: Any) -> np.ndarray:
    with shared:
        if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
            return np.asarray(entry.data_segment().data())
        packed = entry.data_segment().data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    octets = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    has_low_bytes_first = len(header) == 3 and header[2] & 1
    if has_low_bytes_first:
        octets = octets.reshape(2, -1).T.ravel()
    pixels = octets.view(np.dtype(entry.dtype).base).reshape(entry.shape)
    return pixels[..., [2, 1, 0, 3][: entry.shape[-1]]] if entry.shape[-1] > 1 else pixels  # Zeiss stores blue first


def _description(metadata: ElementTree.Element) -> Description:
    """Without the axes."""
    sizes = {axis: (metadata.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "ZYX"}
    channels = metadata.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    lens = ".//Information/Instrument/Objectives/Objective/"
    index = metadata.findtext(".//ObjectiveSettings/RefractiveIndex") or metadata.findtext(
        lens + "ImmersionRefractiveIndex"
    )
    return Description(
        scale=in_micrometres(sizes),
        time_step=in_seconds(metadata.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s"),
        channels=tuple(Channel.stated(each.get("Name"), each.findtext("EmissionWavelength")) for each in channels),
        objective=Objective.stated(metadata.findtext(lens + "LensNA"), index, metadata.findtext(lens + "Immersion")),
    )
