"""Keeping the buttons, the progress bar, the status line and the plot true to the session."""

import time

from napari_potts.kernels.pool import is_compiling
from napari_potts.problem.result import Record
from napari_potts.widgets.controls import status
from napari_potts.widgets.controls.panel import PLOT_SECTION
from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.running.clock import TimeLeft

REFRESH_SECONDS = 0.25  # during a run; each change makes Qt compose the whole window, which takes from the solver


class Indicators:
    """They only read the session and the notice, so refreshing them is always safe."""

    def __init__(self, parts: DockParts) -> None:
        self._panel = parts.panel
        self._session = parts.session
        self._notice = parts.notice
        self._clock = TimeLeft()
        self._state: object = None
        self._due = 0.0
        self._plotted: list[Record] | None = None  # the last record, if any, of the history on view

    def refresh(self, is_busy: bool) -> None:
        """`is_busy` says whether anything at all runs in the background, or is about to."""
        runner = self._session.runner
        state = runner.is_running, runner.is_paused, self._notice.text
        if runner.is_running and not runner.is_paused and state == self._state and time.monotonic() < self._due:
            return
        self._state, self._due = state, time.monotonic() + REFRESH_SECONDS
        self._update_buttons()
        report = runner.status
        self._show_progress(round(100 * report.progress) if report else 0)
        is_advancing = report is not None and not runner.is_paused and not is_compiling()
        time_left = self._clock.text(time.monotonic(), report.progress if report and is_advancing else None)
        self._panel.status.say(self._status_line(is_busy, time_left), self._notice.is_error)
        self._update_plot()
        picture = self._session.picture
        was_found = picture is not None and picture.solved.scope.job.recipe.diameter is None
        self._panel.show_found(picture.scene if picture and was_found else None)

    def _show_progress(self, percent: int) -> None:
        """Left to itself, the bar would be painted at once, and not together with the rest."""
        bar = self._panel.progress
        if percent != bar.value():
            bar.setUpdatesEnabled(False)
            bar.setValue(percent)
            bar.setUpdatesEnabled(True)

    def _update_buttons(self) -> None:
        """Enable those that can act, and let their texts say what they would do."""
        buttons = self._panel.buttons
        runner = self._session.runner
        for name in ("pause", "stop"):
            buttons[name].enabled = runner.is_running
        for name in ("run", "preview", "sweep", "batch"):
            buttons[name].enabled = not self._session.is_batch
        buttons["pause"].text = "Resume" if runner.is_paused else "Pause"
        gamma = self._session.sweep.gamma
        buttons["adopt"].enabled = gamma is not None
        buttons["adopt"].text = "Use this γ" if gamma is None else f"Use γ = {gamma:g}"

    def _status_line(self, is_busy: bool, time_left: str) -> str:
        """The most pressing thing that there is to say."""
        if self._notice.is_error:
            return self._notice.text
        if is_busy and is_compiling():
            return status.COMPILING
        if self._session.runner.is_running:
            return status.while_running(self._session, time_left)
        return self._notice.text or status.at_rest(self._session)

    def _update_plot(self) -> None:
        """Only if it can be seen and has changed, since this is called for every tick."""
        history = self._history()
        if history[-1:] != self._plotted and self._panel.sections[PLOT_SECTION].isExpanded():
            self._plotted = history[-1:]
            self._panel.plot.show_history(history)

    def _history(self) -> list[Record]:
        """Of the run under way, or else of the result on view."""
        report = self._session.runner.status
        if report and report.history:
            return report.history
        picture = self._session.picture
        return picture.solved.result.history if picture else []
