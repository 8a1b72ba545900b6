"""Laying out the arrays of an analysis in the order of axes that its source layer has."""

from typing import Any, NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis, FrameResult
from napari_potts.io.lazy import LazyArray
from napari_potts.io.stack import Frame, Stack
from napari_potts.shapes import origin_of
from napari_potts.widgets.layers.axes import has_channels
from napari_potts.widgets.layers.placement import Geometry, Placement

_RGB = 0, 1, 2


class Content(NamedTuple):
    """What one layer is to show. If each solved channel has a layer of its own, `channel` counts these."""

    data: np.ndarray
    geometry: Geometry
    is_rgb: bool = False
    channel: int | None = None


def frames_first(stack: Stack, channel: int = 0) -> Any:
    """Return one channel of a stack with its frames first, as an analysis has its labels. Nothing is copied."""
    if isinstance(stack.data, np.ndarray):
        axes = stack.axes.replace("S", "").replace("C", "")
        single = stack.data[tuple(channel if has_channels(letter) else slice(None) for letter in stack.axes)]
        return single.transpose([axes.index(letter) for letter in stack.frame_axes + stack.spatial_axes])
    shape = stack.frame_shape + stack.shape
    return LazyArray(
        shape, stack.data.dtype, len(stack.frame_shape), lambda frame, window: stack.load(frame, window, (channel,))[0]
    )


def layer_index(analysis: Analysis, axes: str, frame: Frame, channel: int = 0) -> tuple[int | slice, ...]:
    """Return a frame's place in a layer with these axes that shows the analysis' labels."""
    place = dict(zip(analysis.specimen.stack.frame_axes, analysis.scope.index(frame), strict=True))
    return tuple(channel if has_channels(letter) else place.get(letter, slice(None)) for letter in axes)


class Canvas:
    """The arrays behind the layers of one scope, which begins as `analysis`."""

    def __init__(self, analysis: Analysis, placement: Placement) -> None:
        assert analysis.job is not None
        self.scope = analysis.scope
        self._stack = stack = analysis.job.stack
        self._source_placement = placement
        self._placement = placement if analysis.job.is_local else placement.upright()
        first_pixel = origin_of(self.scope.frame_ranges + self.scope.region)
        self._origin = dict(zip(stack.frame_axes + stack.spatial_axes, first_pixel, strict=True))
        self._images: dict[str, np.ndarray] = {}
        self._pasted: dict[Frame, FrameResult] = {}
        self._pasted_related: dict[tuple[str, Frame], np.ndarray] = {}

    @property
    def label_axes(self) -> str:
        """napari lines up the last axes, so only a first axis of channels can be left out."""
        axes = self._placement.axes
        return axes[1:] if has_channels(axes[0]) else axes

    def contents(self, analysis: Analysis) -> dict[str, Content]:
        """Return them by role: restored, deblurred, residual, cells, spots and labels, or such as "restored 1"."""
        for frame, result in analysis.results.items():
            pasted = self._pasted.get(frame)
            if pasted is None or pasted.solved is not result.solved or pasted.diagnostics is not result.diagnostics:
                for role, image in {"restored": result.solved.restored, **result.diagnostics}.items():
                    self._paste(role, frame, image)
        self._pasted = dict(analysis.results)
        contents: dict[str, Content] = {}
        for role in dict.fromkeys(role for each in self._pasted.values() for role in ("restored", *each.diagnostics)):
            contents |= self._image_contents(role)
        if self._paste_pictures(analysis):
            contents |= self._image_contents("deblurred")
        return contents | self.related_contents(analysis) | {"labels": self.like_labels(analysis.labels)}

    def related_contents(self, analysis: Analysis) -> dict[str, Content]:
        """Return the cells and the spots by these roles, if there are any."""
        roles: dict[str, None] = {}
        for frame in analysis.results:
            for role, labels in analysis.related_of(frame).items():
                roles[role] = None
                if role not in self._images:
                    self._images[role] = np.zeros(self.scope.shape, np.int32)
                if self._pasted_related.get((role, frame)) is not labels:
                    self._images[role][self.scope.index(frame)] = self._pasted_related[role, frame] = labels
        return {role: self.like_labels(self._images[role]) for role in roles}

    def give_away(self, role: str) -> None:
        """Never write to the array of the cells or the spots again."""
        self._images.pop(role, None)
        self._pasted_related = {}

    def _paste_pictures(self, analysis: Analysis) -> bool:
        """Return whether the deblurred pictures are wanted, and all there."""
        if analysis.job is None or not analysis.shows_picture:
            return False
        pictures = {frame: each.solved.known_picture(analysis.job) for frame, each in analysis.results.items()}
        for frame, picture in pictures.items():
            if picture is None:
                return False
            self._paste("deblurred", frame, picture)
        return True

    def like_labels(self, array: np.ndarray) -> Content:
        """Return a view of an array of the scope's shape. Along an axis of channels, each index is the same memory."""
        stack, axes = self._stack, self.label_axes
        if has_channels(axes):
            repeated = np.lib.stride_tricks.as_strided(array, (stack.channel_count, *array.shape), (0, *array.strides))
            data = self._arranged(np.moveaxis(repeated, 0, len(stack.frame_axes)), axes)
        else:
            data = self._arranged(array, axes)
        return Content(data, self._placement.geometry(self._origin, without_first=axes != self._placement.axes))

    def _is_rgb(self, role: str) -> bool:
        is_picture = has_channels(self._stack.axes[-1]) and not has_channels(self._placement.axes)
        return role in ("restored", "deblurred") and is_picture and self._stack.channels == _RGB

    def _paste(self, role: str, frame: Frame, image: np.ndarray) -> None:
        """Colours keep the source's unsigned type, from which napari takes their range. All else is float32."""
        stack = self._stack
        dtype = np.dtype(np.float32)
        if self._is_rgb(role) and stack.data.dtype.kind == "u":
            dtype = stack.data.dtype
            image = image.round().clip(0, np.iinfo(dtype).max)
        has_axis = has_channels(self._placement.axes)  # then it has room for the channels that were not solved too
        if role not in self._images:
            channels = stack.channel_count if has_axis else len(image)
            self._images[role] = np.zeros((*self.scope.shape[: len(frame)], channels, *image.shape[1:]), dtype)
        self._images[role][self.scope.index(frame)][list(stack.channels) if has_axis else slice(None)] = image

    def _image_contents(self, role: str) -> dict[str, Content]:
        """Channels lie as the source has them: along an axis, as colours, or in several layers."""
        stack, image = self._stack, self._images[role]
        placement = self._source_placement if role == "residual" else self._placement
        axes, geometry = placement.axes, placement.geometry(self._origin)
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
        """Return a view with these axes of an array that has frames, channels if the axes do, and then space."""
        order = self._stack.frame_axes + "C" * has_channels(axes) + self._stack.spatial_axes
        return array.transpose([order.index(letter) for letter in axes.replace("S", "C")])
