"""The places where a batch's tasks run on this machine: threads of this process, and further processes.

Parts of each task hold Python's global lock, so only separate processes can keep many cores busy. They are plain
subprocesses, since `multiprocessing` would import the main module again, which can be napari or the user's script.
Both directions of a process's pipes carry pickles.
"""

import importlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any, NamedTuple, Self, TypeVar

from napari_potts.jobs.job import Cancelled, Listener
from napari_potts.kernels.pool import limit_threads, thread_count

_Value = TypeVar("_Value")
_TASK_MODULE = "napari_potts.batch.frames"  # a process imports it before it is given work
_PIPE_ERRORS = EOFError, OSError, pickle.UnpicklingError
_STOP = 0  # is sent in place of a number of threads


class Places(NamedTuple):
    """Says how many tasks run at a time in this process, and how many further processes run one each."""

    threads: int
    processes: int = 0


class _Outcome(NamedTuple):
    """Is a process's last message about a task. Its other messages are the fractions done."""

    value: Any


class Workers:
    """Runs each call in the next free place. A process takes work once it has started, so nothing waits for that.

    With further processes, the cores are shared evenly among the tasks that are running.
    """

    def __init__(self, places: Places) -> None:
        self._cores = thread_count()
        self._shares_cores = places.processes > 0
        self._running: set[int] = set()  # the threads that are in a call
        self._free: SimpleQueue[_Process | None] = SimpleQueue()  # None is a place in this process
        for _ in range(places.threads):
            self._free.put(None)
        self._processes: list[_Process] = []
        with suppress(OSError):  # the batch then only takes longer
            for _ in range(places.processes):
                self._processes.append(_Process(self._free.put))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.end()

    def call(self, task: Callable[[Listener], _Value], listener: Listener) -> _Value:
        """Return the value of a picklable task, which may raise only `Cancelled`. The `listener` may raise that too."""
        process = self._free.get()
        self._running.add(threading.get_ident())
        try:
            return process.call(task, listener, self._share) if process else self._call_here(task, listener)
        finally:
            self._running.discard(threading.get_ident())
            if process is None or process.is_alive:
                self._free.put(process)

    def _share(self) -> int:
        """Return the number of threads that each running task may use now."""
        return max(self._cores // len(self._running), 1) if self._shares_cores else self._cores

    def _call_here(self, task: Callable[[Listener], _Value], listener: Listener) -> _Value:
        def on_progress(fraction: float) -> None:
            limit_threads(self._share())
            listener(fraction)

        limit_threads(self._share())
        return task(on_progress)


class _Process:
    """Starts a process that runs `serve`, and passes itself to `on_ready` once that is ready."""

    def __init__(self, on_ready: Callable[["_Process"], None]) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C must reach only this process, which then stops the tasks in good order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        self._requests, self._replies = self._child.stdin, self._child.stdout
        self._greeter = threading.Thread(target=self._await_greeting, args=[on_ready], daemon=True)
        self._greeter.start()

    def _await_greeting(self, on_ready: Callable[["_Process"], None]) -> None:
        with suppress(*_PIPE_ERRORS):
            pickle.load(self._replies)
            on_ready(self)

    @property
    def is_alive(self) -> bool:
        return self._child.poll() is None

    def call(self, task: Callable[[Listener], _Value], listener: Listener, share: Callable[[], int]) -> _Value:
        """Run a task in the process, and keep telling it its `share` of the threads."""
        interruption: BaseException | None = None
        try:
            _send(share(), self._requests)
            _send(task, self._requests)
            while not isinstance(reply := pickle.load(self._replies), _Outcome):
                try:
                    listener(reply)
                except BaseException as error:
                    interruption = error
                _send(_STOP if interruption else share(), self._requests)
        except _PIPE_ERRORS:
            self.end()
            raise ChildProcessError(
                "The process that worked on it has ended, perhaps for lack of memory. "
                "Run again to resume, with a lower limit (--memory)."
            ) from None
        if interruption:
            raise interruption
        value: _Value = reply.value
        return value

    def end(self) -> None:
        """End the process, which must have no task."""
        self._child.kill()
        self._child.wait()
        self._greeter.join()
        for pipe in self._requests, self._replies:
            with suppress(OSError):
                pipe.close()


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve() -> None:
    """Run the tasks that arrive on the standard input, until that is closed."""
    _Server().run()


class _Server:
    """Is the other end of a `_Process`. A thread reads the requests, so that a task never waits for an answer."""

    def __init__(self) -> None:
        self._replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # whatever prints must not disturb the replies
        self._tasks: SimpleQueue[Callable[[Listener], object]] = SimpleQueue()
        self._threads = 1

    def run(self) -> None:
        importlib.import_module(_TASK_MODULE)
        threading.Thread(target=self._read_requests, daemon=True).start()
        self._reply("ready")
        while True:
            task, value = self._tasks.get(), None
            with suppress(Cancelled):
                self._obey()
                value = task(self._on_progress)
            self._reply(_Outcome(value))

    def _read_requests(self) -> None:
        try:
            while True:
                request = pickle.load(sys.stdin.buffer)
                if isinstance(request, int):
                    self._threads = request
                else:
                    self._tasks.put(request)
        finally:
            os._exit(0)  # the batch has been killed, and a run that resumes it must have the work folder to itself

    def _on_progress(self, fraction: float) -> None:
        self._reply(fraction)
        self._obey()

    def _obey(self) -> None:
        if self._threads == _STOP:
            raise Cancelled
        limit_threads(self._threads)

    def _reply(self, message: object) -> None:
        with suppress(BrokenPipeError):  # the thread that reads the requests then ends the process
            _send(message, self._replies)
