"""The time axis of an acquisition: when its time points were recorded, and which of them are whole."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.metadata import Clock
from napari_potts.io.series import Series
from napari_potts.shapes import Shape

DECIMALS = 6  # of a second; further digits are the rounding errors of large clock readings
_STEPS = {"T": "time point", "P": "position"}


def read_clock(axes: str, shape: Shape, seconds_at: Callable[[Index], float | None]) -> Clock:
    """Return the clock of an image whose planes lie along these axes, from the first plane of each time point.

    Without a T axis, a single unnamed axis is taken, in case the user calls it time. The clock is empty unless every
    reading is known and later than the one before.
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
        readings = np.array([seconds_at((*before, time, *after)) for time in range(shape[time_axis])], float)
        if not (np.isfinite(readings).all() and (np.diff(readings) > 0).all()):
            return ()
        rows.append(tuple((readings - readings[0]).round(DECIMALS).tolist()))
    return tuple(rows)


def whole_part(series: Series, is_stored: np.ndarray) -> Series | None:
    """Return a stopped acquisition up to its last whole time point, or else its last whole position, with a warning.

    `is_stored` has the series' first axes, and says which planes the file holds. The result is None if planes are
    missing in any other way than at the end.
    """
    if is_stored.all():
        return series
    for letter, step in _STEPS.items():
        axis = series.axes[: is_stored.ndim].find(letter)
        if axis < 0:
            continue
        by_step = np.moveaxis(is_stored, axis, 0).reshape(is_stored.shape[axis], -1)
        count = int(by_step.all(axis=1).argmin())
        if count and not by_step[count + 1 :].any():
            warning = (
                f"The acquisition was stopped, or the file is cut short, at {step} {count + 1} of {len(by_step)}. "
                f"Only the whole {step}s before that are read."
            )
            levels = [_first(level, axis, count) for level in series.levels]
            return replace(series, levels=levels, metadata=series.metadata.with_warnings(warning))
    return None


def _first(array: LazyArray, axis: int, count: int) -> LazyArray:
    return replace(array, shape=(*array.shape[:axis], count, *array.shape[axis + 1 :]))


def with_clock(series: Series, plane_axes: int, seconds_at: Callable[[Index], float | None]) -> Series:
    """Return the series with the clock that `seconds_at` reads. Its index is that of a plane with so many axes."""
    clock = read_clock(series.axes[:-plane_axes], series.shape[:-plane_axes], seconds_at)
    return replace(series, metadata=series.metadata.timed(clock))
