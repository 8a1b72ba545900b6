"""How "balanced" grows with the image, how it uses two threads, and its peak memory. Run it alone."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from common import blur, heading, noisy, options, row, timed

import napari_potts as potts

PAIRS = ((410, 410), (1296, 1296)), ((1296, 1296), (4096, 4096)), ((30, 236, 237), (64, 512, 512))
options(__doc__)


def problem(shape, is_flat):
    """Blobs under σ = 3, or a flat image without blur, both with noise."""
    unit = np.minimum(shape, 256 if len(shape) == 2 else 64)
    pattern = blur(np.random.default_rng(0).normal(size=unit), 6)
    truth = np.tile(0.1 + 0.7 * (pattern > 0.7 * pattern.std()), -(-np.array(shape) // unit))[tuple(map(slice, shape))]
    operator = potts.Identity() if is_flat else potts.GaussianBlur(3)
    image = noisy(operator.forward(truth * (not is_flat)), 0.05).astype(np.float32)
    return lambda: potts.solve(image, 0.02, operator=operator, normalize=False)


def with_threads(count, call):
    os.environ["NAPARI_POTTS_THREADS"] = str(count)
    return timed(call, 1)[1]


problem((64, 64), False)()
heading("image", "from", "to", "time for 10× the pixels", "seconds")
for is_flat in (False, True):
    for small, large in PAIRS:
        # The small one is timed before and after, since a shared machine drifts.
        few, many = problem(small, is_flat), problem(large, is_flat)
        before, seconds, after = timed(few, 2)[1], timed(many, 1)[1], timed(few, 1)[1]
        growth = seconds / ((before + after) / 2) * 10 * np.prod(small) / np.prod(large)
        row("flat" if is_flat else "blurred", small, large, f"{growth:.1f}×", f"{seconds:.1f}")


def side_by_side(call):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: call(), range(2)))


# Two independent one-thread runs at once show how much the machine's second core is worth.
heading("image", "shape", "two threads against one", "the machine's ceiling", "peak bytes for a pixel")
for shape, is_flat in (((1296, 1296), False), ((1296, 1296), True), ((30, 236, 237), False)):
    call = problem(shape, is_flat)
    runs = (1, partial(side_by_side, call)), (1, call), (2, call)
    pair, one, two = np.min([[with_threads(*each) for each in runs] for _ in range(3)], axis=0)
    tracemalloc.start()
    call()
    peak = round(tracemalloc.get_traced_memory()[1] / np.prod(shape))
    tracemalloc.stop()
    row("flat" if is_flat else "blurred", shape, f"{one / two:.2f}×", f"{2 * one / pair:.2f}×", peak)
