"""Leaving out axes of length one, so that a (1, Y, X) stack is treated exactly as its plane."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from napari_potts.io.stack import Stack
from napari_potts.model.lattice import Lattice

_Entry = TypeVar("_Entry")


class LongAxes:
    """The axes of a frame that the solvers' `Lattice` has directions along.

    They are those of the whole frame, also for a tile that happens to be one pixel thick.
    """

    def __init__(self, stack: Stack) -> None:
        lattice = Lattice(stack.shape, "axes", stack.spacing)
        self._axes = lattice.axes
        self._ndim = len(stack.shape)
        #: The sides of a pixel along the long axes, in units of the shortest.
        self.sides = lattice.sides

    def __len__(self) -> int:
        return len(self._axes)

    def pick(self, entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
        """Of an entry for each axis, those of the long axes."""
        return tuple(entries[axis] for axis in self._axes)

    def spread(self, entries: Iterable[_Entry], filler: _Entry) -> tuple[_Entry, ...]:
        """The reverse of `pick`: the other axes get the `filler`."""
        by_axis = dict(zip(self._axes, entries, strict=True))
        return tuple(by_axis.get(axis, filler) for axis in range(self._ndim))

    def squeezed(self, block: np.ndarray) -> np.ndarray:
        """A part of the frame with only the long axes."""
        return block.reshape(self.pick(block.shape))
