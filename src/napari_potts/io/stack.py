"""An array with named axes, from which one frame or region at a time is loaded."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.io.channel_names import ChannelNames
from napari_potts.io.errors import reading
from napari_potts.io.metadata import Channel, Metadata
from napari_potts.io.rgb import colour_channels

Frame = tuple[int, ...]
UNKNOWN_Z_STEP = (
    "The image has a pixel size but no z step. Its voxels are treated as cubes, and measurements are in pixels. "
    "Set the pixel size for z, y and x (--spacing)."
)


def in_all_channels(region: Region) -> Region:
    """Return the index that selects a spatial region in all channels of a channels-first array."""
    return slice(None), *region


def mask_axes(image_axes: str, ndim: int) -> str | None:
    """Return the axes of a mask with `ndim` dimensions on an image with `image_axes`, or None if it cannot fit."""
    options = (axes[-ndim:] for axes in (image_axes.replace("C", "").replace("S", ""), image_axes))
    return next((axes for axes in options if len(axes) == ndim and "Y" in axes), None)


def axis_letters(axes: str) -> str:
    """Return the axes that a user typed, in capitals and without separators."""
    return "".join(axes.upper().replace(",", " ").split())


def checked_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Return the `axis_letters`, or raise unless they fit `shape`. S stands for the colours of RGB or RGBA."""
    letters = axis_letters(axes)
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
    """A stack is an image with named axes. `data` is any array that can be sliced.

    `channels` are the channels that are solved, and `measured` all that hold data. `position` fixes the P axis. Frames
    run over T, and over P if that axis is not fixed.
    """

    data: Any
    metadata: Metadata
    channels: tuple[int, ...] = ()
    measured: tuple[int, ...] = ()
    position: int | None = None

    @property
    def axes(self) -> str:
        return self.metadata.axes

    @property
    def channel_count(self) -> int:
        return self.length("C") * self.length("S")

    def configured(self, spacing: tuple[float, ...] | None, channels: tuple[int, ...] | None) -> "Stack":
        """Return the stack with the user's spacing (µm) and choice of channels, where given."""
        own = self.measured or self._own_channels()
        chosen = tuple(dict.fromkeys(channels or own))
        if max(chosen) >= self.channel_count:
            raise ValueError(
                f"Channel {max(chosen)} was chosen, but the image has {self.channel_count}. Choose others (--channels)."
            )
        metadata = self.metadata
        if spacing is not None:
            metadata = replace(metadata, scale=self._scale(spacing), unit="µm")
        return replace(self, metadata=metadata, channels=chosen, measured=tuple(sorted({*own, *chosen})))

    def without_transmitted_light(self, kept: Collection[int | None]) -> "Stack":
        """Return the stack with its channels of transmitted light measured but not solved.

        Mixed with fluorescence, their shadows and halos would be segmented as objects. Channels in `kept` are still
        solved, and so are all channels if no other would remain.
        """
        left_out = [each for each in self.channels if self.channel(each).is_transmitted and each not in kept]
        if len(left_out) in (0, len(self.channels)):
            return self
        names = " and ".join(f"{each} ({self.channel(each).name or 'unnamed'})" for each in left_out)
        warning = (
            f"Channel {names} shows transmitted light, so it is only measured. To solve it, choose it (--channels)."
        )
        misreading = self.metadata.earlier_misreading or "mixed its transmitted light into the objects"
        metadata = replace(self.metadata.with_warnings(warning), earlier_misreading=misreading)
        solved = tuple(each for each in self.channels if each not in left_out)
        return replace(self, metadata=metadata, channels=solved)

    def _scale(self, spacing: tuple[float, ...]) -> dict[str, float]:
        """Return the user's spacing by axis letter. A single plane needs no size along z."""
        letters = "YX" if len(spacing) == 2 and self.length("Z") == 1 else self.spatial_axes
        if len(spacing) not in (1, len(letters)):
            raise ValueError(
                f"The spacing has {len(spacing)} sizes. "
                f"Give one for each of {', '.join(letters)}, or one for all (--spacing)."
            )
        return dict(zip(letters, np.broadcast_to(spacing, len(letters)).tolist(), strict=True))

    def _own_channels(self) -> tuple[int, ...]:
        if "S" in self.axes:
            return colour_channels(self.data, self.axes.index("S"))
        return tuple(range(self.length("C")))

    def channel(self, index: int) -> Channel:
        """Return a channel's metadata, which is empty if the file's list does not fit the user's axes."""
        is_listed = len(self.metadata.channels) == self.channel_count
        return self.metadata.channel(index) if is_listed else Channel()

    @property
    def channel_names(self) -> ChannelNames:
        """Return what each channel is, as far as the image has it."""
        channels = self.measured or range(self.channel_count)
        stems = self.metadata.channel_stems
        has_stems = len(stems) >= self.channel_count > 1
        stated = {channel: self.channel(channel).name for channel in channels}
        return ChannelNames(stated, {channel: stems[channel] for channel in channels} if has_stems else {})

    def position_of(self, frame: Frame) -> int:
        """Return the frame's index along the P axis."""
        return frame[self.frame_axes.index("P")] if "P" in self.frame_axes else self.position or 0

    def position_name(self, frame: Frame) -> str:
        """Return the name of the well, scene or stage position that a frame shows. It is empty if there is none."""
        names = self.metadata.position_names
        is_listed = "P" in self.axes and len(names) >= self.length("P")
        own = names[self.position_of(frame)] if is_listed else ""
        return own or self.metadata.name

    def times(self, frame: Frame) -> tuple[float, ...]:
        """Return the time of each time point at a frame's position in seconds, from timestamps or the time step.

        The result is empty if neither is known. Timestamps are ignored if they do not fit the axes that the user named.
        """
        if "T" not in self.axes:
            return ()
        timestamps, step = self.metadata.clock, self.metadata.time_step
        if timestamps and len(timestamps) in (1, self.length("P")) and len(timestamps[0]) == self.length("T"):
            return timestamps[self.position_of(frame) % len(timestamps)]
        return tuple(time * step for time in range(self.length("T"))) if step else ()

    @property
    def folder(self) -> str:
        """Return the name of the folder that holds the image's file, or "" for an image without a file."""
        files = self.metadata.files
        return Path(os.path.abspath(files[0])).parent.name if files else ""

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
        """Return the spatial shape, which is that of one channel of one frame."""
        return tuple(map(self.length, self.spatial_axes))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.frame_axes))

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """Return the spacing for solving, or None without calibration. A missing z step equals the pixel size."""
        return self.metadata.spacing(self.spatial_axes)

    @property
    def lacks_z_step(self) -> bool:
        """Return whether `spacing` rests on an assumed z step."""
        scale = self.metadata.scale
        return self.length("Z") > 1 and "X" in scale and "Z" not in scale

    @property
    def measured_spacing(self) -> tuple[float, ...] | None:
        """Return the spacing for measurements, or None if it is unknown or rests on an assumed z step."""
        return None if self.lacks_z_step else self.spacing

    @property
    def unit(self) -> str | None:
        """Return the unit of `measured_spacing`, or None if there is no such spacing."""
        return self.metadata.unit if self.measured_spacing else None

    @property
    def warnings(self) -> list[str]:
        return [*self.metadata.warnings, *[UNKNOWN_Z_STEP] * self.lacks_z_step]

    def output_metadata(self, axes: str, channels: tuple[int, ...]) -> Metadata:
        """Return the metadata for writing an image on the same grid, with the given axes and channels."""
        stated = self.metadata
        sizes = dict(zip(self.spatial_axes, self.spacing or (), strict=False))
        scale = {letter: size for letter, size in sizes.items() if letter != "Z" or "Z" in stated.scale}
        time_step = stated.time_step if "T" in self.axes else None
        times = self.times(next(self.frames()))
        timestamps = (times,) if stated.clock and times else ()
        listed = tuple(map(self.channel, channels))
        return replace(stated, axes=axes, scale=scale, time_step=time_step, clock=timestamps, channels=listed)

    def frames(self) -> Iterator[Frame]:
        return np.ndindex(self.frame_shape)

    def load(self, frame: Frame, region: Region | None = None, channels: tuple[int, ...] = ()) -> np.ndarray:
        """Load an array (channels, *region) of one frame, by default with the channels that are solved."""
        where: dict[str, Any] = {"P": self.position, **dict(zip(self.frame_axes, frame, strict=True))}
        where |= dict(zip(self.spatial_axes, region or (slice(None),) * len(self.shape), strict=True))
        with reading(next((path.name for path in self.metadata.files), "The image")):
            planes = [
                np.asarray(self.data[tuple(channel if letter in "CS" else where[letter] for letter in self.axes)])
                for channel in channels or self.channels or (0,)
            ]
        return planes[0][None] if len(planes) == 1 else np.stack(planes)
