"""A Shapes layer as a mask."""

from dataclasses import dataclass

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes
from skimage.draw import polygon2mask

from napari_potts.io.description import Description
from napari_potts.io.lazy import LazyArray
from napari_potts.io.stack import Stack
from napari_potts.shapes import Region, Shape, origin_of, shape_of
from napari_potts.widgets.layers.region import layer_letters, level_shrink, on_layer

ELLIPSE_CORNERS = 128  # of the polygon that stands for one


@dataclass(frozen=True)
class Polygons:
    """Vertices (y, x) in the pixels of a plane of this `shape`."""

    shape: Shape
    vertices: list[np.ndarray]

    def _filled(self, _: object, window: Region) -> np.ndarray:
        mask = np.zeros(shape_of(window), bool)
        for each in self.vertices:
            mask |= polygon2mask(mask.shape, each - origin_of(window))
        return mask[tuple(slice(None, None, part.step) for part in window)]

    def stack(self) -> Stack:
        """They hold for all planes and time points, wherever they were drawn."""
        return Stack(LazyArray(self.shape, np.dtype(bool), 0, self._filled), Description("YX"))

    def code(self) -> str:
        """The mask as a Python expression that needs `np` and `skimage`."""
        corners = [each.tolist() for each in self.vertices]
        return f"np.any([skimage.draw.polygon2mask({self.shape}, each) for each in {corners}], axis=0)"


def polygons_of(viewer: Viewer, shapes: Shapes, image: Image, stack: Stack) -> Polygons:
    plane = [layer_letters(image, stack).index(letter) for letter in "YX"]
    vertices = []
    for outline, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind not in ("line", "path"):
            corners = _round_ellipse(outline) if kind == "ellipse" else outline
            pixels = (on_layer(viewer, image, shapes, corners) + 0.5) * level_shrink(image, stack) - 0.5
            vertices.append(pixels[:, plane])
    if not vertices:
        raise ValueError(f"The mask “{shapes.name}” has no area. Draw a rectangle, an ellipse or a polygon in it.")
    return Polygons(stack.shape[-2:], vertices)


def _round_ellipse(box: np.ndarray) -> np.ndarray:
    """napari gives the four corners round it."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS, endpoint=False)[:, None]
    return np.asarray(box.mean(axis=0) + (np.cos(angles) * (box[1] - box[0]) + np.sin(angles) * (box[3] - box[0])) / 2)
