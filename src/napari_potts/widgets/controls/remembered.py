"""What the dock remembers: its settings for the next dock, and the user's own while a sample's are in use."""

from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakSet, ref

from magicgui.widgets.bases import ValueWidget
from napari.layers import Image, Layer

from napari_potts.model.recipe import Recipe
from napari_potts.samples import SETTINGS_KEY
from napari_potts.widgets.controls.form import STARTING_VALUES, Form
from napari_potts.widgets.controls.panel import Panel

Values = dict[str, object]


@dataclass
class Memory:
    """It refers to layers only weakly."""

    _values: Values | None = None
    _choices: dict[str, object] = field(default_factory=dict)
    _seen: WeakSet[Image] = field(default_factory=WeakSet)
    _users_own: Values | None = None
    _sample: ref[Image] | None = None
    _of_samples: WeakKeyDictionary[Image, Values] = field(default_factory=WeakKeyDictionary)

    def follow_image(self, form: Form) -> None:
        """A sample brings its own settings, and takes them along when another image is chosen."""
        layer = form.image.value
        sample = None if self._sample is None else self._sample()
        if layer is None or layer is sample or self._values is not None:  # the last: a new dock is being set up
            return
        if sample is not None:
            self._of_samples[sample] = form.values()
        if SETTINGS_KEY in layer.metadata:
            self._users_own = self._users_own or form.values()
            self._sample = ref(layer)
            suggested = dict(Recipe.checked(STARTING_VALUES | layer.metadata[SETTINGS_KEY]))
            form.show_values(self._of_samples.get(layer, suggested))
        elif self._users_own is not None:
            own, self._users_own, self._sample = self._users_own, None, None
            form.show_values(own)

    def store(self, form: Form, panel: Panel) -> None:
        self._values = form.values()
        self._seen = WeakSet(each for each in form.image.choices if each is not None)
        self._choices = {name: _weakly(control.value) for name, control in _controls(form, panel).items()}

    def restore(self, form: Form, panel: Panel) -> None:
        """As far as the layers are still there. An image that was opened meanwhile is chosen."""
        if self._values is None:
            return
        for name, control in _controls(form, panel).items():
            with suppress(ValueError):
                control.value = _strongly(self._choices[name])
        values, self._values = self._values, None
        form.show_values(values)
        if new := [each for each in form.image.choices if each not in self._seen]:
            form.image.value = new[0]
        self.follow_image(form)


def _controls(form: Form, panel: Panel) -> dict[str, ValueWidget]:
    """Those that are no fields, in the order in which they depend on each other."""
    return form.choosers | {"outlines": panel.outlines, "residual": panel.residual}


def _weakly(value: object) -> object:
    if isinstance(value, list):
        return list(map(_weakly, value))
    return ref(value) if isinstance(value, Layer) else value


def _strongly(value: object) -> object:
    if isinstance(value, list):
        return list(map(_strongly, value))
    return value() if isinstance(value, ref) else value
