"""The joins and cuts that the user has made. They are kept as a list, and overrule whatever the tracker finds."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import expand_region, origin_of
from napari_potts.measuring.table import Table
from napari_potts.tracking.linking import NONE

#: A function from a frame's number, counted from 0, to its labels.
LabelsOf = Callable[[int], np.ndarray]


class Anchor(NamedTuple):
    """Marks an object by the largest ball inside it, which finds it again after it was retouched or renumbered."""

    frame_number: int
    centre: tuple[int, ...]
    radius: float

    @classmethod
    def of(cls, labels_of: LabelsOf, frame_number: int, label: int) -> "Anchor":
        is_inside = labels_of(frame_number) == label
        (box,) = ndimage.find_objects(is_inside.view(np.uint8))
        rim = [(1, 1) if length > 1 else (0, 0) for length in is_inside.shape]  # a single plane has no top or bottom
        depths = ndimage.distance_transform_edt(np.pad(is_inside[box], rim))
        centre = np.add(np.unravel_index(depths.argmax(), depths.shape), origin_of(box)) - np.array(rim)[:, 0]
        return cls(frame_number, tuple(centre.tolist()), float(depths.max()))

    def label_in(self, labels_of: LabelsOf) -> int:
        """Return the label that fills most of the ball, or 0 if there is none in it."""
        labels = labels_of(self.frame_number)
        pixel = tuple(slice(each, each + 1) for each in self.centre)
        window = expand_region(pixel, (int(self.radius),) * len(pixel), labels.shape)[0]
        squares = sum((grid - middle) ** 2 for grid, middle in zip(np.ogrid[window], self.centre, strict=True))
        inside = labels[window][squares < self.radius**2]
        names, counts = np.unique(inside[inside > 0], return_counts=True)
        return int(names[counts.argmax()]) if len(names) else 0


class Link(NamedTuple):
    """Says that the `later` object follows the `earlier` one, or without one that it begins a track.

    With `is_division`, the earlier object may have a second successor.
    """

    later: Anchor
    earlier: Anchor | None = None
    is_division: bool = False


class LinkEdit(NamedTuple):
    """Ties a link to napari's undo, which knows only pixels.

    Making the link gives the later object the new `label`. The link is undone when the object gets one of its
    `former_labels` back, and redone when it gets `label` again. A link that can no longer be undone has neither.
    """

    link: Link
    label: int | None = None
    former_labels: tuple[int, ...] = ()
    is_undone: bool = False

    def updated(self, labels_of: LabelsOf) -> "LinkEdit":
        """Return the edit as undone or redone, if the labels show either."""
        present = self.link.later.label_in(labels_of)
        if present == self.label or present in self.former_labels:
            return self._replace(is_undone=present != self.label)
        return self


def with_edit(edits: Sequence[LinkEdit], link: Link, former: int, label: int) -> tuple[LinkEdit, ...]:
    """Return the edits with a new one, which renumbers an object. As in any undo, undone ones cannot be redone now."""
    before = next((each.former_labels for each in edits if each.label == former), ())
    return *(each for each in edits if not each.is_undone), LinkEdit(link, label, (former, *before))


def renumbered(labels: np.ndarray, edits: Iterable[LinkEdit]) -> np.ndarray:
    """Return a column of labels with the new numbers that the edits have given to their objects."""
    for edit in edits:
        if edit.label and not edit.is_undone:
            labels = np.where(labels == edit.former_labels[0], edit.label, labels)
    return labels


class RowLink(NamedTuple):
    """Is a `Link` between two rows of a table. `earlier` is `NONE` for a cut."""

    later: int
    earlier: int = NONE
    is_division: bool = False


def between_rows(links: Iterable[Link], tables: Sequence[Table], labels_of: LabelsOf) -> list[RowLink]:
    """Return the links between the rows of the frames' joined tables. One whose object is absent has no effect."""
    firsts = np.cumsum([0, *(len(table["label"]) for table in tables)])

    def row_of(anchor: Anchor) -> int | None:
        rows = np.flatnonzero(tables[anchor.frame_number]["label"] == anchor.label_in(labels_of))
        return int(firsts[anchor.frame_number] + rows[0]) if len(rows) else None

    found = []
    for link in links:
        later, earlier = row_of(link.later), NONE if link.earlier is None else row_of(link.earlier)
        if later is not None and earlier is not None:
            found.append(RowLink(later, earlier, link.is_division))
    return found


def between_anchors(link: RowLink, tables: Sequence[Table], labels_of: LabelsOf) -> Link:
    """Return a link between rows of the frames' joined tables as one between the objects themselves."""
    firsts = np.cumsum([0, *(len(table["label"]) for table in tables)])

    def anchor(row: int) -> Anchor:
        number = int(np.searchsorted(firsts, row, side="right")) - 1
        return Anchor.of(labels_of, number, tables[number]["label"][row - firsts[number]])

    return Link(anchor(link.later), None if link.earlier == NONE else anchor(link.earlier), link.is_division)


def overruled(predecessors: np.ndarray, links: Sequence[RowLink]) -> np.ndarray:
    """Return each row's predecessor after these links, of which a later one overrules an earlier one."""
    predecessors = predecessors.copy()
    predecessors[[link.later for link in links]] = NONE
    order = np.zeros(len(predecessors), int)  # when each row was linked by hand, or 0
    for number, link in enumerate(links, 1):
        if link.earlier != NONE:
            predecessors[link.later] = NONE
            others = np.flatnonzero(predecessors == link.earlier)
            newest_first = others[np.argsort(-order[others], kind="stable")]
            predecessors[newest_first[int(link.is_division) :]] = NONE
        predecessors[link.later], order[link.later] = link.earlier, number
    return predecessors


def differences(wanted: np.ndarray, found: np.ndarray) -> list[RowLink]:
    """Return the links that turn the `found` predecessors into the `wanted` ones."""
    successors = np.bincount(wanted[wanted != NONE], minlength=len(wanted))
    rows = np.flatnonzero(wanted != found).tolist()
    return [RowLink(row, int(wanted[row]), bool(wanted[row] != NONE and successors[wanted[row]] > 1)) for row in rows]
