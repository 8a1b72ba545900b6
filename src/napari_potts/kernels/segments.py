"""Sums over segments, images from the segments' values, and the graph of shared borders."""

from typing import NamedTuple

import numpy as np

from napari_potts.kernels.lanes import LANES, any_lane, first_lane, load
from napari_potts.kernels.links import FlatLattice
from napari_potts.kernels.pool import claimed, inlined, kernel, run, summing_kernel

RECENT = 1024  # entries in a strip's hash table of borders; an evicted border is listed again, which is harmless
HASH_MULTIPLIER = 37  # spreads pairs of nearby labels over that table
# Each task that sums over segments fills a table of its own, so it needs enough pixels to outweigh that cost.
PIXELS_PER_TABLE_ROW = 8
LEAST_SUM_PIXELS = 1 << 14
MOST_SUM_TASKS = 16


class _BorderList(NamedTuple):
    """Holds the borders, with room for one per cut link. Each strip fills its own part."""

    #: (room, 2) The two labels, the lower first.
    pairs: np.ndarray
    #: (room,) The weighted number of links between them.
    lengths: np.ndarray
    #: (strips,) Where each strip's part starts.
    starts: np.ndarray
    #: (strips,) Receives where its entries end.
    ends: np.ndarray


def count_summing_tasks(pixels: int, segments: int, least_pixels: int, most_tasks: int) -> int:
    """Return the number of tasks for a sum over segments. Each gets `least_pixels`, and more if segments are many."""
    task_pixels = max(PIXELS_PER_TABLE_ROW * segments, least_pixels)
    return int(np.clip(pixels // task_pixels, 1, most_tasks))


@inlined
def end_of_run(labels: np.ndarray, start: int, stop: int) -> int:
    """Return the first pixel after `start` that has another label, or `stop` if there is none before it."""
    for block in range(start, stop - LANES + 1, LANES):
        differs = (load(labels, block) ^ labels[start]) > 0
        if any_lane(differs):
            return block + first_lane(differs)
    end = stop - (stop - start) % LANES
    while end < stop and labels[end] == labels[start]:
        end += 1
    return end


@summing_kernel
def _sum_segments(queue: np.ndarray, tasks: int, labels: np.ndarray, image: np.ndarray, sums: np.ndarray) -> None:
    """Write to sums[task, i] segment i's total for each channel, and then its size, within the task's pixels."""
    channels = len(image)
    for task in claimed(queue, tasks):
        table = sums[task]
        p = task * len(labels) // tasks
        stop = (task + 1) * len(labels) // tasks
        while p < stop:
            label = labels[p]
            end = end_of_run(labels, p, stop)
            for c in range(channels):
                values = image[c][p:end]
                total = 0.0
                for q in range(len(values)):
                    total += values[q]
                table[label, c] += total
            table[label, channels] += end - p
            p = end


def sum_segments(labels: np.ndarray, count: int, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums (count, channels) of an image over each segment, and the segments' sizes."""
    tasks = count_summing_tasks(len(labels), count, LEAST_SUM_PIXELS, MOST_SUM_TASKS)
    sums = np.zeros((tasks, count, len(image) + 1))
    run(_sum_segments, tasks, labels, image.reshape(len(image), -1), sums)
    total = sums.sum(axis=0)
    return total[:, :-1], total[:, -1]


@kernel
def _find_first_pixels(labels: np.ndarray, firsts: np.ndarray) -> None:
    """Write the first pixel of each label to `firsts`. The loop runs backwards, so that pixel is written last."""
    last_block = (len(labels) - 1) // LANES * LANES
    for block in range(last_block, -1, -LANES):
        stop = min(block + LANES, len(labels))
        if stop - block == LANES and not any_lane((load(labels, block) ^ labels[block]) > 0):
            stop = block + 1  # one label fills the block
        for p in range(stop - 1, block - 1, -1):
            firsts[np.uint32(labels[np.uint64(p)])] = p


def first_pixels(labels: np.ndarray, count: int) -> np.ndarray:
    """Return the flat index at which each label first occurs; 0 for a label that never does."""
    firsts = np.zeros(count, np.int64)
    _find_first_pixels(labels, firsts)
    return firsts


@kernel
def paint(
    queue: np.ndarray, tasks: int, strips: np.ndarray, labels: np.ndarray, values: np.ndarray, image: np.ndarray
) -> None:
    """Set image[c, p] = values[c, labels[p]]."""
    for strip in claimed(queue, tasks):
        own = labels[strips[strip] : strips[strip + 1]]
        for c in range(len(image)):
            into = image[c][strips[strip] :]
            table = values[c]
            for p in range(len(own)):
                into[p] = table[np.uint32(own[p])]


@kernel
def _list_borders(
    queue: np.ndarray,
    tasks: int,
    lattice: FlatLattice,
    labels: np.ndarray,
    cuts: np.ndarray,
    weights: np.ndarray,
    borders: _BorderList,
) -> None:
    """Add the weight of each cut link to the entry of its two segments."""
    strips, _, offsets = lattice
    pairs, lengths, starts, ends = borders
    recent = np.empty(RECENT, np.int64)  # a hash table from pairs of labels to entries; negative where empty
    forward = (1 << len(offsets)) - 1  # these bits cover each link once
    for strip in claimed(queue, tasks):
        recent[:] = -1
        end = starts[strip]
        for block in range(strips[strip], strips[strip + 1], LANES):
            stop = min(block + LANES, strips[strip + 1])
            if stop - block == LANES and not any_lane((load(cuts, block) & forward) > 0):
                continue
            for p in range(block, stop):
                cut = cuts[p] & forward
                s = 0
                while cut:
                    if cut & 1:
                        here, there = labels[p], labels[p + offsets[s]]
                        a, b = min(here, there), max(here, there)
                        key = (a * HASH_MULTIPLIER + b) & (RECENT - 1)
                        at = recent[key]
                        if at < 0 or pairs[at, 0] != a or pairs[at, 1] != b:
                            at = end
                            end += 1
                            recent[key] = at
                            pairs[at, 0], pairs[at, 1] = a, b
                            lengths[at] = 0
                        lengths[at] += weights[s]
                    cut >>= 1
                    s += 1
        ends[strip] = end


def list_borders(
    lattice: FlatLattice, labels: np.ndarray, cuts: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of touching segments and the lengths of their borders. A border may be listed in several parts.

    `cuts` and `counts` come from `mark_cuts`; `weights` is the length that a link of each direction stands for.
    """
    room = counts.sum(axis=1)
    limits = room.cumsum()
    borders = _BorderList(
        pairs=np.empty((limits[-1], 2), np.int32),
        lengths=np.empty(limits[-1]),
        starts=limits - room,
        ends=np.empty(lattice.strip_count, np.int64),
    )
    run(_list_borders, lattice.strip_count, lattice, labels, cuts, weights, borders)
    used = [slice(start, end) for start, end in zip(borders.starts, borders.ends, strict=True)]
    pairs = np.concatenate([borders.pairs[part] for part in used])
    lengths = np.concatenate([borders.lengths[part] for part in used])
    return pairs, lengths
