"""Stopping a job between two steps of its solver."""

from collections.abc import Callable, Iterator

from napari_potts.problem.result import Result

#: Hears the fraction of a task that is done, and may raise `Cancelled` to stop it.
Listener = Callable[[float], None]


class Cancelled(Exception):
    """Raised by whoever hears of progress, to stop the work. What was finished is kept."""


def run_to_end(states: Iterator[Result], listener: Listener | None) -> Result:
    """The last state of a run, whose progress the listener hears after each step."""
    for state in states:
        if listener:
            listener(state.progress)
    return state


def at_end(listener: Listener | None) -> Listener | None:
    """Return a listener for a short last step, which can still be stopped but does not move the progress back."""
    return listener and (lambda _: listener(1.0))
