"""What one task and the GUI thread share: its messages, and whether it may go on."""

import threading
import time
from collections import deque

from napari_potts.jobs.cancelling import Cancelled
from napari_potts.widgets.layers.picture import Picture
from napari_potts.widgets.running.messages import Status, Task

DRAWING_SHARE = 0.25  # of the task's time, at most, goes into live pictures
LONGEST_GAP = 1.0  # seconds between two live pictures, however long each takes
PAUSE_POLL = 0.2  # seconds; a paused task must notice that the program has ended


class Mailbox:
    """`letters` are all delivered, in order. Of statuses and live pictures only the newest is kept."""

    def __init__(self, task: Task) -> None:
        self._tasks = [task]  # taken out to run, so that its images are freed when it ends
        self.letters: deque[object] = deque()
        self.status: Status | None = None
        self.is_over = False
        self._live: deque[Picture] = deque(maxlen=1)
        self._is_stopped = False
        self._may_go_on = threading.Event()
        self._may_go_on.set()
        self._next_drawing = 0.0

    # On the GUI thread.

    @property
    def is_paused(self) -> bool:
        return not self._may_go_on.is_set()

    def toggle_pause(self) -> None:
        """Hold the task at its next message, or let it go on."""
        if self.is_paused:
            self._may_go_on.set()
        else:
            self._may_go_on.clear()

    def stop(self) -> None:
        """End the task at its next message, even if it is paused."""
        self._is_stopped = True
        self._may_go_on.set()
        self._empty()

    def take_live(self) -> Picture | None:
        """The newest live picture, once."""
        try:
            return self._live.pop()
        except IndexError:  # asking first would not do, since the task can clear it at any time
            return None

    def _empty(self) -> None:
        """A finished worker can outlive its task, and must not keep images alive."""
        self.letters.clear()
        self._live.clear()
        self.status = None

    # On the worker's thread.

    def work(self) -> None:
        """Run the task. An error becomes its last letter."""
        try:
            self._tasks.pop()(self._post)
        except Cancelled:
            pass
        except Exception as error:
            self.letters.append(error)
        finally:
            self.is_over = True
            if self._is_stopped:
                self._empty()

    def _post(self, message: object) -> None:
        """The task's `Post`. None is no message, only a chance to pause or stop."""
        if self._is_stopped:
            raise Cancelled
        if isinstance(message, Status):
            self.status = message
            self._draw_if_due(message)
        elif message is not None:
            if isinstance(message, Picture):
                self._live.clear()
            self.letters.append(message)
        self._wait_while_paused()

    def _draw_if_due(self, status: Status) -> None:
        """Draw once the last picture was taken and its time is made up for, and always before a pause."""
        start = time.perf_counter()
        is_due = not self._live and start >= self._next_drawing
        if status.draw is None or not (is_due or self.is_paused):
            return
        self._live.append(status.draw())
        spent = time.perf_counter() - start
        self._next_drawing = start + max(min(spent / DRAWING_SHARE, spent + LONGEST_GAP), status.rest)

    def _wait_while_paused(self) -> None:
        """Raises `Cancelled` if the task was stopped, or the program has ended."""
        main = threading.main_thread()
        while not self._may_go_on.wait(PAUSE_POLL) and main.is_alive():
            pass
        if self._is_stopped or not main.is_alive():
            raise Cancelled
