"""The arrays behind the output layers, in the source's order of axes."""

from typing import Any, NamedTuple

import numpy as np

from napari_potts.io.table import Table
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.running.messages import Picture, Scope


class Content(NamedTuple):
    """What one layer is to show."""

    data: np.ndarray
    geometry: dict[str, Any]
    is_rgb: bool = False


class Canvas:
    """Collects the pictures of one scope. Over several frames, labels run on, so that each has one row of features."""

    def __init__(self, scope: Scope, placement: Placement) -> None:
        self.scope, self._stack = scope, scope.job.stack
        self._placement = placement if scope.job.is_local else placement.upright()
        self._source_placement = placement
        self._is_series = len(scope.frames) > 1
        self._origin = {letter: part.start for letter, part in zip(self._stack.spatial_axes, scope.region, strict=True)}
        if not self._is_series:
            self._origin |= dict(zip(self._stack.frame_axes, scope.frames[0], strict=True))
        self._arrays: dict[str, np.ndarray] = {}
        self._tables: list[Table] = []
        self._last_label = 0

    @property
    def table(self) -> Table | None:
        return (
            {name: np.concatenate([table[name] for table in self._tables]) for name in self._tables[0]}
            if self._tables
            else None
        )

    def paste(self, picture: Picture) -> dict[str, Content]:
        """The layers' contents, by role: "restored", "residual" and "labels"."""
        labels = picture.labels
        if picture.table is not None:
            labels = np.where(labels > 0, labels + self._last_label, 0) if self._last_label else labels
            self._tables.append(picture.table | {"label": picture.table["label"] + self._last_label})
            self._last_label = max(self._last_label, int(labels.max()))
        contents = self._images("restored", picture.image, picture, self._placement)
        if picture.residual is not None:
            contents |= self._images("residual", picture.residual, picture, self._source_placement)
        axes = self._placement.axes
        # napari lines up the last axes, so only a first axis of channels can be left out.
        is_cut = axes[0] in "CS"
        copies = 1 if is_cut or not set(axes) & set("CS") else self._stack.length("C") * self._stack.length("S")
        dtype = np.uint16 if labels.max() < 2**16 else np.int32  # uint16 draws twice as fast
        data = self._place("labels", np.broadcast_to(labels, (copies, *labels.shape)), picture, axes[is_cut:], dtype)
        return contents | {"labels": Content(data, self._placement.keywords(self._origin, is_cut))}

    def _images(self, role: str, image: np.ndarray, picture: Picture, placement: Placement) -> dict[str, Content]:
        axes, geometry, stack = placement.axes, placement.keywords(self._origin), self._stack
        if set(axes) & set("CS"):
            whole = np.zeros((stack.length("C") * stack.length("S"), *image.shape[1:]), np.float32)
            whole[list(stack.channels)] = image
            return {role: Content(self._place(role, whole, picture, axes, np.float32), geometry)}
        if role == "restored" and stack.axes[-1] in "CS" and stack.channels == (0, 1, 2):
            dtype: Any = np.dtype(stack.data.dtype) if stack.data.dtype.kind == "u" else np.dtype(np.float32)
            image = image.round().clip(0, np.iinfo(dtype).max) if dtype.kind == "u" else image
            return {role: Content(self._place(role, image, picture, axes + "C", dtype), geometry, is_rgb=True)}
        roles = [role] if len(image) == 1 else [f"{role} {channel}" for channel in stack.channels]
        return {
            name: Content(self._place(name, part[None], picture, axes, np.float32), geometry)
            for name, part in zip(roles, image, strict=True)
        }

    def _place(self, role: str, block: np.ndarray, picture: Picture, axes: str, dtype: Any) -> np.ndarray:
        """Put a block (channels, *spatial) into the role's array, which has these `axes`."""
        stack, axes = self._stack, axes.replace("S", "C")
        order = stack.frame_axes + "C" * ("C" in axes) + stack.spatial_axes
        block = block if "C" in axes else block[0]
        frames = stack.frame_shape if self._is_series else (1,) * len(stack.frame_axes)
        array = self._arrays.get(role) if self._is_series else None
        if array is None:
            array = np.zeros([(frames + block.shape)[order.index(letter)] for letter in axes], dtype)
        array = self._arrays[role] = array.astype(np.promote_types(array.dtype, dtype), copy=False)
        array.transpose([axes.index(letter) for letter in order])[picture.solved.frame if self._is_series else ...] = (
            block
        )
        return array

    def release(self, role: str) -> None:
        """The role's array now belongs to the user; go on with a copy."""
        if role in self._arrays:
            self._arrays[role] = self._arrays[role].copy()
