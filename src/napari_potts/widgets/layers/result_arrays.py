"""Assembles the results of an analysis into arrays whose axes are ordered like those of the source layer."""

from typing import Any, NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameResult
from napari_potts.basics.shapes import origin_of
from napari_potts.io.lazy import LazyArray
from napari_potts.io.stack import Frame, Stack
from napari_potts.widgets.layers.axes import has_channels
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.transform import Geometry

_RGB = 0, 1, 2


class Content(NamedTuple):
    """Holds the array and the geometry of one result layer.

    If each solved channel has a layer of its own, `channel` is this layer's index among the solved channels.
    """

    data: np.ndarray
    geometry: Geometry
    is_rgb: bool = False
    channel: int | None = None


def frames_first(stack: Stack, channel: int = 0) -> Any:
    """Return one channel of a stack with the frame axes first, like the labels of an analysis, without copying."""
    if isinstance(stack.data, np.ndarray):
        axes = stack.axes.replace("S", "").replace("C", "")
        single = stack.data[tuple(channel if has_channels(letter) else slice(None) for letter in stack.axes)]
        return single.transpose([axes.index(letter) for letter in stack.frame_axes + stack.spatial_axes])
    shape = stack.frame_shape + stack.shape
    return LazyArray(
        shape, stack.data.dtype, len(stack.frame_shape), lambda frame, window: stack.load(frame, window, (channel,))[0]
    )


def layer_index(analysis: Analysis, axes: str, frame: Frame, channel: int = 0) -> tuple[int | slice, ...]:
    """Return the index of a frame in a layer that has the given axes and shows the labels of the analysis."""
    place = dict(zip(analysis.measurement_source.stack.frame_axes, analysis.scope.index(frame), strict=True))
    return tuple(channel if has_channels(letter) else place.get(letter, slice(None)) for letter in axes)


class ResultArrays:
    """Holds the arrays that the result layers show, for the frames and the region (the scope) of one analysis.

    Arrays are keyed by role: "restored", "deblurred", "residual", "background", "cells", "spots" or "labels".
    `origin` is their first pixel in the source, by axis letter.
    """

    def __init__(self, analysis: Analysis, placement: Placement) -> None:
        assert analysis.job is not None
        self.scope = analysis.scope
        self._stack = stack = analysis.job.stack
        self._source_placement = placement
        self._placement = placement if analysis.job.is_local else placement.upright()
        first_pixel = origin_of(self.scope.frame_ranges + self.scope.region)
        self.origin = dict(zip(stack.frame_axes + stack.spatial_axes, first_pixel, strict=True))
        self._images: dict[str, np.ndarray] = {}
        self._pasted: dict[Frame, FrameResult] = {}
        self._pasted_related: dict[tuple[str, Frame], np.ndarray] = {}

    @property
    def label_axes(self) -> str:
        """Return the axes of the labels. napari aligns the last axes, so only a leading channel axis is dropped."""
        axes = self._placement.axes
        return axes[1:] if has_channels(axes[0]) else axes

    def contents(self, analysis: Analysis) -> dict[str, Content]:
        """Update the arrays and return them by role. A channel in its own layer has a role such as "restored 1"."""
        for frame, result in analysis.results.items():
            pasted = self._pasted.get(frame)
            if pasted is None or pasted.solved is not result.solved or pasted.diagnostics is not result.diagnostics:
                for role, image in {"restored": result.solved.restored, **result.diagnostics}.items():
                    self._paste(role, frame, image)
        self._pasted = dict(analysis.results)
        contents: dict[str, Content] = {}
        for role in dict.fromkeys(role for each in self._pasted.values() for role in ("restored", *each.diagnostics)):
            if analysis.has_labels:  # a run for the picture alone may have no segments
                contents |= self._image_contents(role)
        if self._paste_deblurred(analysis):
            contents |= self._image_contents("deblurred")
        labels = {"labels": self.like_labels(analysis.labels)} if analysis.has_labels else {}
        return contents | self.related_contents(analysis) | labels

    def related_contents(self, analysis: Analysis) -> dict[str, Content]:
        """Update the arrays of cells and spots, and return those that exist by role."""
        roles: dict[str, None] = {}
        for frame in analysis.results:
            for role, labels in analysis.related_of(frame).items():
                roles[role] = None
                if role not in self._images:
                    self._images[role] = np.zeros(self.scope.shape, np.int32)
                if self._pasted_related.get((role, frame)) is not labels:
                    self._images[role][self.scope.index(frame)] = self._pasted_related[role, frame] = labels
        return {role: self.like_labels(self._images[role]) for role in roles}

    def release(self, role: str) -> None:
        """Stop writing to the present array of the cells or the spots, which the user has edited."""
        self._images.pop(role, None)
        self._pasted_related = {}

    def _paste_deblurred(self, analysis: Analysis) -> bool:
        """Copy in the deblurred images, and return whether they are wanted and ready for all frames."""
        if analysis.job is None or not analysis.shows_picture:
            return False
        pictures = {frame: each.solved.cached_picture(analysis.job) for frame, each in analysis.results.items()}
        for frame, picture in pictures.items():
            if picture is None:
                return False
            self._paste("deblurred", frame, picture)
        return True

    def like_labels(self, array: np.ndarray) -> Content:
        """Return a view of an array of the scope's shape, arranged like the labels and repeated for each channel."""
        stack, axes = self._stack, self.label_axes
        if has_channels(axes):
            repeated = np.lib.stride_tricks.as_strided(array, (stack.channel_count, *array.shape), (0, *array.strides))
            data = self._arranged(np.moveaxis(repeated, 0, len(stack.frame_axes)), axes)
        else:
            data = self._arranged(array, axes)
        return Content(data, self._placement.geometry(self.origin, dropped=len(self._placement.axes) - len(axes)))

    def _is_rgb(self, role: str) -> bool:
        has_colour_axis = has_channels(self._stack.axes[-1]) and not has_channels(self._placement.axes)
        return role in ("restored", "deblurred") and has_colour_axis and self._stack.channels == _RGB

    def _paste(self, role: str, frame: Frame, image: np.ndarray) -> None:
        """Copy one frame into the role's array, as float32. RGB keeps its unsigned type, which sets napari's range."""
        stack = self._stack
        dtype = np.dtype(np.float32)
        if self._is_rgb(role) and stack.data.dtype.kind == "u":
            dtype = stack.data.dtype
            image = image.round().clip(0, np.iinfo(dtype).max)
        has_channel_axis = has_channels(self._placement.axes)  # such an axis also holds the unsolved channels
        if role not in self._images:
            channels = stack.channel_count if has_channel_axis else len(image)
            self._images[role] = np.zeros((*self.scope.shape[: len(frame)], channels, *image.shape[1:]), dtype)
        solved = list(stack.channels) if has_channel_axis else slice(None)
        self._images[role][self.scope.index(frame)][solved] = image

    def _image_contents(self, role: str) -> dict[str, Content]:
        """Return the role's image with channels as in the source: along an axis, as RGB, or in separate layers."""
        stack, image = self._stack, self._images[role]
        placement = self._source_placement if role == "residual" else self._placement
        axes, geometry = placement.axes, placement.geometry(self.origin)
        if has_channels(axes):
            return {role: Content(self._arranged(image, axes), geometry)}
        if self._is_rgb(role):
            return {role: Content(self._arranged(image, axes + "C"), geometry, is_rgb=True)}
        parts = [self._arranged(part, axes) for part in np.moveaxis(image, len(stack.frame_axes), 0)]
        if len(parts) == 1:
            return {role: Content(parts[0], geometry)}
        return {
            f"{role} {stack.channels[place]}": Content(part, geometry, channel=place)
            for place, part in enumerate(parts)
        }

    def _arranged(self, array: np.ndarray, axes: str) -> np.ndarray:
        """Transpose an array to the given axes, from the order: frames, channels (if in `axes`), space."""
        order = self._stack.frame_axes + "C" * has_channels(axes) + self._stack.spatial_axes
        return array.transpose([order.index(letter) for letter in axes.replace("S", "C")])
