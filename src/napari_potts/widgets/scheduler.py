"""All background work of a viewer, and all that waits for the user to finish a change.

napari's own workers are not used. They flood the event loop, swallow RuntimeError, lose a quick pause and resume, and
share a pool in which a paused run would hold up saving. Here each task has a thread, and one timer fetches the
messages of all. Nobody reads those of a task that was replaced, so no picture of an earlier run can appear.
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
TICK_MS = 4  # a finished picture waits no longer
REFRESH_SECONDS = 0.25  # between two showings of progress; each makes Qt compose the window, which slows the solver
DRAWING_SHARE = 0.25  # of a task's time, at most, goes into live pictures
LONGEST_GAP = 1.0  # seconds between two live pictures, however long each takes
PAUSE_POLL = 0.2  # seconds; a paused task must notice that the program has ended

Answer = TypeVar("Answer")


def ignore(message: object) -> None:
    """Receive a message or an error that nobody needs."""


class Task:
    """What a thread and the GUI share. Of its progress and its live pictures only the newest is kept."""

    def __init__(self, receive: Callable[[Any], object]) -> None:
        self.progress: Progress | None = None
        self.is_paused = False
        self.messages: deque[object] = deque()
        self.ending: Callable[[], object] | None = None
        self.receive = receive
        self._live: deque[Update] = deque(maxlen=1)
        self._is_cancelled = False
        self._may_step = threading.Event()
        self._next_drawing = 0.0

    # On the GUI thread.

    def toggle_pause(self) -> None:
        """Hold the task after its present step, or let it go on."""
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

    def take_live(self) -> Update | None:
        """Return the newest live picture, once."""
        try:
            return self._live.pop()
        except IndexError:  # asking first would not do, since the thread can clear it at any time
            return None

    # On the task's thread.

    def run(
        self, work: Callable[[Report], Answer], done: Callable[[Answer], object], failed: Callable[[Exception], object]
    ) -> None:
        try:
            self.ending = partial(done, work(self._report))
        except Cancelled:
            pass
        except Exception as error:
            self.ending = partial(failed, error)

    def _report(self, message: object) -> None:
        """None is no message, only a chance to stop."""
        if isinstance(message, Progress) and not self._is_cancelled:
            is_paused = self.is_paused
            self._draw_if_due(message, is_paused)
            self.progress = message
            if is_paused:
                self._wait()
        elif message is not None:
            self._live.clear()
            self.messages.append(message)
        if self._is_cancelled or not threading.main_thread().is_alive():
            raise Cancelled

    def _draw_if_due(self, progress: Progress, is_paused: bool) -> None:
        """Draw once the last picture was taken and its time is made up for, and always before a pause."""
        start = time.perf_counter()
        if progress.draw is not None and (is_paused or (not self._live and start >= self._next_drawing)):
            self._live.append(progress.draw())
            spent = time.perf_counter() - start
            self._next_drawing = start + max(min(spent / DRAWING_SHARE, spent + LONGEST_GAP), progress.rest)

    def _wait(self) -> None:
        while self.is_paused and not self._is_cancelled and threading.main_thread().is_alive():
            if self._may_step.wait(PAUSE_POLL):
                self._may_step.clear()
                return


class Scheduler(QObject):
    """Each task and each delayed action has a key, and replaces the one before with that key.

    All callbacks are called on the GUI thread. `changed` hears when a task begins or ends, and now and then between.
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
        """Do the work in a thread, where it must touch neither Qt nor a layer. `receive` gets what it reports."""
        self.cancel(key)
        task = self._tasks[key] = Task(receive)
        threading.Thread(target=task.run, args=(work, done, failed), name=THREAD_NAME).start()
        self._timer.start()
        self._changed()

    def later(self, key: Hashable, milliseconds: float, action: Callable[[], object]) -> None:
        """Do the action once there has been no further call with this key for so long."""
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
        """Deliver one message of each task, so that the viewer stays responsive."""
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
        """Return whether the widgets should show it at once."""
        ending = task.ending  # read before the messages, or a last one could be missed
        if task.messages:
            task.receive(task.messages.popleft())
        elif ending is not None:
            del self._tasks[key]
            ending()
        elif (picture := task.take_live()) is not None:
            task.receive(picture)
        return ending is not None


def _cancel_all(tasks: dict[Hashable, Task]) -> None:
    for task in tasks.values():
        task.cancel()
