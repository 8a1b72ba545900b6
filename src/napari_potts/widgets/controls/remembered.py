"""Remembers the settings while the dock is closed, and the user's settings while a sample image's are in use."""

from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakSet, ref

from magicgui.widgets.bases import ValueWidget
from napari.layers import Image, Layer

from napari_potts.model.recipe import Recipe
from napari_potts.samples import SETTINGS_KEY
from napari_potts.widgets.controls.form import STARTING_VALUES, Form
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.sources import holds_labels

Values = dict[str, object]


@dataclass
class RememberedSettings:
    """Stores settings and chosen layers. Layers are referenced weakly, so that deleted layers are freed."""

    _values: Values | None = None
    _choices: dict[str, object] = field(default_factory=dict)
    _listed_images: WeakSet[Image] = field(default_factory=WeakSet)
    _user_values: Values | None = None
    _sample: ref[Image] | None = None
    _sample_values: WeakKeyDictionary[Image, Values] = field(default_factory=WeakKeyDictionary)

    def follow_image(self, form: Form) -> None:
        """Switch to a sample's settings when the sample is chosen, and back to the user's for any other image."""
        layer = form.image.value
        sample = None if self._sample is None else self._sample()
        is_restoring = self._values is not None  # a new dock is being set up
        if layer is None or layer is sample or is_restoring:
            return
        if sample is not None:
            self._sample_values[sample] = form.values()
        if SETTINGS_KEY in layer.metadata:
            self._user_values = self._user_values or form.values()
            self._sample = ref(layer)
            suggested = dict(Recipe.checked(STARTING_VALUES | layer.metadata[SETTINGS_KEY]))
            form.show_values(self._sample_values.get(layer, suggested))
        elif self._user_values is not None:
            values, self._user_values = self._user_values, None
            self._sample = None
            form.show_values(values)

    def store(self, form: Form, panel: Panel) -> None:
        self._values = form.values()
        self._listed_images = WeakSet(each for each in form.image.choices if each is not None)
        self._choices = {name: _to_weak(control.value) for name, control in _controls(form, panel).items()}

    def restore(self, form: Form, panel: Panel) -> None:
        """Restore the settings, and the chosen layers that still exist. Choose an image that was opened meanwhile."""
        if self._values is None:
            return
        if isinstance(pattern := self._choices["objects"], str):
            form.show_labels_setting(pattern)
        for name, control in _controls(form, panel).items():
            with suppress(ValueError):
                control.value = _from_weak(self._choices[name])
        values, self._values = self._values, None
        form.show_values(values)
        if new := [each for each in form.image.choices if each not in self._listed_images and not holds_labels(each)]:
            form.image.value = new[0]
        self.follow_image(form)


def _controls(form: Form, panel: Panel) -> dict[str, ValueWidget]:
    """Return the remembered controls that are not fields, each after the controls that it depends on."""
    return form.choosers | {"outlines": panel.outlines, "residual": panel.residual}


def _to_weak(value: object) -> object:
    if isinstance(value, list):
        return list(map(_to_weak, value))
    return ref(value) if isinstance(value, Layer) else value


def _from_weak(value: object) -> object:
    if isinstance(value, list):
        return list(map(_from_weak, value))
    return value() if isinstance(value, ref) else value
