"""What the dock has to tell the user about their last action, or its failure."""

from collections.abc import Callable, Sequence

from napari.utils.notifications import show_error, show_info, show_warning

from napari_potts.widgets.controls.words import for_the_widget
from napari_potts.widgets.running.batch import BatchOutcome
from napari_potts.widgets.running.runner import ignore

MOST_LISTED_FAILURES = 10  # a notification has room for only a few lines
#: Errors whose messages are written for the user. Any other is a fault of ours, and is shown with its type.
_EXPECTED = ValueError, MemoryError, ArithmeticError, OSError

#: Does something for the user, and may return a sentence about it.
Action = Callable[[], str | None]


class Notice:
    """It lasts until the next press of a button or change of a setting. `changed` hears of each attempt.

    `blamed` hears the message of an error that is shown as a notification.
    """

    def __init__(self, changed: Callable[[], None], blamed: Callable[[str], None] = ignore) -> None:
        self._blamed = blamed
        self._changed = changed
        self.is_error = False
        self._note = ""
        self._batch_summary = ""
        self._warned: list[str] = []

    @property
    def text(self) -> str:
        """Empty if there is nothing to tell."""
        return self._note or self._batch_summary

    def clear(self) -> None:
        self.is_error = False
        self._note = ""
        self._batch_summary = ""

    def attempt(self, action: Action, is_quiet: bool = False) -> None:
        """Do the action, and keep what it says or why it failed."""
        try:
            self._note = action() or self._note
        except _EXPECTED as error:
            self.fail(error, is_quiet)
        self._changed()

    def fail(self, error: Exception, is_quiet: bool = False) -> None:
        """Keep the error's message. Unless `is_quiet`, napari also shows it as a notification."""
        self.is_error = True
        self._note = str(error) if isinstance(error, _EXPECTED) else f"{type(error).__name__}: {error}"
        if not is_quiet:
            show_error(for_the_widget(self._note))
            self._blamed(self._note)

    def warn(self, doubts: Sequence[str]) -> None:
        """Show each as a notification, unless the last call did; tuning repeats a run many times."""
        for doubt in doubts:
            if doubt not in self._warned:
                show_warning(for_the_widget(doubt))
        self._warned = list(doubts)

    def announce_batch(self, outcome: BatchOutcome) -> None:
        """Keep the summary, and show it as a notification with the first failures and warnings."""
        self._batch_summary = outcome.summary
        if outcome.troubles:
            show_warning(for_the_widget("\n".join([outcome.summary, *outcome.troubles[:MOST_LISTED_FAILURES]])))
        else:
            show_info(outcome.summary)
