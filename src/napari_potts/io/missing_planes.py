"""Planes that a file's header counts but that it does not hold: at the end of a stopped acquisition, or in between.

Each function takes `is_stored`, which has the first axes of the series, and marks the planes that the file holds.
"""

from dataclasses import replace

import numpy as np

from napari_potts.io.errors import listed
from napari_potts.io.lazy import LazyArray
from napari_potts.io.metadata import Metadata
from napari_potts.io.series import Series

_AXIS_NAMES = {"T": "time point", "P": "position", "C": "channel", "Z": "z slice"}


def complete_part(series: Series, is_stored: np.ndarray) -> Series | None:
    """Return a series without its unfinished end, or None if planes are missing elsewhere too."""
    series, is_stored = without_unfinished_end(series, is_stored)
    return series if is_stored.all() else None


def without_unfinished_end(series: Series, is_stored: np.ndarray) -> tuple[Series, np.ndarray]:
    """Cut a stopped acquisition after its last complete time point, or else position, and add a warning.

    Also return what is left of `is_stored`.
    """
    for letter in "TP":
        axis = series.axes[: is_stored.ndim].find(letter)
        if axis < 0:
            continue
        planned = is_stored.shape[axis]
        count = _finished_steps(np.moveaxis(is_stored, axis, 0).reshape(planned, -1))
        if 0 < count < planned:
            step = _AXIS_NAMES[letter]
            metadata = series.metadata.with_warnings(
                f"The acquisition was stopped, or the file is cut short, at {step} {count + 1} of {planned}. "
                f"Only the complete {step}s before that are read."
            )
            if letter == "T":
                metadata = replace(metadata, clock=tuple(row[:count] for row in metadata.clock if count > 1))
            levels = [_truncated(level, axis, count) for level in series.levels]
            series = replace(series, levels=levels, metadata=metadata)
            is_stored = is_stored.take(range(count), axis)
    return series, is_stored


def _finished_steps(by_step: np.ndarray) -> int:
    """Return how many time points or positions were finished, given a row of `is_stored` for each.

    The last that was begun needs only the planes that all before it have, since a channel may skip some by design.
    """
    last = int(max(np.flatnonzero(by_step.any(axis=1)), default=0))
    is_expected = by_step[:last].all(axis=0)
    return last + bool(by_step[last][is_expected].all())


def _truncated(array: LazyArray, axis: int, count: int) -> LazyArray:
    return replace(array, shape=(*array.shape[:axis], count, *array.shape[axis + 1 :]))


def with_gaps_named(series: Series, is_stored: np.ndarray) -> Series:
    """Return the series with a warning that names the planes that it lacks, wholly or in part."""
    if is_stored.all():
        return series
    warning = f"The file lacks pixels of {plane_names(series.metadata, ~is_stored)}. What is missing is black."
    return replace(series, metadata=series.metadata.with_warnings(warning))


def plane_names(metadata: Metadata, is_chosen: np.ndarray) -> str:
    """Name the chosen planes of an image. A whole time point, channel or the like is named once."""
    long_axes = [axis for axis, length in enumerate(is_chosen.shape) if length > 1]
    if not long_axes:
        return "its only plane"
    names = []
    is_unnamed = is_chosen.copy()
    for axis in long_axes:
        is_whole = np.moveaxis(is_chosen, axis, 0).reshape(is_chosen.shape[axis], -1).all(axis=1)
        if np.moveaxis(is_unnamed, axis, 0)[is_whole].any():
            names += [index_name(metadata, metadata.axes[axis], index) for index in np.flatnonzero(is_whole).tolist()]
            np.moveaxis(is_unnamed, axis, 0)[is_whole] = False
    for plane in np.argwhere(is_unnamed).tolist():
        names.append(", ".join(index_name(metadata, metadata.axes[axis], plane[axis]) for axis in long_axes))
    return f"{listed(names, '; ')} (counted from 0)"


def index_name(metadata: Metadata, letter: str, index: int) -> str:
    """Name an index along an axis, as in "z slice 3" or "channel 1 (GFP)"."""
    name = f"{_AXIS_NAMES.get(letter, 'plane')} {index}"
    channel = metadata.channel(index).name if letter == "C" else ""
    return f"{name} ({channel})" if channel else name
