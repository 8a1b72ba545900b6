"""What the user has changed in a frame's objects, in a form that can be laid over other objects."""

import base64
import zlib
from typing import NamedTuple

import numpy as np

from napari_potts.objects.finishing import numbered
from napari_potts.shapes import Shape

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

    def as_text(self) -> str:
        """Return them in the form in which they are saved, which docs/files.md describes."""
        codes = np.where(self.is_judged, self.pinned + 1, 0).ravel()
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        runs = np.array([np.diff(starts, append=codes.size), codes[starts]], "<i8")
        return base64.b64encode(zlib.compress(runs.tobytes())).decode("ascii")

    @classmethod
    def from_text(cls, text: str, shape: Shape) -> "Corrections":
        """Return the corrections of a frame of this shape from what `as_text` gave."""
        lengths, values = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").reshape(2, -1)
        if lengths.sum() != np.prod(shape):
            raise ValueError("the corrections are of another shape than the labels")
        codes = np.repeat(values.astype(np.int32), lengths).reshape(shape)
        return cls((codes - 1).clip(0), codes > 0)


def numbered_like(found: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the found objects, of which those that `labels` has too, pixel for pixel, bear its numbers."""
    count = int(labels.max()) + 1
    pairs, overlaps = np.unique(found.astype(np.int64) * count + labels, return_counts=True)
    own, other = np.divmod(pairs, count)
    is_same = (overlaps == np.bincount(found.ravel())[own]) & (overlaps == np.bincount(other, overlaps)[other])
    numbers = count + np.arange(found.max() + 1)
    numbers[own[is_same]] = other[is_same]
    numbers[0] = 0
    return np.asarray(numbers[found])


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
