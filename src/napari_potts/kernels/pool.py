"""Compiling kernels and running them on all cores.

numba's `parallel=True` is avoided: napari runs parallel kernels of its own, and under the workqueue
threading layer a second one aborts the process. Work is cut into tasks whose bounds depend only on the
data, so a result never depends on the number of threads.
"""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import ParamSpec, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from napari_potts.kernels.cache import KernelCache, only_for_speed

THREADS_VARIABLE = "NAPARI_POTTS_THREADS"
# A queue holds int64 counters: the threads that have started, and then the tasks taken from each thread's share.
_LINE = 16  # counters are this many entries apart, so that each has its own cache line

#: What the typing half of an intrinsic returns: its signature, and the function that emits its code.
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value | None]]


# Division by zero is as in NumPy. Nothing is called from C, and leaving out that wrapper shortens compiling.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def _compile_lazily(
    function: Callable[_Arguments, _Returned], fastmath: set[str] | bool
) -> Callable[_Arguments, _Returned]:
    """Compile a function at its first call, and cache the code on disk if that is possible."""
    compiled = numba.njit(function, nogil=True, fastmath=fastmath, **_OPTIONS)
    with only_for_speed():
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Compile a function that Python calls. It releases the GIL."""
    return _compile_lazily(function, fastmath=False)


def summing_kernel(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Compile a `kernel` whose sums may be reordered so that they vectorise. NaN and infinity keep their meaning."""
    return _compile_lazily(function, fastmath={"reassoc", "contract"})


# For functions that only kernels call. They compile sooner without wrappers for Python and reference counting.
subroutine = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
# A subroutine for an inner loop, where a call would cost time.
inlined = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
# A subroutine that allocates or keeps arrays, and so needs reference counting.
allocating = numba.njit(no_cpython_wrapper=True, **_OPTIONS)


class _CompilerWatch(event.Listener):
    """Counts the compilations that are under way, and pauses garbage collection during those of our kernels."""

    depth = 0
    _was_collecting = False

    def on_start(self, started: event.Event) -> None:
        _CompilerWatch.depth += 1
        with only_for_speed():
            if _CompilerWatch.depth == 1 and isinstance(started.data["dispatcher"]._cache, KernelCache):
                self._on_own_kernel()

    def _on_own_kernel(self) -> None:
        # The compiler makes millions of objects, and looking for cycles among them takes a fifth of its time.
        self._was_collecting = gc.isenabled()
        gc.disable()

    def on_end(self, _: event.Event) -> None:
        _CompilerWatch.depth -= 1
        if _CompilerWatch.depth == 0 and self._was_collecting:
            self._was_collecting = False
            gc.enable()


with only_for_speed():
    event.register("numba:compile", _CompilerWatch())


def is_compiling() -> bool:
    """Return whether some thread is in numba's compiler, as opposed to loading from its cache."""
    return _CompilerWatch.depth > 0


@intrinsic
def _fetch_and_increment(typing_context: Context, queue: types.Array, index: types.Integer) -> Intrinsic:
    """Return queue[index] and add 1 to it, as one atomic operation."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        array = context.make_array(queue)(context, builder, args[0])
        counter = builder.gep(array.data, [args[1]])
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", counter, one, "monotonic")

    return types.int64(queue, types.intp), generate


@allocating
def claimed(queue: np.ndarray, tasks: int) -> Iterator[int]:
    """Yield this thread's own contiguous share of the tasks, and then what is left of the others' (work stealing).

    Threads that took alternate tasks would work on adjacent memory, and keep taking cache lines from each other.
    """
    threads = len(queue) // _LINE - 1
    own = _fetch_and_increment(queue, 0)
    for turn in range(threads):
        share = (own + turn) % threads
        first = share * tasks // threads
        end = (share + 1) * tasks // threads
        while True:
            task = first + _fetch_and_increment(queue, (1 + share) * _LINE)
            if task >= end:
                break
            yield task


def thread_count() -> int:
    """Return the number of threads to use: all cores, unless `limit_threads` or NAPARI_POTTS_THREADS says otherwise."""
    if _thread_state.limit:
        return _thread_state.limit
    text = os.environ.get(THREADS_VARIABLE, "").strip()
    if not text:
        return int(numba.config.NUMBA_NUM_THREADS)
    if not text.isdigit() or int(text) < 1:
        raise ValueError(f"{THREADS_VARIABLE} is {text!r}. Set it to a whole number from 1 up, or unset it.")
    return int(text)


def limit_threads(count: int) -> None:
    """Make the kernels that the calling thread runs use this many threads from now on."""
    _thread_state.limit = count


@cache
def _executor(threads: int) -> ThreadPoolExecutor:
    """Return the pool of threads that work beside the calling thread. It is kept between calls."""
    return ThreadPoolExecutor(threads, thread_name_prefix="potts-kernel")


if sys.platform != "win32":  # a forked process inherits the executors, but not their threads
    os.register_at_fork(after_in_child=_executor.cache_clear)


class _ThreadState(threading.local):
    """Records whether a thread is in a task of `for_each`. The other threads are then busy, so `run` uses none."""

    is_in_task = False
    limit = 0  # see `limit_threads`; 0 is none


_thread_state = _ThreadState()


def run(function: Callable[..., None], tasks: int, *args: object) -> None:
    """Call `function(queue, tasks, *args)` on each thread; the calls share the tasks through `claimed`."""
    threads = 1 if _thread_state.is_in_task else thread_count()
    queue = np.zeros((1 + threads) * _LINE, np.int64)
    helper_count = min(threads, tasks) - 1
    helpers = [_executor(threads - 1).submit(function, queue, tasks, *args) for _ in range(helper_count)]
    try:
        function(queue, tasks, *args)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def for_each(function: Callable[[int], None], tasks: int) -> None:
    """Call `function(task)` for each task on all threads. The function should spend its time outside the GIL."""
    pending = list(range(tasks))

    def work(_queue: np.ndarray, _tasks: int) -> None:
        while True:
            try:
                task = pending.pop()
            except IndexError:
                return
            was_in_task, _thread_state.is_in_task = _thread_state.is_in_task, tasks > 1 or _thread_state.is_in_task
            try:
                function(task)
            finally:
                _thread_state.is_in_task = was_in_task

    run(work, tasks)
