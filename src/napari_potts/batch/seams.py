"""Joining what a seam between tiles has cut in two.

Each tile numbers its own regions from 0, and `firsts` says where each tile's numbers begin in the whole image.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from napari_potts.batch.tiling import Tiling
from napari_potts.kernels.merging import merge_segments

Tile = tuple[int, ...]
Faces = Callable[[Tile, str], np.ndarray]


def faces(labels: np.ndarray) -> dict[str, np.ndarray]:
    """The first and last plane of a tile along each axis."""
    return {
        f"{name}{axis}": labels.take(end, axis)
        for axis in range(labels.ndim)
        for name, end in (("first", 0), ("last", -1))
    }


def _count_pairs(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys, counts = np.unique(before.astype(np.int64) << 32 | after, return_counts=True)
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1), counts


def join_segments(
    tiling: Tiling, read: Faces, firsts: dict[Tile, int], sizes: np.ndarray, values: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge segments across seams where the Potts energy falls. `areas` is γ times a pixel's face across each axis.

    Returns each segment's new number, and the new segments' values.
    """
    pairs, prices = [np.empty((0, 2), int)], [np.empty(0)]
    for axis, before, after in tiling.seams():
        touching, counts = _count_pairs(read(before, f"last{axis}"), read(after, f"first{axis}"))
        pairs.append(touching + np.array([firsts[before], firsts[after]]))
        prices.append(counts * max(areas[axis], 1e-30))
    table, masses = (
        np.arange(len(sizes), dtype=np.int32),
        np.repeat(sizes[:, None].astype(float), values.shape[1], axis=1),
    )
    unbounded = np.tile([-np.inf, np.inf], (values.shape[1], 1))
    merge_segments(
        np.concatenate(pairs).astype(np.int32),
        np.concatenate(prices),
        masses,
        np.array(values, float, order="C"),
        unbounded,
        np.array([0.125, 0.25, 0.5, 1.0]),
        table,
    )
    return table, np.stack(
        [np.bincount(table, column * sizes) / np.bincount(table, sizes) for column in values.T], axis=1
    )


def join_objects(tiling: Tiling, read: Faces, firsts: dict[Tile, int], is_present: np.ndarray) -> np.ndarray:
    """Each object's number in the whole image, from 1; 0 for those that are not present, such as backgrounds.

    The tile before a seam also saw the first plane behind it. Objects that mostly coincide there are one.
    """
    links = [np.empty((0, 2), int)]
    for axis, before, after in tiling.seams():
        pairs, counts = _count_pairs(read(before, f"beyond{axis}"), read(after, f"first{axis}"))
        widest = np.maximum(*(np.bincount(side, counts)[side] for side in pairs.T))
        links.append(pairs[2 * counts > widest] + np.array([firsts[before], firsts[after]]))
    a, b = np.concatenate(links).T
    both = is_present[a] & is_present[b]
    groups = connected_components(
        coo_array((np.ones(both.sum()), (a[both], b[both])), shape=(len(is_present),) * 2), directed=False
    )[1]
    table = np.zeros(len(groups), np.int64)
    table[is_present] = np.unique(groups[is_present], return_inverse=True)[1] + 1
    return table
