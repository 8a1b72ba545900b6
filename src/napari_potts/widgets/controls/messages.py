"""What the widgets tell the user and ask them: notices, errors, the status line and questions."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from napari.layers import Layer
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QMessageBox, QWidget

from napari_potts.io.errors import unexpected
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import ERROR_COLOUR

LONGEST_NAME, KEPT_START = 26, 8  # characters
LEAST_LINES = 3  # of Qt's font, which make two in napari's larger one
_Layer = TypeVar("_Layer", bound=Layer)
_FLAG = re.compile(r" \(--([a-z0-9-]+)\)")
_OTHER_TITLES = {"psf_file": "PSF layer", "overwrite": ""}
#: Errors whose messages are written for the user. Any other is a fault of ours.
_EXPECTED = ValueError, MemoryError, ArithmeticError, OSError

#: Does something for the user, and may return a sentence about it.
Action = Callable[[], str | None]


def explained(error: Exception) -> str:
    return str(error) if isinstance(error, _EXPECTED) else unexpected(error)


class Notice:
    """A sentence on the user's last action or its failure, which the widget clears once that is no longer the matter.

    `changed` hears of each attempt, and `blamed` the message of an error that is shown as a notification.
    """

    def __init__(self, changed: Callable[[], None], blamed: Callable[[str], None] | None = None) -> None:
        self._blamed = blamed
        self._changed = changed
        self.is_error = False
        self.text = ""
        self._warned: list[str] = []

    def clear(self) -> None:
        self.is_error = False
        self.text = ""

    def attempt(self, action: Action, is_quiet: bool = False) -> None:
        """Do the action, and keep what it says or why it failed."""
        try:
            if text := action():
                self.text, self.is_error = text, False
        except _EXPECTED as error:
            self.fail(error, is_quiet)
        self._changed()

    def fail(self, error: Exception, is_quiet: bool = False) -> None:
        """Keep the error's message. Unless `is_quiet`, napari also shows it as a notification."""
        self.is_error = True
        self.text = explained(error)
        if not is_quiet:
            show_error(for_the_widget(self.text))
            if self._blamed:
                self._blamed(self.text)

    def warn(self, warnings: Sequence[str]) -> None:
        """Show each as a notification, unless the last call did; tuning repeats a run many times."""
        for warning in warnings:
            if warning not in self._warned:
                show_warning(for_the_widget(warning))
        self._warned = list(warnings)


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


def ask(
    parent: QWidget, title: str, text: str, answers: Mapping[str, Callable[[], object]], refusal: str
) -> QMessageBox:
    """Show a question that does not hold up the program. Each answer has its action, and the default is to refuse."""
    question = QMessageBox(QMessageBox.Icon.Question, title, text, parent=parent)
    question.setTextFormat(Qt.TextFormat.PlainText)
    for label, action in answers.items():
        button = question.addButton(label, QMessageBox.ButtonRole.AcceptRole)
        button.clicked.connect(lambda _=False, action=action: action())
    question.setDefaultButton(question.addButton(refusal, QMessageBox.ButtonRole.RejectRole))
    question.finished.connect(question.deleteLater)
    question.open()
    return question


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f"“{name}”" for name in names)


def flagged_settings(message: str) -> list[str]:
    """Those that a message names in brackets."""
    return [flag.replace("-", "_") for flag in _FLAG.findall(message)]


def for_the_widget(message: str) -> str:
    """A flag in brackets becomes its control's title, or goes if there is no such control."""

    def title(match: re.Match[str]) -> str:
        name = match[1].replace("-", "_")
        found = _OTHER_TITLES.get(name, Recipe.setting(name).title if name in Recipe.model_fields else "")
        return f" (“{found}”)" if found else ""

    return _FLAG.sub(title, message)


def counted(count: int, plural: str) -> str:
    """Such as "1 object" or "1,200 objects"."""
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def shortened(name: str) -> str:
    """A layer's name for a narrow list. Its end stays, which tells channels and results apart."""
    return name if len(name) <= LONGEST_NAME else f"{name[:KEPT_START]}…{name[KEPT_START + 1 - LONGEST_NAME :]}"


def listed(layers: Sequence[_Layer]) -> list[tuple[str, _Layer]]:
    """The entries of a list of layers. Names stay whole where they would otherwise be the same."""
    short = [shortened(layer.name) for layer in layers]
    return [(text if short.count(text) == 1 else layer.name, layer) for text, layer in zip(short, layers, strict=True)]
