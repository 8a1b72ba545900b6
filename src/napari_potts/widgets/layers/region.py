"""The part of an image that the user is looking at, or has drawn."""

from typing import Any

import numpy as np
from napari.layers import Shapes

from napari_potts.io.stack import Frame, Stack
from napari_potts.shapes import Region
from napari_potts.widgets.layers.source import level_data

AREAS = {
    "Visible region": "visible",
    "Drawn rectangle": "rectangle",
    "Current slice": "slice",
    "Current time point": "frame",
}


def _letters(layer: Any, stack: Stack) -> str:
    """The layer's own axes: no colours, and no channels that come from other layers."""
    own = stack.axes[len(stack.axes) - level_data(layer).ndim :]
    return own[: layer.ndim]


def _position(viewer: Any, layer: Any, stack: Stack) -> dict[str, int]:
    letters = _letters(layer, stack)
    point = np.multiply(layer.world_to_data(viewer.dims.point), _shrink(layer, stack))
    return {
        letter: int(np.clip(round(place), 0, stack.length(letter) - 1))
        for letter, place in zip(letters, point, strict=True)
    }


def _shrink(layer: Any, stack: Stack) -> np.ndarray:
    """From the layer's finest level to the one in use."""
    return np.array(
        [
            stack.length(letter) / full
            for letter, full in zip(_letters(layer, stack), level_data(layer).shape, strict=False)
        ]
    )


def current_frame(viewer: Any, layer: Any, stack: Stack) -> Frame:
    position = _position(viewer, layer, stack)
    return tuple(position[letter] for letter in stack.frame_axes)


def chosen_region(viewer: Any, layer: Any, stack: Stack, area: str, longest: int | None = None) -> Region:
    """One of `AREAS`, cut down to `longest` pixels about its middle."""
    letters, position = _letters(layer, stack), _position(viewer, layer, stack)
    extra = viewer.dims.ndim - layer.ndim
    shown = [letters[axis - extra] for axis in viewer.dims.displayed if axis >= extra]
    corners = np.array([np.zeros(layer.ndim), level_data(layer).shape[: layer.ndim]])
    if area == "rectangle":
        corners = _rectangle(viewer, layer)
    elif (
        area == "visible" and viewer.dims.ndisplay == 2 and layer.visible and np.ptp(layer.corner_pixels, axis=0).any()
    ):
        corners = (layer.corner_pixels + np.array([[0], [1]])) * (
            layer.downsample_factors[layer.data_level] if layer.multiscale else 1
        )
    region = []
    for letter in stack.spatial_axes:
        start, stop = (
            (corners * _shrink(layer, stack))[:, letters.index(letter)]
            .round()
            .clip(0, stack.length(letter))
            .astype(int)
            .tolist()
        )
        if area == "frame":
            start, stop = 0, stack.length(letter)
        elif letter not in shown:
            start, stop = position[letter], position[letter] + 1
        if start >= stop:
            raise ValueError("The preview area lies outside the image. Move the view or the rectangle onto it.")
        excess = max(stop - start - (longest or stop), 0)
        region.append(slice(start + excess // 2, stop - (excess + 1) // 2))
    return tuple(region)


def _rectangle(viewer: Any, layer: Any) -> np.ndarray:
    drawn = [each for each in viewer.layers if isinstance(each, Shapes) and len(each.data)]
    if not drawn:
        raise ValueError("No rectangle is drawn. Draw one in a Shapes layer, or choose another preview area.")
    world = np.tile(viewer.dims.point, (len(drawn[-1].data[-1]), 1))
    world[:, -drawn[-1].ndim :] = [drawn[-1].data_to_world(vertex) for vertex in drawn[-1].data[-1]]
    vertices = np.array([layer.world_to_data(point) for point in world])
    return np.array([vertices.min(axis=0), vertices.max(axis=0)]) + 0.5
