"""Builds a magicgui control for each setting from the settings model."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from math import inf
from typing import Any, Generic, TypeVar, cast

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, Select, Widget
from magicgui.widgets.bases import ValueWidget

from napari_potts.basics.validation import Setting
from napari_potts.io.text import parse_numbers
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import OFF
from napari_potts.operators.catalogue import CHOICES

ERROR_COLOUR = "#e05252"  # legible in the light theme and in the dark
LONGEST_TEXT = 1 << 24  # characters; Qt's default limit would truncate a long list of angles
#: The text that a list shows for a choice, by setting and value, where the text differs from the value.
_CHOICE_TEXTS = {
    "operator": {name: choice.title for name, choice in CHOICES.items()},
    "method": {"penalty": "Algorithm 2", "relaxed": "Algorithm 1", "admm": "ADMM", "none": "only refine"},
    "preset": {"algorithm2": "Algorithm 2 throughout", "paper": "paper (as published)"},
    "output": {"picture": "only the picture"},
    "cell_stain": {"membrane": "membranes", "membrane_only": "membranes, no nuclei"},
    "sigma_unit": {"physical": "layer units (µm)"},
    "init": {
        "adjoint": "Aᵀf",
        "filled": "Aᵀf, filled",
        "landweber": "Landweber",
        "cg": "conjugate gradients",
        "admm": "ADMM",
    },
}
LIST_HEIGHT = 52  # pixels; a longer list of channels or layers scrolls

Value = TypeVar("Value")
Numbers = float | tuple[float, ...] | None


def row(*widgets: Widget, label: str = "", tooltip: str = "") -> Container:
    """Return a container with the widgets side by side, without their own labels."""
    line = Container(widgets=widgets, layout="horizontal", labels=False, label=label, tooltip=tooltip)
    line.margins = (0, 0, 0, 0)
    return line


def optional_choice(**options: Any) -> ComboBox:
    """Return a combo box that also emits `changed` when the entry for None is chosen, which magicgui's does not."""
    box = ComboBox(**options)
    changed, native = box.changed, box.native

    def emit_for_none(index: int) -> None:
        if index >= 0 and native.itemData(index) is None:
            changed.emit(None)

    native.currentIndexChanged.connect(emit_for_none)
    return box


def outline_in_red(widget: Widget, is_on: bool) -> None:
    style = f"QLineEdit, QComboBox, QListWidget, QCheckBox {{ border: 1px solid {ERROR_COLOUR}; }}" if is_on else ""
    if style != widget.native.styleSheet():
        widget.native.setStyleSheet(style)


class Field(ABC, Generic[Value]):
    """Wraps the control for one setting, with its title and tooltip. `changed` is called with the setting's name."""

    def __init__(self, setting: Setting, widget: Widget, changed: Callable[[str], None]) -> None:
        self.name = setting.name
        self.widget = widget
        self.is_marked = False
        self._setting = setting
        self._changed = changed
        self._reason = ""
        widget.label = setting.title
        widget.tooltip = setting.description
        widget.name = setting.name
        self.set(setting.default)

    @abstractmethod
    def get(self) -> Value:
        """Return the value. Raise ValueError for text that is not a number; `Recipe` checks the range."""

    @abstractmethod
    def set(self, value: Value) -> None:
        """Show a value, as if the user had entered it."""

    def mark(self, is_bad: bool) -> None:
        self.is_marked = is_bad
        outline_in_red(self.widget, is_bad)

    def grey_out(self, reason: str) -> None:
        """Disable the control and say why it has no effect, or without a reason enable it."""
        self.widget.enabled = not reason
        if reason != self._reason:
            self._reason = reason
            why = f"This has no effect now, since {reason}.\n" if reason else ""
            self.widget.tooltip = why + self._setting.description

    def hint(self, value: object) -> None:
        """Show the value that is used while the control is empty, if the control can. None means unknown."""
        return

    def _notify(self, _: object) -> None:
        self._changed(self.name)

    def _number(self, text: str) -> float | None:
        """Parse one number, with a point or a comma as the decimal mark. Return None for empty text."""
        if not text.strip():
            return None
        numbers = _numbers_in(text.replace(",", "."))
        if len(numbers) != 1:
            raise self._error(text, "Enter one number, such as 0.5.")
        return numbers[0]

    def _error(self, text: str, remedy: str) -> ValueError:
        return ValueError(f"“{self.widget.label}” is {text!r}. {remedy}")


class PlainField(Field[object]):
    """Wraps a combo box or a check box, whose value needs no parsing."""

    def __init__(self, setting: Setting, control: ComboBox | CheckBox, changed: Callable[[str], None]) -> None:
        self._control: ValueWidget = control
        super().__init__(setting, control, changed)
        control.changed.connect(self._notify)

    def get(self) -> object:
        return self._control.value

    def set(self, value: object) -> None:
        self._control.value = value

    def hint(self, value: object) -> None:
        if self._setting.is_optional:
            texts = {choice: text for text, choice in _choices(self._setting)}
            is_known = value is not None and value in texts
            self._control.native.setItemText(0, f"preset: {texts[value]}" if is_known else texts[None])


class TextField(Field[Numbers]):
    """Shows a number, or a list of numbers, in a text box."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._is_list = setting.is_list
        self.edit = LineEdit(tooltip=setting.description)
        self.edit.native.setMaxLength(LONGEST_TEXT)
        self._hint = ""
        super().__init__(setting, self._laid_out(), changed)
        self.hint(None)
        self.edit.changed.connect(self._notify)

    def _laid_out(self) -> Widget:
        """Return the whole control, which holds the text box."""
        return self.edit

    def get(self) -> Numbers:
        """Return the parsed text, or the setting's default if the box is empty."""
        text = self.edit.value
        if not text.strip():
            return cast(Numbers, self._setting.default)
        return self._list(text) if self._is_list else self._number(text)

    def _list(self, text: str) -> tuple[float, ...]:
        """Parse a list of numbers. Refuse text such as "2,5", which could be one number or two."""
        if re.fullmatch(r"\s*\d+,\d+\s*", text):
            raise self._error(text, "Write one number with a point, or two with a space between.")
        numbers = _numbers_in(text)
        if not numbers:
            raise self._error(text, "Enter numbers such as 2 or 0.5, 0.1, 0.1.")
        return numbers

    def set(self, value: Numbers) -> None:
        self.edit.value = number_text(value)

    def hint(self, value: object) -> None:
        if isinstance(value, float | int | tuple):
            value = ", ".join(f"{each:.4g}" for each in np.atleast_1d(value))
        placeholder = self._setting.when_empty or number_text(self._setting.default)
        self._hint = placeholder if value is None else str(value)
        self._show_hint()

    def grey_out(self, reason: str) -> None:
        super().grey_out(reason)
        self._show_hint()

    def _show_hint(self) -> None:
        self.edit.native.setPlaceholderText(f"unused: {self._reason}" if self._reason else self._hint)


class NamesField(Field[tuple[str, ...] | None]):
    """Shows names in one text box, with commas between them."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._edit = LineEdit()
        self._edit.native.setPlaceholderText("such as: pore, solid")
        super().__init__(setting, self._edit, changed)
        self._edit.changed.connect(self._notify)

    def get(self) -> tuple[str, ...] | None:
        names = tuple(name.strip() for name in self._edit.value.split(","))
        return names if any(names) else None

    def set(self, value: tuple[str, ...] | None) -> None:
        self._edit.value = ", ".join(value or ())


class BoundsField(Field[tuple[float | None, ...]]):
    """Shows the lower and the upper bound in two text boxes side by side."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        lowest = LineEdit(tooltip="The lowest intensity that the result may have, such as 0, or off.")
        lowest.native.setPlaceholderText("lowest")
        highest = LineEdit(tooltip="The highest intensity that the result may have, or off.")
        highest.native.setPlaceholderText("highest")
        self._edits = lowest, highest
        line = row(lowest, highest)
        super().__init__(setting, line, changed)
        line.changed.connect(self._notify)

    def get(self) -> tuple[float | None, ...]:
        pairs = zip(self._edits, (-inf, inf), strict=True)
        return tuple(off if edit.value.strip().lower() == OFF else self._number(edit.value) for edit, off in pairs)

    def set(self, value: tuple[float | None, ...]) -> None:
        for edit, limit in zip(self._edits, value, strict=True):
            edit.value = OFF if limit in (-inf, inf) else number_text(limit)


def _entries(names: dict[int, str], chosen: Iterable[int]) -> list[tuple[str, int | None]]:
    """Return the entries of a list of channels. A chosen channel that the image lacks stays, to be deselected."""
    missing = {channel: "not available" for channel in chosen if channel not in names}
    return [
        (f"{channel}: {name}" if name else f"channel {channel}", channel) for channel, name in (names | missing).items()
    ]


class _ChannelList(Field[Value]):
    """Lists the channels given to `offer`, and remembers the order of the channels given to `set`."""

    def __init__(self, name: str, control: ComboBox | Select, changed: Callable[[str], None]) -> None:
        self._control = control
        self._names: dict[int, str] = {}
        self._selection: tuple[int, ...] = ()
        self._fill([])
        super().__init__(Recipe.setting(name), control, changed)
        control.changed.connect(self._notify)

    @abstractmethod
    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        """Put the entries into the list, and select the channels in `_selection`."""

    def set(self, value: Value) -> None:
        is_changed = value != self.get()
        channels = (value,) if isinstance(value, int) else cast(tuple[int, ...], value or ())
        self._selection = tuple(dict.fromkeys(channels))
        with self._control.changed.blocked():
            self._control.choices = []
            self._fill(_entries(self._names, self._selection))
        if is_changed:
            self._notify(value)

    @property
    def names(self) -> dict[int, str]:
        """The channels that are offered."""
        return self._names

    def offer(self, names: dict[int, str]) -> None:
        """List the channels in `names`, which maps each index to a name, and keep the selection."""
        if names != self._names:
            self._names = names
            self.set(self.get())


class ChannelField(_ChannelList[int | None]):
    """Chooses one channel, or None for the setting's default."""

    def __init__(self, name: str, changed: Callable[[str], None]) -> None:
        self._when_empty = Recipe.setting(name).when_empty
        super().__init__(name, optional_choice(), changed)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: [(self._when_empty, None), *entries]
        self._control.value = next(iter(self._selection), None)

    def get(self) -> int | None:
        return cast(int | None, self._control.value)


class ChannelsField(_ChannelList[tuple[int, ...] | None]):
    """Chooses several channels along the image's channel axis. An empty selection means all channels."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        super().__init__("channels", Select(), changed)
        self._control.max_height = LIST_HEIGHT

    @property
    def has_choice(self) -> bool:
        return bool(self._control.choices)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: entries
        self._control.value = list(self._selection)

    def get(self) -> tuple[int, ...] | None:
        chosen = sorted(self._control.value)
        return (self._selection if sorted(self._selection) == chosen else tuple(chosen)) or None


def make_field(name: str, changed: Callable[[str], None]) -> Field:
    """Return the control that suits the named setting, unless it has a dial or a list of channels."""
    setting = Recipe.setting(name)
    if name == "bounds":
        return BoundsField(setting, changed)
    if name == "class_names":
        return NamesField(setting, changed)
    if setting.is_switch and not setting.is_optional:
        return PlainField(setting, CheckBox(text=setting.title), changed)
    if setting.is_switch or setting.choices:
        return PlainField(setting, optional_choice(choices=_choices(setting)), changed)
    return TextField(setting, changed)


def _choices(setting: Setting) -> list[tuple[str, object]]:
    """Return the text and the value of each entry in a setting's list."""
    choices: list[tuple[str, object]] = []
    if setting.is_optional:
        choices.append((setting.when_empty, None))
    if setting.is_switch:
        choices += [("yes", True), ("no", False)]
    texts = _CHOICE_TEXTS.get(setting.name, {})
    choices += [(texts.get(value, value), value) for value in setting.choices]
    return choices


def number_text(value: Numbers) -> str:
    """Return the shortest text from which the numbers are parsed back exactly."""
    if value is None:
        return ""
    if isinstance(value, tuple):
        return ", ".join(number_text(number) for number in value)
    return repr(value).removesuffix(".0")


def _numbers_in(text: str) -> tuple[float, ...]:
    """Return the numbers in the text, or an empty tuple if any part of the text is not a number."""
    try:
        return parse_numbers(text)
    except ValueError:
        return ()
