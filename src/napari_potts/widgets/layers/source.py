"""Reading napari layers as stacks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from napari.layers import Image
from numpy.typing import ArrayLike

from napari_potts.io.description import Channel, Description
from napari_potts.io.stack import Stack, checked_axes, mask_axes
from napari_potts.io.units import in_micrometres, in_seconds
from napari_potts.shapes import Shape
from napari_potts.widgets.layers.axes import axes_choices, has_channels, named_axes
from napari_potts.widgets.layers.data import LayerArray, PixelLayer, level_data
from napari_potts.widgets.layers.described import known_of

LAYER_UNIT = "layer unit"  # of a scale that names none
#: The image, and the layers that are solved with it as further channels.
Sources = tuple[Image, ...]


@dataclass(frozen=True)
class _Channels:
    """Several arrays as one with a first axis of channels, without loading them."""

    arrays: dict[int, LayerArray]  # by channel; one whose layer was deleted is left out

    @property
    def shape(self) -> Shape:
        return max(self.arrays) + 1, *next(iter(self.arrays.values())).shape

    def __getitem__(self, where: tuple[int | slice, ...]) -> ArrayLike:
        channel = cast(int, where[0])  # a stack loads one channel at a time
        return self.arrays[channel][where[1:]]


def stack_of(layer: PixelLayer, axes: str, level: int = 0, channels: Mapping[int, Image] | None = None) -> Stack:
    """The layer's data, unread. With `channels`, of which it is one, theirs along a further axis."""
    data = level_data(layer, level)
    axes = checked_axes(axes, data.shape)
    description = describe_layer(layer, axes, level)
    if not channels:
        return Stack(data, description)
    if has_channels(axes) or not all(_can_join(layer, other) for other in channels.values()):
        raise ValueError(
            "Layers that are solved together must have one shape and one channel each. "
            "Deselect the others under “More channels”."
        )
    stated = {index: known_of(each).description.channel(0) for index, each in channels.items()}
    listed = tuple(stated.get(index, Channel()) for index in range(max(channels) + 1))
    data = _Channels({index: level_data(each, level) for index, each in channels.items()})
    return Stack(data, replace(description, axes="C" + axes, channels=listed), measured=tuple(sorted(channels)))


def companion_stack(layer: PixelLayer, image_axes: str | None = None) -> Stack:
    """A PSF, or with `image_axes` a mask, whose unnamed axes follow the image's."""
    axes = named_axes(layer) or mask_axes(image_axes or "", layer.ndim) or axes_choices(layer)[0]
    return stack_of(layer, axes)


def _can_join(layer: PixelLayer, other: Image) -> bool:
    """Whether `other` can be a further channel of the layer."""
    has_same_shape = level_data(other).shape == level_data(layer).shape
    return has_same_shape and not other.rgb and other.multiscale == layer.multiscale


def describe_layer(layer: PixelLayer, axes: str, level: int = 0) -> Description:
    """What its file says, with the layer's own scale and units where it has any."""
    stated = known_of(layer).description
    factors = dict(zip(axes, np.divide(level_data(layer).shape, level_data(layer, level).shape).tolist(), strict=True))
    steps = {
        letter: (abs(float(size)), unit) for letter, size, unit in zip(axes, layer.scale, layer.units, strict=False)
    }
    scale, unit = _pixel_size({letter: step for letter, step in steps.items() if letter in "ZYX"}, stated)
    if not scale and level:
        scale, unit = dict.fromkeys(set(axes) & set("ZYX"), 1.0), LAYER_UNIT
    scale = {letter: side * factors[letter] for letter, side in scale.items() if letter in factors}
    time_step = in_seconds(*steps["T"]) if "T" in steps else None
    if time_step and time_step != stated.time_step:  # the user has set it
        stated = replace(stated, time_step=time_step, clock=())
    return replace(stated, axes=axes, scale=scale, unit=unit)


def _pixel_size(steps: dict[str, tuple[float, object]], stated: Description) -> tuple[dict[str, float], str]:
    """By axis letter, and the unit. A scale that only repeats the file's may lack its unit, or assume a depth."""
    physical = in_micrometres(steps)
    has_units = len(physical) == len(steps)
    sides = physical if has_units else {letter: size for letter, (size, _) in steps.items()}
    from_file = stated.sides("".join(steps))
    if from_file and np.allclose(list(sides.values()), from_file, atol=0):
        return stated.scale, stated.unit
    if has_units:
        return sides, "µm"
    return (stated.scale, stated.unit) if set(sides.values()) == {1.0} else (sides, LAYER_UNIT)
