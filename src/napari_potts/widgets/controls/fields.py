"""A magicgui control for each setting, made from the settings model."""

import re
from collections.abc import Callable
from math import log10
from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, Container, FloatSlider, LineEdit, Slider, Widget

from napari_potts.io.text import parse_numbers
from napari_potts.model.recipe import Recipe

_CHOICE_NAMES = {
    "operator": {
        "identity": "None",
        "gaussian": "Gaussian",
        "psf": "Measured PSF",
        "widefield": "Widefield (theory)",
        "confocal": "Confocal (theory)",
        "motion": "Motion",
        "radon": "Tomography (Radon)",
    },
    "method": {"penalty": "Algorithm 2", "relaxed": "Algorithm 1", "admm": "ADMM"},
    "sigma_unit": {"physical": "layer units (µm)"},
    "init": {"adjoint": "Aᵀf", "landweber": "Landweber", "cg": "conjugate gradients", "admm": "ADMM"},
}
_LISTS = "sigma", "spacing", "psf_spacing", "channels", "angles"
_PLACEHOLDERS = {
    "spacing": "from the layer",
    "psf_spacing": "from its layer",
    "channels": "all",
    "channel": "mean of all",
    "angles": "even over 180°",
    "rotation_centre": "middle",
    "saturation": "none",
}


def row(*widgets: Widget, label: str = "", tooltip: str = "") -> Container:
    line = Container(widgets=widgets, layout="horizontal", labels=False, label=label, tooltip=tooltip)
    line.margins = (0, 0, 0, 0)
    return line


def _text(value: float | None) -> str:
    return "" if value is None else repr(value).removesuffix(".0")


class Field:
    """A control with the setting's title and help. `get` raises ValueError for text that is no number."""

    def __init__(self, name: str, changed: Callable[[str], None]) -> None:
        info = Recipe.model_fields[name]
        self.name, self._changed = name, changed
        self.widget = self._make(info.annotation)
        self.widget.label, self.widget.tooltip, self.widget.name = info.title or name, info.description, name
        self.set(info.default)
        self._connect()

    def _make(self, annotation: Any) -> Any:
        kinds = annotation, *get_args(annotation)
        is_optional = type(None) in kinds
        literal = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), None)
        if literal or (bool in kinds and is_optional):
            names = _CHOICE_NAMES.get(self.name, {True: "yes", False: "no"})
            choices = [(names.get(value, value), value) for value in literal or (True, False)]
            return ComboBox(choices=[("as in the preset", None)] * is_optional + choices)
        if annotation is bool:
            return CheckBox(text=Recipe.model_fields[self.name].title)
        if self.name in ("sensitivity", "splitting"):
            return FloatSlider(min=0, max=1, step=0.01)
        edit = LineEdit()
        edit.native.setMaxLength(1 << 24)
        edit.native.setPlaceholderText(_PLACEHOLDERS.get(self.name, "automatic" if is_optional else ""))
        return edit

    def _connect(self) -> None:
        self.widget.changed.connect(lambda _: self._changed(self.name))

    def get(self) -> Any:
        if not isinstance(self.widget, LineEdit):
            return self.widget.value
        return self._parse(self.widget.value, self.name in _LISTS)

    def _parse(self, text: str, is_list: bool = False) -> Any:
        if not text.strip():
            return None
        if is_list and self.name != "channels" and re.fullmatch(r"\s*\d+,\d+\s*", text):
            raise ValueError(
                f"“{self.widget.label}” is {text!r}. Write one number with a point, or two with a space between."
            )
        try:
            numbers = parse_numbers(text if is_list else text.replace(",", "."))
        except ValueError:
            numbers = ()
        if not numbers or (len(numbers) > 1 and not is_list):
            wanted = "numbers such as 2 or 0.5, 0.1, 0.1" if is_list else "one number, such as 0.5"
            raise ValueError(f"“{self.widget.label}” is {text!r}. Enter {wanted}.")
        return numbers if is_list else numbers[0]

    def set(self, value: Any) -> None:
        if isinstance(self.widget, LineEdit):
            value = ", ".join(map(_text, value)) if isinstance(value, tuple) else _text(value)
        self.widget.value = value

    def mark(self, is_bad: bool) -> None:
        style = "QLineEdit { border: 1px solid #e05252; }" if is_bad else ""
        if style != self.widget.native.styleSheet():
            self.widget.native.setStyleSheet(style)


class BoundsField(Field):
    def _make(self, annotation: Any) -> Any:
        self._edits = LineEdit(tooltip="The lowest value, such as 0."), LineEdit(tooltip="The highest value.")
        for edit, hint in zip(self._edits, ("lowest", "highest"), strict=True):
            edit.native.setPlaceholderText(hint)
        return row(*self._edits)

    def get(self) -> Any:
        return tuple(self._parse(edit.value) for edit in self._edits)

    def set(self, value: Any) -> None:
        for edit, limit in zip(self._edits, value, strict=True):
            edit.value = _text(limit)


class GammaField(Field):
    """A logarithmic slider with the exact value beside it. While "auto" is on, both show the γ chosen from the data."""

    STEPS, DECADES = 50, (-4, 1)

    def _make(self, annotation: Any) -> Any:
        help_text = Recipe.model_fields["gamma"].description
        self.slider = Slider(
            min=self.DECADES[0] * self.STEPS,
            max=self.DECADES[1] * self.STEPS,
            value=-2 * self.STEPS,
            readout=False,
            tooltip=help_text,
        )
        self.edit = LineEdit(tooltip=help_text)
        self.edit.max_width, self.slider.min_width = 66, 60
        self.auto = CheckBox(text="auto", tooltip="Choose γ from the image's noise and the blur.")
        return row(self.slider, self.edit, self.auto)

    def _connect(self) -> None:
        self.slider.changed.connect(lambda place: setattr(self.edit, "value", f"{10 ** (place / self.STEPS):.3g}"))
        self.edit.changed.connect(self._on_edit)
        self.auto.changed.connect(lambda _: self._changed(self.name))

    def _on_edit(self, text: str) -> None:
        with self.auto.changed.blocked():
            self.auto.value = False
        try:
            self._move_slider(self._parse(text))
        except ValueError:
            self.mark(True)
        self._changed(self.name)

    def _move_slider(self, gamma: float | None) -> None:
        if gamma and 0 < gamma < float("inf"):
            place = round(log10(gamma) * self.STEPS)
            with self.slider.changed.blocked():
                if not self.slider.min <= place <= self.slider.max:
                    self.slider.min, self.slider.max = (
                        min(self.slider.min, place - 2 * self.STEPS),
                        max(self.slider.max, place + 2 * self.STEPS),
                    )
                self.slider.value = place

    def get(self) -> Any:
        return None if self.auto.value else self._parse(self.edit.value)

    def set(self, value: Any) -> None:
        if value is None:
            self.auto.value = True
        else:
            self.edit.value, self.auto.value = _text(value), False

    def suggest(self, gamma: float) -> None:
        if self.auto.value:
            with self.edit.changed.blocked():
                self.edit.value = _text(gamma)
            self._move_slider(gamma)


def make_field(name: str, changed: Callable[[str], None]) -> Field:
    return {"gamma": GammaField, "bounds": BoundsField}.get(name, Field)(name, changed)
