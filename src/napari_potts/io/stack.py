"""An array with named axes, from which one frame or region at a time is loaded."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from napari_potts.shapes import Region

Frame = tuple[int, ...]
SMALL_PICTURE = 1 << 26  # values; up to this size a colour picture is checked for being grey


def in_all_channels(region: Region) -> Region:
    return slice(None), *region


def mask_axes(image_axes: str, ndim: int) -> str | None:
    """What the axes of a mask are, if it lies on an image with these."""
    options = (axes[-ndim:] for axes in (image_axes.replace("C", "").replace("S", ""), image_axes))
    return next((axes for axes in options if len(axes) == ndim and "Y" in axes), None)


def checked_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Axes as a user typed them, in capitals. S stands for the colours of an RGB or RGBA picture."""
    letters = "".join(axes.upper().replace(",", " ").split())
    spatial = "".join(letter for letter in letters if letter in "ZYX")
    if len(letters) != len(shape):
        problem = f"names {len(letters)} axes, but the data has {len(shape)}: {shape}"
    elif set(letters) - set("TPCSZYX") or len(set(letters.replace("S", "C"))) != len(letters):
        problem = "has an unknown or repeated letter"
    elif spatial not in ("YX", "ZYX"):
        problem = "must hold Y and X, and Z if any, in the order Z, Y, X"
    else:
        return letters
    raise ValueError(
        f"The axes setting {axes!r} {problem}. "
        "Give a letter for each axis: T time, P position, C channels, Z depth, Y, X."
    )


@dataclass(frozen=True)
class Stack:
    """`data` is anything that can be sliced. `scale` holds pixel sizes by axis letter, in `unit`.

    `channels` are the ones in use, and `position` fixes the P axis. Frames run over T, and over P if it is free.
    """

    data: Any
    axes: str
    scale: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    channels: tuple[int, ...] = ()
    position: int | None = None

    def configured(self, spacing: tuple[float, ...] | None, channels: tuple[int, ...] | None) -> "Stack":
        """With the user's pixel size (µm) and choice of channels, where given."""
        stack = replace(self, channels=tuple(dict.fromkeys(channels or self._own_channels())))
        count = self.length("C") * self.length("S")
        if max(stack.channels) >= count:
            raise ValueError(f"Channel {max(stack.channels)} was chosen, but the image has {count}. They count from 0.")
        if spacing is None:
            return stack
        letters = self.spatial_axes
        if len(spacing) not in (1, len(letters)):
            raise ValueError(
                f"The spacing has {len(spacing)} sizes. Give one for each of {', '.join(letters)}, or one for all."
            )
        return replace(
            stack, scale=dict(zip(letters, np.broadcast_to(spacing, len(letters)).tolist(), strict=True)), unit="µm"
        )

    def _own_channels(self) -> tuple[int, ...]:
        if "S" not in self.axes:
            return tuple(range(self.length("C")))
        colours = tuple(range({2: 1, 4: 3}.get(self.length("S"), self.length("S"))))  # alpha is no channel
        if prod(self.data.shape) <= SMALL_PICTURE:
            planes = np.moveaxis(np.asarray(self.data[...]), self.axes.index("S"), 0)
            if all(np.array_equal(planes[0], planes[colour]) for colour in colours[1:]):
                return (0,)
        return colours

    def length(self, letter: str) -> int:
        return int(self.data.shape[self.axes.index(letter)]) if letter in self.axes else 1

    @property
    def spatial_axes(self) -> str:
        return "".join(letter for letter in self.axes if letter in "ZYX")

    @property
    def frame_axes(self) -> str:
        return "".join(letter for letter in self.axes if letter == "T" or (letter == "P" and self.position is None))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one channel of one frame."""
        return tuple(map(self.length, self.spatial_axes))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.frame_axes))

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """None for an image without calibration. A missing depth is taken to equal the pixel size."""
        if "X" not in self.scale:
            return None
        return tuple(self.scale.get(letter, self.scale["X"]) for letter in self.spatial_axes)

    def frames(self) -> Iterator[Frame]:
        return np.ndindex(self.frame_shape)

    def load(self, frame: Frame, region: Region | None = None) -> np.ndarray:
        """An array (channels, *region) in memory."""
        where: dict[str, Any] = {"P": self.position, **dict(zip(self.frame_axes, frame, strict=True))}
        where |= dict(zip(self.spatial_axes, region or (slice(None),) * len(self.shape), strict=True))
        planes = [
            np.asarray(self.data[tuple(channel if letter in "CS" else where[letter] for letter in self.axes)])
            for channel in self.channels or (0,)
        ]
        return planes[0][None] if len(planes) == 1 else np.stack(planes)
