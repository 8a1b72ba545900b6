"""Finding the links that a labelling cuts, and labelling connected components by union-find."""

import numpy as np

from napari_potts.kernels.lanes import LANES, count_lanes, load, splat, store, where
from napari_potts.kernels.links import BACKWARD, FlatLattice
from napari_potts.kernels.pool import claimed, inlined, kernel, run, subroutine


@subroutine
def find_root(parents: np.ndarray, node: int) -> int:
    """Return the root of a node's tree in a union-find forest, with path halving."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def mark_cuts(
    queue: np.ndarray, tasks: int, lattice: FlatLattice, labels: np.ndarray, cuts: np.ndarray, counts: np.ndarray
) -> None:
    """Set the bit of each link whose two pixels differ, and count such links in `counts` (strips, directions)."""
    strips, links, offsets = lattice
    reach = 0
    for offset in offsets:
        reach = max(reach, offset)
    for strip in claimed(queue, tasks):
        for block in range(strips[strip], strips[strip + 1], LANES):
            stop = min(block + LANES, strips[strip + 1])
            if stop - block < LANES or block < reach or stop + reach > len(labels):
                _mark_pixels(lattice, labels, block, stop, cuts, counts[strip])
                continue
            here, valid = load(labels, block), load(links, block)
            found = splat(cuts, 0)
            for s in range(len(offsets)):
                is_cut = ((load(labels, block + offsets[s]) ^ here) > 0) & ((valid & (1 << s)) > 0)
                counts[strip, s] += count_lanes(is_cut)
                found = where(is_cut, found | (1 << s), found)
                found = where(load(labels, block - offsets[s]) == here, found, found | (1 << (BACKWARD + s)))
            store(cuts, block, found & valid)


@subroutine
def _mark_pixels(
    lattice: FlatLattice, labels: np.ndarray, start: int, stop: int, cuts: np.ndarray, counts: np.ndarray
) -> None:
    """Do what `mark_cuts` does, pixel by pixel, where a vector would reach beyond the image."""
    _, links, offsets = lattice
    for p in range(start, stop):
        cuts[p] = 0
        for s in range(len(offsets)):
            if links[p] >> s & 1 and labels[p + offsets[s]] != labels[p]:
                cuts[p] |= 1 << s
                counts[s] += 1
            if links[p] >> (BACKWARD + s) & 1 and labels[p - offsets[s]] != labels[p]:
                cuts[p] |= 1 << (BACKWARD + s)


@inlined
def _is_interior(links: np.ndarray, cuts: np.ndarray, p: int) -> bool:
    """Return whether p and p − 1 both lie in the interior of one label, so that p's links join nothing new."""
    here, before = np.uint64(p), np.uint64(p - 1)
    return bool((cuts[here] | cuts[before] | (links[here] ^ links[before])) == 0)


@kernel
def _join_strips(
    queue: np.ndarray,
    tasks: int,
    lattice: FlatLattice,
    cuts: np.ndarray,
    of_labels: bool,
    labels: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Number the connected components of each strip from 0, and count them."""
    strips, links, offsets = lattice
    for strip in claimed(queue, tasks):
        start, stop = strips[strip], strips[strip + 1]
        # First `labels` is a forest of pixels, in which each points to an earlier one of its component.
        for p in range(start, stop):
            if of_labels and p > start and _is_interior(links, cuts, p):
                labels[np.uint64(p)] = labels[np.uint64(p - 1)]
                continue
            uncut = links[np.uint64(p)] & ~cuts[np.uint64(p)]
            joined = uncut >> BACKWARD
            own_root = np.int32(p)
            for s in range(len(offsets)):
                q = np.uint64(p - offsets[s])
                if joined >> s & 1 and p - offsets[s] >= start and labels[q] != own_root:
                    other = find_root(labels, labels[q])
                    if own_root != p:
                        labels[max(own_root, other)] = min(own_root, other)
                        other = min(own_root, other)
                    own_root = np.int32(other)
                    labels[q] = own_root
            labels[np.uint64(p)] = own_root
        # Then each root takes the next number, and the other pixels that of their parent.
        count = 0
        for p in range(start, stop):
            if labels[p] == p:
                labels[p] = count
                count += 1
            else:
                labels[p] = labels[np.uint32(labels[p])]
        counts[strip] = count


@kernel
def _join_seams(
    lattice: FlatLattice, cuts: np.ndarray, of_labels: bool, labels: np.ndarray, firsts: np.ndarray, parents: np.ndarray
) -> int:
    """Join components across the seams between strips, and return the number of components that remain.

    Component i of a strip is the node firsts[strip] + i. `parents` must hold 0, 1, 2, …, and receives each node's
    final number.
    """
    strips, links, offsets = lattice
    reach = 0
    for offset in offsets:
        reach = max(reach, offset)
    for strip in range(1, len(strips) - 1):
        start, stop = strips[strip], strips[strip + 1]
        last_pair = np.int32(-1), np.int32(-1)
        for p in range(start, min(start + reach, stop)):
            if of_labels and p > start and _is_interior(links, cuts, p):
                continue
            joined = (links[p] & ~cuts[p]) >> BACKWARD
            for s in range(len(offsets)):
                if joined >> s & 1 and p - offsets[s] < start:
                    pair = labels[np.uint64(p)], labels[np.uint64(p - offsets[s])]
                    if pair == last_pair:
                        continue
                    last_pair = pair
                    a = find_root(parents, firsts[strip] + pair[0])
                    b = find_root(parents, firsts[strip - 1] + pair[1])
                    parents[a] = parents[b] = min(a, b)
    return number_roots(parents)


@subroutine
def number_roots(parents: np.ndarray) -> int:
    """Replace each node of a forest by the number of its tree, and count the trees. Parents must precede children."""
    count = 0
    for node in range(len(parents)):
        if parents[node] == node:
            parents[node] = count
            count += 1
        else:
            parents[node] = parents[parents[node]]
    return count


@kernel
def _renumber(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    labels: np.ndarray,
    firsts: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out[p] = table[firsts[strip] + labels[p]]."""
    for strip in claimed(queue, tasks):
        start, stop = strips[strip], strips[strip + 1]
        own = table[firsts[strip] :]
        old, new = labels[start:], out[start:stop]
        for p in range(len(new)):
            new[p] = own[np.uint32(old[p])]


def renumber(strips: np.ndarray, labels: np.ndarray, table: np.ndarray, firsts: np.ndarray | None = None) -> np.ndarray:
    """Return table[labels]. With `firsts`, the labels of strip i index the table from firsts[i] on."""
    out = np.empty_like(labels)
    firsts = np.zeros(len(strips), np.int64) if firsts is None else firsts
    run(_renumber, len(strips) - 1, strips, labels, firsts, table.astype(np.int32, copy=False), out)
    return out


def label_components(lattice: FlatLattice, cuts: np.ndarray, of_labels: bool) -> tuple[np.ndarray, int]:
    """Return the labels of the connected components, from 0 in the order of their first pixels, and their number.

    `of_labels` says that the cuts are the borders of some labelling, so that interior pixels can be skipped.
    """
    labels = np.empty(len(cuts), np.int32)
    counts = np.zeros(1 + lattice.strip_count, np.int64)  # with a leading 0 for the running sum
    run(_join_strips, lattice.strip_count, lattice, cuts, of_labels, labels, counts[1:])
    firsts = counts.cumsum()
    table = np.arange(firsts[-1], dtype=np.int32)
    count = _join_seams(lattice, cuts, of_labels, labels, firsts, table)
    return renumber(lattice.strips, labels, table, firsts), count
