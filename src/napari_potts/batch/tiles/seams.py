"""Joining segments or objects across seams, the faces at which two tiles meet.

Each tile gives its regions local labels from 0. The frame's list is the concatenation of all tiles' regions, and
joining gives each entry of that list its label in the frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_potts.batch.checkpoint import ByAxis
from napari_potts.batch.tiles.tiling import Seam, Tiling
from napari_potts.measuring.overlaps import Overlaps


@dataclass(frozen=True)
class Numbering:
    """Holds each tile's offset in the frame's list (`firsts`), and the label of each entry (`table`)."""

    firsts: np.ndarray
    table: np.ndarray


def first_numbers(sizes: Sequence[np.ndarray]) -> np.ndarray:
    """Return each tile's offset in the frame's list, given an array for each tile with an entry for each region."""
    lengths = [len(each) for each in sizes]
    return np.cumsum([0, *lengths[:-1]])


def faces(labels: np.ndarray, index: int) -> ByAxis:
    """Return the first (`index` 0) or the last (`index` -1) plane of a tile along each axis."""
    return {axis: labels.take(index, axis) for axis in range(labels.ndim)}


def contacts(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (n, 2) of local labels that meet in two planes, and the number of pixels of each pair."""
    overlaps = Overlaps.of(before, after)
    return np.column_stack([overlaps.first, overlaps.second]), overlaps.pixels


def in_frame_list(pairs: np.ndarray, seam: Seam, tiling: Tiling, firsts: np.ndarray) -> np.ndarray:
    """Convert pairs (n, 2) of local labels on the two sides of a seam into indices of the frame's list."""
    offsets = firsts[[tiling.index(seam.before), tiling.index(seam.after)]]
    return np.asarray(pairs + offsets)
