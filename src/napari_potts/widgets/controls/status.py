"""The line of text under the buttons."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from napari_potts.widgets.controls.fields import ERROR_COLOUR
from napari_potts.widgets.controls.words import counted, for_the_widget
from napari_potts.widgets.running.follower import Follower
from napari_potts.widgets.running.session import Session

COMPILING = "Compiling the solver. This happens once, and takes some seconds."
LEAST_LINES = 3  # of Qt's font, which make two in napari's larger one


class StatusLine(QLabel):
    """It grows with its text."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._fit()

    def say(self, text: str, is_error: bool = False) -> None:
        text = for_the_widget(text)
        if text != self.text():
            self.setText(text)
            self.setStyleSheet(f"color: {ERROR_COLOUR};" if is_error else "")
            self._fit()

    def _fit(self) -> None:
        """A dock does not ask how high wrapped text is."""
        self.setMinimumHeight(0)
        self.setMinimumHeight(max(LEAST_LINES * self.fontMetrics().lineSpacing(), self.heightForWidth(self.width())))

    def resizeEvent(self, event: object) -> None:
        super().resizeEvent(event)
        self._fit()


def while_running(session: Session, time_left: str) -> str:
    """The task's own status, and the number of segments if a live picture is on view."""
    report = session.runner.status
    picture = session.picture
    parts = ["Paused" * session.runner.is_paused, report.text if report else "Working"]
    if report and report.draw and picture and not picture.is_finished:
        parts.append(counted(picture.count, "segments"))
    return " · ".join(filter(None, [*parts, time_left]))


def at_rest(session: Session) -> str:
    """What is on view for the chosen image, or what to do first."""
    gamma = session.sweep.gamma
    if gamma is not None:
        return f"The sweep shows γ = {gamma:g}. Scrub its slider below the image."
    picture = session.picture
    if picture is None:
        return "Choose the blur, then press Run."
    result, scope = picture.solved.result, picture.solved.scope
    table = session.table if picture.is_finished else None
    text = counted(len(table["label"]), scope.job.recipe.output) if table else counted(picture.count, "segments")
    if scope.is_series:
        text += f" in {counted(len(session.shown.solved), 'frames')}"
    if table and "track" in table:
        text += f", {counted(table['track'].max(initial=0), 'tracks')}"
    steps = counted(len(result.history), "steps")
    text += f" · γ = {result.gamma:g} · {steps} · energy {result.history[-1].energy:.6g}"
    if table and len(table["label"]) == 0:
        text += ". Try a lower γ, or other settings under Objects."
    text = "\n".join([text, *(f"Warning: {warning}" for warning in result.warnings)])
    return f"Preview: {text}" if scope.is_preview else text


def census_line(follower: Follower) -> str:
    """The count and the unit of a layer's table."""
    if follower.error is not None:
        return str(follower.error)
    if follower.table is None:
        return "Measuring…"
    subject = follower.subject
    parts = [counted(len(follower.table["label"]), "objects")]
    if len(subject.frames) > 1:
        parts[0] += f" in {counted(len(subject.frames), 'frames')}"
    if "track" in follower.table:
        parts.append(counted(follower.table["track"].max(initial=0), "tracks"))
    kind = "volumes" if len(subject.specimen.grid.extents) > 2 else "areas"
    return " · ".join([*parts, f"{kind} and lengths in {subject.specimen.stack.unit or 'pixels'}"])
