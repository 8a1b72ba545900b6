"""The exact 1-D Potts solver, for LANES lines at once.

A *candidate* is a possible last segment of the line so far: its length n, its mean m, and its cost, the
least energy with that last segment less the least energy overall. Giving the segment the value x in place
of m costs `cost + n·|x − m|²`, so the candidate beats a fresh jump only for x in a ball around m. It is
dropped for good once that ball is empty (PELT), or lies inside the ball of a longer candidate. The second
rule keeps flat and noisy lines from being quadratic, for any number of channels.

With a `spacing` above 1 the solver is quicker and no longer exact: of two candidates whose lengths differ
by less than that factor, the dearer is dropped too.

Arrays are flat, with the lane as the last index. Candidates live in slots of `HEADER + channels` vectors.
"""

from typing import Any

import numpy as np

from napari_potts.kernels.lanes import LANES, any_lane, load, root, splat, store, where
from napari_potts.kernels.pool import subroutine

COST, LENGTH, RADIUS, MEAN = 0, LANES, 2 * LANES, 3 * LANES
HEADER = 3
SPARE_SLOTS = 4  # pruning compares all pairs, so it waits until this many slots have been added


@subroutine
def _prune(slots: np.ndarray, used: int, channels: int, penalties: np.ndarray, at: int, spacing: float) -> int:
    """Drop candidates that can never win, pack the rest into the first slots, and count those."""
    size = (HEADER + channels) * LANES
    end = used * size
    penalty = load(penalties, at)
    for k in range(0, end, size):
        room = penalty - load(slots, k + COST)
        store(slots, k + RADIUS, where(room > 0, root(room / load(slots, k + LENGTH)), -1))
    for k in range(0, end, size):
        radius, length, cost = load(slots, k + RADIUS), load(slots, k + LENGTH), load(slots, k + COST)
        mean, longest, shortest = load(slots, k + MEAN), length * spacing, length / spacing
        dead = radius < 0
        for other in range(0, end, size):
            gap = mean - load(slots, other + MEAN)
            distance = gap * gap
            for c in range(MEAN + LANES, size, LANES):
                gap = load(slots, k + c) - load(slots, other + c)
                distance = distance + gap * gap
            margin, other_length = load(slots, other + RADIUS) - radius, load(slots, other + LENGTH)
            dead = dead | ((other_length > length) & (margin > 0) & (distance <= margin * margin))
            dead = dead | ((other_length < longest) & (other_length > shortest) & (load(slots, other + COST) < cost))
        store(slots, k + COST, where(dead, np.inf, load(slots, k + COST)))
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
def _absorb(slots: np.ndarray, at: int, sample: Any, new: Any, share: Any) -> Any:
    """Move a mean by `share` of the way to a sample, and return the square of the whole way."""
    mean = where(new, sample, load(slots, at))
    gap = sample - mean
    store(slots, at, mean + gap * share)
    return gap * gap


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
    used, limit = 0, 1 + SPARE_SLOTS
    worst, worst_slot = zero - 1, zero
    for t in range(count):
        penalty = load(penalties, t * LANES)
        # The candidate that starts here takes the slot of a dead one, or else a new slot.
        crowded = worst < penalty
        if used == 0 or any_lane(crowded):
            if used >= limit:
                used = _prune(slots, used, channels, penalties, t * LANES, spacing)
                limit = used + SPARE_SLOTS + used // 2
                worst_slot = zero + used
            worst_slot = where(crowded, used, worst_slot)
            for c in range(0, size, LANES):
                store(slots, used * size + c, 0)
            store(slots, used * size + COST, np.inf)
            used += 1
        new_slot = worst_slot
        best, best_length, worst = zero + np.inf, zero + 1, zero - 1
        here, slot = t * channels * LANES - MEAN, zero
        first_sample = load(samples, here + MEAN)
        for k in range(0, used * size, size):
            new = new_slot == slot
            before = where(new, 0, load(slots, k + LENGTH))
            length = before + 1
            share = (zero + 1) / length
            error = _absorb(slots, k + MEAN, first_sample, new, share)  # apart, since one channel is the usual case
            for c in range(MEAN + LANES, size, LANES):
                error = error + _absorb(slots, k + c, load(samples, here + c), new, share)
            cost = where(new, penalty, load(slots, k + COST)) + error * (before * share)
            store(slots, k + COST, cost)
            store(slots, k + LENGTH, length)
            better, worse = cost < best, cost > worst
            best, best_length = where(better, cost, best), where(better, length, best_length)
            worst, worst_slot = where(worse, cost, worst), where(worse, slot, worst_slot)
            slot = slot + 1
        # Costs are kept relative to the best, so float32 loses nothing along a line.
        for k in range(0, used * size, size):
            store(slots, k + COST, load(slots, k + COST) - best)
        worst = worst - best
        store(places, t * LANES, best_length)
    place = zero
    for t in range(count - 1, -1, -1):
        place = where(place <= 1, load(places, t * LANES), place - 1)
        store(places, t * LANES, place)


@subroutine
def fill_means(samples: np.ndarray, places: np.ndarray, count: int, channels: int, means: np.ndarray) -> None:
    """Give every sample the mean of its segment. `means` has the layout of `samples`."""
    for c in range(channels):
        mean = splat(samples, 0)
        for t in range(count):
            at, place = (t * channels + c) * LANES, load(places, t * LANES)
            sample = load(samples, at)
            mean = where(place == 1, sample, mean + (sample - mean) * (splat(samples, 1) / place))
            store(means, at, mean)
        for t in range(count - 2, -1, -1):
            at = (t * channels + c) * LANES
            mean = where(load(places, (t + 1) * LANES) == 1, load(means, at), mean)
            store(means, at, mean)
