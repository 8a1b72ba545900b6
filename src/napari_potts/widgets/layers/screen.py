"""Relates the viewer's sliders, camera and mouse to a layer's pixels.

Those three are in the viewer's units, which are the smallest among its layers. A layer's `world_to_data`,
`data_to_world`, `corner_pixels` and `get_value` take the world to be in the layer's own units, so they are wrong
beside a layer in a smaller unit.
"""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from napari import Viewer
from napari.layers import Layer

from napari_potts.widgets.layers.transform import Geometry, Transform

if TYPE_CHECKING:
    from pint import Unit

CLOSE_UP_WIDTH = 80  # pixels on the screen, which leave room for the neighbours


def viewer_units(viewer: Viewer) -> tuple["Unit", ...]:
    """Return the viewer's units, or nothing if those of its layers conflict. napari then ignores all units."""
    return viewer.layers.units or ()


def displayed_axes(viewer: Viewer, ndim: int) -> list[int]:
    """Return the axes on view of a layer with `ndim` axes."""
    extra = viewer.dims.ndim - ndim
    return [axis - extra for axis in viewer.dims.order if axis >= extra][-viewer.dims.ndisplay :]


def as_drawn(viewer: Viewer, placed: Layer | Geometry) -> Transform:
    """Return the transform with which the viewer draws a layer.

    napari cannot slice obliquely. It draws with the displayed axes' part of the transform, and chooses the slice with
    the other axes' part of the inverse.
    """
    whole = Transform.of(placed).in_units(viewer_units(viewer))
    shown = displayed_axes(viewer, whole.ndim)
    sliced = [axis for axis in range(whole.ndim) if axis not in shown]
    in_view, across = np.ix_(shown, shown), np.ix_(sliced, sliced)
    if not sliced or np.linalg.matrix_rank(whole.linear[in_view]) < len(shown):  # the latter is seen edge-on
        return whole
    inverse = np.linalg.inv(whole.linear)
    linear, offset = np.zeros_like(whole.linear), whole.offset.copy()
    linear[in_view] = whole.linear[in_view]
    linear[across] = np.linalg.inv(inverse[across])
    offset[sliced] = linear[across] @ (inverse @ whole.offset)[sliced]
    return Transform(linear, offset, whole.units)


def pixel_at_sliders(viewer: Viewer, placed: Layer | Geometry) -> np.ndarray:
    """Return the position of the viewer's sliders in a layer's pixels, without rounding."""
    return as_drawn(viewer, placed).to_pixels(viewer.dims.point)


def canvas_corners(viewer: Viewer, layer: Layer) -> np.ndarray:
    """Return the four corners of a 2-D view in the layer's pixels, a row for each."""
    camera = camera_of(viewer)
    reach = np.divide(_view_size(viewer), 2 * camera.zoom)
    corners = np.tile(np.array(viewer.dims.point, float), (4, 1))
    corners[:, list(viewer.dims.displayed)] = camera.center[-2:] + reach * list(product((-1, 1), repeat=2))
    return as_drawn(viewer, layer).to_pixels(corners)


def bring_on_view(viewer: Viewer, layer: Layer, pixel: np.ndarray, centres: bool = True) -> None:
    """Move the sliders to one of the layer's pixels. With `centres`, also centre a 2-D view on it."""
    dims = viewer.dims
    point = np.array(dims.point, float)
    point[-layer.ndim :] = as_drawn(viewer, layer).to_world(pixel)
    for axis in dims.not_displayed:
        dims.set_point(axis, point[axis])
    if centres and dims.ndisplay == 2:
        camera_of(viewer).center = tuple(point[list(dims.displayed)])


def zoom_in_on(viewer: Viewer, layer: Layer, width: float) -> None:
    """Zoom a 2-D view in, but never out, until an object of this width in the layer's pixels is easy to see."""
    if viewer.dims.ndisplay == 2:
        camera = camera_of(viewer)
        camera.zoom = max(camera.zoom, CLOSE_UP_WIDTH / (width * abs(layer.scale[-1])))


def turn_stack(viewer: Viewer, axes: str) -> None:
    """Show x–z of a layer with these axes, or x–y if that is on view already."""
    z, y, x = (viewer.dims.ndim - len(axes) + axes.index(letter) for letter in "ZYX")
    shown = (z, y, x) if z in viewer.dims.order[-2:] else (y, z, x)
    viewer.dims.ndisplay = 2
    viewer.dims.order = (*(axis for axis in range(viewer.dims.ndim) if axis not in shown), *shown)
    viewer.reset_view()


def camera_of(viewer: Viewer) -> Any:
    return getattr(viewer, "scene", viewer).camera  # napari 0.9 moved the camera to `scene`


def _view_size(viewer: Any) -> tuple[float, float]:
    """Return the height and the width of the canvas, or in grid mode of one of its cells, in pixels of the screen."""
    if hasattr(viewer, "canvas"):
        height, width = viewer.canvas.viewbox_size(viewer.layers)
    else:  # before napari 0.9 there is no public way
        height, width = viewer._get_viewbox_size()
    return height, width
