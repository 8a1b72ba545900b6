"""What segments and objects share when they are joined across seams.

Each tile numbers its own regions from 0. Laid end to end, tile after tile, these numbers make one list for the frame,
and joining gives each entry of that list its label.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_potts.batch.checkpoint import ByAxis
from napari_potts.batch.tiles.tiling import Seam, Tiling
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition

_LABEL_BITS = 32  # two int32 labels make one int64 key, which sorts faster than a pair


@dataclass(frozen=True)
class Numbering:
    """`firsts` says where each tile's numbers begin in the frame's list, and `table` holds each entry's label."""

    firsts: np.ndarray
    table: np.ndarray


class Contacts(NamedTuple):
    """The pairs (n, 2) of regions that meet at a seam, and in how many pixels each does."""

    pairs: np.ndarray
    counts: np.ndarray


def first_numbers(sizes: Sequence[np.ndarray]) -> np.ndarray:
    """`Numbering.firsts`, from an array for each tile with an entry for each of its regions."""
    lengths = [len(each) for each in sizes]
    return np.cumsum([0, *lengths[:-1]])


def connected_pieces(labels: np.ndarray, neighbourhood: str) -> Partition:
    """A cut-out part of some labels, numbered anew. What was held together outside of it falls apart."""
    lattice = Lattice(labels.shape, neighbourhood)
    return Partition(lattice, labels.ravel(), int(labels.max()) + 1).connected()


def faces(labels: np.ndarray, index: int) -> ByAxis:
    """The first (0) or the last (-1) plane of a tile along each axis."""
    return {axis: labels.take(index, axis) for axis in range(labels.ndim)}


def contacts(before: np.ndarray, after: np.ndarray) -> Contacts:
    """Compare two planes of labels, pixel by pixel. The pairs are in the tiles' own numbers."""
    keys = (before.astype(np.int64) << _LABEL_BITS) | after
    keys, counts = np.unique(keys, return_counts=True)
    pairs = np.stack(np.divmod(keys, 1 << _LABEL_BITS), axis=1)
    return Contacts(pairs, counts)


def in_frame_list(pairs: np.ndarray, seam: Seam, tiling: Tiling, firsts: np.ndarray) -> np.ndarray:
    """Pairs (n, 2) of the two tiles' own numbers, as entries of the frame's list."""
    offsets = firsts[[tiling.index(seam.before), tiling.index(seam.after)]]
    return np.asarray(pairs + offsets)
