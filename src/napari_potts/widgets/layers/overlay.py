"""Resamples any layer at the pixels of a Labels layer, following the two layers' transforms."""

from dataclasses import dataclass, replace

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels

from napari_potts.analysis.analysis import Analysis
from napari_potts.basics.shapes import Shape, shape_of
from napari_potts.io.stack import Frame
from napari_potts.jobs.measurement_source import ExtraChannel
from napari_potts.widgets.layers.axes import chosen_axes, has_channels
from napari_potts.widgets.layers.layer_info import LayerArray, PixelLayer, info_of, level_data
from napari_potts.widgets.layers.result_arrays import layer_index
from napari_potts.widgets.layers.screen import viewer_units
from napari_potts.widgets.layers.transform import Transform

NEGLIGIBLE = 1e-6  # pixels; a smaller entry of `steps` is rounding error


@dataclass(frozen=True)
class Overlay:
    """Samples `data` at `origin + steps @ p` for each pixel p of the labels.

    `shape` is that of one frame of the labels, and `frame_indices` has each frame's index in the Labels layer. An
    overlay refers to no layer, so a background task may use it.
    """

    shape: Shape
    frame_indices: dict[Frame, tuple[int | slice, ...]]
    data: LayerArray
    origin: np.ndarray
    steps: np.ndarray
    outside: float

    @classmethod
    def of(cls, other: PixelLayer, labels: Labels, axes: str, analysis: Analysis, viewer: Viewer) -> "Overlay":
        """Map labels with the given `axes` onto `other`, whose further axes are read at the viewer's sliders."""
        target = Transform.of(other).in_units(viewer_units(viewer))
        source = Transform.of(labels).in_units(target.units)  # also if a third layer makes napari ignore units

        def mapped(pixel: np.ndarray) -> np.ndarray:
            world = np.array(viewer.dims.point, float)
            world[-labels.ndim :] = source.to_world(pixel)
            return np.pad(target.to_pixels(world), (0, len(level_data(other).shape) - other.ndim))

        origin = mapped(np.zeros(labels.ndim))
        steps = np.column_stack([mapped(pixel) - origin for pixel in np.eye(labels.ndim)])
        steps[np.abs(steps) < NEGLIGIBLE] = 0
        if (np.count_nonzero(steps, axis=1) > 1).any() or (np.count_nonzero(steps, axis=0) > 1).any():
            raise ValueError(f"“{other.name}” is turned or sheared against “{labels.name}”. Give them one transform.")
        frame_indices = {frame: layer_index(analysis, axes, frame) for frame in analysis.frames}
        outside = np.nan if isinstance(other, Image) else 0
        return cls(shape_of(analysis.scope.region), frame_indices, level_data(other), origin, steps, outside)

    def at_channel(self, axis: int, channel: int) -> "Overlay":
        origin, steps = self.origin.copy(), self.steps.copy()
        origin[axis], steps[axis] = channel, 0
        return replace(self, origin=origin, steps=steps)

    def load(self, frame: Frame) -> np.ndarray:
        """Return the nearest-neighbour value at each pixel of the frame, or `outside` beyond the data."""
        shape = self.shape
        grids = iter(np.indices(shape, sparse=True))
        pixel = [next(grids) if isinstance(part, slice) else part for part in self.frame_indices[frame]]
        indices, is_inside = [], np.array(True)
        for start, row, length in zip(self.origin, self.steps, self.data.shape, strict=True):
            position = start + sum(step * index for step, index in zip(row, pixel, strict=True) if step)
            index = np.floor(position + 0.5).astype(int)
            is_inside = is_inside & (index >= 0) & (index < length)
            indices.append(index.clip(0, length - 1))
        block = np.asarray(self.data[tuple(slice(int(each.min()), int(each.max()) + 1) for each in indices)])
        values = block[tuple(each - each.min() for each in indices)]
        return np.broadcast_to(values if is_inside.all() else np.where(is_inside, values, self.outside), shape)


def extra_channels(
    overlays: dict[Image, Overlay], own_layers: dict[Image, int], first_free: int
) -> tuple[ExtraChannel, ...]:
    """Return the channels of the overlaid images, named after their layers.

    A channel must have the same number in every table. So the layers of the labels' own image start at their numbers in
    `own_layers`, and only other images are numbered from `first_free`.
    """
    extras = []
    for image, overlay in sorted(overlays.items(), key=lambda each: each[0] not in own_layers):
        axis = next((axis for axis, letter in enumerate(chosen_axes(image)) if has_channels(letter)), None)
        loaders = [(image.name, overlay.load)]
        if axis is not None:
            metadata = info_of(image).metadata
            names = [f"{image.name} {metadata.channel(each).name or each}" for each in range(overlay.data.shape[axis])]
            loaders = [(name, overlay.at_channel(axis, each).load) for each, name in enumerate(names)]
        first = own_layers.get(image, first_free)
        extras += [ExtraChannel(number, *each) for number, each in enumerate(loaders, first)]
        first_free = max(first_free, first + len(loaders))
    return tuple(sorted(extras, key=lambda each: each.number))
