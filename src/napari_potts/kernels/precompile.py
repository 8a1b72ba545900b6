"""Compiling kernels in helper processes, since numba compiles only one function at a time in a process.

The helpers compile the usual kernels into the cache, from the last that a run needs to the first, while the run
compiles from the other end. No result depends on them: the run compiles any kernel that is not cached in time.
"""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import typeof

from napari_potts.kernels import (
    arrays,
    borders,
    components,
    filtering,
    flooding,
    growing,
    merging,
    morphology,
    segments,
    sweep,
    variation_steps,
)
from napari_potts.kernels.cache import only_for_speed
from napari_potts.kernels.links import FlatLattice
from napari_potts.kernels.pool import THREADS_VARIABLE, thread_count

MOST_HELPERS = 3  # processes; with more, the slowest kernel would set the time anyway


def usual_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """Return the kernels, with their signatures, in the order of first use by deblurring and finding objects."""

    def array(dtype: type, ndim: int = 1) -> np.ndarray:
        return np.zeros((1,) * ndim, dtype)

    image, images, number = array(np.float32), array(np.float32, 2), np.float32(0)
    labels, indices, values, table = array(np.int32), array(np.int64), array(float), array(float, 2)
    queue = indices, 0
    lattice = FlatLattice(indices, labels, indices)
    lines = sweep.LineProblems(images, number, image, image, images, False, number, 0)
    border_list = segments._BorderList(array(np.int32, 2), values, indices, indices)
    model = borders.DataTermModel(table, images, images, indices, array(np.float32, 3), array(float, 3))
    rules = borders.MoveRules(values, array(bool), 0.0, 0.0, 0)
    examples = [
        (filtering._filter_columns, *queue, image, indices, image, image, 0),
        (filtering._filter_lines, *queue, image, indices, image, image),
        (arrays._compare, *queue, image, image, table),
        (arrays._combine, *queue, image, number, image, number, image),
        (sweep._sweep, *queue, array(np.int64, 2), labels, lines, 0, values),
        (arrays._copy, *queue, labels, labels),
        (arrays._mix, *queue, images, number, images, images),
        (arrays._divide, *queue, image, image, number),
        (growing._grow, *queue, lattice, images, 0.0, labels, indices),
        (components._renumber, *queue, indices, labels, indices, labels, labels),
        (segments._sum_segments, *queue, labels, images, array(float, 3)),
        (components.mark_cuts, *queue, lattice, labels, labels, array(np.int64, 2)),
        (segments._list_borders, *queue, lattice, labels, labels, values, border_list),
        (merging.merge_segments, array(np.int32, 2), values, table, table, table, values, labels),
        (segments.paint, *queue, indices, labels, images, images),
        (components._join_strips, *queue, lattice, labels, True, labels, indices),
        (components._join_seams, lattice, labels, True, labels, indices, labels),
        (segments._find_first_pixels, labels, indices),
        (borders.sample_overlaps, *queue, indices, labels, labels, indices, array(np.float32, 3), array(float, 3)),
        (arrays._quadratic_difference, *queue, image, image, image, image, values),
        (borders.move_borders, *queue, 0, lattice, model, rules, labels, labels, indices),
        (variation_steps._gradient_magnitude, *queue, image, labels, indices, image, image),
        (variation_steps._shrink, *queue, image, labels, indices, image, images, image, image, image),
        (variation_steps._apply_floor, *queue, image, image, image, image, image),
        (variation_steps._add_pull, *queue, image, indices, image, images, image),
        (morphology._along_axis, *queue, image, 0, 0, 0, 0.0),
        (flooding.label_basins, image, indices, indices, values, 0.0, labels),
    ]
    return [(kernel, tuple(map(typeof, arguments))) for kernel, *arguments in examples]


def _is_cached(kernel: Any, signature: tuple[Any, ...]) -> bool:
    return bool(kernel._cache.holds(signature, kernel.targetctx.codegen()))


@cache
def start_helpers() -> None:
    """Start the helper processes once, if there are spare cores and kernels to compile. They end with this process."""
    with only_for_speed():
        _start_helpers()


def _start_helpers() -> None:
    count = min(thread_count() - 1, MOST_HELPERS)
    if count < 1 or getattr(sys, "frozen", False) or not sys.executable:
        return
    if all(_is_cached(*each) for each in usual_kernels()):
        return
    # A program that embeds Python names itself as the executable, and must not be started again.
    if not Path(sys.executable).name.lower().startswith("python"):
        return
    environment = os.environ | {THREADS_VARIABLE: "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    quiet["creationflags"] = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    for number in range(count):
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(number), str(count)], env=environment, **quiet
            )
            atexit.register(_stop_helper, helper)


def _stop_helper(helper: subprocess.Popen[bytes]) -> None:
    helper.kill()
    helper.wait()


def _compile_share(number: int, count: int) -> None:
    """Compile the share of helper `number`, of `count` helpers."""
    gc.disable()
    for kernel, signature in usual_kernels()[::-1][number::count]:
        if not _is_cached(kernel, signature):
            kernel.compile(signature)


if __name__ == "__main__":
    _compile_share(*map(int, sys.argv[1:]))
