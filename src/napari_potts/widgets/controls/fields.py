"""A magicgui control for each setting, made from the settings model."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSlider, LineEdit, Widget
from magicgui.widgets.bases import ValueWidget

from napari_potts.io.text import parse_numbers
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import CHOICES
from napari_potts.validation import Setting

ERROR_COLOUR = "#e05252"  # legible in the light theme and in the dark
LONGEST_TEXT = 1 << 24  # characters; Qt's own limit would cut a long list of angles short
#: Choices whose text in the list is not simply their value.
_CHOICE_TEXTS = {
    "operator": {name: choice.title for name, choice in CHOICES.items()},
    "method": {"penalty": "Algorithm 2", "relaxed": "Algorithm 1", "admm": "ADMM"},
    "preset": {"algorithm2": "Algorithm 2 throughout", "paper": "paper (as published)"},
    "sigma_unit": {"physical": "layer units (µm)"},
    "init": {"adjoint": "Aᵀf", "landweber": "Landweber", "cg": "conjugate gradients", "admm": "ADMM"},
}
_FRACTIONS = "sensitivity", "splitting"  # from 0 to 1, and so set with a slider

Value = TypeVar("Value")
Numbers = float | tuple[float, ...] | None


def row(*widgets: Widget, label: str = "", tooltip: str = "") -> Container:
    """The widgets side by side, without their own labels."""
    line = Container(widgets=widgets, layout="horizontal", labels=False, label=label, tooltip=tooltip)
    line.margins = (0, 0, 0, 0)
    return line


def outline_in_red(widget: Widget, is_on: bool) -> None:
    style = f"QLineEdit, QComboBox, QListWidget, QCheckBox {{ border: 1px solid {ERROR_COLOUR}; }}" if is_on else ""
    if style != widget.native.styleSheet():
        widget.native.setStyleSheet(style)


class Field(ABC, Generic[Value]):
    """A control with the setting's title and help. `changed` hears the setting's name."""

    def __init__(self, setting: Setting, widget: Widget, changed: Callable[[str], None]) -> None:
        self.name = setting.name
        self.widget = widget
        self.is_marked = False
        self._setting = setting
        self._changed = changed
        widget.label = setting.title
        widget.tooltip = setting.description
        widget.name = setting.name
        self.set(setting.default)

    @abstractmethod
    def get(self) -> Value:
        """Raises ValueError for text that is no number. Ranges are left to the recipe."""

    @abstractmethod
    def set(self, value: Value) -> None:
        """Show a value, as if the user had entered it."""

    def mark(self, is_bad: bool) -> None:
        self.is_marked = is_bad
        outline_in_red(self.widget, is_bad)

    def hint(self, value: object) -> None:
        """Show the value that is in use while the control is empty, where it can. None is for an unknown one."""
        return

    def _tell(self, _: object) -> None:
        self._changed(self.name)

    def _number(self, text: str) -> float | None:
        """None for no text. A comma is taken for a decimal point."""
        if not text.strip():
            return None
        numbers = _numbers_in(text.replace(",", "."))
        if len(numbers) != 1:
            raise self._refusal(text, "Enter one number, such as 0.5.")
        return numbers[0]

    def _refusal(self, text: str, remedy: str) -> ValueError:
        return ValueError(f"“{self.widget.label}” is {text!r}. {remedy}")


class PlainField(Field[object]):
    """A list of choices, a check box or a slider, whose value needs no parsing."""

    def __init__(
        self, setting: Setting, control: ComboBox | CheckBox | FloatSlider, changed: Callable[[str], None]
    ) -> None:
        self._control: ValueWidget = control
        super().__init__(setting, control, changed)
        control.changed.connect(self._tell)

    def get(self) -> object:
        return self._control.value

    def set(self, value: object) -> None:
        self._control.value = value

    def hint(self, value: object) -> None:
        if self._setting.is_optional:
            texts = {own: text for text, own in _choices(self._setting)}
            known = value is not None and value in texts
            self._control.native.setItemText(0, f"preset: {texts[value]}" if known else texts[None])


class TextField(Field[Numbers]):
    """A number, or a list of numbers, as text."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._is_list = setting.is_list
        self._edit = LineEdit()
        self._edit.native.setMaxLength(LONGEST_TEXT)
        self._edit.native.setPlaceholderText(setting.when_empty)
        super().__init__(setting, self._edit, changed)
        self._edit.changed.connect(self._tell)

    def get(self) -> Numbers:
        text = self._edit.value
        return self._list(text) if self._is_list else self._number(text)

    def _list(self, text: str) -> tuple[float, ...] | None:
        """None for no text. "2,5" could be one number or two."""
        if not text.strip():
            return None
        if re.fullmatch(r"\s*\d+,\d+\s*", text):
            raise self._refusal(text, "Write one number with a point, or two with a space between.")
        numbers = _numbers_in(text)
        if not numbers:
            raise self._refusal(text, "Enter numbers such as 2 or 0.5, 0.1, 0.1.")
        return numbers

    def set(self, value: Numbers) -> None:
        self._edit.value = number_text(value)

    def hint(self, value: object) -> None:
        if isinstance(value, float | int | tuple):
            value = ", ".join(f"{each:.4g}" for each in np.atleast_1d(value))
        self._edit.native.setPlaceholderText(self._setting.when_empty if value is None else str(value))


class BoundsField(Field[tuple[float | None, ...]]):
    """The lowest and the highest value, side by side."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        lowest = LineEdit(tooltip="The lowest value, such as 0.")
        lowest.native.setPlaceholderText("lowest")
        highest = LineEdit(tooltip="The highest value.")
        highest.native.setPlaceholderText("highest")
        self._edits = lowest, highest
        line = row(lowest, highest)
        super().__init__(setting, line, changed)
        line.changed.connect(self._tell)

    def get(self) -> tuple[float | None, ...]:
        return tuple(self._number(edit.value) for edit in self._edits)

    def set(self, value: tuple[float | None, ...]) -> None:
        for edit, limit in zip(self._edits, value, strict=True):
            edit.value = number_text(limit)


def make_field(name: str, changed: Callable[[str], None]) -> Field:
    """The control that suits a setting. γ has its own, `GammaField`."""
    setting = Recipe.setting(name)
    if name == "bounds":
        return BoundsField(setting, changed)
    if name in _FRACTIONS:
        return PlainField(setting, FloatSlider(min=0, max=1, step=0.01), changed)
    if setting.is_switch and not setting.is_optional:
        return PlainField(setting, CheckBox(text=setting.title), changed)
    if setting.is_switch or setting.choices:
        return PlainField(setting, ComboBox(choices=_choices(setting)), changed)
    return TextField(setting, changed)


def _choices(setting: Setting) -> list[tuple[str, object]]:
    """The text and the value of each entry in a setting's list."""
    choices: list[tuple[str, object]] = []
    if setting.is_optional:
        choices.append((setting.when_empty, None))
    if setting.is_switch:
        choices += [("yes", True), ("no", False)]
    texts = _CHOICE_TEXTS.get(setting.name, {})
    choices += [(texts.get(value, value), value) for value in setting.choices]
    return choices


def number_text(value: Numbers) -> str:
    """The shortest text that reads back exactly."""
    if value is None:
        return ""
    if isinstance(value, tuple):
        return ", ".join(number_text(number) for number in value)
    return repr(value).removesuffix(".0")


def _numbers_in(text: str) -> tuple[float, ...]:
    """None at all, if any part of the text is no number."""
    try:
        return parse_numbers(text)
    except ValueError:
        return ()
