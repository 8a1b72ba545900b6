"""Solvers of the 1-D Potts problem by dynamic programming (Friedrich et al. 2008), for LANES lines at once.

A *candidate* is a possible last segment of the line so far: its length n, its mean m, and its cost, the
least energy with that last segment less the least energy overall. Giving the segment the value x in place
of m costs `cost + n·|x − m|²`, so the candidate beats a new jump only for x in a ball around m.

`find_segments` is exact. It prunes a candidate once its ball is empty (PELT; Killick, Fearnhead and Eckley 2012), or
lies inside the ball of a longer candidate. The second rule avoids quadratic time on flat and noisy lines, for any
number of channels. With a `length_ratio` above 1 it is quicker and no longer exact: of two candidates whose lengths
differ by less than that factor, the costlier is pruned too.

`beam_search` keeps only a few candidates, the cheapest. That is several times as fast, but misses jumps so faint that
they take many samples to show. So it is used under blur, where the lines are smooth.

Arrays are flat, with the lane as the last index. Each candidate is stored in a *slot* of `HEADER + channels` vectors.

See doi:10.1198/106186008X285591 for the dynamic program, and doi:10.1080/01621459.2012.737745 for PELT.
"""

import numpy as np

from napari_potts.kernels.lanes import LANES, Lanes, any_lane, load, splat, sqrt, store, where
from napari_potts.kernels.pool import inlined, subroutine

# Where the vectors of a slot start. An infinite cost marks a lane in which the slot is free.
COST = 0
LENGTH = LANES
RADIUS = 2 * LANES  # of the ball; valid only while pruning
MEAN = 3 * LANES  # one vector for each channel
HEADER = MEAN // LANES
SPARE_SLOTS = 4  # pruning compares all pairs, so it waits until this many slots have been added


@subroutine
def _prune(slots: np.ndarray, used: int, size: int, best: Lanes, penalty: Lanes, length_ratio: float) -> None:
    """Free the slots whose candidates can never win, among `used` slots of `size` numbers. `best` is the least cost."""
    end = used * size
    for k in range(0, end, size):
        room = penalty - (load(slots, k + COST) - best)
        radius = sqrt(room / load(slots, k + LENGTH))
        store(slots, k + RADIUS, where(room > 0, radius, -1))
    for k in range(0, end, size):
        radius = load(slots, k + RADIUS)
        length = load(slots, k + LENGTH)
        cost = load(slots, k + COST)
        mean = load(slots, k + MEAN)
        longest, shortest = length * length_ratio, length / length_ratio
        is_pruned = radius < 0
        for other in range(0, end, size):
            gap = mean - load(slots, other + MEAN)
            squared_distance = gap * gap
            for c in range(MEAN + LANES, size, LANES):
                gap = load(slots, k + c) - load(slots, other + c)
                squared_distance = squared_distance + gap * gap
            margin = load(slots, other + RADIUS) - radius
            other_length = load(slots, other + LENGTH)
            is_inside = (margin > 0) & (squared_distance <= margin * margin)
            is_pruned = is_pruned | (is_inside & (other_length > length))
            is_alike = (other_length < longest) & (other_length > shortest)
            is_pruned = is_pruned | (is_alike & (load(slots, other + COST) < cost))
        store(slots, k + COST, where(is_pruned, np.inf, cost))


@subroutine
def _pack(slots: np.ndarray, used: int, size: int) -> int:
    """Move candidates from the last slots into free ones, lane by lane, and count the slots still in use."""
    end = used * size
    while end > 0:
        last = end - size
        unplaced = load(slots, last + COST) < np.inf
        for k in range(0, last, size):
            if not any_lane(unplaced):
                break
            moving = unplaced & (load(slots, k + COST) == np.inf)
            for c in range(0, size, LANES):
                store(slots, k + c, where(moving, load(slots, last + c), load(slots, k + c)))
            unplaced = unplaced ^ moving
        if any_lane(unplaced):
            store(slots, last + COST, where(unplaced, load(slots, last + COST), np.inf))
            break
        end = last
    return end // size


@subroutine
def _update_mean(slots: np.ndarray, at: int, sample: Lanes, new: Lanes, share: Lanes) -> Lanes:
    """Move the mean at slots[at] by `share` of its distance to a sample, and return the square of that distance."""
    mean = where(new, sample, load(slots, at))
    gap = sample - mean
    store(slots, at, mean + gap * share)
    return gap * gap


@inlined
def _extend(
    slots: np.ndarray,
    used: int,
    size: int,
    new_slot: Lanes,
    last_best: Lanes,
    penalty: Lanes,
    cutoff: Lanes,
    samples: np.ndarray,
    t: int,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Start a candidate in `new_slot`, drop those that cost `cutoff` or more, and extend the others by sample t.

    Return the least cost and that candidate's length, and the greatest cost and that candidate's slot. The least cost
    of the previous step is subtracted from all costs, so that float32 loses no precision along a line.
    """
    zero = splat(samples, 0)
    best, best_length = zero + np.inf, zero + 1
    worst, worst_slot = zero - 1, zero
    slot = zero
    here = t * (size - MEAN) - MEAN  # so that one offset finds a channel in the sample and in a slot
    first_sample = load(samples, here + MEAN)
    for k in range(0, used * size, size):
        new = new_slot == slot
        before = where(new, 0, load(slots, k + LENGTH))
        length = before + 1
        share = (zero + 1) / length
        error = _update_mean(slots, k + MEAN, first_sample, new, share)  # outside the loop, as one channel is usual
        for c in range(MEAN + LANES, size, LANES):
            error = error + _update_mean(slots, k + c, load(samples, here + c), new, share)
        cost = load(slots, k + COST) - last_best
        cost = where(cost < cutoff, cost, np.inf)
        cost = where(new, penalty, cost) + error * (before * share)
        store(slots, k + COST, cost)
        store(slots, k + LENGTH, length)
        better = cost < best
        best = where(better, cost, best)
        best_length = where(better, length, best_length)
        worse = cost > worst
        worst = where(worse, cost, worst)
        worst_slot = where(worse, slot, worst_slot)
        slot = slot + 1
    return best, best_length, worst, worst_slot


@subroutine
def are_flat(samples: np.ndarray, penalties: np.ndarray, count: int, channels: int, positions: np.ndarray) -> bool:
    """Return whether all lines vary too little for any jump. If so, fill `positions` as `find_segments` does."""
    zero = splat(samples, 0)
    spread = zero  # the greatest error between two free jumps, summed over the channels
    line_penalty = zero
    for c in range(channels):
        position = mean = error = worst = zero
        for t in range(count):
            penalty = load(penalties, t * LANES)
            is_linked = penalty > 0
            before = where(is_linked, position, 0)
            position = before + 1
            share = (zero + 1) / position
            gap = load(samples, (t * channels + c) * LANES) - mean
            mean = mean + gap * share
            error = where(is_linked, error, 0) + gap * gap * (before * share)
            worst = where(error > worst, error, worst)
            line_penalty = where(is_linked, penalty, line_penalty)
            if any_lane(spread + worst > line_penalty):
                return False
            store(positions, t * LANES, position)
        spread = spread + worst
    return True


@subroutine
def find_segments(
    samples: np.ndarray,
    penalties: np.ndarray,
    count: int,
    channels: int,
    length_ratio: float,
    slots: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Set positions[t] to the position, from 1, of sample t in its segment of an optimal partition.

    `samples` is (count, channels, LANES); penalties[t] is the penalty for a jump just before sample t.
    `slots` has room for count + 1 candidates.
    """
    size = (HEADER + channels) * LANES
    zero = splat(samples, 0)
    no_cutoff = zero + np.inf  # for `_extend`, since `_prune` drops the candidates here
    used = np.int64(0)
    limit = 1 + SPARE_SLOTS
    worst = zero - 1
    worst_slot = best = zero
    for t in range(count):
        penalty = load(penalties, t * LANES)
        # The candidate that starts here takes the slot of one that can no longer win, or else a new slot.
        needs_slot = worst - best < penalty
        if used == 0 or any_lane(needs_slot):
            if used >= limit:
                _prune(slots, used, size, best, penalty, length_ratio)
                used = _pack(slots, used, size)
                limit = used + SPARE_SLOTS + used // 2
                worst_slot = zero + used
            worst_slot = where(needs_slot, used, worst_slot)
            for c in range(0, size, LANES):
                store(slots, used * size + c, 0)
            store(slots, used * size + COST, np.inf)
            used += 1
        best, best_length, worst, worst_slot = _extend(
            slots, used, size, worst_slot, best, penalty, no_cutoff, samples, t
        )
        store(positions, t * LANES, best_length)
    _trace_back(positions, count)


@subroutine
def beam_search(
    samples: np.ndarray,
    penalties: np.ndarray,
    count: int,
    channels: int,
    beam: int,
    slots: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Approximate `find_segments` with `beam` candidates, of which each new one replaces the costliest."""
    size = (HEADER + channels) * LANES
    zero = splat(samples, 0)
    for k in range(0, beam * size, size):
        for c in range(0, size, LANES):
            store(slots, k + c, np.inf if c == COST else 0)
    worst_slot = best = zero
    for t in range(count):
        penalty = load(penalties, t * LANES)
        best, best_length, _, worst_slot = _extend(slots, beam, size, worst_slot, best, penalty, penalty, samples, t)
        store(positions, t * LANES, best_length)
    _trace_back(positions, count)


@subroutine
def _trace_back(positions: np.ndarray, count: int) -> None:
    """Turn the length of the best segment that ends at each sample into each sample's position in its own segment."""
    position = splat(positions, 0)
    for t in range(count - 1, -1, -1):
        position = where(position <= 1, load(positions, t * LANES), position - 1)
        store(positions, t * LANES, position)


@subroutine
def fill_means(samples: np.ndarray, positions: np.ndarray, count: int, channels: int, means: np.ndarray) -> None:
    """Give every sample the mean of its segment. `means` has the layout of `samples`."""
    for c in range(channels):
        # A running mean is complete at the end of its segment, and is copied back from there.
        mean = splat(samples, 0)
        for t in range(count):
            at = (t * channels + c) * LANES
            position = load(positions, t * LANES)
            sample = load(samples, at)
            share = splat(samples, 1) / position
            mean = where(position == 1, sample, mean + (sample - mean) * share)
            store(means, at, mean)
        for t in range(count - 2, -1, -1):
            at = (t * channels + c) * LANES
            is_last = load(positions, (t + 1) * LANES) == 1
            mean = where(is_last, load(means, at), mean)
            store(means, at, mean)
