"""What the user has changed in a frame's objects, in a form that can be laid over other objects."""

from typing import NamedTuple

import numpy as np

from napari_potts.objects.finishing import numbered

MOST_COVERED = 0.5  # of a found object; with more in corrected places, it is what the user has replaced


class Corrections(NamedTuple):
    """`pinned` has the objects as the user left them, and `is_judged` also the places of those that they removed."""

    pinned: np.ndarray
    is_judged: np.ndarray

    def applied(self, found: np.ndarray) -> np.ndarray:
        """The found objects that were not judged, and the pinned ones, numbered from 1."""
        covered = np.bincount(found[self.is_judged], minlength=found.max() + 1)
        is_replaced = covered > MOST_COVERED * np.bincount(found.ravel())
        labels = np.where(self.pinned > 0, self.pinned + found.max(), np.where(is_replaced[found], 0, found))
        return numbered(labels, np.ones(labels.max() + 1, bool))


def corrections_in(now: np.ndarray, shown: np.ndarray, earlier: Corrections | None) -> Corrections | None:
    """From labels as they are and as they were shown, which may already have held `earlier` corrections."""
    is_changed = now != shown
    if not is_changed.any():
        return earlier
    touched = np.union1d(now[is_changed], shown[is_changed])
    if earlier is not None:
        touched = np.union1d(touched, now[earlier.pinned > 0])
    touched = touched[touched > 0]
    is_pinned = np.isin(now, touched)
    is_judged = is_pinned | np.isin(shown, touched)
    pinned = np.where(is_pinned, np.searchsorted(touched, now) + 1, 0).astype(np.int32)
    return Corrections(pinned, is_judged if earlier is None else is_judged | earlier.is_judged)
