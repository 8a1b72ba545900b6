"""One background task at a time, on a napari worker.

napari's generator workers cannot be used as they are: they flood the event loop, swallow RuntimeError, and lose a
quick pause and resume. So a plain function worker runs the task, and a timer fetches its messages from a mailbox.
A task that is replaced keeps its own mailbox, which nobody reads, so no frame of an earlier run can appear.
"""

from collections.abc import Callable
from typing import TypeVar, cast

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, QTimer

from napari_potts.widgets.running.mailbox import Mailbox
from napari_potts.widgets.running.messages import Post, Status, Task

TICK_MS = 4  # a finished picture waits no longer

Answer = TypeVar("Answer")


def ignore(message: object) -> None:
    """A receiver for messages and errors that nobody needs."""


class Runner(QObject):
    """`changed` hears each tick and each change of state. Every callback is called on the GUI thread."""

    def __init__(self, parent: QObject, changed: Callable[[], None]) -> None:
        super().__init__(parent)
        self._changed = changed
        self._mailbox: Mailbox | None = None
        self._receive: Callable[[object], None] = ignore
        self._timer = QTimer(self)
        self._timer.setInterval(TICK_MS)
        self._timer.timeout.connect(self._deliver)

    @property
    def is_running(self) -> bool:
        """True until the task's last message is delivered, and while it is paused."""
        return self._mailbox is not None

    @property
    def is_paused(self) -> bool:
        return self._mailbox is not None and self._mailbox.is_paused

    @property
    def status(self) -> Status | None:
        """The newest that the running task has posted."""
        return self._mailbox.status if self._mailbox else None

    def start(self, task: Task, receive: Callable[[object], None]) -> None:
        """Replace the running task. `receive` gets the new one's messages, and any error that ends it."""
        self.abandon()
        self._mailbox = Mailbox(task)
        self._receive = receive
        create_worker(self._mailbox.work, _start_thread=True)  # type: ignore[arg-type]  # napari takes methods too
        self._timer.start()
        self._changed()

    def ask(
        self, compute: Callable[[Post], Answer], answered: Callable[[Answer], None], failed: Callable[[Exception], None]
    ) -> None:
        """Start a task that returns one answer, and posts nothing but statuses."""

        def receive(message: object) -> None:
            if isinstance(message, Exception):
                failed(message)
            else:
                answered(cast(Answer, message))

        self.start(lambda post: post(compute(post)), receive)

    def toggle_pause(self) -> None:
        """Hold the task at its next step, or let it go on."""
        if self._mailbox:
            self._mailbox.toggle_pause()
            self._changed()

    def abandon(self) -> None:
        """End the task at its next step. Nothing more of it is delivered. This is safe once Qt's object is gone."""
        if self._mailbox:
            self._mailbox.stop()
        self._mailbox = None
        self._receive = ignore

    def stop(self) -> None:
        """Abandon the task, and say so."""
        self.abandon()
        self._timer.stop()
        self._changed()

    def _deliver(self) -> None:
        """One message for each tick, so that the viewer stays responsive."""
        mailbox = self._mailbox
        if mailbox is None:
            self._timer.stop()
            return
        is_over = mailbox.is_over  # read before the letters, or a last one could be missed
        if mailbox.letters:
            self._receive(mailbox.letters.popleft())
        elif is_over:
            self.abandon()
        else:
            picture = mailbox.take_live()
            if picture is not None:
                self._receive(picture)
        self._changed()
