"""Counting the pixels that the objects of nearby frames share, once the shift of the field is undone."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from napari_potts.basics.shapes import Region, Shape, full_region, origin_of
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.tracking.linking import MAX_GAP


class FrameLabels(NamedTuple):
    """Loads a region of the labels of a frame, by its number. Frames too large for memory are read in `blocks`."""

    load: Callable[[int, Region], np.ndarray]
    blocks: Sequence[Region] = ()

    @classmethod
    def whole(cls, load: Callable[[int], np.ndarray]) -> "FrameLabels":
        """Return the labels of frames that are loaded in one piece, each only once."""
        cached = lru_cache(MAX_GAP + 2)(load)
        return cls(lambda number, region: cached(number)[region])


def overlap_matrix(
    frames: np.ndarray, names: np.ndarray, labels: FrameLabels, shape: Shape, offsets: np.ndarray
) -> csr_array:
    """Return the pixels that each object shares with the objects of the next few frames, as a square matrix.

    `frames` and `names` hold each object's frame and label. `offsets` has a row for each frame that has objects, with
    the pixels by which its field has moved.
    """
    numbers, firsts = (each.tolist() for each in np.unique(frames, return_index=True))
    names_by_frame = np.split(names, firsts[1:])
    entries = [np.empty((3, 0), int)]
    for earlier in range(len(numbers) - 1):
        for block in labels.blocks or [full_region(shape)]:
            own = labels.load(numbers[earlier], block)
            for later in range(earlier + 1, min(earlier + MAX_GAP + 2, len(numbers))):
                corner = origin_of(block) + np.rint(offsets[later] - offsets[earlier]).astype(int)
                starts, stops = corner.clip(0), np.minimum(corner + own.shape, shape)
                if (stops <= starts).any():
                    continue
                part = own[tuple(map(slice, starts - corner, stops - corner))]
                moved = labels.load(numbers[later], tuple(map(slice, starts.tolist(), stops.tolist())))
                first, second, pixels = Overlaps.of(part, moved)
                rows = firsts[earlier] + np.searchsorted(names_by_frame[earlier], first)
                columns = firsts[later] + np.searchsorted(names_by_frame[later], second)
                entries.append(np.array([rows, columns, pixels])[:, (first > 0) & (second > 0)])
    rows, columns, pixels = np.hstack(entries)
    return csr_array((pixels, (rows, columns)), shape=(len(names), len(names)))  # this sums over the blocks
