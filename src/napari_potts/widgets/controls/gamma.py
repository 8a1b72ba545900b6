"""The control for γ. From here it goes into the `Form`'s recipe, and with that into a `Request`."""

from collections.abc import Callable
from math import inf, log10

from magicgui.widgets import CheckBox, LineEdit, Slider

from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import Field, number_text, row

STEPS = 50  # of the slider in a decade, so that each changes γ by about 5%
# Powers of ten. The range suits normalised images, and grows to take in any other γ.
LOWEST_POWER = -4
HIGHEST_POWER = 1
FIRST_POWER = -2
SPARE_DECADES = 2  # beyond a γ that has made the range grow
# In pixels, so that slider, number and check box share one row of the dock.
EDIT_WIDTH = 66
SLIDER_WIDTH = 60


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
