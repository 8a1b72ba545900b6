"""Moving the borders between segments, under a local model of the data term.

Changing the image by δ changes the data term by 2⟨g, δ⟩ + ⟨δ, Hδ⟩, with g = AᵀW(Au − f) and H = AᵀWA. The Hessian H
is modelled as a stencil, scaled at each pixel by the local weight of the data. The model is exact only without blur,
so callers check the true energy.

A *run* is a straight row of pixels of one segment; a *move* gives a run to a neighbouring segment.
"""

from typing import NamedTuple

import numpy as np

from napari_potts.kernels.lanes import LANES, any_lane, load, store
from napari_potts.kernels.links import BACKWARD, FlatLattice
from napari_potts.kernels.pool import claimed, inlined, kernel, summing_kernel
from napari_potts.kernels.segments import end_of_run

LONGEST_RUN = 48  # pixels; limits the search from each pixel
WIDE_RUN = 3  # pixels; a run of this length does not make a border jagged ...
WIDE_RUN_ALLOWANCE = 1.5  # ... and may raise the jump penalties by this many times `roughness_limit`
VISITS = 4  # passes over a strip; each pass but the first looks only near the moves of the previous pass
LEAST_GAIN = 1e-9  # times the jump penalty of one link; a smaller gain may be a rounding error
NO_LABEL = -1  # the label of pixels outside the image

# Odd numbers with well-mixed bits, for hashing by multiplication.
PIXEL_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
SEED_MULTIPLIER = np.uint64(0xD1B54A32D192ED03)
MIXING_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
HASH_BITS = 64
RANDOM_BITS = 24  # taken from the top of the hash, which is mixed best


class DataTermModel(NamedTuple):
    """Holds the quadratic model of the data term around the current image."""

    #: (segments, channels) The value of each segment.
    values: np.ndarray
    #: (channels, pixels) g, which is kept up to date as pixels move.
    gradient: np.ndarray
    #: (channels, pixels) The local weight of the data, which scales the stencil; empty if it is 1 everywhere.
    data_weights: np.ndarray
    #: (rows,) The flat offset from a pixel at which each row of the stencil starts.
    rows: np.ndarray
    #: (channels, rows, width) H applied to a single pixel. Each row is padded with zeros to a multiple of LANES.
    stencil: np.ndarray
    #: (channels, directions, LONGEST_RUN + 1) ⟨δ, Hδ⟩ for a run δ of ones, by its length.
    run_curvatures: np.ndarray


class MoveRules(NamedTuple):
    """Holds the jump penalties of moves, and the rules for which moves are allowed."""

    #: (directions,) The penalty for cutting one link.
    jump_penalties: np.ndarray
    #: (segments,) A frozen segment loses no pixel.
    is_frozen: np.ndarray
    #: The most that one move may add to the jump penalties.
    roughness_limit: float
    #: For simulated annealing: a move that raises the energy by ΔE is allowed with probability exp(−ΔE/temperature).
    temperature: float
    #: The seed of the random numbers for annealing.
    seed: int


class _BorderMove(NamedTuple):
    """Describes a move: `length` pixels, `offset` apart, take `label`, and the energy rises by `cost`."""

    cost: float
    label: int
    offset: int
    length: int


@kernel
def move_borders(
    queue: np.ndarray,
    tasks: int,
    parity: int,
    lattice: FlatLattice,
    model: DataTermModel,
    rules: MoveRules,
    labels: np.ndarray,
    pending: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Give pixels, singly or in runs along a border, to a neighbouring segment where that lowers the model's energy.

    Only the even or the odd strips are processed, as `parity` says, so no two threads touch one pixel. `pending` is
    non-zero at the pixels to examine, and is overwritten. `moves` counts the pixels moved in each strip.
    """
    strips, _, offsets = lattice
    neighbours = np.empty(2 * len(offsets), np.int32)
    contacts = np.empty(2 * len(offsets))
    most_saving = 0.0
    for jump_penalty in rules.jump_penalties:
        most_saving = max(most_saving, 2 * jump_penalty)
    for task in claimed(queue, tasks):
        strip = 2 * task + parity
        start, stop = strips[strip], strips[strip + 1]
        # This thread may write as far as the middle of the idle strips on either side.
        floor = max(start - strips[1] // 2, 0)
        ceiling = min(stop + strips[1] // 2, len(labels))
        for visit in range(VISITS):
            for block in range(start, stop, LANES):
                if block + LANES <= stop and not any_lane(load(pending, block) > 0):
                    continue
                for p in range(block, min(block + LANES, stop)):
                    if pending[p] == 0:
                        continue
                    pending[p] = 0
                    old = labels[p]
                    if rules.is_frozen[old]:
                        continue
                    count, own_contact = _list_neighbours(
                        lattice, rules.jump_penalties, labels, p, neighbours, contacts
                    )
                    if count == 0:
                        continue
                    allowed_cost = -LEAST_GAIN * rules.jump_penalties[0]
                    if rules.temperature > 0 and visit == 0:
                        allowed_cost = -rules.temperature * np.log(1 - _random_number(p, rules.seed))
                    move = _BorderMove(allowed_cost, old, 0, 0)
                    for k in range(count):
                        change = own_contact - contacts[k]
                        # For most pixels the move costs so much that no run that starts there can lower the energy.
                        if change + _pixel_cost(model, p, old, neighbours[k]) < max(most_saving, move.cost):
                            move = _better_move(lattice, model, rules, labels, p, stop, neighbours[k], change, move)
                    for k in range(move.length):
                        q = p + k * move.offset
                        labels[q] = move.label
                        _mark_around(lattice, q, pending)
                        _update_gradient(model, q, old, move.label, floor, ceiling)
                    moves[strip] += move.length


@inlined
def _list_neighbours(
    lattice: FlatLattice,
    jump_penalties: np.ndarray,
    labels: np.ndarray,
    p: int,
    neighbours: np.ndarray,
    contacts: np.ndarray,
) -> tuple[int, float]:
    """List the other segments that touch p in `neighbours`, and the jump penalties of p's links to each in `contacts`.

    Return the number of these segments, and the jump penalties of p's links to its own segment.
    """
    _, links, offsets = lattice
    own, link = labels[np.uint64(p)], links[np.uint64(p)]
    count = np.uint64(0)
    own_contact = 0.0
    for s in range(len(offsets)):
        for bit, q in ((s, p + offsets[s]), (BACKWARD + s, p - offsets[s])):
            label = labels[np.uint64(q)] if link >> bit & 1 else NO_LABEL
            if label == own:
                own_contact += jump_penalties[s]
            elif label != NO_LABEL:
                k = np.uint64(0)
                while k < count and neighbours[k] != label:
                    k += np.uint64(1)
                if k == count:
                    neighbours[k], contacts[k] = label, 0.0
                    count += np.uint64(1)
                contacts[k] += jump_penalties[s]
    return np.int64(count), own_contact  # type: ignore[return-value]


@inlined
def _pixel_cost(model: DataTermModel, p: int, old: int, new: int) -> float:
    """Return the change in the data term if pixel p alone moves from segment `old` to `new`."""
    values, gradient, data_weights, _, _, run_curvatures = model
    cost = 0.0
    for c in range(len(gradient)):
        step = values[np.uint32(new), c] - values[np.uint32(old), c]
        scale = data_weights[c, np.uint64(p)] if data_weights.size else 1.0
        cost += step * (2 * gradient[c, np.uint64(p)] + step * scale * run_curvatures[c, 0, 1])
    return cost


@inlined
def _random_number(p: int, seed: int) -> float:
    """Return a pseudo-random number in [0, 1) that depends only on the pixel and the seed."""
    bits = np.uint64(p + 1) * PIXEL_MULTIPLIER + np.uint64(seed) * SEED_MULTIPLIER
    bits ^= bits >> np.uint64(HASH_BITS // 2)
    bits *= MIXING_MULTIPLIER
    top = bits >> np.uint64(HASH_BITS - RANDOM_BITS)
    return np.float64(top) / (1 << RANDOM_BITS)


@inlined
def _better_move(
    lattice: FlatLattice,
    model: DataTermModel,
    rules: MoveRules,
    labels: np.ndarray,
    p: int,
    stop: int,
    new: int,
    first_change: float,
    best: _BorderMove,
) -> _BorderMove:
    """Return the cheapest of `best` and the moves to segment `new` of runs that start at p and end before `stop`.

    `first_change` is the change in the jump penalties if p alone moves.
    """
    _, links, offsets = lattice
    values, gradient, data_weights, _, _, run_curvatures = model
    jump_penalties = rules.jump_penalties
    old = labels[p]
    for s in range(len(offsets)):
        q = p  # the last pixel of the run
        length = 1
        jumps = first_change  # the change in the jump penalties
        linear = first_change  # that change plus 2⟨g, δ⟩
        saving = 2 * jump_penalties[s]  # the link between two pixels of a run was counted as cut from both of its ends
        while True:
            quadratic = 0.0  # ⟨δ, Hδ⟩
            for c in range(len(gradient)):
                step = values[new, c] - values[old, c]
                scale = data_weights[c, p] if data_weights.size else 1.0
                linear += 2 * step * gradient[c, q]
                quadratic += step * step * scale * run_curvatures[c, s, length]
            cost = linear + quadratic
            roughness_limit = rules.roughness_limit if length < WIDE_RUN else WIDE_RUN_ALLOWANCE * rules.roughness_limit
            if cost < best.cost and jumps <= roughness_limit:
                best = _BorderMove(cost, new, offsets[s], length)
            # Once a run costs more than extending it saves, the extension alone is the better move.
            if cost >= saving or length == LONGEST_RUN or not links[q] >> s & 1:
                break
            q += offsets[s]
            length += 1
            if q >= stop or labels[q] != old:
                break
            change = _border_change(labels, links[q], offsets, jump_penalties, q, new) - saving
            linear += change
            jumps += change
    return best


@inlined
def _border_change(
    labels: np.ndarray, link: int, offsets: np.ndarray, jump_penalties: np.ndarray, p: int, new: int
) -> float:
    """Return the change in the jump penalties if p takes the label `new`; infinity if no neighbour has that label."""
    old = labels[np.uint64(p)]
    joined = 0.0
    cut = 0.0
    for s in range(len(offsets)):
        ahead = labels[np.uint64(p + offsets[s])] if link >> s & 1 else NO_LABEL
        behind = labels[np.uint64(p - offsets[s])] if link >> (BACKWARD + s) & 1 else NO_LABEL
        joined += jump_penalties[s] * (int(ahead == new) + int(behind == new))
        cut += jump_penalties[s] * (int(ahead == old) + int(behind == old))
    return cut - joined if joined > 0 else np.inf


@inlined
def _mark_around(lattice: FlatLattice, p: int, pending: np.ndarray) -> None:
    """Mark pixel p and its neighbours in `pending`, so that they are examined again."""
    _, links, offsets = lattice
    pending[p] = 1
    for s in range(len(offsets)):
        if links[p] >> s & 1:
            pending[p + offsets[s]] = 1
        if links[p] >> (BACKWARD + s) & 1:
            pending[p - offsets[s]] = 1


@inlined
def _update_gradient(model: DataTermModel, p: int, old: int, new: int, floor: int, ceiling: int) -> None:
    """Add Hδ to g for the move δ of p from segment `old` to `new`, at the pixels from `floor` up to `ceiling`."""
    values, gradient, data_weights, rows, stencil, _ = model
    width = stencil.shape[2]
    for c in range(len(gradient)):
        step = values[new, c] - values[old, c]
        scale = data_weights[c, p] if data_weights.size else 1.0
        factor = gradient.dtype.type(step * scale)
        for r in range(len(rows)):
            start = p + rows[r]
            if floor <= start <= ceiling - width:
                pixels, taps = gradient[c], stencil[c, r]
                for j in range(0, width, LANES):
                    store(pixels, start + j, load(pixels, start + j) + load(taps, j) * factor)
                continue
            for j in range(max(floor - start, 0), min(ceiling - start, width)):
                gradient[c, np.uint64(start + j)] += factor * stencil[c, r, np.uint64(j)]


@summing_kernel
def sample_overlaps(
    queue: np.ndarray,
    tasks: int,
    strips: np.ndarray,
    labels: np.ndarray,
    intervals: np.ndarray,
    rows: np.ndarray,
    stencil: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Estimate the mean of H·1ᵢ over each segment i, from one in intervals[i] of its pixels.

    `rows` and `stencil` are as in `DataTermModel`. sums[task, i] receives the total for each channel, then the number
    of samples.
    """
    for task in claimed(queue, tasks):
        waiting = (intervals + 1) // 2 - 1  # the pixels of each segment that come before its next sample
        start, stop = strips[task], strips[task + 1]
        while start < stop:
            label = labels[start]
            end = end_of_run(labels, start, stop)
            p = start + waiting[label]
            while p < end:
                sums[task, label, -1] += 1
                for c in range(len(stencil)):
                    sums[task, label, c] += _overlap(labels, p, rows, stencil[c])
                p += intervals[label]
            waiting[label] = p - end
            start = end


@inlined
def _overlap(labels: np.ndarray, p: int, rows: np.ndarray, stencil: np.ndarray) -> float:
    """Return the sum of the stencil, centred on p, over the pixels of p's segment."""
    total = 0.0
    for r in range(len(rows)):
        start = p + rows[r]
        for j in range(max(-start, 0), min(len(labels) - start, stencil.shape[1])):
            total += stencil[r, np.uint64(j)] if labels[np.uint64(start + j)] == labels[p] else 0
    return total
