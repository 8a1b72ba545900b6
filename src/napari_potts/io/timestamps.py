"""The time axis of an acquisition: the timestamps of its time points."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.io.lazy import Index
from napari_potts.io.metadata import Timestamps
from napari_potts.io.series import Series

DECIMALS = 6  # of a second; further digits are the rounding errors of large timestamps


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


def with_timestamps(series: Series, plane_axes: int, seconds_at: Callable[[Index], float | None]) -> Series:
    """Return the series with timestamps. `seconds_at` takes an index into all but the last `plane_axes` axes."""
    timestamps = read_timestamps(series.axes[:-plane_axes], series.shape[:-plane_axes], seconds_at)
    return replace(series, metadata=series.metadata.with_timestamps(timestamps))
