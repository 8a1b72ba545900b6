"""Which links a labelling cuts, and the connected components of the links that remain."""

import numpy as np

from napari_potts.kernels.pool import claimed, kernel, run, subroutine
from napari_potts.kernels.sweep import BACKWARD


@subroutine
def find_root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def mark_cuts(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    labels: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    cuts: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Set the bit of each link whose two pixels differ, and count these for each strip and direction."""
    for strip in claimed(queue, tasks):
        for start in range(strips[strip], strips[strip + 1], 4096):
            stop = min(start + 4096, strips[strip + 1])
            cuts[start:stop] = 0
            for s in range(len(offsets)):
                for sign in (-1, 1):
                    offset, bit = sign * offsets[s], np.int32(1 << (s if sign > 0 else s + BACKWARD))
                    first, last = max(start, -offset), min(stop, len(labels) - offset)
                    here, there, valid, into = labels[first:], labels[first + offset :], links[first:], cuts[first:]
                    count = np.int32(0)
                    for p in range(last - first):
                        cut = np.int32(valid[p] & (bit if here[p] != there[p] else np.int32(0)))
                        into[p] |= cut
                        count = np.int32(count + np.int32(cut != 0))
                    if sign > 0:
                        counts[strip, s] += count


@kernel
def _join_strips(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    links: np.ndarray,
    cuts: np.ndarray,
    offsets: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Number the components of each strip from 0."""
    for strip in claimed(queue, tasks):
        start, stop, count = strips[strip], strips[strip + 1], 0
        for p in range(start, stop):
            joined, mine = (links[np.uint64(p)] & ~cuts[np.uint64(p)]) >> BACKWARD, np.int32(p)
            for s in range(len(offsets)):
                q = np.uint64(p - offsets[s])
                if joined >> s & 1 and p - offsets[s] >= start and labels[q] != mine:
                    other = find_root(labels, labels[q])
                    if mine != p:
                        labels[max(mine, other)] = min(mine, other)
                        other = min(mine, other)
                    mine = labels[q] = np.int32(other)
            labels[np.uint64(p)] = mine
        for p in range(start, stop):
            if labels[p] == p:
                labels[p] = count
                count += 1
            else:
                labels[p] = labels[np.uint32(labels[p])]
        counts[strip] = count


@kernel
def _join_seams(
    strips: np.ndarray,
    links: np.ndarray,
    cuts: np.ndarray,
    offsets: np.ndarray,
    labels: np.ndarray,
    firsts: np.ndarray,
    parents: np.ndarray,
) -> int:
    """Turn `parents` into the final number of each strip's components, and count them."""
    for strip in range(1, len(strips) - 1):
        start = strips[strip]
        for s in range(len(offsets)):
            last_a = last_b = -1
            for p in range(start, min(start + offsets[s], strips[strip + 1])):
                if (links[p] & ~cuts[p]) >> (BACKWARD + s) & 1:
                    a, b = firsts[strip] + labels[p], firsts[strip - 1] + labels[p - offsets[s]]
                    if a != last_a or b != last_b:
                        last_a, last_b = a, b
                        a, b = find_root(parents, a), find_root(parents, b)
                        parents[a] = parents[b] = min(a, b)
    return number_roots(parents)


@subroutine
def number_roots(parents: np.ndarray) -> int:
    """Replace each node of a forest, whose parents precede their children, by the number of its tree."""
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
    for strip in claimed(queue, tasks):
        own, old, new = table[firsts[strip] :], labels[strips[strip] :], out[strips[strip] : strips[strip + 1]]
        for p in range(len(new)):
            new[p] = own[np.uint32(old[p])]


def renumber(strips: np.ndarray, labels: np.ndarray, table: np.ndarray, firsts: np.ndarray | None = None) -> np.ndarray:
    """table[labels]. With `firsts`, each strip's labels count from its own place in the table."""
    out = np.empty_like(labels)
    firsts = np.zeros(len(strips), np.int64) if firsts is None else firsts
    run(_renumber, len(strips) - 1, strips, labels, firsts, table.astype(np.int32, copy=False), out)
    return out


def label_components(
    strips: np.ndarray, links: np.ndarray, cuts: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, int]:
    """Labels from 0, in the order of their first pixels, and their number."""
    labels, counts = np.empty(len(links), np.int32), np.zeros(len(strips), np.int64)
    run(_join_strips, len(strips) - 1, strips, links, cuts, offsets, labels, counts[1:])
    firsts = counts.cumsum()
    table = np.arange(firsts[-1], dtype=np.int32)
    count = _join_seams(strips, links, cuts, offsets, labels, firsts, table)
    return renumber(strips, labels, table, firsts), count
