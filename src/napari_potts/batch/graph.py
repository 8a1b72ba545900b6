"""A Dask graph in which a failure affects only the tasks that depend on the failed one."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, Generic, TypeVar, TypeVarTuple

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from napari_potts.batch.workers import Places, Workers
from napari_potts.io.errors import unexpected
from napari_potts.jobs.job import Cancelled, Listener

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10  # the timeout for a scheduler; short, so that a mistyped address is reported soon
_numbers = count()
_Arguments = TypeVarTuple("_Arguments")
_Value = TypeVar("_Value")
_Value_co = TypeVar("_Value_co", covariant=True)


@dataclass(frozen=True)
class Failure:
    """Is returned by a task in place of an exception, and passed on by all tasks that depend on it."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Return a failure with a message for the user. The errors that the package raises already have one."""
        is_expected = isinstance(error, ValueError | MemoryError | ArithmeticError | OSError)
        return cls(str(error) if is_expected else unexpected(error))


@dataclass(frozen=True)
class GraphTask(Generic[_Value_co]):
    """Refers to a task that returns a value of the given type, or a `Failure`."""

    key: str
    delayed: Delayed


Earlier = Sequence[GraphTask[object]]


class Graph:
    """Collects tasks, and runs them on the cluster at the address `scheduler`, or else on this machine.

    Tasks pass their data through files, so that a killed run or worker loses only the tasks that were running.
    `progress` is called with the fraction of the long tasks that is done.
    """

    def __init__(self, scheduler: str | None, progress: Listener) -> None:
        self._scheduler = scheduler
        self._progress = progress
        self._long_tasks: dict[str, Delayed] = {}
        self._fractions: dict[str, float] = {}
        self._done = 0.0  # the sum of the fractions
        self._is_stopped = False
        self._workers: Workers | None = None

    def add(
        self, function: Callable[[*_Arguments], _Value], *arguments: *_Arguments, after: Earlier = ()
    ) -> GraphTask[_Value]:
        """Add a task that calls the function once all tasks in `after` have succeeded."""
        return self._task(_new_key(function.__name__), partial(_attempt, function, arguments, False), after)

    def add_long(
        self, function: Callable[[*_Arguments, Listener | None], _Value], *arguments: *_Arguments, after: Earlier = ()
    ) -> GraphTask[_Value]:
        """Add a task that counts towards progress. Its last argument is a progress callback, or None on a cluster."""
        key = _new_key(function.__name__)
        task = self._task(key, partial(_attempt, function, arguments, True), after)
        self._long_tasks[key] = task.delayed
        return task

    def _task(self, key: str, attempt: Callable[[Listener | None], object], after: Earlier) -> GraphTask[Any]:
        run = partial(attempt, None) if self._scheduler else partial(self._run_here, key, attempt)
        earlier = [task.delayed for task in after]
        return GraphTask(key, dask.delayed(_unless_failed)(run, *earlier, dask_key_name=key))

    def _run_here(self, key: str, attempt: Callable[[Listener], _Value | Failure]) -> _Value | Failure:
        assert self._workers is not None
        try:
            return self._workers.call(attempt, partial(self._advance, key))
        except ChildProcessError as error:
            return Failure.of(error)

    @property
    def long_task_count(self) -> int:
        return len(self._long_tasks)

    def compute(
        self, goals: Sequence[GraphTask[_Value]], places: Places, finished: Callable[[int, _Value | Failure], None]
    ) -> None:
        """Run the tasks, and call `finished` with the index and the outcome of each goal as it is reached.

        Without a cluster, they run in these `places`.
        """
        indices = {goal.key: index for index, goal in enumerate(goals)}

        def on_result(key: str, outcome: _Value | Failure, *_: object) -> None:
            if key in indices:
                finished(indices[key], outcome)
            self._advance(key, 1)

        tasks = [goal.delayed for goal in goals]
        if self._scheduler is None:
            self._compute_here(tasks, places, on_result)
        else:
            # A cluster reports only the tasks that it is asked for.
            _compute_on_cluster(self._scheduler, [*tasks, *self._long_tasks.values()], on_result)

    def _compute_here(
        self, tasks: list[Delayed], places: Places, on_result: Callable[[str, _Value | Failure], None]
    ) -> None:
        # Passed to this call alone: a `Callback` used as a context would be called for every Dask graph in the process.
        callbacks = [Callback(posttask=on_result)._callback]
        with Workers(places) as self._workers, ThreadPoolExecutor(sum(places), "potts-batch") as pool:
            try:
                dask.compute(*tasks, scheduler="threads", pool=pool, callbacks=callbacks, optimize_graph=False)
            finally:
                self._is_stopped = True  # after Ctrl-C, running tasks stop at their next step

    def _advance(self, key: str, fraction: float) -> None:
        """Record the fraction of one task that is done, and report the overall progress."""
        if self._is_stopped:
            raise Cancelled
        if key in self._long_tasks:
            self._done += fraction - self._fractions.get(key, 0)
            self._fractions[key] = fraction
        total = max(len(self._long_tasks), 1)
        self._progress(min(self._done / total, 1))


def _new_key(name: str) -> str:
    """Return a unique task key.

    Dask's dashboard groups tasks by the part before the hyphen. The serial number keeps one file's tasks together.
    """
    return f"{name.strip('_')}-{next(_numbers):09d}{uuid.uuid4().hex}"


def _unless_failed(call: Callable[[], _Value], *earlier: object) -> _Value | Failure:
    """Make the call, or pass on the failure of an earlier task."""
    for outcome in earlier:
        if isinstance(outcome, Failure):
            return outcome
    return call()


def _attempt(
    function: Callable[..., _Value], arguments: tuple[Any, ...], is_long: bool, listener: Listener | None
) -> _Value | Failure:
    """Call a task's function, and turn an error into a `Failure`. Only `Cancelled` is raised."""
    try:
        return function(*arguments, listener) if is_long else function(*arguments)
    except Cancelled:
        raise
    except Exception as error:
        return Failure.of(error)


def _compute_on_cluster(address: str, tasks: list[Delayed], on_result: Callable[[str, _Value | Failure], None]) -> None:
    with _connect(address) as client:
        from distributed import as_completed

        futures = client.compute(tasks, optimize_graph=False)
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Failure(
                    f"The cluster could not finish it ({type(error).__name__}: {error}). Run again to resume."
                )
            on_result(future.key, outcome)


def _connect(address: str) -> "Client":
    """Return a client, or raise ValueError if the optional `distributed` is absent or no scheduler answers."""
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
