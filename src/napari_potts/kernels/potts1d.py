"""The 1-D Potts solvers, for LANES lines at once: an exact one and a quick one.

A *candidate* is a possible last segment of the line so far: its length n, its mean m, and its cost, the
least energy with that last segment less the least energy overall. Giving the segment the value x in place
of m costs `cost + n·|x − m|²`, so the candidate beats a fresh jump only for x in a ball around m. It is
dropped for good once that ball is empty (PELT), or lies inside the ball of a longer candidate. The second
rule keeps flat and noisy lines from being quadratic, for any number of channels.

With a `spacing` above 1 the solver is quicker and no longer exact: of two candidates whose lengths differ
by less than that factor, the dearer is dropped too.

`search_segments` is a beam search: it keeps only a few candidates, the cheapest. That is several times as fast, but
misses jumps so faint that they take many samples to show. So it serves under blur, where the lines are smooth.

Arrays are flat, with the lane as the last index. Candidates live in slots of `HEADER + channels` vectors.
"""

import numpy as np

from napari_potts.kernels.lanes import LANES, Lanes, any_lane, load, root, splat, store, where
from napari_potts.kernels.pool import inlined, subroutine

# Where the vectors of a slot start. An infinite cost marks a lane in which the slot is free.
COST = 0
LENGTH = LANES
RADIUS = 2 * LANES  # of the ball; valid only while pruning
MEAN = 3 * LANES  # one vector for each channel
HEADER = MEAN // LANES
SPARE_SLOTS = 4  # pruning compares all pairs, so it waits until this many slots have been added


@subroutine
def _drop_losers(slots: np.ndarray, used: int, size: int, best: Lanes, penalty: Lanes, spacing: float) -> None:
    """Free those of `used` slots of `size` numbers whose candidates can never win. `best` is the least cost."""
    end = used * size
    for k in range(0, end, size):
        room = penalty - (load(slots, k + COST) - best)
        radius = root(room / load(slots, k + LENGTH))
        store(slots, k + RADIUS, where(room > 0, radius, -1))
    for k in range(0, end, size):
        radius = load(slots, k + RADIUS)
        length = load(slots, k + LENGTH)
        cost = load(slots, k + COST)
        mean = load(slots, k + MEAN)
        longest, shortest = length * spacing, length / spacing
        dead = radius < 0
        for other in range(0, end, size):
            gap = mean - load(slots, other + MEAN)
            squared_distance = gap * gap
            for c in range(MEAN + LANES, size, LANES):
                gap = load(slots, k + c) - load(slots, other + c)
                squared_distance = squared_distance + gap * gap
            margin = load(slots, other + RADIUS) - radius
            other_length = load(slots, other + LENGTH)
            is_inside = (margin > 0) & (squared_distance <= margin * margin)
            dead = dead | (is_inside & (other_length > length))
            is_alike = (other_length < longest) & (other_length > shortest)
            dead = dead | (is_alike & (load(slots, other + COST) < cost))
        store(slots, k + COST, where(dead, np.inf, cost))


@subroutine
def _pack(slots: np.ndarray, used: int, size: int) -> int:
    """Move candidates from the last slots into free ones, lane by lane, and count the slots still in use."""
    end = used * size
    while end > 0:
        last = end - size
        homeless = load(slots, last + COST) < np.inf
        for k in range(0, last, size):
            if not any_lane(homeless):
                break
            moving = homeless & (load(slots, k + COST) == np.inf)
            for c in range(0, size, LANES):
                store(slots, k + c, where(moving, load(slots, last + c), load(slots, k + c)))
            homeless = homeless ^ moving
        if any_lane(homeless):
            store(slots, last + COST, where(homeless, load(slots, last + COST), np.inf))
            break
        end = last
    return end // size


@subroutine
def _absorb(slots: np.ndarray, at: int, sample: Lanes, new: Lanes, share: Lanes) -> Lanes:
    """Move a mean by `share` of the way to a sample, and return the square of the whole way."""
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
    """Start a candidate in `new_slot`, drop those that cost `cutoff` or more, and let the rest take in sample t.

    Return the least cost and that candidate's length, and the greatest cost and that candidate's slot. The least cost
    of the step before is taken off all costs, so that float32 loses nothing along a line.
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
        error = _absorb(slots, k + MEAN, first_sample, new, share)  # apart, since one channel is the usual case
        for c in range(MEAN + LANES, size, LANES):
            error = error + _absorb(slots, k + c, load(samples, here + c), new, share)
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
def are_flat(samples: np.ndarray, penalties: np.ndarray, count: int, channels: int, places: np.ndarray) -> bool:
    """Whether in no lane a jump could pay even by removing all error. Then `places` is as from `find_segments`."""
    zero = splat(samples, 0)
    spread = zero  # the greatest error between two free jumps, summed over the channels
    dearest = zero
    for c in range(channels):
        place = mean = error = worst = zero
        for t in range(count):
            penalty = load(penalties, t * LANES)
            is_linked = penalty > 0
            before = where(is_linked, place, 0)
            place = before + 1
            share = (zero + 1) / place
            gap = load(samples, (t * channels + c) * LANES) - mean
            mean = mean + gap * share
            error = where(is_linked, error, 0) + gap * gap * (before * share)
            worst = where(error > worst, error, worst)
            dearest = where(is_linked, penalty, dearest)
            if any_lane(spread + worst > dearest):
                return False
            store(places, t * LANES, place)
        spread = spread + worst
    return True


@subroutine
def find_segments(
    samples: np.ndarray,
    penalties: np.ndarray,
    count: int,
    channels: int,
    spacing: float,
    slots: np.ndarray,
    places: np.ndarray,
) -> None:
    """Set places[t] to the place, from 1, of sample t in its segment of an optimal partition.

    `samples` is (count, channels, LANES); penalties[t] is the price of a jump just before sample t.
    `slots` has room for count + 1 candidates.
    """
    size = (HEADER + channels) * LANES
    zero = splat(samples, 0)
    never = zero + np.inf  # `_drop_losers` drops candidates here
    used = np.int64(0)
    limit = 1 + SPARE_SLOTS
    worst = zero - 1
    worst_slot = best = zero
    for t in range(count):
        penalty = load(penalties, t * LANES)
        # The candidate that starts here takes the slot of a dead one, or else a new slot.
        crowded = worst - best < penalty
        if used == 0 or any_lane(crowded):
            if used >= limit:
                _drop_losers(slots, used, size, best, penalty, spacing)
                used = _pack(slots, used, size)
                limit = used + SPARE_SLOTS + used // 2
                worst_slot = zero + used
            worst_slot = where(crowded, used, worst_slot)
            for c in range(0, size, LANES):
                store(slots, used * size + c, 0)
            store(slots, used * size + COST, np.inf)
            used += 1
        best, best_length, worst, worst_slot = _extend(slots, used, size, worst_slot, best, penalty, never, samples, t)
        store(places, t * LANES, best_length)
    _trace_back(places, count)


@subroutine
def search_segments(
    samples: np.ndarray,
    penalties: np.ndarray,
    count: int,
    channels: int,
    beam: int,
    slots: np.ndarray,
    places: np.ndarray,
) -> None:
    """Do what `find_segments` does by a beam search: each new candidate replaces the dearest of `beam`."""
    size = (HEADER + channels) * LANES
    zero = splat(samples, 0)
    for k in range(0, beam * size, size):
        for c in range(0, size, LANES):
            store(slots, k + c, np.inf if c == COST else 0)
    worst_slot = best = zero
    for t in range(count):
        penalty = load(penalties, t * LANES)
        best, best_length, _, worst_slot = _extend(slots, beam, size, worst_slot, best, penalty, penalty, samples, t)
        store(places, t * LANES, best_length)
    _trace_back(places, count)


@subroutine
def _trace_back(places: np.ndarray, count: int) -> None:
    """Turn the length of the best segment that ends at each sample into each sample's place in its own segment."""
    place = splat(places, 0)
    for t in range(count - 1, -1, -1):
        place = where(place <= 1, load(places, t * LANES), place - 1)
        store(places, t * LANES, place)


@subroutine
def fill_means(samples: np.ndarray, places: np.ndarray, count: int, channels: int, means: np.ndarray) -> None:
    """Give every sample the mean of its segment. `means` has the layout of `samples`."""
    for c in range(channels):
        # A running mean is complete at the end of its segment, and is copied back from there.
        mean = splat(samples, 0)
        for t in range(count):
            at = (t * channels + c) * LANES
            place = load(places, t * LANES)
            sample = load(samples, at)
            share = splat(samples, 1) / place
            mean = where(place == 1, sample, mean + (sample - mean) * share)
            store(means, at, mean)
        for t in range(count - 2, -1, -1):
            at = (t * channels + c) * LANES
            is_last = load(places, (t + 1) * LANES) == 1
            mean = where(is_last, load(means, at), mean)
            store(means, at, mean)
