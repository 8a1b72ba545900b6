"""Reads napari layers as stacks: images, PSFs, masks, shapes, and labels that the plugin did not make."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import ArrayLike
from skimage.draw import polygon2mask

from napari_potts.basics.shapes import Region, Shape, origin_of, shape_of
from napari_potts.io.endings import names_labels, stem_of
from napari_potts.io.lazy import LazyArray
from napari_potts.io.metadata import Channel, Metadata
from napari_potts.io.stack import Stack, checked_axes, mask_axes
from napari_potts.reader import multichannel_layer
from napari_potts.widgets.layers.axes import axes_choices, chosen_axes, has_channels, named_axes
from napari_potts.widgets.layers.layer_info import LayerArray, PixelLayer, info_of, level_data, sibling_channels
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.region import layer_letters, level_scale, vertices_in_layer
from napari_potts.widgets.layers.transform import Calibration, Transform, has_unit, shear_warnings

LAYER_UNIT = "layer unit"  # the name of the unit when a layer has a pixel size but no unit
#: The image, and the layers that are solved with it as further channels.
Sources = tuple[Image, ...]
AUXILIARY_KEY = "napari_potts_companion"  # the metadata key that marks a layer added for a PSF or a mask
ELLIPSE_VERTICES = 128  # of the polygon that approximates an ellipse


class Origin(NamedTuple):
    """Holds the layers that a run reads, their geometry when the run began, and the resolution level."""

    placement: Placement
    sources: Sources
    level: int = 0


@dataclass(frozen=True)
class _Channels:
    """Presents several arrays as one with a leading channel axis, without loading them."""

    arrays: dict[int, LayerArray]  # by channel; a channel whose layer was deleted is missing

    @property
    def shape(self) -> Shape:
        return max(self.arrays) + 1, *next(iter(self.arrays.values())).shape

    def __getitem__(self, where: tuple[int | slice, ...]) -> ArrayLike:
        channel = cast(int, where[0])  # a stack loads one channel at a time
        return self.arrays[channel][where[1:]]


def stack_of(layer: PixelLayer, axes: str, level: int = 0, channels: Mapping[int, Image] | None = None) -> Stack:
    """Return the layer as a stack without loading it, or all `channels`, which include the layer, along a new axis."""
    data = level_data(layer, level)
    axes = checked_axes(axes, data.shape)
    metadata = layer_metadata(layer, axes, level).with_warnings(*shear_warnings(layer, axes))
    if not channels:
        return Stack(data, metadata)
    if has_channels(axes) or not all(_can_join(layer, other) for other in channels.values()):
        raise ValueError(
            "Layers that are solved together must have one shape and one channel each. "
            "Deselect the others under “More channels”."
        )
    stated = {index: info_of(each).metadata.channel(0) for index, each in channels.items()}
    listed = tuple(stated.get(index, Channel()) for index in range(max(channels) + 1))
    data = _Channels({index: level_data(each, level) for index, each in channels.items()})
    metadata = replace(metadata, axes="C" + axes, channels=listed)
    if set(channels.values()) - set(sibling_channels(cast(Image, layer), channels.values()).values()):
        metadata = _of_separate_layers(metadata, list(channels.values()))
    return Stack(data, metadata, measured=tuple(sorted(channels)))


def _of_separate_layers(metadata: Metadata, layers: Sequence[Image]) -> Metadata:
    """Return the metadata of an image whose channels are layers from different files, or from none."""
    files = [info_of(layer).metadata.files for layer in layers]
    stems = tuple(stem_of(own[0]) if own else layer.name for layer, own in zip(layers, files, strict=True))
    return replace(metadata, channel_stems=stems, files=tuple(dict.fromkeys(path for own in files for path in own)))


def auxiliary_stack(layer: PixelLayer, image_axes: str | None = None) -> Stack:
    """Return a PSF layer as a stack, or with `image_axes` a mask, whose unnamed axes follow the image's."""
    axes = named_axes(layer) or mask_axes(image_axes or "", layer.ndim) or axes_choices(layer)[0]
    return stack_of(layer, axes)


def _can_join(layer: PixelLayer, other: Image) -> bool:
    """Return whether `other` can be a further channel of the layer."""
    has_same_shape = level_data(other).shape == level_data(layer).shape
    return has_same_shape and not other.rgb and other.multiscale == layer.multiscale


def layer_metadata(layer: PixelLayer, axes: str, level: int = 0) -> Metadata:
    """Return the metadata of the layer's file, overridden by the layer's own calibration where it has any."""
    stated = info_of(layer).metadata
    factors = dict(zip(axes, np.divide(level_data(layer).shape, level_data(layer, level).shape).tolist(), strict=True))
    calibration = Transform.of(layer).calibration(axes)
    scale, unit = _pixel_size(calibration, stated)
    if not scale and level:
        scale, unit = dict.fromkeys(set(axes) & set("ZYX"), 1.0), LAYER_UNIT
    scale = {letter: size * factors[letter] for letter, size in scale.items() if letter in factors}
    time_step = calibration.time_step
    if time_step and time_step != stated.time_step:  # the user has set the time step on the layer
        stated = replace(stated, time_step=time_step, clock=())
    return replace(stated, axes=axes, scale=scale, unit=unit)


def _pixel_size(calibration: Calibration, stated: Metadata) -> tuple[dict[str, float], str]:
    """Return the pixel size by axis letter, and its unit, from the layer's `calibration` or its file (`stated`).

    The file is preferred if the layer only repeats it, since the layer may lack the unit or have an assumed z step.
    """
    sizes = calibration.sizes
    from_file = stated.spacing("".join(sizes))
    if from_file and np.allclose(list(sizes.values()), from_file, atol=0):
        return stated.scale, stated.unit
    if calibration.is_physical:
        return sizes, "µm"
    return (stated.scale, stated.unit) if set(sizes.values()) == {1.0} else (sizes, LAYER_UNIT)


@dataclass(frozen=True)
class Polygons:
    """Holds the polygons of a mask, as vertices (y, x) in the pixels of a plane of the given `shape`."""

    shape: Shape
    vertices: list[np.ndarray]

    def _rasterise(self, _: object, window: Region) -> np.ndarray:
        mask = np.zeros(shape_of(window), bool)
        for each in self.vertices:
            mask |= polygon2mask(mask.shape, each - origin_of(window))
        return mask[tuple(slice(None, None, part.step) for part in window)]

    def stack(self) -> Stack:
        """Return the mask as a 2-D stack, which applies to all slices and time points, wherever it was drawn."""
        return Stack(LazyArray(self.shape, np.dtype(bool), 0, self._rasterise), Metadata("YX"))

    def code(self) -> str:
        """Return the mask as a Python expression that needs `np` and `skimage`."""
        corners = [each.tolist() for each in self.vertices]
        return f"np.any([skimage.draw.polygon2mask({self.shape}, each) for each in {corners}], axis=0)"


def polygons_of(viewer: Viewer, shapes: Shapes, image: Image, stack: Stack) -> Polygons:
    plane = [layer_letters(image, stack).index(letter) for letter in "YX"]
    vertices = []
    for outline, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind not in ("line", "path"):
            corners = _ellipse_polygon(outline) if kind == "ellipse" else outline
            pixels = (vertices_in_layer(viewer, image, shapes, corners) + 0.5) * level_scale(image, stack) - 0.5
            vertices.append(pixels[:, plane])
    if not vertices:
        raise ValueError(f"The mask “{shapes.name}” has no area. Draw a rectangle, an ellipse or a polygon in it.")
    return Polygons(stack.shape[-2:], vertices)


def _ellipse_polygon(box: np.ndarray) -> np.ndarray:
    """Return a polygon for an ellipse, which napari gives as the four corners of its bounding box."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_VERTICES, endpoint=False)[:, None]
    return np.asarray(box.mean(axis=0) + (np.cos(angles) * (box[1] - box[0]) + np.sin(angles) * (box[3] - box[0])) / 2)


def open_hidden(viewer: Viewer, path: Path) -> Image:
    """Open a PSF or a mask file as a hidden layer."""
    data, options, _ = multichannel_layer(path)
    options["metadata"][AUXILIARY_KEY] = True
    return cast(Image, viewer.add_image(data, **options, visible=False))


def holds_labels(layer: Layer | None) -> bool:
    """Return whether a layer has labels. napari's own reader opens most files of labels as images."""
    if isinstance(layer, Image):
        return not layer.rgb and np.dtype(layer.dtype).kind in "biu" and names_labels(layer.name)
    return isinstance(layer, Labels)


def images_under(labels: Labels, layers: Iterable[Layer]) -> list[Image]:
    """Return the images whose planes have the same shape as those of the labels."""
    plane = level_data(labels).shape[-2:]
    images = [each for each in layers if isinstance(each, Image) and chosen_axes(each)]
    return [each for each in images if level_data(each).shape[: each.ndim][-2:] == plane]


def image_beneath(labels: Labels, layers: Sequence[Layer], measured: list[Image]) -> Image | None:
    """Return the image that labels not made by the plugin most likely belong to.

    Prefer an image that the labels are `measured` on, then one with their pixel size, then one whose name starts
    theirs, and lastly the nearest below them.
    """

    def rank(image: Image) -> tuple[bool, bool, bool, float]:
        distance = layers.index(labels) - layers.index(image) if labels in layers else 1
        return image in measured, _has_same_steps(labels, image), labels.name.startswith(image.name), 1 / distance

    return max(images_under(labels, layers), key=rank, default=None)


def labels_stack(labels: Labels, image: Image | None) -> Stack:
    """Return labels not made by the plugin as a stack, with missing axes and pixel sizes taken from their image."""
    data = level_data(labels)
    image_axes = chosen_axes(image) if image else ""
    axes = named_axes(labels) or mask_axes(image_axes, labels.ndim) or "PTZYX"[-labels.ndim :]
    metadata = layer_metadata(labels, checked_axes(axes, data.shape))
    if image is not None and _has_same_steps(labels, image):
        metadata = replace(layer_metadata(image, image_axes), axes=axes, channels=())
    return Stack(data, metadata)


def _has_same_steps(labels: Labels, image: Image) -> bool:
    """Return whether the labels only repeat the image's pixel size, which may come from its file or an assumed z step.

    Labels without a unit are taken to have the image's.
    """
    of_image = Transform.of(image)
    own = Transform.of(labels).in_units(of_image.units)
    has_other_unit = has_unit(own.units[-1]) and own.units[-1] != of_image.units[-1]
    if own.ndim > of_image.ndim or has_other_unit:
        return False
    return np.allclose(own.step_lengths, of_image.step_lengths[-own.ndim :], atol=0)
