"""Shows messages to the user: notifications, errors, the status line and questions."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from napari.layers import Layer
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QLabel, QMessageBox, QScrollArea, QWidget

from napari_potts.io.errors import unexpected
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import ERROR_COLOUR

LONGEST_NAME = 26  # characters of a layer's name that fit in a list
KEPT_START = 8  # characters kept from the start of a longer name
STATUS_HEIGHT = 66  # pixels; four lines of napari's font
_Layer = TypeVar("_Layer", bound=Layer)
_FLAG = re.compile(r" \(--([a-z0-9-]+)\)")
_OTHER_TITLES = {"psf_file": "PSF layer", "channel_axis": "Axes"}
# A setting by its name in Python: with a value, with its title, or alone if no English word looks like it.
_KEYWORD = re.compile(r"\b((?:[Pp]ass|set|or|and) )([a-z_]+)='?([\w.]*\w)'?")
_TITLED_NAME = re.compile(r"\b([a-z]\w*) \(([^()]+(?:\([^()]*\))?)\)")
_NAME = re.compile(r"(?<![\w“./-])[a-z]+(?:_[a-z]+)+(?![\w”]|\.\w)")
#: Errors whose messages are written for the user. Any other error is a bug.
_EXPECTED = ValueError, MemoryError, ArithmeticError, OSError

#: What a button does. The text that it may return is shown in the status line.
Action = Callable[[], str | None]


def explained(error: Exception) -> str:
    """Return the message to show for an error."""
    return str(error) if isinstance(error, _EXPECTED) else unexpected(error)


class Notice:
    """Holds the message about the user's last action, or its error, until the widget clears it.

    `changed` is called after each attempt, and `on_error` with the message of each error shown as a notification.
    """

    def __init__(self, changed: Callable[[], None], on_error: Callable[[str], None] | None = None) -> None:
        self._on_error = on_error
        self._changed = changed
        self.is_error = False
        self.text = ""
        self._warned: list[str] = []

    def clear(self) -> None:
        self.is_error = False
        self.text = ""

    def attempt(self, action: Action, is_quiet: bool = False) -> None:
        """Run the action, and store the text that it returns or the message of its error."""
        try:
            if text := action():
                self.text = text
                self.is_error = False
        except _EXPECTED as error:
            self.fail(error, is_quiet)
        self._changed()

    def fail(self, error: Exception, is_quiet: bool = False) -> None:
        """Store the error's message. Unless `is_quiet`, also show the message as a napari notification."""
        self.is_error = True
        self.text = explained(error)
        if not is_quiet:
            show_error(for_the_widget(self.text))
            if self._on_error:
                self._on_error(self.text)

    def warn(self, warnings: Sequence[str]) -> None:
        """Show the warnings that the previous call did not have, since tuning repeats a run many times."""
        for warning in warnings:
            if warning not in self._warned:
                show_warning(for_the_widget(warning))
        self._warned = list(warnings)


class StatusLine(QScrollArea):
    """Shows wrapped text at a fixed height, so that nothing around it moves. A longer text scrolls."""

    def __init__(self) -> None:
        super().__init__()
        self._label = QLabel()
        self._label.setWordWrap(True)
        self._label.setTextFormat(Qt.TextFormat.PlainText)
        self._label.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setWidget(self._label)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setFixedHeight(STATUS_HEIGHT)

    def text(self) -> str:
        return str(self._label.text())

    def say(self, text: str, is_error: bool = False) -> None:
        text = for_the_widget(text)
        if text != self.text():
            self._label.setText(text)
            self._label.setToolTip(text)
            style = f"color: {ERROR_COLOUR};" if is_error else ""
            if style != self._label.styleSheet():
                self._label.setStyleSheet(style)


def ask(
    parent: QWidget, title: str, text: str, answers: Mapping[str, Callable[[], object]], cancel_label: str
) -> QMessageBox:
    """Show a question without blocking. `answers` maps button labels to actions; the default button cancels."""
    question = QMessageBox(QMessageBox.Icon.Question, title, text, parent=parent)
    question.setTextFormat(Qt.TextFormat.PlainText)
    for label, action in answers.items():
        button = question.addButton(label, QMessageBox.ButtonRole.AcceptRole)
        button.clicked.connect(lambda _=False, action=action: action())
    question.setDefaultButton(question.addButton(cancel_label, QMessageBox.ButtonRole.RejectRole))
    question.finished.connect(question.deleteLater)
    question.open()
    return question


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f"“{name}”" for name in names)


def flagged_settings(message: str) -> list[str]:
    """Return the names of the settings that a message mentions as "(--flag)"."""
    return [flag.replace("-", "_") for flag in _FLAG.findall(message)]


def for_the_widget(message: str) -> str:
    """Put the titles of the controls in place of flags and of names in Python. A flag without a control is removed."""

    def of_keyword(match: re.Match[str]) -> str:
        verb, title = {"Pass ": "Set ", "pass ": "set "}.get(match[1], match[1]), _title(match[2])
        return f"{verb}“{title}” to {match[3]}" if title else match[0]

    def of_titled_name(match: re.Match[str]) -> str:
        return f"“{match[2]}”" if _title(match[1]) == match[2] else match[0]

    def of_name(match: re.Match[str]) -> str:
        return f"“{title}”" if (title := _title(match[0])) else match[0]

    def of_flag(match: re.Match[str]) -> str:
        return f" (“{title}”)" if (title := _title(match[1].replace("-", "_"))) else ""

    message = _KEYWORD.sub(of_keyword, message)
    message = _TITLED_NAME.sub(of_titled_name, message)
    message = _NAME.sub(of_name, message)
    return _FLAG.sub(of_flag, message)


def _title(name: str) -> str:
    return _OTHER_TITLES.get(name, Recipe.setting(name).title if name in Recipe.model_fields else "")


def shortened(name: str) -> str:
    """Shorten a layer's name for a narrow list. Keep the end, which distinguishes channels and results."""
    return name if len(name) <= LONGEST_NAME else f"{name[:KEPT_START]}…{name[KEPT_START + 1 - LONGEST_NAME :]}"


def listed(layers: Sequence[_Layer]) -> list[tuple[str, _Layer]]:
    """Return the entries for a list of layers. Names are shortened unless that would make two equal."""
    short = [shortened(layer.name) for layer in layers]
    return [(text if short.count(text) == 1 else layer.name, layer) for text, layer in zip(short, layers, strict=True)]
