"""From pixels to segments and back: sums, painting, and the graph of shared borders."""

import numpy as np

from napari_potts.kernels.lanes import LANES, any_lane, load
from napari_potts.kernels.pool import claimed, kernel, run

RECENT = 1024  # borders that a strip remembers; one that it has forgotten is listed again, which is harmless


@kernel
def _sum_segments(queue: np.ndarray, tasks: int, labels: np.ndarray, image: np.ndarray, sums: np.ndarray) -> None:
    channels = len(image)
    for task in claimed(queue, tasks):
        p, stop, table = task * len(labels) // tasks, (task + 1) * len(labels) // tasks, sums[task]
        while p < stop:
            label, end = labels[p], p + 1
            while end + LANES <= stop and not any_lane((load(labels, end) ^ label) > 0):
                end += LANES
            while end < stop and labels[np.uint64(end)] == label:
                end += 1
            for c in range(channels):
                even = odd = 0.0
                for q in range(p, end - 1, 2):
                    even, odd = even + image[c, np.uint64(q)], odd + image[c, np.uint64(q + 1)]
                table[label, c] += even + odd + (image[c, end - 1] if (end - p) & 1 else 0.0)
            table[label, channels] += end - p
            p = end


def sum_segments(labels: np.ndarray, count: int, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums (count, channels) of an image over each segment, and the segments' sizes."""
    pieces = int(np.clip(len(labels) // max(8 * count, 1 << 14), 1, 16))
    sums = np.zeros((pieces, count, len(image) + 1))
    run(_sum_segments, pieces, labels, image.reshape(len(image), -1), sums)
    total = sums.sum(axis=0)
    return total[:, :-1], total[:, -1]


@kernel
def _find_first_pixels(labels: np.ndarray, firsts: np.ndarray) -> None:
    for block in range((len(labels) - 1) // LANES * LANES, -1, -LANES):
        stop = min(block + LANES, len(labels))
        if stop - block == LANES and not any_lane((load(labels, block) ^ labels[block]) > 0):
            stop = block + 1
        for p in range(stop - 1, block - 1, -1):
            firsts[np.uint32(labels[np.uint64(p)])] = p


def first_pixels(labels: np.ndarray, count: int) -> np.ndarray:
    """Where each label first occurs; 0 for one that never does."""
    firsts = np.zeros(count, np.int64)
    _find_first_pixels(labels, firsts)
    return firsts


@kernel
def paint(
    queue: np.ndarray, tasks: int, strips: np.ndarray, labels: np.ndarray, values: np.ndarray, image: np.ndarray
) -> None:
    """image[c, p] = values[c, labels[p]]"""
    for strip in claimed(queue, tasks):
        own = labels[strips[strip] : strips[strip + 1]]
        for c in range(len(image)):
            into, table = image[c][strips[strip] :], values[c]
            for p in range(len(own)):
                into[p] = table[np.uint32(own[p])]


@kernel
def _list_borders(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    labels: np.ndarray,
    cuts: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    firsts: np.ndarray,
    pairs: np.ndarray,
    lengths: np.ndarray,
    ends: np.ndarray,
) -> None:
    recent, forward = np.empty(RECENT, np.int64), (1 << len(offsets)) - 1
    for strip in claimed(queue, tasks):
        recent[:] = -1
        end = firsts[strip]
        for block in range(strips[strip], strips[strip + 1], LANES):
            stop = min(block + LANES, strips[strip + 1])
            if stop - block == LANES and not any_lane((load(cuts, block) & forward) > 0):
                continue
            for p in range(block, stop):
                cut, s = cuts[p] & forward, 0
                while cut:
                    if cut & 1:
                        here, there = labels[p], labels[p + offsets[s]]
                        a, b = min(here, there), max(here, there)
                        key = (a * 37 + b) & (RECENT - 1)
                        at = recent[key]
                        if at < 0 or pairs[at, 0] != a or pairs[at, 1] != b:
                            at = recent[key] = end
                            pairs[at, 0], pairs[at, 1], lengths[at] = a, b, 0
                            end += 1
                        lengths[at] += weights[s]
                    cut, s = cut >> 1, s + 1
        ends[strip] = end


def list_borders(
    strips: np.ndarray,
    labels: np.ndarray,
    cuts: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of touching segments and the lengths of their borders. A border may be listed in several parts."""
    firsts = np.append(0, counts.sum(axis=1).cumsum())
    pairs, lengths = np.empty((firsts[-1], 2), np.int32), np.empty(firsts[-1])
    ends = np.empty(len(counts), np.int64)
    run(_list_borders, len(counts), strips, labels, cuts, offsets, weights, firsts, pairs, lengths, ends)
    used = [slice(*bounds) for bounds in zip(firsts, ends, strict=False)]
    return np.concatenate([pairs[part] for part in used]), np.concatenate([lengths[part] for part in used])
