"""The controls that are tuned by eye: a slider with a text box, from which the value is always read."""

from collections.abc import Callable
from contextlib import suppress
from math import inf, log10
from typing import NamedTuple

import numpy as np
from magicgui.widgets import CheckBox, Container, Label, Widget
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QPainter, QPaintEvent, QPolygon
from qtpy.QtWidgets import QSlider, QStyle

from napari_potts.basics.validation import Setting
from napari_potts.widgets.controls.fields import Numbers, TextField, row

RELEASE = "release"  # is reported in place of a setting's name when a dial is let go
STEPS = 50  # of a slider for each decade, which makes about 5% each; or for a range of 0.5 on a linear one
SPARE_DECADES = 2  # by which a logarithmic slider is extended beyond a value outside its range
EDIT_WIDTH, GAMMA_EDIT_WIDTH = 58, 76  # pixels
SLIDER_HEIGHT = 22  # pixels, with room for the mark
MARK_SIZE = 5  # pixels


class Scale(NamedTuple):
    """Holds the ends of a slider."""

    low: float
    high: float
    is_logarithmic: bool = True

    def position(self, value: float) -> int:
        return round(STEPS * (log10(value) if self.is_logarithmic else 2 * value))

    def value(self, position: int) -> float:
        return float(f"{10 ** (position / STEPS) if self.is_logarithmic else position / STEPS / 2:.3g}")


_FRACTION = Scale(0, 1, is_logarithmic=False)
#: The settings that get a dial. The range of γ suits normalised images.
SCALES = {
    "gamma": Scale(1e-4, 10),
    "sigma": Scale(0.3, 30),
    "diameter": Scale(2, 400),
    "smoothness": Scale(0.1, 10),
    **dict.fromkeys(("sensitivity", "splitting", "cell_sensitivity", "spot_sensitivity"), _FRACTION),
}


class MarkedSlider(QSlider):
    """Draws a small triangle under the position `mark`, which is that of the automatic or the default value."""

    def __init__(self) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.mark: int | None = None
        self.setFixedHeight(SLIDER_HEIGHT)

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if self.mark is None:
            return
        handle = self.style().pixelMetric(QStyle.PixelMetric.PM_SliderLength, None, self)
        x = handle // 2 + QStyle.sliderPositionFromValue(
            self.minimum(), self.maximum(), self.mark, self.width() - handle
        )
        bottom = self.height()
        corners = (x, bottom - MARK_SIZE), (x - MARK_SIZE, bottom), (x + MARK_SIZE, bottom)
        painter = QPainter(self)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(self.palette().windowText())
        painter.drawPolygon(QPolygon([QPoint(*corner) for corner in corners]))
        painter.end()


class DialField(TextField):
    """Shows a number on a slider too. Of several numbers, the slider shows the last, and scales them all."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self._scale = SCALES[setting.name]
        self._usual: float | None = None
        self.slider = MarkedSlider()
        self.slider.setRange(self._scale.position(self._scale.low), self._scale.position(self._scale.high))
        self.slider.setToolTip(setting.description)
        super().__init__(setting, changed)
        self._move_slider()
        self.slider.valueChanged.connect(self._on_slide)
        self.slider.sliderReleased.connect(lambda: changed(RELEASE))

    def _laid_out(self) -> Widget:
        self.edit.max_width = EDIT_WIDTH
        line = row(self.edit)
        line.native.layout().insertWidget(0, self.slider, 1)
        return line

    def hint(self, value: object) -> None:
        """Mark the value that is used while the text box is empty. By default that is the setting's default."""
        super().hint("auto" if value is None and self._setting.is_optional else value)
        self._mark(self._setting.default if value is None else value)
        if self.name == "sigma":  # its default says nothing about the image
            self.slider.mark = None

    def _mark(self, value: object) -> None:
        usual = _last(value)
        if usual != self._usual:
            self._usual = usual
            self.slider.mark = None if usual is None else self._position(usual)
            self._move_slider()
            self.slider.update()

    def _on_slide(self, position: int) -> None:
        value, others = self._scale.value(position), None
        with suppress(ValueError):
            others = self.get()
        if isinstance(others, tuple) and others[-1]:
            self.set(tuple(float(f"{each * value / others[-1]:.3g}") for each in others))
        else:
            self.set(value)

    def _notify(self, text: object) -> None:
        self._move_slider()
        super()._notify(text)

    def _move_slider(self) -> None:
        """Move the slider to the number in the text box, unless the user is holding it."""
        with suppress(ValueError):
            value = _last(TextField.get(self))
            position = self._position(self._usual if value is None else value)
            if position is not None and not self.slider.isSliderDown():
                self.slider.blockSignals(True)
                if self._scale.is_logarithmic and not self.slider.minimum() <= position <= self.slider.maximum():
                    spare = SPARE_DECADES * STEPS
                    self.slider.setMinimum(min(self.slider.minimum(), position - spare))
                    self.slider.setMaximum(max(self.slider.maximum(), position + spare))
                self.slider.setValue(position)
                self.slider.blockSignals(False)

    def _position(self, value: float | None) -> int | None:
        """Return the position of a value, or None if the slider cannot show it."""
        if value is None:
            return None
        is_shown = 0 < value < inf if self._scale.is_logarithmic else self._scale.low <= value <= self._scale.high
        return self._scale.position(value) if is_shown else None


class GammaField(DialField):
    """Shows γ on a slider as wide as the panel. While "auto" is on, the text box has the γ that suits the data."""

    def __init__(self, setting: Setting, changed: Callable[[str], None]) -> None:
        self.auto = CheckBox(text="auto", tooltip="Choose γ automatically, from the noise and the blur of the image.")
        super().__init__(setting, changed)
        self.auto.changed.connect(self._on_auto)

    def _laid_out(self) -> Widget:
        self.edit.max_width = GAMMA_EDIT_WIDTH
        below = row(Label(value="more detail"), self.edit, self.auto, Label(value="fewer segments"))
        for place in (1, 4):
            below.native.layout().insertStretch(place)
        column = Container(widgets=[below], labels=False)
        column.margins = (0, 0, 0, 0)
        column.native.layout().setSpacing(0)
        column.native.layout().insertWidget(0, self.slider)
        return column

    def get(self) -> float | None:
        return None if self.auto.value else self._number(self.edit.value)

    def set(self, value: Numbers) -> None:
        if value is not None:
            super().set(value)
        self.auto.value = value is None

    def hint(self, value: object) -> None:
        """Mark the automatic γ, and take it if "auto" is on, without reporting a change."""
        self._mark(value)
        if self.auto.value and self._usual is not None:
            with self.edit.changed.blocked():
                super().set(self._usual)
            self._move_slider()

    def _on_auto(self, _: bool) -> None:
        self.hint(self._usual)
        self._changed(self.name)

    def _notify(self, text: object) -> None:
        with self.auto.changed.blocked():
            self.auto.value = False
        super()._notify(text)


def _last(value: object) -> float | None:
    return float(np.ravel(value)[-1]) if isinstance(value, int | float | tuple) else None
