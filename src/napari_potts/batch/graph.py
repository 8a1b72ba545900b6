"""A Dask graph in which a failure spoils only the tasks that depend on it."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback

from napari_potts.jobs.cancelling import Cancelled

CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Failure:
    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        is_ours = isinstance(error, ValueError | MemoryError | ArithmeticError | OSError)
        return cls(str(error) if is_ours else f"{type(error).__name__}: {error}. The file may be damaged.")


def _guarded(task: Callable[[], Any], *earlier: Any) -> Any:
    for outcome in earlier:
        if isinstance(outcome, Failure):
            return outcome
    try:
        return task()
    except Cancelled:
        raise
    except Exception as error:
        return Failure.of(error)


class Graph:
    """Tasks pass their data through files, so that a killed run or worker loses only the tasks it was on."""

    def __init__(self, scheduler: str | None, progress: Callable[[float], None]) -> None:
        self._scheduler, self._progress = scheduler, progress
        self._fractions: dict[str, float] = {}
        self._long_tasks: dict[str, Any] = {}
        self._done, self._is_over = 0.0, False

    def add(self, function: Callable[..., Any], *args: Any, after: Sequence[Any] = (), listens: bool = False) -> Any:
        """A task that `listens` is a long one: it counts towards progress, and takes a listener as its last
        argument.
        """
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        if listens:
            args = (*args, None if self._scheduler else partial(self._advance, key))
        task = dask.delayed(_guarded)(partial(function, *args), *after, dask_key_name=key)
        if listens:
            self._long_tasks[key] = task
        return task

    def _advance(self, key: str, fraction: float) -> None:
        if self._is_over:
            raise Cancelled
        if key in self._long_tasks:
            self._done += fraction - self._fractions.get(key, 0)
            self._fractions[key] = fraction
        self._progress(min(self._done / max(len(self._long_tasks), 1), 1))

    def compute(self, goals: list[Any], workers: int, finished: Callable[[int, Any], None]) -> None:
        """Call `finished` with the index and the outcome of each goal as it is reached."""
        indices = {goal.key: index for index, goal in enumerate(goals)}

        def note(key: str, outcome: Any, *_: Any) -> None:
            if key in indices:
                finished(indices[key], outcome)
            self._advance(key, 1)

        if self._scheduler is None:
            callbacks = [Callback(posttask=note)._callback]
            with ThreadPoolExecutor(workers, thread_name_prefix="potts-batch") as pool:
                try:
                    dask.compute(*goals, scheduler="threads", pool=pool, callbacks=callbacks, optimize_graph=False)
                finally:
                    self._is_over = True  # after Ctrl-C, running tasks stop at their next step
            return
        with _connect(self._scheduler) as client:
            from distributed import as_completed

            for future in as_completed(
                client.compute([*goals, *self._long_tasks.values()], optimize_graph=False), loop=client.loop
            ):
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = Failure(
                        f"The cluster could not finish it ({type(error).__name__}: {error}). Run again to resume."
                    )
                note(future.key, outcome)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs dask.distributed. Install napari-potts with its extra [cluster].") from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise ValueError(
            f"No Dask scheduler answers at {address}. Check the address, or leave out --scheduler."
        ) from None
