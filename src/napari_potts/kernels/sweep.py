"""Solving 1-D Potts problems along every line of every lattice direction.

In the flat image a direction is a fixed offset d, so its lines are the columns of a matrix of width d.
Where such a column wraps round the border of the image, a jump is free, which cuts it into the true lines.
Neighbouring columns are neighbours in memory and fill the lanes of a vector; only lines along the last
axis need transposing.
"""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.lanes import AHEAD, LANES, count_lanes, load, prefetch, scratch, splat, store, where
from napari_potts.kernels.links import BACKWARD
from napari_potts.kernels.pool import claimed, kernel, run, subroutine
from napari_potts.kernels.potts1d import HEADER, are_flat, beam_search, fill_means, find_segments

PANEL = 4 * LANES  # lines in one task, so that several cache lines are used of each row that is read


class LineProblems(NamedTuple):
    """Describes min ‖u − x‖² + jump_penalties[s]·jumps with x = base + keep·fields[s], all in one float type."""

    #: (directions, channels·pixels) Receives the solutions.
    fields: np.ndarray
    keep: np.floating
    #: (channels·pixels,)
    base: np.ndarray
    #: (directions,)
    jump_penalties: np.ndarray
    #: (channels, 2) u is clipped to these.
    bounds: np.ndarray
    #: Whether `fields` receives x − u in place of u.
    residual: bool
    #: A value above 1 trades exactness for speed; see `potts1d`.
    length_ratio: np.floating
    #: The number of candidates in a beam search, which ignores `length_ratio`; 0 for no beam search.
    beam: int


class _LinePanel(NamedTuple):
    """Describes a *panel*, the parallel lines of one task. Sample t of line i is pixel first + t·along + i·across."""

    direction: int
    first: int
    #: Pixels from here on belong to other panels.
    end: int
    lines: int
    #: Samples in a line.
    length: int
    along: int
    across: int


_DIRECTION_COLUMN = _LinePanel._fields.index("direction")
_LENGTH_COLUMN = _LinePanel._fields.index("length")


def plan_panels(shape: tuple[int, ...], steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return a row for each task, with the fields of `_LinePanel`."""
    size = prod(shape)
    panels = []
    columns: tuple[np.ndarray | int, ...]
    for direction, (step, offset) in enumerate(zip(steps, offsets.tolist(), strict=True)):
        first_axis = np.flatnonzero(step)[0]
        slab = prod(shape[first_axis:])  # no line leaves its slab, since the axes before do not change along it
        if offset == 1 and np.count_nonzero(step) == 1:  # the lines are rows, and a slab is one of them
            firsts = np.arange(0, size, slab * LANES)
            lines = np.minimum(LANES, (size - firsts) // slab)
            columns = direction, firsts, size, lines, slab, 1, slab
        else:
            starts, line = np.arange(0, size, slab)[:, None], np.arange(0, offset, PANEL)
            columns = (
                direction,
                starts + line,
                starts + slab,
                np.minimum(PANEL, offset - line),
                ceil(slab / offset),
                offset,
                1,
            )
        panels.append(np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns)))
    return np.concatenate(panels, dtype=np.int64)


@subroutine
def _gather_rows(
    field: np.ndarray,
    keep: float,
    base: np.ndarray,
    size: int,
    penalty: float,
    panel: _LinePanel,
    samples: np.ndarray,
    penalties: np.ndarray,
) -> None:
    """Do what `_gather_columns` does for lines along the last axis, transposed. Spare lanes repeat the last line."""
    _, first, _, lines, length, _, across = panel
    channels = len(field) // size
    for t in range(length):
        store(penalties, t * LANES, penalty if t else 0)
    for c in range(channels):
        for lane in range(LANES):
            row = c * size + first + min(lane, lines - 1) * across
            for t in range(length):
                p = np.uint64(row + t)
                at = np.uint64((t * channels + c) * LANES + lane)
                samples[at] = base[p] + keep * field[p]


@subroutine
def _gather_columns(
    field: np.ndarray,
    keep: float,
    base: np.ndarray,
    links: np.ndarray,
    penalty: float,
    panel: _LinePanel,
    samples: np.ndarray,
    penalties: np.ndarray,
) -> None:
    """Copy base + keep·field to `samples`, and the penalty for a jump before each pixel to `penalties`.

    Both arrays hold one block for every LANES lines, laid out as `find_segments` takes it.
    """
    direction, first, end, lines, length, along, _ = panel
    size = len(links)
    channels = len(field) // size
    bit = 1 << (BACKWARD + direction)
    ahead = AHEAD * along + LANES - 1
    for t in range(length):
        for line in range(0, lines, LANES):
            p = first + t * along + line
            at = line * length + t * LANES
            if p + LANES <= end:
                prefetch(links, p + ahead)
                is_linked = (load(links, p) & bit) > 0
                store(penalties, at, where(is_linked, splat(field, penalty), 0))
                for c in range(channels):
                    source = c * size + p
                    prefetch(base, source + ahead)
                    prefetch(field, source + ahead)
                    store(samples, at * channels + c * LANES, load(base, source) + load(field, source) * keep)
                continue
            # Lanes beyond the end repeat the last pixel, after a free jump.
            for lane in range(LANES):
                q = min(p + lane, end - 1)
                penalties[at + lane] = penalty if p + lane < end and links[q] & bit else 0
                for c in range(channels):
                    source = c * size + q
                    samples[at * channels + c * LANES + lane] = base[source] + keep * field[source]


@subroutine
def _scatter_rows(values: np.ndarray, panel: _LinePanel, size: int, field: np.ndarray) -> None:
    """Copy `values`, laid out by `_gather_rows`, back to an image of `size` pixels."""
    _, first, _, lines, length, _, across = panel
    channels = len(field) // size
    for c in range(channels):
        for lane in range(lines):
            row = c * size + first + lane * across
            for t in range(length):
                at = np.uint64((t * channels + c) * LANES + lane)
                field[np.uint64(row + t)] = values[at]


@subroutine
def _scatter_columns(values: np.ndarray, panel: _LinePanel, size: int, field: np.ndarray) -> None:
    """Copy `values`, laid out by `_gather_columns`, back to an image of `size` pixels."""
    _, first, end, lines, length, along, _ = panel
    channels = len(field) // size
    ahead = AHEAD * along + LANES - 1
    for t in range(length):
        for line in range(0, lines, LANES):
            p = first + t * along + line
            at = (line * length + t * LANES) * channels
            width = min(LANES, lines - line, end - p)
            for c in range(channels):
                source = at + c * LANES
                target = c * size + p
                if width == LANES:
                    prefetch(field, target + ahead)
                    store(field, target, load(values, source))
                else:
                    for lane in range(width):
                        field[target + lane] = values[source + lane]


@subroutine
def _write_solution(means: np.ndarray, length: int, bounds: np.ndarray, residual: bool, block: np.ndarray) -> None:
    """Replace a block of samples by their clipped means or, if `residual`, by the samples minus those means."""
    channels = len(bounds)
    for c in range(channels):
        low, high = bounds[c, 0], bounds[c, 1]
        for t in range(length):
            at = (t * channels + c) * LANES
            mean = load(means, at)
            capped = where(mean > high, high, mean)
            clipped = where(mean < low, low, capped)
            store(block, at, load(block, at) - clipped if residual else clipped)


@subroutine
def _count_jumps(positions: np.ndarray, penalties: np.ndarray, length: int) -> float:
    """Return the number of jumps in a block of lines, without the free jumps at the image's border."""
    total = 0
    for t in range(length):
        starts_segment = load(positions, t * LANES) == 1
        has_penalty = load(penalties, t * LANES) > 0
        total += count_lanes(starts_segment & has_penalty)
    return total


@kernel
def _sweep(
    queue: np.ndarray,
    tasks: int,
    panels: np.ndarray,
    links: np.ndarray,
    problems: LineProblems,
    longest: int,
    jumps: np.ndarray,
) -> None:
    """Solve each panel's lines, of `longest` samples at most, and count their jumps in jumps[task]."""
    fields, keep, base, jump_penalties, bounds, residual, length_ratio, beam = problems
    size = len(links)
    channels = len(base) // size
    samples = scratch(longest * channels * PANEL, base)
    penalties = scratch(longest * PANEL, base)
    slots = scratch((beam or longest + 1) * (HEADER + channels) * LANES, base)
    positions = scratch(longest * LANES, base)
    means = scratch(longest * channels * LANES, base)
    for task in claimed(queue, tasks):
        row = panels[task]
        panel = _LinePanel(row[0], row[1], row[2], row[3], row[4], row[5], row[6])
        length = panel.length
        field = fields[panel.direction]
        jump_penalty = jump_penalties[panel.direction]
        is_rows = panel.across > 1
        if is_rows:
            _gather_rows(field, keep, base, size, jump_penalty, panel, samples, penalties)
        else:
            _gather_columns(field, keep, base, links, jump_penalty, panel, samples, penalties)
        for line in range(0, panel.lines, LANES):
            block = samples[line * length * channels :]
            block_penalties = penalties[line * length :]
            # Spare lanes read lines that another thread may be writing; they must not affect the pruning.
            for lane in range(panel.lines - line, LANES):
                for t in range(length):
                    block_penalties[t * LANES + lane] = 0
            if not are_flat(block, block_penalties, length, channels, positions):  # most of a sparse volume is flat
                if beam:
                    beam_search(block, block_penalties, length, channels, beam, slots, positions)
                else:
                    find_segments(block, block_penalties, length, channels, length_ratio, slots, positions)
            fill_means(block, positions, length, channels, means)
            _write_solution(means, length, bounds, residual, block)
            jumps[task] += _count_jumps(positions, block_penalties, length)
        if is_rows:
            _scatter_rows(samples, panel, size, field)
        else:
            _scatter_columns(samples, panel, size, field)


def sweep(panels: np.ndarray, links: np.ndarray, problems: LineProblems) -> np.ndarray:
    """Solve the problems in place, in the tasks from `plan_panels`. Return the number of jumps in each direction."""
    jumps = np.zeros(len(panels))
    longest = int(panels[:, _LENGTH_COLUMN].max())
    run(_sweep, len(panels), panels, links, problems, longest, jumps)
    return np.bincount(panels[:, _DIRECTION_COLUMN], weights=jumps, minlength=len(problems.fields))
