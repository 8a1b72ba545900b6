"""Putting the lengths, channels and recorded values of an image into the words of a paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.io.stack import Stack

DIGITS = 4  # significant ones; a value that the user has typed seldom has more


def number(value: float) -> str:
    return np.format_float_positional(value, DIGITS, fractional=False, trim="-")


def listed(words: Iterable[str]) -> str:
    """Return the words as in "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def span(values: Iterable[float]) -> str:
    """Return the value that all frames share, or else the range of their values."""
    ordered = sorted(values)
    low, high = number(ordered[0]), number(ordered[-1])
    return low if low == high else f"{low} to {high}"


@dataclass(frozen=True)
class Wording:
    """Describes quantities of an image whose labels have this `shape`, in physical units where those are known."""

    stack: Stack
    shape: Shape

    @property
    def _axes(self) -> list[int]:
        """The axes that extend, counted from the end."""
        return [axis for axis in range(-len(self.shape), 0) if self.shape[axis] > 1 or axis >= -2]

    @property
    def _spacing(self) -> Sequence[float]:
        """The pixel size along each axis that extends, or nothing if it is unknown."""
        spacing = self.stack.measured_spacing
        return [spacing[axis] for axis in self._axes] if spacing else []

    @property
    def pixel_size(self) -> str:
        if not self._spacing:
            unknown = "z step" if self.stack.lacks_z_step else "pixel size"
            return f"The {unknown} was not known, so lengths are in pixels."
        name = "voxel size (z, y, x)" if len(self._spacing) > 2 else "pixel size"
        return f"The {name} was {' × '.join(map(number, self._spacing))} {self.stack.unit}."

    def length(self, *pixels: float) -> str:
        """Return a length along x, or the range of several."""
        in_pixels = f"{span(pixels)} pixels"
        if not self._spacing:
            return in_pixels
        return f"{span(each * self._spacing[-1] for each in pixels)} {self.stack.unit} ({in_pixels})"

    def widths(self, pixels: Sequence[float]) -> str:
        """Return a width along each axis, or a single one if they are equal."""

        def along_axes(values: Iterable[float], unit: str | None) -> str:
            words = list(map(number, values))
            return f"{words[0]} {unit}" if len(set(words)) == 1 else f"{' × '.join(words)} {unit}"

        own = np.resize(pixels[-len(self._axes) :], len(self._axes))
        if not self._spacing:
            return along_axes(own, "pixels")
        return f"{along_axes(np.multiply(own, self._spacing), self.stack.unit)} ({along_axes(own, 'pixels')})"

    def size(self, pixels: int) -> str:
        """Return an area or a volume."""
        if not self._spacing:
            return f"{pixels} pixels"
        power = "³" if len(self._spacing) > 2 else "²"
        return f"{number(pixels * prod(self._spacing))} {self.stack.unit}{power} ({pixels} pixels)"

    def channel(self, index: int | None) -> str:
        """Return a channel's name, or what stands for none. Numbers count from 0, as in the table."""
        if len(self.stack.measured) < 2:
            return "the image"
        if index is None:
            return "the mean of the channels" if len(self.stack.channels) > 1 else self.channel(self.stack.channels[0])
        name = self.stack.channel(index).name
        return f"the {name} channel" if name else f"channel {index}"
