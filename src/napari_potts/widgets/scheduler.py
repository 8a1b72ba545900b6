"""Running a viewer's background tasks, and delaying actions until the user has finished a change.

`Scheduler.start(key, work, done, failed, receive)` runs `work(report)` in a new thread. The work calls `report` after
each step. That call stores a message in the `Task`, and raises `Cancelled` if the task was cancelled. Reporting a
`Progress` also blocks while the task is paused.

On the GUI thread, one timer polls all tasks. It passes each message to `receive`, and finally the work's
return value to `done`, or its exception to `failed`. Only these three callbacks may touch layers and widgets.

Messages are queued and arrive in order, except `Progress`. Only the newest `Progress` is kept, for the widgets to read.
If the viewer can keep up, the task also converts that step's iterate to an `Update`, and `receive` gets the newest.

`Scheduler.later(key, milliseconds, action)` debounces: the same timer calls the action on the GUI thread after the
delay, unless a further call with that key has replaced it.

A key names a kind of work, such as "run" or "save", or the view or layer that the work is for. Tasks with different
keys run side by side. A new task cancels the task and the delayed action with its key. The old thread goes on until its
next report, but nothing more from it is delivered, so an outdated result can never appear.

napari's own workers are not used. They flood the event loop, swallow RuntimeError, lose a quick pause and resume, and
share a pool in which a paused run would hold up saving.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

from qtpy.QtCore import QObject, QTimer

from napari_potts.analysis.solving import Progress, Report, Update
from napari_potts.jobs.job import Cancelled

THREAD_NAME = "potts-task"
TICK_MS = 4  # between two polls of the tasks, and so the longest that a lone message waits
REFRESH_SECONDS = 0.25  # between two refreshes of the widgets; each repaints the window, which slows the solver
UPDATE_SHARE = 0.25  # the largest fraction of a task's time that is spent on drawing iterates
LONGEST_GAP = 1.0  # seconds; the longest wait after drawing an iterate, however slow that was
PAUSE_POLL = 0.2  # seconds between a paused task's checks of whether the program has ended

Answer = TypeVar("Answer")


def ignore(message: object) -> None:
    """Do nothing. This is the default callback for a message, a return value or an error."""


class Task:
    """Holds the state that a background thread shares with the GUI thread.

    Attributes
    ----------
    progress
        The newest `Progress` that the work has reported.
    messages, receive
        The queue of all other messages, and the callback that they are to be delivered to.
    final_callback
        The call of `done` or `failed`, with its argument. It is None until the work has ended.
    """

    def __init__(self, receive: Callable[[Any], object]) -> None:
        self.progress: Progress | None = None
        self.is_paused = False
        self.messages: deque[object] = deque()
        self.final_callback: Callable[[], object] | None = None
        self.receive = receive
        self._iterate: deque[Update] = deque(maxlen=1)
        self._is_cancelled = False
        self._may_step = threading.Event()
        self._next_update = 0.0

    # On the GUI thread.

    def toggle_pause(self) -> None:
        """Pause the task after its present step, or resume it."""
        self.is_paused = not self.is_paused
        if self.is_paused:
            self._may_step.clear()
        else:
            self._may_step.set()

    def step(self) -> None:
        """Let a paused task take one step."""
        self._may_step.set()

    def cancel(self) -> None:
        """End the task at its next report, even if it is paused."""
        self._is_cancelled = True
        self._may_step.set()

    def take_iterate(self) -> Update | None:
        """Remove and return the newest drawn iterate, or return None if none is waiting."""
        try:
            return self._iterate.pop()
        except IndexError:  # checking first would be a race, since the task's thread can clear the deque
            return None

    # On the task's thread.

    def run(
        self, work: Callable[[Report], Answer], done: Callable[[Answer], object], failed: Callable[[Exception], object]
    ) -> None:
        """Do the work, and store the callback for its outcome. A cancelled task has none."""
        try:
            self.final_callback = partial(done, work(self._report))
        except Cancelled:
            pass
        except Exception as error:
            self.final_callback = partial(failed, error)

    def _report(self, message: object) -> None:
        """Store a message unless it is None, and raise `Cancelled` if cancelled. A `Progress` waits while paused."""
        if isinstance(message, Progress) and not self._is_cancelled:
            is_paused = self.is_paused
            self._update_if_due(message, is_paused)
            self.progress = message
            if is_paused:
                self._wait_while_paused()
        elif message is not None:
            self._iterate.clear()  # an older iterate must not be shown after a finished frame
            self.messages.append(message)
        if self._is_cancelled or not threading.main_thread().is_alive():
            raise Cancelled

    def _update_if_due(self, progress: Progress, is_paused: bool) -> None:
        """Make an update of the iterate if the last one was delivered and its interval is over, or before a pause."""
        start = time.perf_counter()
        if progress.make_update is not None and (is_paused or (not self._iterate and start >= self._next_update)):
            self._iterate.append(progress.make_update())
            spent = time.perf_counter() - start
            interval = min(spent / UPDATE_SHARE, spent + LONGEST_GAP)
            self._next_update = start + max(interval, progress.least_interval)

    def _wait_while_paused(self) -> None:
        while self.is_paused and not self._is_cancelled and threading.main_thread().is_alive():
            if self._may_step.wait(PAUSE_POLL):
                self._may_step.clear()
                return


class Scheduler(QObject):
    """Runs background tasks and delayed actions, at most one of each for each key.

    All callbacks are called on the GUI thread. `changed` is called when a task starts or ends, after a delayed action,
    and every `REFRESH_SECONDS` in between.
    """

    def __init__(self, parent: QObject, changed: Callable[[], None]) -> None:
        super().__init__(parent)
        self._changed = changed
        self._tasks: dict[Hashable, Task] = {}
        self._delayed: dict[Hashable, tuple[float, Callable[[], object]]] = {}
        self._next_refresh = 0.0
        self._timer = QTimer(self)
        self._timer.setInterval(TICK_MS)
        self._timer.timeout.connect(self._tick)
        # Once the C++ object is gone only plain Python may run, so this does not go through `self`.
        self.destroyed.connect(partial(_cancel_all, self._tasks))

    @property
    def is_busy(self) -> bool:
        """Whether anything runs in the background, or is about to."""
        return bool(self._tasks or self._delayed)

    def task(self, key: Hashable) -> Task | None:
        """Return the task with this key, until its last message has been delivered."""
        return self._tasks.get(key)

    def start(
        self,
        key: Hashable,
        work: Callable[[Report], Answer],
        done: Callable[[Answer], object] = ignore,
        failed: Callable[[Exception], object] = ignore,
        receive: Callable[[Any], object] = ignore,
    ) -> None:
        """Run `work` in a new thread, in place of the task with this key. It must touch neither Qt nor a layer.

        `receive` gets the messages that `work` reports, `done` its return value, and `failed` its exception.
        """
        self.cancel(key)
        task = self._tasks[key] = Task(receive)
        threading.Thread(target=task.run, args=(work, done, failed), name=THREAD_NAME).start()
        self._timer.start()
        self._changed()

    def later(self, key: Hashable, milliseconds: float, action: Callable[[], object]) -> None:
        """Call the action after the delay. A further call with this key replaces the action, and restarts the delay."""
        self._delayed[key] = time.monotonic() + milliseconds / 1000, action
        if not self._timer.isActive():
            self._timer.start()

    def cancel(self, *keys: Hashable) -> None:
        """Drop the tasks and the delayed actions with these keys. Nothing more of them is delivered."""
        for key in keys:
            self._delayed.pop(key, None)
            if key in self._tasks:
                self._tasks.pop(key).cancel()

    def _tick(self) -> None:
        """Call the actions that are due, and deliver one message of each task, so that the viewer stays responsive."""
        now = time.monotonic()
        has_changed = now >= self._next_refresh
        for key, entry in list(self._delayed.items()):
            if entry[0] <= now and self._delayed.get(key) is entry:
                self._delayed.pop(key)[1]()
                has_changed = True
        for key, task in list(self._tasks.items()):
            if self._tasks.get(key) is task:
                has_changed |= self._deliver(key, task)
        if not self.is_busy:
            self._timer.stop()
        if has_changed:
            self._next_refresh = now + REFRESH_SECONDS
            self._changed()

    def _deliver(self, key: Hashable, task: Task) -> bool:
        """Deliver a queued message, or else the outcome, or else an iterate. Return whether the work has ended."""
        final_callback = task.final_callback  # read before the messages, or a last one could be missed
        if task.messages:
            task.receive(task.messages.popleft())
        elif final_callback is not None:
            del self._tasks[key]
            final_callback()
        elif (iterate := task.take_iterate()) is not None:
            task.receive(iterate)
        return final_callback is not None


def _cancel_all(tasks: dict[Hashable, Task]) -> None:
    for task in tasks.values():
        task.cancel()
