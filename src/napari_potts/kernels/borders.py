"""Moving borders between segments, and weighing segments, under a local model of the data term.

Changing the image by δ changes the data term by 2⟨g, δ⟩ + ⟨δ, Hδ⟩, with g = AᵀW(Au − f) and H = AᵀWA.
H is modelled as a `stencil` (channels, rows, width) whose rows start at the flat offsets `rows`, scaled at
each pixel by `curvature` unless that is empty. The model is exact only without blur, so callers check the
true energy.
"""

import numpy as np

from napari_potts.kernels.lanes import LANES, any_lane, load
from napari_potts.kernels.pool import claimed, kernel, subroutine, summing_kernel
from napari_potts.kernels.sweep import BACKWARD

LONGEST_RUN = 48
WIDE_RUN = 3  # a run this long is no tooth, and may lengthen a border by half as much again as `roughest`
VISITS = 4  # passes over a strip; all but the first look only near the moves of the one before


@subroutine
def _border_change(labels: np.ndarray, link: int, offsets: np.ndarray, prices: np.ndarray, p: int, new: int) -> float:
    """What the jumps cost more if p takes the label `new`; infinite if no neighbour has that label."""
    old, gained, lost = labels[np.uint64(p)], 0.0, 0.0
    for s in range(len(offsets)):
        ahead = labels[np.uint64(p + offsets[s])] if link >> s & 1 else -1
        behind = labels[np.uint64(p - offsets[s])] if link >> (BACKWARD + s) & 1 else -1
        gained += prices[s] * ((ahead == new) + (behind == new))
        lost += prices[s] * ((ahead == old) + (behind == old))
    return lost - gained if gained > 0 else np.inf


@subroutine
def _chance(p: int, seed: int) -> float:
    """A number in [0, 1) that looks random and depends on nothing else."""
    bits = np.uint64(p + 1) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed) * np.uint64(0xD1B54A32D192ED03)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.float64(bits >> np.uint64(40)) / (1 << 24)


@kernel
def move_borders(
    queue: np.ndarray,
    tasks: int,
    parity: int,
    strips: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    prices: np.ndarray,
    labels: np.ndarray,
    pending: np.ndarray,
    is_frozen: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    rows: np.ndarray,
    stencil: np.ndarray,
    run_masses: np.ndarray,
    roughest: float,
    heat: float,
    seed: int,
    moves: np.ndarray,
) -> None:
    """Hand pixels, singly or in straight runs along a border, to a neighbouring segment where that pays.

    Works on every second strip, so no two threads touch one pixel. `pending` is non-zero at the pixels to
    look at, and is used up. Frozen segments give no pixel away. run_masses[c, s, k] is ⟨δ, Hδ⟩ for a run of k ones
    in direction s. With `heat`, moves that cost up to about so much are made too.
    """
    channels, directions = len(gradient), len(offsets)
    tried = np.empty(2 * directions, np.int32)
    for task in claimed(queue, tasks):
        strip = 2 * task + parity
        start, stop = strips[strip], strips[strip + 1]
        floor, ceiling = max(start - strips[1] // 2, 0), min(stop + strips[1] // 2, len(labels))
        for visit in range(VISITS):
            for block in range(start, stop, LANES):
                if block + LANES <= stop and not any_lane(load(pending, block) > 0):
                    continue
                for p in range(block, min(block + LANES, stop)):
                    if pending[p] == 0:
                        continue
                    pending[p] = 0
                    old, link, candidates = labels[p], links[p], 0
                    if is_frozen[old]:
                        continue
                    for side in range(2 * directions):
                        s = side >> 1
                        if link >> (s + BACKWARD * (side & 1)) & 1:
                            new = labels[p - offsets[s] if side & 1 else p + offsets[s]]
                            known = new == old
                            for k in range(candidates):
                                known |= tried[k] == new
                            if not known:
                                tried[candidates], candidates = new, candidates + 1
                    if candidates == 0:
                        continue
                    best, best_label, best_step, best_count = -1e-9 * prices[0], old, 0, 0
                    if heat > 0 and visit == 0:
                        best = -heat * np.log(1 - _chance(p, seed))
                    for k in range(candidates):
                        new = tried[k]
                        first = _border_change(labels, link, offsets, prices, p, new)
                        for s in range(directions):
                            q, linear, jumps, count = p, first, first, 1
                            while True:
                                quadratic = 0.0
                                for c in range(channels):
                                    step = values[new, c] - values[old, c]
                                    linear += 2 * step * gradient[c, q]
                                    scale = curvature[c, p] if curvature.size else 1.0
                                    quadratic += step * step * scale * run_masses[c, s, count]
                                if linear + quadratic < best and jumps <= (
                                    roughest if count < WIDE_RUN else 1.5 * roughest
                                ):
                                    best, best_label, best_step, best_count = linear + quadratic, new, offsets[s], count
                                # A longer run saves one link twice; past that, its tail alone is the better move.
                                if linear + quadratic >= 2 * prices[s] or count == LONGEST_RUN or not links[q] >> s & 1:
                                    break
                                q, count = q + offsets[s], count + 1
                                if q >= stop or labels[q] != old:
                                    break
                                change = _border_change(labels, links[q], offsets, prices, q, new) - 2 * prices[s]
                                linear, jumps = linear + change, jumps + change
                    for k in range(best_count):
                        q = p + k * best_step
                        labels[q], pending[q] = best_label, 1
                        for s in range(directions):
                            if links[q] >> s & 1:
                                pending[q + offsets[s]] = 1
                            if links[q] >> (BACKWARD + s) & 1:
                                pending[q - offsets[s]] = 1
                        for c in range(channels):
                            step = (values[best_label, c] - values[old, c]) * (
                                curvature[c, q] if curvature.size else 1.0
                            )
                            _add_stencil(gradient[c], q, rows, stencil[c], gradient.dtype.type(step), floor, ceiling)
                    moves[strip] += best_count


@subroutine
def _add_stencil(
    image: np.ndarray, p: int, rows: np.ndarray, stencil: np.ndarray, factor: float, floor: int, ceiling: int
) -> None:
    for r in range(len(rows)):
        start = p + rows[r]
        for j in range(max(floor - start, 0), min(ceiling - start, stencil.shape[1])):
            image[np.uint64(start + j)] += factor * stencil[r, np.uint64(j)]


@summing_kernel
def sample_overlaps(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    labels: np.ndarray,
    spacings: np.ndarray,
    rows: np.ndarray,
    stencil: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Estimate the mean of H·1ᵢ over each segment i, from one in spacings[i] of its pixels.

    sums[task, i] receives the total for each channel, then the number of samples.
    """
    channels, width = len(stencil), stencil.shape[2]
    for task in claimed(queue, tasks):
        waiting = (spacings + 1) // 2
        for p in range(strips[task], strips[task + 1]):
            label = np.uint32(labels[np.uint64(p)])
            waiting[label] -= 1
            if waiting[label] > 0:
                continue
            waiting[label] = spacings[label]
            sums[task, label, channels] += 1
            for c in range(channels):
                total = 0.0
                for r in range(len(rows)):
                    start = p + rows[r]
                    for j in range(max(-start, 0), min(len(labels) - start, width)):
                        total += stencil[c, r, np.uint64(j)] if labels[np.uint64(start + j)] == labels[p] else 0
                sums[task, label, c] += total
