"""Gets a layer's array, its file's metadata, and the layers that are other channels of the same image."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, cast
from weakref import WeakKeyDictionary

from napari.layers import Image, Labels, Layer
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.io.endings import READERS, ending_of
from napari_potts.io.layer_data import AXES_KEY, CHANNEL_KEY, IMAGE_METADATA_KEY
from napari_potts.io.metadata import Metadata
from napari_potts.io.read import read_series

METADATA_KEY = "napari_potts"  # the key of the settings that made a result layer, in that layer's metadata
_SPLIT_NAME = re.compile(r" layer (\d+)( \[\d+\])?$")
_SPLIT_COLOURS = "red", "green", "blue", "gray"  # the colour maps by which napari marks the parts of an RGB layer

PixelLayer: TypeAlias = Image | Labels


class LayerArray(Protocol):
    """Stands for an array of NumPy, Dask, Zarr or the like, which may not be in memory."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, where: tuple[int | slice, ...], /) -> ArrayLike: ...


def level_data(layer: PixelLayer, level: int = 0) -> LayerArray:
    """Return one resolution level without loading it. Converting multiscale `data` would give the coarsest level."""
    return cast(LayerArray, layer.data[level] if layer.multiscale else layer.data)


def is_rgb(layer: Layer) -> bool:
    """Return whether the data ends in an axis of colours, which `layer.ndim` does not count."""
    return isinstance(layer, Image) and layer.rgb


class LayerInfo(NamedTuple):
    """Holds a layer's metadata and, if the layer is one channel of an image, its place in that image.

    `image_id` is equal for all channels of the image, and `channel` is this layer's index. `user_axes` are the image's
    axes if its file does not name them.
    """

    metadata: Metadata
    image_id: object = None
    channel: int = 0
    user_axes: str = ""


class UnsplitImage(NamedTuple):
    """Records a removed layer in case it is being split: napari's Split Stack drops units, axis names and file."""

    name: str
    shape: Shape
    metadata: Metadata
    user_axes: str


# Stored here, since the user's layers must not be changed, and a name that gave a channel's index may be edited later.
_infos: WeakKeyDictionary[Layer, tuple[Shape, LayerInfo]] = WeakKeyDictionary()


def info_of(layer: PixelLayer) -> LayerInfo:
    """Return the information about a layer, with empty metadata if none is found."""
    shape = tuple(level_data(layer).shape)
    if layer not in _infos or _infos[layer][0] != shape:
        info = _from_metadata(layer, shape) or _from_name(layer) or LayerInfo(_from_file(layer, shape))
        _infos[layer] = shape, info
    return _infos[layer][1]


def sibling_channels(layer: Image, layers: Iterable[Layer]) -> dict[int, Image]:
    """Return the layers that are channels of the same image as `layer`, by index; nothing if it is not a channel."""
    image_id = info_of(layer).image_id
    if image_id is None:
        return {}
    shape = level_data(layer).shape
    images = [each for each in (*layers, layer) if isinstance(each, Image) and level_data(each).shape == shape]
    siblings = {info_of(each).channel: each for each in images if info_of(each).image_id == image_id}
    return dict(sorted(siblings.items()))


def register_layer(layer: Layer, unsplit: UnsplitImage | None) -> None:
    """Store the information about a new layer. A part of the removed layer `unsplit` inherits its metadata."""
    if not isinstance(layer, Image):
        return
    shape = tuple(level_data(layer).shape)
    if unsplit and layer.name.startswith(unsplit.name) and shape in (unsplit.shape[1:], unsplit.shape[:-1]):
        part = _from_split(layer, unsplit.metadata)
        if part is not None:
            _infos[layer] = shape, part._replace(user_axes=unsplit.user_axes)
    info_of(layer)  # stores the information before the layer can be renamed


def _from_metadata(layer: PixelLayer, shape: Shape) -> LayerInfo | None:
    metadata = layer.metadata.get(IMAGE_METADATA_KEY)
    if not isinstance(metadata, Metadata):
        return None
    if len(metadata.axes) == len(shape):
        return LayerInfo(metadata, *layer.metadata.get(CHANNEL_KEY, ()))
    is_split = len(metadata.axes) == len(shape) + 1 and isinstance(layer, Image)
    return (is_split and _from_split(layer, metadata)) or LayerInfo(replace(metadata, axes="", channels=()))


def _from_name(layer: PixelLayer) -> LayerInfo | None:
    """Recognise a channel by its name alone, for a stack that was split while no widget was open."""
    numbered = _SPLIT_NAME.search(layer.name)
    if numbered is None or layer.source.path or not isinstance(layer, Image):
        return None
    return LayerInfo(Metadata(), (layer.name[: numbered.start()], numbered[2]), int(numbered[1]))


def _from_split(layer: PixelLayer, unsplit: Metadata) -> LayerInfo | None:
    """Return the information for one layer of a split image. napari splits the colours, or else the first axis."""
    numbered = _SPLIT_NAME.search(layer.name)
    if unsplit.axes.endswith("S") and layer.colormap.name in _SPLIT_COLOURS:
        index, letter, axes = _SPLIT_COLOURS.index(layer.colormap.name), "S", unsplit.axes[:-1]
    elif numbered:
        index, letter, axes = int(numbered[1]), unsplit.axes[:1], unsplit.axes[1:]
    else:
        return None
    if letter not in "CS?":
        return LayerInfo(replace(unsplit, axes=axes))
    return LayerInfo(replace(unsplit, axes=axes, channels=(unsplit.channel(index),)), _ByIdentity(unsplit), index)


class _ByIdentity:
    """Compares metadata by identity, since two different files can have equal metadata."""

    def __init__(self, metadata: Metadata) -> None:
        self._metadata = metadata

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other._metadata is self._metadata


def _from_file(layer: PixelLayer, shape: Shape) -> Metadata:
    """Read the metadata of a TIFF file that another reader opened with the same shape, or else give just the path."""
    path = Path(layer.source.path or "")
    if layer.source.path and AXES_KEY not in layer.metadata and READERS.get(ending_of(path), ("",))[0] == "tiff":
        with suppress(ValueError):
            for series in read_series(path):
                if series.shape == shape:
                    return series.metadata
    return Metadata(files=(path,) if path.is_file() else ())
