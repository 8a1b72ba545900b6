"""The time axis of an acquisition: the timestamps of its time points, and which of them are complete."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.metadata import Timestamps
from napari_potts.io.series import Series
from napari_potts.shapes import Shape

DECIMALS = 6  # of a second; further digits are the rounding errors of large timestamps
_AXIS_NAMES = {"T": "time point", "P": "position"}


def read_timestamps(axes: str, shape: Shape, seconds_at: Callable[[Index], float | None]) -> Timestamps:
    """Return the timestamps of an image whose planes lie along `axes`, from the first plane of each time point.

    Without a T axis, a single unnamed axis is used, in case the user names it T. The result is empty unless every
    timestamp is known and later than the one before.
    """
    if "T" not in axes and axes.count("?") == 1:
        axes = axes.replace("?", "T")
    if "T" not in axes or shape[axes.index("T")] < 2:
        return ()
    time_axis = axes.index("T")
    positions = product(*(range(length if letter == "P" else 1) for letter, length in zip(axes, shape, strict=True)))
    rows = []
    for position in positions:
        before, after = position[:time_axis], position[time_axis + 1 :]
        seconds = np.array([seconds_at((*before, time, *after)) for time in range(shape[time_axis])], float)
        if not (np.isfinite(seconds).all() and (np.diff(seconds) > 0).all()):
            return ()
        rows.append(tuple((seconds - seconds[0]).round(DECIMALS).tolist()))
    return tuple(rows)


def complete_part(series: Series, is_stored: np.ndarray) -> Series | None:
    """Cut a stopped acquisition after its last complete time point, or else position, and add a warning.

    `is_stored` has the series' first axes, and marks the planes that the file holds. The result is None if planes are
    missing anywhere but at the end.
    """
    if is_stored.all():
        return series
    for letter, step in _AXIS_NAMES.items():
        axis = series.axes[: is_stored.ndim].find(letter)
        if axis < 0:
            continue
        by_step = np.moveaxis(is_stored, axis, 0).reshape(is_stored.shape[axis], -1)
        count = int(by_step.all(axis=1).argmin())
        if count and not by_step[count + 1 :].any():
            warning = (
                f"The acquisition was stopped, or the file is cut short, at {step} {count + 1} of {len(by_step)}. "
                f"Only the complete {step}s before that are read."
            )
            levels = [_truncated(level, axis, count) for level in series.levels]
            return replace(series, levels=levels, metadata=series.metadata.with_warnings(warning))
    return None


def _truncated(array: LazyArray, axis: int, count: int) -> LazyArray:
    return replace(array, shape=(*array.shape[:axis], count, *array.shape[axis + 1 :]))


def with_timestamps(series: Series, plane_axes: int, seconds_at: Callable[[Index], float | None]) -> Series:
    """Return the series with timestamps. `seconds_at` takes an index into all but the last `plane_axes` axes."""
    timestamps = read_timestamps(series.axes[:-plane_axes], series.shape[:-plane_axes], seconds_at)
    return replace(series, metadata=series.metadata.with_timestamps(timestamps))
