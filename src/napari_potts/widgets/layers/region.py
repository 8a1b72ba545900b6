"""Finds the part of an image that the user is looking at or has drawn, in the image's pixels."""

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes

from napari_potts.basics.shapes import Region
from napari_potts.io.stack import Frame, Stack
from napari_potts.widgets.layers.layer_info import level_data
from napari_potts.widgets.layers.screen import (
    as_drawn,
    camera_of,
    canvas_corners,
    displayed_axes,
    pixel_at_sliders,
    viewer_units,
)
from napari_potts.widgets.layers.transform import has_unit

#: The choices of preview area, by their text in the list.
AREAS = {
    "Visible region": "visible",
    "Drawn rectangle": "rectangle",
    "Current slice": "slice",
    "Current time point": "frame",
}
LEAST_VISIBLE = 3  # pixels of the image; a view that shows fewer across holds nothing to preview
EDGE_WIDTH = 2  # pixels of the screen, for the lines in a new Shapes layer


def current_frame(viewer: Viewer, layer: Image, stack: Stack) -> Frame:
    """Return the time point and the stage position that the viewer's sliders show."""
    position = _position(viewer, layer, stack)
    return tuple(position[letter] for letter in stack.frame_axes)


def chosen_region(viewer: Viewer, layer: Image, stack: Stack, area: str, longest: int | None = None) -> Region:
    """Return one of `AREAS` in the stack's pixels, cropped about its centre to `longest` pixels along each axis."""
    letters = layer_letters(layer, stack)
    position = _position(viewer, layer, stack)
    shown = [letters[axis] for axis in displayed_axes(viewer, layer.ndim)]
    corners = _corners(viewer, layer, area) * level_scale(layer, stack)
    region = []
    for letter in stack.spatial_axes:
        if area == "frame":
            start, stop = 0, stack.length(letter)
        elif letter in shown:
            ends = corners[:, letters.index(letter)].round()
            start, stop = ends.clip(0, stack.length(letter)).astype(int).tolist()
        else:
            start, stop = position[letter], position[letter] + 1
        if start >= stop:
            raise ValueError("The preview area lies outside the image. Move the view or the rectangle onto it.")
        region.append(_middle(start, stop, longest))
    return tuple(region)


def drawn_length(viewer: Viewer, layer: Image, stack: Stack) -> float:
    """Return the length of the last line in the topmost Shapes layer that has one, in the stack's pixels along x."""
    lines = [(shapes, outline) for shapes, outline, kind in _drawn_shapes(viewer) if kind == "line"]
    if not lines:
        raise ValueError("No line is drawn. Draw one across a typical object in a Shapes layer.")
    start, end = vertices_in_layer(viewer, layer, *lines[-1]) * level_scale(layer, stack)
    steps = (end - start)[[layer_letters(layer, stack).index(letter) for letter in stack.spatial_axes]]
    spacing = np.array(stack.spacing or (1.0,))
    return float(np.linalg.norm(steps * spacing) / spacing[-1])


def offer_line(viewer: Viewer) -> bool:
    """Add a layer to draw a diameter in, unless there is a Shapes layer already. Return whether one was added."""
    return _offer_shapes(viewer, "diameter", "add_line")


def offer_rectangle(viewer: Viewer) -> None:
    """Add a layer to draw the preview area in, unless there is a Shapes layer already."""
    _offer_shapes(viewer, "preview area", "add_rectangle")


def _offer_shapes(viewer: Viewer, name: str, mode: str) -> bool:
    if any(isinstance(layer, Shapes) for layer in viewer.layers):
        return False
    # With no unit, napari would ignore the units of all layers. With another than the viewer's, it would not draw
    # under the mouse. While the layers' units conflict, the viewer has none, and a calibrated image's serve.
    of_images = [each.units for each in viewer.layers if isinstance(each, Image) and has_unit(each.units[-1])]
    units = viewer_units(viewer) or next(iter(of_images), ())
    shapes = Shapes(
        name=name,
        face_color="transparent",
        edge_color="yellow",
        edge_width=EDGE_WIDTH / camera_of(viewer).zoom,
        units=units[-2:] or None,
    )
    viewer.add_layer(shapes)
    shapes.mode = mode
    return True


def _middle(start: int, stop: int, longest: int | None) -> slice:
    """Return a slice of at most `longest` pixels from the middle of a range."""
    if longest is None:
        return slice(start, stop)
    excess = max(stop - start - longest, 0)
    return slice(start + excess // 2, stop - (excess + 1) // 2)


def layer_letters(layer: Image, stack: Stack) -> str:
    """Return the stack's axes that the layer has: without RGB, and without channels from other layers."""
    own = stack.axes[-len(level_data(layer).shape) :]
    return own[: layer.ndim]


def level_scale(layer: Image, stack: Stack) -> np.ndarray:
    """Return for each of the layer's axes the factor from pixel coordinates of the finest level to the stack's."""
    lengths = [stack.length(letter) for letter in layer_letters(layer, stack)]
    return np.divide(lengths, level_data(layer).shape[: layer.ndim])


def _position(viewer: Viewer, layer: Image, stack: Stack) -> dict[str, int]:
    """Return the stack's pixel that is nearest to the position of the viewer's sliders, by axis letter."""
    point = pixel_at_sliders(viewer, layer) * level_scale(layer, stack)
    position = {}
    for letter, place in zip(layer_letters(layer, stack), point, strict=True):
        position[letter] = int(np.clip(round(place), 0, stack.length(letter) - 1))
    return position


def _corners(viewer: Viewer, layer: Image, area: str) -> np.ndarray:
    """Return the starts and the stops of an area, of shape (2, layer.ndim), in pixels of the finest level."""
    if area == "rectangle":
        return _drawn_corners(viewer, layer)
    whole = np.array([np.zeros(layer.ndim), level_data(layer).shape[: layer.ndim]])
    if area != "visible" or viewer.dims.ndisplay != 2:
        return whole
    starts, stops = _bounds(canvas_corners(viewer, layer))
    visible = np.array([np.floor(starts), np.ceil(stops)]).clip(*whole)
    # A view beside the image gives all of it, since a dial must work wherever the user looks.
    is_seen = np.ptp(visible, axis=0)[displayed_axes(viewer, layer.ndim)].min() >= LEAST_VISIBLE
    return visible if is_seen else whole


def _bounds(vertices: np.ndarray) -> np.ndarray:
    """Return the starts and the stops of the box around some vertices."""
    return np.array([vertices.min(axis=0), vertices.max(axis=0)]) + 0.5  # napari counts from a pixel's centre


def _drawn_corners(viewer: Viewer, layer: Image) -> np.ndarray:
    """Return the bounding box of the last shape in the topmost Shapes layer that has one, ignoring lines."""
    drawn = [
        (shapes, outline)
        for shapes, outline, kind in _drawn_shapes(viewer)
        if kind != "line"  # a line marks a diameter, not an area
    ]
    if not drawn:
        raise ValueError("No rectangle is drawn. Draw one in a Shapes layer, or choose another preview area.")
    return _bounds(vertices_in_layer(viewer, layer, *drawn[-1]))


def _drawn_shapes(viewer: Viewer) -> list[tuple[Shapes, np.ndarray, str]]:
    """Return the layer, the vertices and the type of every shape. The newest shape of the topmost layer is last."""
    layers = [layer for layer in viewer.layers if isinstance(layer, Shapes)]
    return [(layer, *shape) for layer in layers for shape in zip(layer.data, layer.shape_type, strict=True)]


def vertices_in_layer(viewer: Viewer, layer: Image, shapes: Shapes, outline: np.ndarray) -> np.ndarray:
    """Return the vertices of a shape, in pixels of the layer's finest level."""
    world = np.tile(np.array(viewer.dims.point, float), (len(outline), 1))
    world[:, -shapes.ndim :] = as_drawn(viewer, shapes).to_world(outline)
    return as_drawn(viewer, layer).to_pixels(world)
