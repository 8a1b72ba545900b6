"""Loops compiled by numba. They take flat arrays, release the GIL, and import nothing from the rest of the package.

Four idioms recur:

- A kernel that begins with `queue, tasks` runs on all cores. It is started by `pool.run`, which supplies the queue.
- An index is cast to an unsigned type, as in `labels[np.uint64(p)]`, to spare numba's test for a negative index.
- A loop runs from 0 over a slice, and not from `start` over the whole array, for the same reason.
- A constant that reaches a subroutine is cast, as in `np.int64(0)`, or numba would compile a copy for that value.
"""
