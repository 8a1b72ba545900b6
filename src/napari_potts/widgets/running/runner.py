"""One background task at a time, on a napari worker.

napari's generator workers cannot be used as they are: they flood the event loop, swallow RuntimeError, and lose a
quick pause and resume. So a plain function worker runs the task, and a timer fetches its messages from a mailbox.
A task that is replaced keeps its own mailbox, which nobody reads, so no frame of an earlier run can appear.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, QTimer

from napari_potts.jobs.cancelling import Cancelled
from napari_potts.widgets.running.messages import Picture, Post, Status

TICK_MS = 20
DRAWING_SHARE = 0.25  # of the task's time


class _Mailbox:
    def __init__(self, task: Callable[[Post], None]) -> None:
        self._tasks = [task]
        self.letters: deque[object] = deque()
        self.status: Status | None = None
        self.live: deque[Picture] = deque(maxlen=1)
        self.may_go_on, self.is_stopped, self.is_over = threading.Event(), False, False
        self.may_go_on.set()
        self._next_drawing = 0.0

    def post(self, message: object) -> None:
        if self.is_stopped:
            raise Cancelled
        if isinstance(message, Status):
            self.status = message
            if message.draw and (
                not self.may_go_on.is_set() or (not self.live and time.perf_counter() >= self._next_drawing)
            ):
                start = time.perf_counter()
                self.live.append(message.draw())
                self._next_drawing = start + min(
                    (time.perf_counter() - start) / DRAWING_SHARE, time.perf_counter() - start + 1
                )
        elif message is not None:
            if isinstance(message, Picture):
                self.live.clear()
            self.letters.append(message)
        while not self.may_go_on.wait(0.2) and threading.main_thread().is_alive():
            pass
        if self.is_stopped or not threading.main_thread().is_alive():
            raise Cancelled

    def empty(self) -> None:
        """A finished worker can outlive its task, and must not keep images alive."""
        self.letters.clear()
        self.live.clear()
        self.status = None

    def work(self) -> None:
        try:
            self._tasks.pop()(self.post)
        except Cancelled:
            pass
        except Exception as error:
            self.letters.append(error)
        finally:
            self.is_over = True
            if self.is_stopped:
                self.empty()


class Runner(QObject):
    """`receive` gets a task's messages and any error on the GUI thread; `changed` hears each tick and change of
    state.
    """

    def __init__(self, parent: QObject, changed: Callable[[], None] = lambda: None) -> None:
        super().__init__(parent)
        self._changed, self._timer = changed, QTimer(self)
        self._mailbox: _Mailbox | None = None
        self._receive: Callable[[object], None] = lambda message: None
        self._timer.setInterval(TICK_MS)
        self._timer.timeout.connect(self._deliver)

    @property
    def is_running(self) -> bool:
        return self._mailbox is not None

    @property
    def is_paused(self) -> bool:
        return self._mailbox is not None and not self._mailbox.may_go_on.is_set()

    @property
    def status(self) -> Status | None:
        return self._mailbox.status if self._mailbox else None

    def start(self, task: Callable[[Post], None], receive: Callable[[object], None]) -> None:
        self.abandon()
        self._mailbox, self._receive = _Mailbox(task), receive
        create_worker(self._mailbox.work, _start_thread=True)
        self._timer.start()
        self._changed()

    def toggle_pause(self) -> None:
        if self._mailbox:
            gate = self._mailbox.may_go_on
            gate.clear() if gate.is_set() else gate.set()
            self._changed()

    def abandon(self) -> None:
        """End the task at its next step. Nothing more of it is delivered."""
        if self._mailbox:
            self._mailbox.is_stopped = True
            self._mailbox.may_go_on.set()
            self._mailbox.empty()
        self._mailbox, self._receive = None, lambda message: None

    def stop(self) -> None:
        self.abandon()
        self._timer.stop()
        self._changed()

    def _deliver(self) -> None:
        """One message for each tick, so that the viewer stays responsive."""
        mailbox = self._mailbox
        if mailbox is None:
            self._timer.stop()
            return
        is_over = mailbox.is_over
        if mailbox.letters:
            self._receive(mailbox.letters.popleft())
        elif is_over:
            self.abandon()
        else:
            picture = None
            with suppress(IndexError):  # the task may just have cleared it
                picture = mailbox.live.pop()
            if picture:
                self._receive(picture)
        self._changed()
