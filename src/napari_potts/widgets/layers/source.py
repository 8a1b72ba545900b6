"""Reading napari layers as stacks."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.io.read import read_series
from napari_potts.io.series import Series
from napari_potts.io.stack import Stack, checked_axes, mask_axes
from napari_potts.io.units import in_micrometres
from napari_potts.reader import AXES_KEY

FEW = 4  # an unnamed axis this short is guessed to hold channels
_WORDS = {"T": "time", "P": "position", "C": "channels", "S": "colours", "Z": "depth", "Y": "y", "X": "x"}
_LABELS = {word: letter for letter, word in _WORDS.items()} | {"channel": "C", "frame": "T", "slice": "Z", "plane": "Z"}


def level_data(layer: Any, level: int = 0) -> Any:
    """Still lazy, if the layer is. Converting a multiscale layer's `data` would give its coarsest level."""
    return layer.data[level] if layer.multiscale else layer.data


def _file_series(layer: Any) -> Series | None:
    """What the layer's file says, if another reader opened it and kept the shape."""
    path = layer.source.path
    if path and AXES_KEY not in layer.metadata and Path(path).suffix.lower() in (".tif", ".tiff"):
        with suppress(ValueError):
            return next((s for s in read_series(Path(path)) if s.levels[0].shape == level_data(layer).shape), None)
    return None


def named_axes(layer: Any) -> str | None:
    """The axes, where the layer or its file names them."""
    shape, series = level_data(layer).shape, _file_series(layer)
    colours = "S" if getattr(layer, "rgb", False) else ""
    labelled = "".join(
        _LABELS.get(label.lower(), label.upper() if len(label) == 1 else "?") for label in layer.axis_labels
    )
    for axes in (labelled + colours, layer.metadata.get(AXES_KEY), series and series.axes, "YX" + colours):
        with suppress(ValueError):
            return checked_axes(str(axes), shape)
    return None


def axes_choices(layer: Any) -> list[str]:
    """The meanings that the layer's axes can have, the likeliest first."""
    shape, extra = level_data(layer).shape, layer.ndim - 2
    letters = "TZCP" if extra > 3 else "TZC"
    if getattr(layer, "rgb", False):
        choices = ["".join(axes) + "YXS" for axes in permutations("TZP" if extra > 2 else "TZ", extra)]
    else:
        choices = ["".join(axes) + "YX" for axes in permutations(letters, extra)]
        choices += (
            ["".join(axes) + "YXC" for axes in permutations(letters.replace("C", ""), extra - 1)] if extra else []
        )

    def oddness(axes: str) -> tuple[int, bool, bool]:
        misfits = sum((letter in "CS") != (1 < length <= FEW) for letter, length in zip(axes, shape, strict=True))
        return misfits, "Z" not in axes, not axes.startswith("T")

    named = named_axes(layer)
    return list(dict.fromkeys([*([named] if named else []), *sorted(choices, key=oddness)]))


def describe_axes(axes: str) -> str:
    return " × ".join(_WORDS[letter] for letter in axes)


@dataclass(frozen=True)
class _Channels:
    """Several arrays as one with a first axis of channels, without loading them."""

    arrays: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.arrays), *self.arrays[0].shape

    def __getitem__(self, where: tuple[Any, ...]) -> Any:
        return self.arrays[where[0]][where[1:]]


def stack_of(layer: Any, axes: str, level: int = 0, others: tuple[Any, ...] = ()) -> Stack:
    """The layer's data, unread, with `others` as further channels."""
    data = level_data(layer, level)
    axes = checked_axes(axes, data.shape)
    factors = np.divide(level_data(layer).shape, data.shape)
    sizes = {
        a: (abs(s) * f, u) for a, s, f, u in zip(axes, layer.scale, factors, layer.units, strict=False) if a in "ZYX"
    }
    scale, unit = in_micrometres(dict(sizes)), "µm"
    if len(scale) < len(sizes):
        scale, unit = {letter: float(size) for letter, (size, _) in sizes.items()}, "layer unit"
    if unit != "µm" and set(scale.values()) == {1.0}:
        series = _file_series(layer)
        scale = series.scale if series else {}
        unit = "µm"
    if others:
        if set(axes) & set("CS") or any(
            level_data(other).shape != level_data(layer).shape or other.rgb or other.multiscale != layer.multiscale
            for other in others
        ):
            raise ValueError(
                "Layers that are solved together must have one shape and one channel each. "
                "Deselect the others under “More channels”."
            )
        data, axes = _Channels([level_data(each, level) for each in (layer, *others)]), "C" + axes
    return Stack(data, axes, scale, unit if "X" in scale else None)


def companion_stack(layer: Any, image_axes: str | None = None) -> Stack:
    """A PSF, or with `image_axes` a mask, whose unnamed axes follow the image's."""
    return stack_of(layer, named_axes(layer) or mask_axes(image_axes or "", layer.ndim) or axes_choices(layer)[0])
