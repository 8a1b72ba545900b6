"""1-D Potts problems along every line of every lattice direction.

In the flat image a direction is a fixed offset d, so its lines are the columns of a matrix of width d.
Where such a column wraps round the border of the image, a jump is free, which cuts it into the true lines.
Neighbouring columns are neighbours in memory and fill the lanes of a vector; only lines along the last
axis need transposing.
"""

import numpy as np

from napari_potts.kernels.lanes import AHEAD, LANES, load, prefetch, scratch, splat, store, where
from napari_potts.kernels.pool import claimed, kernel, run, subroutine
from napari_potts.kernels.potts1d import HEADER, fill_means, find_segments

PANEL = 4 * LANES  # lines in one task: several cache lines from each row that is touched
BACKWARD = 16  # bit s of a pixel's links: it has a neighbour at +offset s; bit BACKWARD + s: at −offset s


def plan_panels(shape: tuple[int, ...], steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A row for each task: direction, first pixel, end, lines, samples, stride of samples, stride of lines."""
    size = int(np.prod(shape))
    plans = []
    for direction, (step, offset) in enumerate(zip(steps, offsets, strict=True)):
        slab = int(np.prod(shape[np.flatnonzero(step)[0] :]))
        if offset == 1 and np.count_nonzero(step) == 1:
            first = np.arange(0, size, slab * LANES)
            columns = first, size, np.minimum(LANES, (size - first) // slab), slab, 1, slab
        else:
            slabs, line = (a.ravel() for a in np.meshgrid(range(0, size, slab), range(0, offset, PANEL), indexing="ij"))
            columns = slabs + line, slabs + slab, np.minimum(PANEL, offset - line), -(-slab // offset), offset, 1
        plans.append(np.stack(np.broadcast_arrays(direction, *columns), axis=1))
    return np.concatenate(plans).astype(np.int64)


@subroutine
def _gather(
    field: np.ndarray,
    keep: float,
    base: np.ndarray,
    links: np.ndarray,
    penalty: float,
    panel: np.ndarray,
    samples: np.ndarray,
    penalties: np.ndarray,
) -> None:
    direction, first, end, lines, count, along, across = (
        panel[0],
        panel[1],
        panel[2],
        panel[3],
        panel[4],
        panel[5],
        panel[6],
    )
    channels, size, bit = len(field) // len(links), len(links), 1 << (BACKWARD + direction)
    if across > 1:
        for t in range(count):
            store(penalties, t * LANES, penalty if t else 0)
        for c in range(channels):
            for lane in range(LANES):
                row = c * size + first + min(lane, lines - 1) * across
                for t in range(count):
                    p = np.uint64(row + t)
                    samples[np.uint64((t * channels + c) * LANES + lane)] = base[p] + keep * field[p]
        return
    for t in range(count):
        for line in range(0, lines, LANES):
            p, at = first + t * along + line, line * count + t * LANES
            if p + LANES <= end:
                prefetch(links, p + AHEAD * along + LANES - 1)
                store(penalties, at, where((load(links, p) & bit) > 0, splat(field, penalty), 0))
                for c in range(channels):
                    prefetch(base, c * size + p + AHEAD * along + LANES - 1)
                    prefetch(field, c * size + p + AHEAD * along + LANES - 1)
                    store(
                        samples, at * channels + c * LANES, load(base, c * size + p) + load(field, c * size + p) * keep
                    )
                continue
            for lane in range(LANES):
                q = min(p + lane, end - 1)
                penalties[at + lane] = penalty if p + lane < end and links[q] & bit else 0
                for c in range(channels):
                    samples[at * channels + c * LANES + lane] = base[c * size + q] + keep * field[c * size + q]


@subroutine
def _scatter(values: np.ndarray, panel: np.ndarray, size: int, field: np.ndarray) -> None:
    first, end, lines, count, along, across = panel[1], panel[2], panel[3], panel[4], panel[5], panel[6]
    channels = len(field) // size
    if across > 1:
        for c in range(channels):
            for lane in range(lines):
                row = c * size + first + lane * across
                for t in range(count):
                    field[np.uint64(row + t)] = values[np.uint64((t * channels + c) * LANES + lane)]
        return
    for t in range(count):
        for line in range(0, lines, LANES):
            p, at = first + t * along + line, (line * count + t * LANES) * channels
            width = min(LANES, lines - line, end - p)
            for c in range(channels):
                if width == LANES:
                    prefetch(field, c * size + p + AHEAD * along + LANES - 1)
                    store(field, c * size + p, load(values, at + c * LANES))
                else:
                    for lane in range(width):
                        field[c * size + p + lane] = values[at + c * LANES + lane]


@kernel
def _sweep(
    queue: np.ndarray,
    tasks: int,
    panels: np.ndarray,
    links: np.ndarray,
    fields: np.ndarray,
    keep: float,
    base: np.ndarray,
    prices: np.ndarray,
    bounds: np.ndarray,
    residual: bool,
    spacing: float,
    longest: int,
    jumps: np.ndarray,
) -> None:
    channels = len(base) // len(links)
    samples, penalties = scratch(longest * channels * PANEL, base), scratch(longest * PANEL, base)
    slots = scratch((longest + 1) * (HEADER + channels) * LANES, base)
    places, means = scratch(longest * LANES, base), scratch(longest * channels * LANES, base)
    for task in claimed(queue, tasks):
        panel = panels[task]
        field, lines, count = fields[panel[0]], panel[3], panel[4]
        _gather(field, keep, base, links, prices[panel[0]], panel, samples, penalties)
        for line in range(0, lines, LANES):
            block, block_penalties = samples[line * count * channels :], penalties[line * count :]
            # Spare lanes read lines that another thread may be writing; they must not steer the pruning.
            for lane in range(lines - line, LANES):
                for t in range(count):
                    block_penalties[t * LANES + lane] = 0
            find_segments(block, block_penalties, count, channels, spacing, slots, places)
            fill_means(block, places, count, channels, means)
            found = splat(base, 0)
            for t in range(count):
                paid = (load(places, t * LANES) == 1) & (load(block_penalties, t * LANES) > 0)
                found = where(paid, found + 1, found)
                for c in range(channels):
                    at = (t * channels + c) * LANES
                    mean = load(means, at)
                    mean = where(mean < bounds[c, 0], bounds[c, 0], where(mean > bounds[c, 1], bounds[c, 1], mean))
                    store(block, at, load(block, at) - mean if residual else mean)
            store(places, 0, found)
            for lane in range(LANES):
                jumps[task] += places[lane]
        _scatter(samples, panel, len(links), field)


def sweep(
    panels: np.ndarray,
    links: np.ndarray,
    fields: np.ndarray,
    keep: float,
    base: np.ndarray,
    prices: np.ndarray,
    bounds: np.ndarray,
    residual: bool = False,
    spacing: float = 1.0,
) -> np.ndarray:
    """For each direction s, solve min ‖u − x‖² + prices[s]·jumps with x = base + keep·fields[s].

    `fields` is (directions, channels, *shape) and receives u, or x − u if `residual`. u is clipped to
    `bounds` (channels, 2). Returns the number of jumps in each direction. A `spacing` above 1 trades exactness for
    speed; see `potts1d`.
    """
    jumps = np.zeros(len(panels))
    flat, number = fields.reshape(len(fields), -1), fields.dtype.type
    run(
        _sweep,
        len(panels),
        panels,
        links,
        flat,
        number(keep),
        base.reshape(-1),
        prices.astype(number),
        bounds.astype(number),
        residual,
        number(spacing),
        int(panels[:, 4].max()),
        jumps,
    )
    return np.bincount(panels[:, 0], jumps, len(fields))
