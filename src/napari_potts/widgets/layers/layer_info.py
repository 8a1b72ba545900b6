"""A layer's array, and what is known about it beyond napari's properties: its file, and its fellow channels."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, cast
from weakref import WeakKeyDictionary

from napari.layers import Image, Labels, Layer
from numpy.typing import ArrayLike

from napari_potts.io.endings import READERS, ending_of
from napari_potts.io.metadata import Metadata
from napari_potts.io.read import read_series
from napari_potts.reader import AXES_KEY, CHANNEL_KEY, IMAGE_METADATA_KEY
from napari_potts.shapes import Shape

METADATA_KEY = "napari_potts"  # in a result layer's metadata, it holds the settings that made the layer
_SPLIT_NAME = re.compile(r" layer (\d+)( \[\d+\])?$")
_SPLIT_COLOURS = "red", "green", "blue", "gray"  # the colour maps by which napari marks the parts of an RGB layer

PixelLayer: TypeAlias = Image | Labels


class LayerArray(Protocol):
    """An array of NumPy, Dask, Zarr or the like, which may not be in memory."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, where: tuple[int | slice, ...], /) -> ArrayLike: ...


def level_data(layer: PixelLayer, level: int = 0) -> LayerArray:
    """Still lazy, if the layer is. Converting a multiscale layer's `data` would give its coarsest level."""
    return cast(LayerArray, layer.data[level] if layer.multiscale else layer.data)


def is_rgb(layer: Layer) -> bool:
    """Whether the data ends in an axis of colours, which `layer.ndim` does not count."""
    return isinstance(layer, Image) and layer.rgb


class Known(NamedTuple):
    """For a layer that is one channel of an image, `family` is what the others have too, and `channel` its index.

    `told_axes` are those of that image, if its file does not name them.
    """

    metadata: Metadata
    family: object = None
    channel: int = 0
    told_axes: str = ""


class Whole(NamedTuple):
    """A layer that may be about to be split. napari's Split Stack drops its units, its axes' names and its file."""

    name: str
    shape: Shape
    metadata: Metadata
    told_axes: str


# Kept here, since the user's layers are not ours to change, and the name that tells a part's index may be.
_known: WeakKeyDictionary[Layer, tuple[Shape, Known]] = WeakKeyDictionary()


def known_of(layer: PixelLayer) -> Known:
    """With an empty description if nothing is known."""
    shape = tuple(level_data(layer).shape)
    if layer not in _known or _known[layer][0] != shape:
        _known[layer] = shape, _from_metadata(layer, shape) or _from_name(layer) or Known(_from_file(layer, shape))
    return _known[layer][1]


def family_of(layer: Image, layers: Iterable[Layer]) -> dict[int, Image]:
    """Of these layers, the channels of the same image by their index, with the layer itself. Empty if it is none."""
    own = known_of(layer)
    if own.family is None:
        return {}
    shape = level_data(layer).shape
    images = [each for each in (*layers, layer) if isinstance(each, Image) and level_data(each).shape == shape]
    members = {known_of(each).channel: each for each in images if known_of(each).family == own.family}
    return dict(sorted(members.items()))


def note_if_part(layer: Layer, whole: Whole | None) -> None:
    """Hear of a new layer, and of the one that was removed before it."""
    if not isinstance(layer, Image):
        return
    shape = tuple(level_data(layer).shape)
    if whole and layer.name.startswith(whole.name) and shape in (whole.shape[1:], whole.shape[:-1]):
        part = _part(layer, whole.metadata)
        if part is not None:
            _known[layer] = shape, part._replace(told_axes=whole.told_axes)
    known_of(layer)


def _from_metadata(layer: PixelLayer, shape: Shape) -> Known | None:
    metadata = layer.metadata.get(IMAGE_METADATA_KEY)
    if not isinstance(metadata, Metadata):
        return None
    if len(metadata.axes) == len(shape):
        return Known(metadata, *layer.metadata.get(CHANNEL_KEY, ()))
    is_split = len(metadata.axes) == len(shape) + 1 and isinstance(layer, Image)
    return (is_split and _part(layer, metadata)) or Known(replace(metadata, axes="", channels=()))


def _from_name(layer: PixelLayer) -> Known | None:
    """Of a stack that was split while no widget listened, only the parts' names tell."""
    numbered = _SPLIT_NAME.search(layer.name)
    if numbered is None or layer.source.path or not isinstance(layer, Image):
        return None
    return Known(Metadata(), (layer.name[: numbered.start()], numbered[2]), int(numbered[1]))


def _part(layer: PixelLayer, whole: Metadata) -> Known | None:
    """napari splits off the colours, or else the first axis."""
    numbered = _SPLIT_NAME.search(layer.name)
    if whole.axes.endswith("S") and layer.colormap.name in _SPLIT_COLOURS:
        index, letter, axes = _SPLIT_COLOURS.index(layer.colormap.name), "S", whole.axes[:-1]
    elif numbered:
        index, letter, axes = int(numbered[1]), whole.axes[:1], whole.axes[1:]
    else:
        return None
    if letter not in "CS?":
        return Known(replace(whole, axes=axes))
    return Known(replace(whole, axes=axes, channels=(whole.channel(index),)), _Identity(whole), index)


class _Identity:
    """Equal only for the very same description, since two files can have equal ones."""

    def __init__(self, metadata: Metadata) -> None:
        self._metadata = metadata

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._metadata is self._metadata


def _from_file(layer: PixelLayer, shape: Shape) -> Metadata:
    """What the layer's file says, if another reader opened it and kept the shape."""
    path = Path(layer.source.path or "")
    if layer.source.path and AXES_KEY not in layer.metadata and READERS.get(ending_of(path), ("",))[0] == "tiff":
        with suppress(ValueError):
            for series in read_series(path):
                if series.shape == shape:
                    return series.metadata
    return Metadata(files=(path,) if path.is_file() else ())
