"""Joining, cutting and deleting tracks, and adding an object through time.

Each tool returns the edits that together are one step of undo, with the message for the user, or raises a ValueError
that says why there are none. A changed link gives its object a new label, so that napari's undo covers links too.
"""

from typing import NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.editing import (
    Edit,
    Ray,
    editable_labels,
    first_label,
    missed_pixels,
    new_label,
    typical_object_of,
)
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame
from napari_potts.measuring.table import FRAME_COLUMNS
from napari_potts.tracking.manual_links import RowLink
from napari_potts.tracking.relinking import cut_link, joining_link, tracks_with


class Picked(NamedTuple):
    """Identifies an object that the user has clicked on."""

    frame: Frame
    label: int


def pick(analysis: Analysis, frame: Frame, ray: Ray) -> Picked:
    """Return the first object along the ray, which must have a track."""
    picked = Picked(frame, first_label(editable_labels(analysis, frame), ray))
    if not picked.label:
        raise ValueError("There is no object here. Click on one of the track's objects.")
    if analysis.measurement_source.is_tracked and not analysis.is_measured:
        raise ValueError("The tracks are still being made. Try again in a moment.")
    _row(analysis, picked)
    return picked


def cut(analysis: Analysis, picked: Picked) -> list[Edit]:
    """Cut the picked object's track, so that a new track begins with that object."""
    table = _table(analysis)
    link = cut_link(table, _row(analysis, picked))
    return [_linked(analysis, link, f"Track {tracks_with(table, link)[link.later]} now begins here.")]


def join(analysis: Analysis, one: Picked, other: Picked) -> list[Edit]:
    """Join the tracks of two objects; see `joining_link`."""
    table = _table(analysis)
    rows = [_row(analysis, each) for each in sorted((one, other))]
    link = joining_link(table, *rows)
    earlier, later = tracks_with(table, link)[rows]
    outcome = f"They are now track {later}" if earlier == later else f"Track {later} now descends from track {earlier}"
    return [_linked(analysis, link, f"Joined them. {outcome}.")]


def delete(analysis: Analysis, picked: Picked) -> list[Edit]:
    """Delete all objects of the picked object's track."""
    table = _table(analysis)
    track = table["track"][_row(analysis, picked)]
    objects = [_object(analysis, row) for row in np.flatnonzero(table["track"] == track).tolist()]
    return [Edit(each.frame, _pixels(analysis, each), 0, f"Deleted track {track}.") for each in objects]


def follow(analysis: Analysis, frame: Frame, ray: Ray) -> list[Edit]:
    """Add the object on the ray if it was missed, and then in each later frame, until it is gone or has a label."""
    label = first_label(editable_labels(analysis, frame), ray)
    typical = typical_object_of(analysis, frame)
    pixels = _pixels(analysis, Picked(frame, label)) if label else missed_pixels(analysis, frame, ray, typical)
    added = {} if label else {frame: pixels}
    for later in _later_frames(analysis, frame):
        if 2 * np.count_nonzero(editable_labels(analysis, later)[tuple(pixels.T)]) > len(pixels):
            break
        try:
            # The object may have moved, so the search starts at the brightest of its previous pixels.
            pixels = added[later] = missed_pixels(analysis, later, pixels, typical)
        except ValueError:
            break
    if not added:
        raise ValueError("The next frame has an object here already, or nothing that stands out. Paint it if need be.")
    first_new = new_label(analysis, len(added))
    message = f"Added the object in {len(added)} of the frames."
    return [Edit(each, added[each], new, message) for new, each in enumerate(added, first_new)]


def _later_frames(analysis: Analysis, frame: Frame) -> list[Frame]:
    """Return the later time points at the same position."""
    axes = analysis.measurement_source.stack.frame_axes
    others = [axis for axis, letter in enumerate(axes) if letter != "T"]
    return [each for each in analysis.frames if each > frame and all(each[axis] == frame[axis] for axis in others)]


def _table(analysis: Analysis) -> Table:
    if not analysis.measurement_source.is_tracked:
        raise ValueError("These labels have no tracks. Turn on “Track over time” for a result of this plugin.")
    assert analysis.table is not None
    return analysis.table


def _row(analysis: Analysis, picked: Picked) -> int:
    table = _table(analysis)
    for row in np.flatnonzero(table["label"] == picked.label).tolist():
        if _object(analysis, row) == picked:
            return int(row)
    raise ValueError("The first object is gone. Click on both objects again.")


def _object(analysis: Analysis, row: int) -> Picked:
    table = _table(analysis)
    frame = tuple(int(table[FRAME_COLUMNS[letter]][row]) for letter in analysis.measurement_source.stack.frame_axes)
    return Picked(frame, int(table["label"][row]))


def _pixels(analysis: Analysis, picked: Picked) -> np.ndarray:
    return np.argwhere(editable_labels(analysis, picked.frame) == picked.label)


def _linked(analysis: Analysis, link: RowLink, message: str) -> Edit:
    """Return the edit that makes a link, and gives its later object a new label."""
    later = _object(analysis, link.later)
    return Edit(
        later.frame, _pixels(analysis, later), new_label(analysis), message, analysis.anchored(link), later.label
    )
