"""Compiling kernels and running them on all cores.

numba's `parallel=True` is avoided: napari runs parallel kernels of its own, and under the workqueue
threading layer a second one aborts the process. Work is cut into tasks whose bounds depend only on the
data, so a result never depends on the number of threads.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

THREADS_VARIABLE = "NAPARI_POTTS_THREADS"
_LINE = 16  # counters are this far apart, so that each has its own cache line


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
        except RuntimeError:  # numba found no folder that it may write its cache to
            return numba.njit(function, nogil=True, error_model="numpy", **options)

    return compile_lazily


class _CompilerWatch(event.Listener):
    depth = 0

    def on_start(self, _: Any) -> None:
        _CompilerWatch.depth += 1

    def on_end(self, _: Any) -> None:
        _CompilerWatch.depth -= 1


event.register("numba:compile", _CompilerWatch())


def is_compiling() -> bool:
    """Whether some thread is in numba's compiler, as opposed to loading from its cache."""
    return _CompilerWatch.depth > 0


kernel = _compiler()
# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
summing_kernel = _compiler(fastmath={"reassoc", "contract"})
# Called from kernels only: without wrappers for Python it compiles sooner.
subroutine = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _take_number(typing_context: Any, queue: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = builder.gep(context.make_array(queue)(context, builder, args[0]).data, [args[1]])
        return builder.atomic_rmw("add", counter, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(queue, numba.intp), generate


@subroutine
def claimed(queue: np.ndarray, tasks: int) -> Iterator[int]:
    """This thread's own stretch of the tasks, then what is left of the others'.

    Threads that took turns would work side by side, and keep taking cache lines from each other.
    """
    threads, own = len(queue) // _LINE - 1, _take_number(queue, 0)
    for turn in range(threads):
        stretch = (own + turn) % threads
        while True:
            task = stretch * tasks // threads + _take_number(queue, (1 + stretch) * _LINE)
            if task >= (stretch + 1) * tasks // threads:
                break
            yield task


def thread_count() -> int:
    """The number of threads to use: all cores, unless the environment says otherwise."""
    text = os.environ.get(THREADS_VARIABLE, "").strip()
    if not text:
        return int(numba.config.NUMBA_NUM_THREADS)
    if not text.isdigit() or int(text) < 1:
        raise ValueError(f"{THREADS_VARIABLE} is {text!r}. Set it to a whole number from 1 up, or unset it.")
    return int(text)


@cache
def _executor(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="potts-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)


def run(function: Callable[..., None], tasks: int, *args: Any) -> None:
    """Call `function(queue, tasks, *args)` on each thread; the calls share the tasks through `claimed`."""
    spare = thread_count() - 1
    queue = np.zeros((spare + 2) * _LINE, np.int64)
    helpers = [_executor(spare).submit(function, queue, tasks, *args) for _ in range(min(spare, tasks - 1))]
    try:
        function(queue, tasks, *args)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def for_each(function: Callable[[int], None], tasks: int) -> None:
    """`run` for a Python function that spends its time outside the GIL."""
    pending = list(range(tasks))

    def work(_queue: Any, _tasks: int) -> None:
        while True:
            try:
                task = pending.pop()
            except IndexError:
                return
            function(task)

    run(work, tasks)
