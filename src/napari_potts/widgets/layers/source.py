"""Reading napari layers as stacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from napari.layers import Image
from numpy.typing import ArrayLike

from napari_potts.io.stack import Stack, checked_axes, mask_axes
from napari_potts.io.units import in_micrometres
from napari_potts.shapes import Shape
from napari_potts.widgets.layers.axes import axes_choices, has_channels, named_axes
from napari_potts.widgets.layers.data import LayerArray, PixelLayer, file_series, level_data

#: The image, and the layers that are solved with it as further channels.
Sources = tuple[Image, ...]


@dataclass(frozen=True)
class _Channels:
    """Several arrays as one with a first axis of channels, without loading them."""

    arrays: list[LayerArray]

    @property
    def shape(self) -> Shape:
        return len(self.arrays), *self.arrays[0].shape

    def __getitem__(self, where: tuple[int | slice, ...]) -> ArrayLike:
        channel = cast(int, where[0])  # a stack loads one channel at a time
        return self.arrays[channel][where[1:]]


def stack_of(layer: PixelLayer, axes: str, level: int = 0, others: Sequence[Image] = ()) -> Stack:
    """The layer's data, unread, with `others` as further channels."""
    data = level_data(layer, level)
    axes = checked_axes(axes, data.shape)
    scale, unit = _pixel_size(layer, axes, level)
    if others:
        if has_channels(axes) or not all(_can_join(layer, other) for other in others):
            raise ValueError(
                "Layers that are solved together must have one shape and one channel each. "
                "Deselect the others under “More channels”."
            )
        data = _Channels([level_data(each, level) for each in (layer, *others)])
        axes = "C" + axes
    return Stack(data, axes, scale, unit if "X" in scale else None)


def companion_stack(layer: PixelLayer, image_axes: str | None = None) -> Stack:
    """A PSF, or with `image_axes` a mask, whose unnamed axes follow the image's."""
    axes = named_axes(layer) or mask_axes(image_axes or "", layer.ndim) or axes_choices(layer)[0]
    return stack_of(layer, axes)


def _can_join(layer: PixelLayer, other: Image) -> bool:
    """Whether `other` can be a further channel of the layer."""
    has_same_shape = level_data(other).shape == level_data(layer).shape
    return has_same_shape and not other.rgb and other.multiscale == layer.multiscale


def _pixel_size(layer: PixelLayer, axes: str, level: int) -> tuple[dict[str, float], str]:
    """The sizes of a level's pixels by axis letter, and their unit. A layer without a scale takes its file's."""
    factors = np.divide(level_data(layer).shape, level_data(layer, level).shape)
    sizes = {}
    for letter, size, factor, unit in zip(axes, layer.scale, factors, layer.units, strict=False):
        if letter in "ZYX":
            sizes[letter] = abs(size) * factor, unit
    physical = in_micrometres(sizes)
    if len(physical) == len(sizes):
        return physical, "µm"
    plain = {letter: float(size) for letter, (size, _) in sizes.items()}
    if set(plain.values()) != {1.0}:
        return plain, "layer unit"
    series = file_series(layer)
    return (series.scale if series else {}), "µm"
