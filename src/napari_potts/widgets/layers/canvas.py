"""The arrays behind the output layers, in the source's order of axes."""

from typing import NamedTuple

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.objects.corrections import Corrections
from napari_potts.objects.scene import Scene
from napari_potts.shapes import origin_of
from napari_potts.widgets.layers.axes import has_channels
from napari_potts.widgets.layers.picture import Picture, Scope, label_dtype
from napari_potts.widgets.layers.placement import Geometry, Placement

_FLOAT = np.dtype(np.float32)  # napari draws nothing finer
_RGB = 0, 1, 2


class Content(NamedTuple):
    """What one layer is to show. If each solved channel has a layer of its own, `channel` counts these."""

    data: np.ndarray
    geometry: Geometry
    is_rgb: bool = False
    channel: int | None = None


class Finished(NamedTuple):
    """A frame's labels from 1. On view, and in the `table`, they are `offset` higher."""

    labels: np.ndarray
    table: Table
    offset: int
    scene: Scene | None
    corrections: Corrections | None

    def shown(self) -> np.ndarray:
        return np.where(self.labels > 0, self.labels + self.offset, 0) if self.offset else self.labels

    def moved(self, offset: int) -> "Finished":
        return self._replace(offset=offset, table=self.table | {"label": self.table["label"] + offset - self.offset})


class Canvas:
    """Collects the pictures of one scope. Over several frames, labels run on, so that each has one row of features."""

    def __init__(self, scope: Scope, placement: Placement) -> None:
        self.scope = scope
        self._stack = scope.job.stack
        self._source_placement = placement
        self._placement = placement if scope.job.is_local else placement.upright()
        self._origin = dict(zip(self._stack.spatial_axes, origin_of(scope.region), strict=True))
        if not scope.is_series:
            self._origin |= dict(zip(self._stack.frame_axes, scope.frames[0], strict=True))
        self._arrays: dict[str, np.ndarray] = {}
        self.finished: dict[Frame, Finished] = {}

    @property
    def tables(self) -> dict[Frame, Table]:
        """Of the finished frames in their order, with the labels that are on view."""
        return {frame: self.finished[frame].table for frame in sorted(self.finished)}

    @property
    def label_axes(self) -> str:
        """napari lines up the last axes, so only a first axis of channels can be left out. Any other gets copies."""
        axes = self._placement.axes
        return axes[1:] if has_channels(axes[0]) else axes

    @property
    def _channel_count(self) -> int:
        """Of the source, whether they are solved or not."""
        return self._stack.channel_count

    def paste(self, picture: Picture) -> dict[str, Content]:
        """The layers' contents, by role: "restored", "residual", "background" and "labels", or such as "restored 1"."""
        frame = picture.solved.frame
        labels = picture.labels
        if picture.table is not None:
            self.finished[frame] = Finished(labels, picture.table, 0, picture.scene, picture.corrections)
            self._run_on(frame)
            labels = self.finished[frame].shown()
        contents = self._images("restored", picture.image, frame, self._placement)
        if picture.residual is not None:
            contents |= self._images("residual", picture.residual, frame, self._source_placement)
        if picture.background is not None:
            contents |= self._images("background", picture.background, frame, self._placement)
        contents["labels"] = self._labels(labels, frame)
        return contents

    def _run_on(self, new: Frame) -> None:
        """Number the frames' labels in the order of time, whichever was solved first."""
        offset = 0
        for frame in sorted(self.finished):
            if self.finished[frame].offset != offset:
                self.finished[frame] = self.finished[frame].moved(offset)
                if frame != new:
                    self._labels(self.finished[frame].shown(), frame)
            offset = int(self.finished[frame].table["label"].max(initial=offset))

    def labels_in(self, data: np.ndarray, frame: Frame, channel: int) -> np.ndarray:
        """A frame of the labels layer's data."""
        place = dict(zip(self._stack.frame_axes, np.multiply(frame, self.scope.is_series).tolist(), strict=True))
        return data[
            tuple(channel if has_channels(letter) else place.get(letter, slice(None)) for letter in self.label_axes)
        ]

    def _labels(self, labels: np.ndarray, frame: Frame) -> Content:
        axes = self.label_axes
        copies = self._channel_count if has_channels(axes) else 1
        block = np.broadcast_to(labels, (copies, *labels.shape))
        data = self._place("labels", block, frame, axes, label_dtype(labels))
        return Content(data, self._placement.geometry(self._origin, without_first=axes != self._placement.axes))

    def _images(self, role: str, image: np.ndarray, frame: Frame, placement: Placement) -> dict[str, Content]:
        """An image (channels, *spatial) laid out as its source is: along an axis, as colours, or in several layers."""
        stack = self._stack
        axes = placement.axes
        geometry = placement.geometry(self._origin)
        if has_channels(axes):
            all_channels = np.zeros((self._channel_count, *image.shape[1:]), _FLOAT)
            all_channels[list(stack.channels)] = image
            return {role: Content(self._place(role, all_channels, frame, axes, _FLOAT), geometry)}
        if role == "restored" and has_channels(stack.axes[-1]) and stack.channels == _RGB:
            return {role: Content(self._place_rgb(role, image, frame, axes), geometry, is_rgb=True)}
        if len(image) == 1:
            return {role: Content(self._place(role, image, frame, axes, _FLOAT), geometry)}
        contents = {}
        for place, (channel, part) in enumerate(zip(stack.channels, image, strict=True)):
            name = f"{role} {channel}"
            contents[name] = Content(self._place(name, part[None], frame, axes, _FLOAT), geometry, channel=place)
        return contents

    def _place_rgb(self, role: str, image: np.ndarray, frame: Frame, axes: str) -> np.ndarray:
        """Colours keep the source's unsigned type, from which napari takes their range."""
        dtype = np.dtype(self._stack.data.dtype)
        if dtype.kind == "u":
            image = image.round().clip(0, np.iinfo(dtype).max)
        else:
            dtype = _FLOAT
        return self._place(role, image, frame, axes + "C", dtype)

    def _place(self, role: str, block: np.ndarray, frame: Frame, axes: str, dtype: np.dtype) -> np.ndarray:
        """Put a block (channels, *spatial) into the role's array, which has these `axes`, and return the array."""
        stack = self._stack
        axes = axes.replace("S", "C")
        if "C" in axes:
            order = stack.frame_axes + "C" + stack.spatial_axes
        else:
            order = stack.frame_axes + stack.spatial_axes
            block = block[0]
        if self.scope.is_series:
            frame_shape = stack.frame_shape
            array = self._arrays.get(role)
        else:
            frame_shape = (1,) * len(frame)
            frame = (0,) * len(frame)
            array = None
        if array is None:
            lengths = dict(zip(order, frame_shape + block.shape, strict=True))
            array = np.zeros([lengths[letter] for letter in axes], dtype)
        array = array.astype(np.promote_types(array.dtype, dtype), copy=False)  # labels can outgrow uint16
        in_order = array.transpose([axes.index(letter) for letter in order])
        in_order[frame] = block
        self._arrays[role] = array
        return array

    def release(self, role: str) -> None:
        """The role's array now belongs to the user; go on with a copy."""
        if role in self._arrays:
            self._arrays[role] = self._arrays[role].copy()
