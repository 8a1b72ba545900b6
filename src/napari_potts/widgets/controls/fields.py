"""A magicgui control for each setting, made from the settings model."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from math import inf, log10
from typing import Any, Generic, TypeVar, cast

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSlider, Label, LineEdit, Select, Slider, Widget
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
    "cell_stain": {"membrane": "membranes", "membrane_only": "membranes, no nuclei"},
    "sigma_unit": {"physical": "layer units (µm)"},
    "init": {"adjoint": "Aᵀf", "landweber": "Landweber", "cg": "conjugate gradients", "admm": "ADMM"},
}
LIST_HEIGHT = 70  # pixels; a longer list of channels or layers scrolls
FACTOR_STEPS = 10  # of a factor's slider in a decade
# The slider of γ.
STEPS = 50  # of the slider in a decade, so that each changes γ by about 5%
# Powers of ten. The range suits normalised images, and grows to take in any other γ.
LOWEST_POWER = -4
HIGHEST_POWER = 1
FIRST_POWER = -2
SPARE_DECADES = 2  # beyond a γ that has made the range grow
# In pixels, so that slider, number and check box share one row of the dock.
EDIT_WIDTH = 66
SLIDER_WIDTH = 60
_FRACTIONS = "sensitivity", "splitting", "spot_sensitivity"  # from 0 to 1, and so set with a slider

Value = TypeVar("Value")
Numbers = float | tuple[float, ...] | None


def row(*widgets: Widget, label: str = "", tooltip: str = "") -> Container:
    """The widgets side by side, without their own labels."""
    line = Container(widgets=widgets, layout="horizontal", labels=False, label=label, tooltip=tooltip)
    line.margins = (0, 0, 0, 0)
    return line


def optional_choice(**options: Any) -> ComboBox:
    """Return a list that also tells when its entry for None is chosen, which magicgui's own keeps quiet about."""
    box = ComboBox(**options)
    changed, native = box.changed, box.native

    def tell_of_none(index: int) -> None:
        if index >= 0 and native.itemData(index) is None:
            changed.emit(None)

    native.currentIndexChanged.connect(tell_of_none)
    return box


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


class FactorField(Field[float]):
    """A slider with 1 in its middle, from a tenth to ten. It keeps any other factor that it is given."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._slider = Slider(min=-FACTOR_STEPS, max=FACTOR_STEPS, readout=False)
        self._readout = Label()
        self._factor = 1.0
        super().__init__(setting, row(self._slider, self._readout), changed)
        self._slider.changed.connect(lambda step: self.set(float(f"{10 ** (step / FACTOR_STEPS):.2g}")))

    def get(self) -> float:
        return self._factor

    def set(self, value: float) -> None:
        is_changed, self._factor = value != self._factor, value
        with self._slider.changed.blocked():
            self._slider.value = round(np.clip(log10(value), -1, 1) * FACTOR_STEPS)
        self._readout.value = f"×{value:g}"
        if is_changed:
            self._tell(value)


class TextField(Field[Numbers]):
    """A number, or a list of numbers, as text."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._is_list = setting.is_list
        self._edit = LineEdit()
        self._edit.native.setMaxLength(LONGEST_TEXT)
        super().__init__(setting, self._edit, changed)
        self.hint(None)
        self._edit.changed.connect(self._tell)

    def get(self) -> Numbers:
        """Return the default for no text."""
        text = self._edit.value
        if not text.strip():
            return cast(Numbers, self._setting.default)
        return self._list(text) if self._is_list else self._number(text)

    def _list(self, text: str) -> tuple[float, ...]:
        """Refuse "2,5", which could be one number or two."""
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
        usual = self._setting.when_empty or number_text(self._setting.default)
        self._edit.native.setPlaceholderText(usual if value is None else str(value))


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


class GammaField(Field[float | None]):
    """A logarithmic slider with the exact value beside it. While "auto" is on, both show the γ chosen from the data."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        setting = Recipe.setting("gamma")
        self.slider = Slider(
            min=LOWEST_POWER * STEPS,
            max=HIGHEST_POWER * STEPS,
            value=FIRST_POWER * STEPS,
            readout=False,
            tooltip=setting.description,
        )
        self.slider.min_width = SLIDER_WIDTH
        self.edit = LineEdit(tooltip=setting.description)
        self.edit.max_width = EDIT_WIDTH
        self.auto = CheckBox(text="auto", tooltip="Choose γ from the image's noise and the blur.")
        super().__init__(setting, row(self.slider, self.edit, self.auto), changed)
        self.slider.changed.connect(self._on_slide)
        self.edit.changed.connect(self._on_edit)
        self.auto.changed.connect(self._tell)

    def get(self) -> float | None:
        return None if self.auto.value else self._number(self.edit.value)

    def set(self, value: float | None) -> None:
        if value is not None:
            self.edit.value = number_text(value)
        self.auto.value = value is None

    def suggest(self, gamma: float) -> None:
        """Show the γ that was chosen from the data, if "auto" is on. It counts as no change."""
        if self.auto.value:
            with self.edit.changed.blocked():
                self.edit.value = number_text(gamma)
            self._move_slider(gamma)

    def _on_slide(self, place: int) -> None:
        """The slider only writes the text, which holds the value."""
        gamma = 10 ** (place / STEPS)
        self.edit.value = f"{gamma:.3g}"

    def _on_edit(self, text: str) -> None:
        """A γ of the user's own turns "auto" off."""
        with self.auto.changed.blocked():
            self.auto.value = False
        try:
            self._move_slider(self._number(text))
        except ValueError:
            self.mark(True)
        self._changed(self.name)

    def _move_slider(self, gamma: float | None) -> None:
        """Follow the text without rewriting it. A γ that has no logarithm leaves the slider where it is."""
        if gamma is None or not 0 < gamma < inf:
            return
        place = round(log10(gamma) * STEPS)
        with self.slider.changed.blocked():
            if not self.slider.min <= place <= self.slider.max:
                self.slider.min = min(self.slider.min, place - SPARE_DECADES * STEPS)
                self.slider.max = max(self.slider.max, place + SPARE_DECADES * STEPS)
            self.slider.value = place


def _entries(names: dict[int, str], chosen: Iterable[int]) -> list[tuple[str, int | None]]:
    """A choice that the image does not offer stays in the list, so that it can be seen and undone."""
    lacking = {channel: "not available" for channel in chosen if channel not in names}
    return [
        (f"{channel}: {name}" if name else f"channel {channel}", channel) for channel, name in (names | lacking).items()
    ]


class _NamedChannels(Field[Value]):
    """A list that `offer` fills. Its own order of channels is kept with a value that was set."""

    def __init__(self, name: str, control: ComboBox | Select, changed: Callable[[str], None]) -> None:
        self._control = control
        self._names: dict[int, str] = {}
        self._wanted: tuple[int, ...] = ()
        self._fill([])
        super().__init__(Recipe.setting(name), control, changed)
        control.changed.connect(self._tell)

    @abstractmethod
    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        """List these, and choose the wanted ones."""

    def set(self, value: Value) -> None:
        is_change = value != self.get()
        self._wanted = (value,) if isinstance(value, int) else tuple(dict.fromkeys(cast(tuple[int, ...], value or ())))
        with self._control.changed.blocked():
            self._control.choices = []
            self._fill(_entries(self._names, self._wanted))
        if is_change:
            self._tell(value)

    def offer(self, names: dict[int, str]) -> None:
        """List these channels."""
        if names != self._names:
            self._names = names
            self.set(self.get())


class ChannelField(_NamedChannels[int | None]):
    """One channel, or none in particular."""

    def __init__(self, name: str, changed: Callable[[str], None]) -> None:
        self._when_empty = Recipe.setting(name).when_empty
        super().__init__(name, optional_choice(), changed)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: [(self._when_empty, None), *entries]
        self._control.value = next(iter(self._wanted), None)

    def get(self) -> int | None:
        return cast(int | None, self._control.value)


class ChannelsField(_NamedChannels[tuple[int, ...] | None]):
    """Some channels along an axis of the image. Choosing none is choosing all."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        super().__init__("channels", Select(), changed)
        self._control.max_height = LIST_HEIGHT

    @property
    def has_choice(self) -> bool:
        return bool(self._control.choices)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: entries
        self._control.value = list(self._wanted)

    def get(self) -> tuple[int, ...] | None:
        chosen = sorted(self._control.value)
        return (self._wanted if sorted(self._wanted) == chosen else tuple(chosen)) or None


def make_field(name: str, changed: Callable[[str], None]) -> Field:
    """The control that suits a setting. γ has its own, `GammaField`."""
    setting = Recipe.setting(name)
    if name == "bounds":
        return BoundsField(setting, changed)
    if name == "smoothness":
        return FactorField(setting, changed)
    if name in _FRACTIONS:
        return PlainField(setting, FloatSlider(min=0, max=1, step=0.01), changed)
    if setting.is_switch and not setting.is_optional:
        return PlainField(setting, CheckBox(text=setting.title), changed)
    if setting.is_switch or setting.choices:
        return PlainField(setting, optional_choice(choices=_choices(setting)), changed)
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
