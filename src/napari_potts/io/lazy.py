"""Arrays whose pixels are read only when they are sliced."""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Generic, TypeVar

import numpy as np

from napari_potts.basics.shapes import Region, Shape

Index = tuple[int, ...]
_File = TypeVar("_File")


class SharedFile(Generic[_File]):
    """This wrapper gives an open file to one thread at a time, in a `with` block, and closes it when unused."""

    def __init__(self, file: _File) -> None:
        self._file = file
        self._lock = threading.RLock()
        weakref.finalize(self, file.close)  # type: ignore[attr-defined]

    def __enter__(self) -> _File:
        self._lock.acquire()
        return self._file

    def __exit__(self, *_: object) -> None:
        self._lock.release()


@dataclass(frozen=True, eq=False)
class LazyArray:
    """A lazy array reads its pixels when it is indexed, by integers, rising slices and an ellipsis.

    `read` gets an integer for each of the first `lead` axes, and a slice with a start and a stop for each other axis.
    `chunks` is the shape of the pieces in which the pixels are stored, if it is best to read those whole.
    """

    shape: Shape
    dtype: np.dtype
    lead: int
    read: Callable[[Index, Region], Any]
    chunks: Shape | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, where: Any) -> np.ndarray:
        chosen = [range(length)[part] for length, part in zip(self.shape, self._expanded(where), strict=True)]
        spans = [each if isinstance(each, range) else range(each, each + 1) for each in chosen]
        block = np.empty([len(span) for span in spans], self.dtype)
        if block.size:
            window = tuple(slice(span.start, span.stop, span.step) for span in spans[self.lead :])
            for place, index in zip(np.ndindex(block.shape[: self.lead]), product(*spans[: self.lead]), strict=True):
                block[place] = self.read(index, window)
        return block.reshape([len(each) for each in chosen if isinstance(each, range)])

    def _expanded(self, where: Any) -> list[int | slice]:
        """Expand an index to one entry for each axis."""
        parts = list(where) if isinstance(where, tuple) else [where]
        if Ellipsis not in parts:
            parts.append(Ellipsis)
        at = parts.index(Ellipsis)
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + 1)
        return parts


def of_planes(shape: Shape, dtype: Any, plane_axes: int, plane: Callable[[Index], np.ndarray]) -> LazyArray:
    """Return a lazy array for a format that is read plane by plane. A plane has the last `plane_axes` axes."""
    return LazyArray(shape, np.dtype(dtype), len(shape) - plane_axes, lambda index, window: plane(index)[window])


def stacked(arrays: Sequence[Any]) -> LazyArray:
    """Stack arrays of one shape lazily along a new first axis."""
    dtype = np.result_type(*{array.dtype for array in arrays})
    return LazyArray((len(arrays), *arrays[0].shape), dtype, 1, lambda index, window: arrays[index[0]][window])


def taken(array: Any, fixed: dict[int, int]) -> Any:
    """Index an array lazily along some axes, which the result lacks. `fixed` maps each such axis to its index."""
    if not fixed:
        return array

    def read(_: Index, window: Region) -> Any:
        free = iter(window)
        return array[tuple(fixed[axis] if axis in fixed else next(free) for axis in range(len(array.shape)))]

    shape = tuple(length for axis, length in enumerate(array.shape) if axis not in fixed)
    return LazyArray(shape, array.dtype, 0, read)


def regrouped(array: Any, groups: list[list[int]], plane: list[int]) -> LazyArray:
    """Merge each group of axes lazily into one, the group's last running fastest. The axes of `plane` come last."""
    lengths = [[array.shape[axis] for axis in group] for group in groups]

    def read(index: Index, window: Region) -> Any:
        where: dict[int, int | slice] = dict(zip(plane, window, strict=True))
        for group, shape, flat in zip(groups, lengths, index, strict=True):
            where |= zip(group, map(int, np.unravel_index(flat, shape)), strict=True)
        return array[tuple(where[axis] for axis in sorted(where))]

    shape = (*map(prod, lengths), *(array.shape[axis] for axis in plane))
    return LazyArray(shape, array.dtype, len(groups), read)
