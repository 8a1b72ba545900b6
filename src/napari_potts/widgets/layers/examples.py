"""Reading the objects that the user has painted or corrected, on the pixel grid of a result."""

from collections.abc import Callable

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer

from napari_potts.shapes import origin_of, shape_of
from napari_potts.widgets.layers.data import level_data
from napari_potts.widgets.layers.picture import Solved
from napari_potts.widgets.layers.region import layer_letters, level_shrink


def examples_layer(viewer: Viewer, is_output: Callable[[Layer], bool]) -> Labels:
    """The selected Labels layer, or else the topmost. Our own results teach nothing."""
    layers = [layer for layer in viewer.layers if isinstance(layer, Labels) and not is_output(layer)]
    if not layers:
        raise ValueError("There are no examples. Paint a few objects in a new Labels layer, or correct the result's.")
    return next((layer for layer in layers if layer is viewer.layers.selection.active), layers[-1])


def read_examples(viewer: Viewer, labels: Labels, image: Image, solved: Solved) -> np.ndarray:
    """The labels that lie over the solved region of the image at the sliders' place; 0 where the layer has none."""
    scope = solved.scope
    if not scope.job.is_local:
        raise ValueError("The result does not lie over this image. Use potts.learn in Python for such operators.")
    shape = shape_of(scope.region)
    first = _in_labels(viewer, labels, image, solved, np.array(origin_of(scope.region)))
    ends = [_in_labels(viewer, labels, image, solved, origin_of(scope.region) + unit) for unit in np.eye(len(shape))]
    steps = np.array(ends) - first
    steps[np.isclose(steps, 0)] = 0
    if (np.count_nonzero(steps, axis=1) != 1).any():
        raise ValueError(f"“{labels.name}” lacks an axis of the image, or is turned against it. Paint in a new layer.")
    pixels = np.ix_(*map(np.arange, shape))
    data = np.asarray(level_data(labels))
    is_inside = np.ones(shape, bool)
    indices = []
    for start, along, length in zip(first, steps.T, data.shape, strict=True):
        index = np.rint(start + sum(step * pixel for step, pixel in zip(along, pixels, strict=True) if step))
        is_inside &= (index >= 0) & (index < length)
        indices.append(index.clip(0, length - 1).astype(int))
    return np.where(is_inside, data[tuple(indices)], 0)


def _in_labels(viewer: Viewer, labels: Labels, image: Image, solved: Solved, pixel: np.ndarray) -> np.ndarray:
    """Where a pixel of the solved frame lies in the data of the labels."""
    stack = solved.scope.job.stack
    spatial = [layer_letters(image, stack).index(letter) for letter in stack.spatial_axes]
    point = np.array(image.world_to_data(viewer.dims.point), float)
    point[spatial] = (pixel + 0.5) / level_shrink(image, stack)[spatial] - 0.5
    world = np.array(viewer.dims.point, float)
    world[-image.ndim :] = image.data_to_world(point)
    return np.asarray(labels.world_to_data(world))
