"""The state of the controls: settings and chosen layers, read as a recipe and a request."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Select
from napari.layers import Image, Labels

from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import Field, GammaField, make_field
from napari_potts.widgets.layers import source
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.region import current_frame
from napari_potts.widgets.running.tasks import Request

OPERATOR_FIELDS = {
    "identity": (),
    "gaussian": ("sigma", "sigma_unit"),
    "psf": ("psf_spacing",),
    "widefield": ("numerical_aperture", "wavelength", "refractive_index"),
    "confocal": ("numerical_aperture", "wavelength", "refractive_index"),
    "motion": ("motion_length", "motion_angle"),
    "radon": ("angles", "rotation_centre"),
}
COMPANION_KEY = "napari_potts_companion"  # marks a layer that we opened as a PSF or a mask
_CHOSEN_ELSEWHERE = "axes", "psf_file", "mask_file"


class Form:
    """`changed` hears the name of each setting or choice that the user changes."""

    def __init__(self, viewer: Any, is_output: Callable[[Any], bool], changed: Callable[[str], None]) -> None:
        self._viewer, self._is_output, self._changed = viewer, is_output, changed
        self._is_quiet, self._layer = True, None
        self._shape: tuple[int, ...] = ()
        self._told_axes = ""  # they go for the next image too, if it does not name its own
        self.fields: dict[str, Field] = {
            name: make_field(name, self._tell) for name in Recipe.model_fields if name not in _CHOSEN_ELSEWHERE
        }
        self.image = ComboBox(
            label="Image",
            tooltip="The layer to segment.",
            choices=lambda _: [pair for pair in self._layers(Image) if COMPANION_KEY not in pair[1].metadata],
        )
        self.axes = ComboBox(
            label="Axes",
            tooltip="What each axis holds. Depth and channels are solved together, time points one by one.",
            choices=self._axes_choices,
        )
        self.level = ComboBox(
            label="Resolution", tooltip="The level of a multiscale layer to solve.", choices=self._level_choices
        )
        self.others = Select(
            label="More channels",
            tooltip="Layers to solve together with the image, sharing its borders.",
            choices=self._other_choices,
        )
        self.psf = ComboBox(
            label="PSF layer",
            tooltip=Recipe.model_fields["psf_file"].description,
            choices=lambda _: self._optional(Image),
        )
        self.mask = ComboBox(
            label="Mask",
            tooltip="Pixels where this layer is 0 are ignored.",
            choices=lambda _: self._optional(Image, Labels),
        )
        self.others.max_height = 70
        self._choosers = {name: getattr(self, name) for name in ("image", "axes", "level", "others", "psf", "mask")}
        for name, chooser in self._choosers.items():
            chooser.changed.connect(lambda _, name=name: self._tell(name))
        self._is_quiet = False

    @property
    def gamma(self) -> GammaField:
        field = self.fields["gamma"]
        assert isinstance(field, GammaField)
        return field

    def _layers(self, *kinds: Any) -> list[tuple[str, Any]]:
        return [
            (layer.name, layer)
            for layer in self._viewer.layers
            if isinstance(layer, kinds) and not self._is_output(layer)
        ]

    def _optional(self, *kinds: Any) -> list[tuple[str, Any]]:
        return [("none", None), *self._layers(*kinds)]

    def _axes_choices(self, _: Any) -> list[tuple[str, str]]:
        layer = self.image.value
        return [] if layer is None else [(source.describe_axes(axes), axes) for axes in source.axes_choices(layer)]

    def _level_choices(self, _: Any) -> list[tuple[str, int]]:
        shapes = self.image.value.level_shapes if self.image.value is not None else []
        return [(" × ".join(map(str, shape)), level) for level, shape in enumerate(shapes)]

    def _other_choices(self, _: Any) -> list[tuple[str, Any]]:
        image = self.image.value
        same = (
            []
            if image is None
            else [
                pair
                for pair in self._layers(Image)
                if source.level_data(pair[1]).shape == source.level_data(image).shape
            ]
        )
        return [pair for pair in same if pair[1] is not image]

    def _tell(self, name: str) -> None:
        if self._is_quiet:
            return
        if name == "axes":
            self._told_axes = self.axes.value
        if name == "image":
            self.refresh_layers()
        else:
            self._changed(name)

    def refresh_layers(self) -> None:
        """Follow the viewer's list of layers, and keep each choice that is still there."""
        before = {name: chooser.value for name, chooser in self._choosers.items()}
        self._is_quiet = True
        for name, chooser in self._choosers.items():
            is_new_image = self.image.value is not self._layer
            if name in ("axes", "level") and not is_new_image and self._shape == self._image_shape():
                continue
            chooser.reset_choices()
            kept = [each for each in (before[name] if name == "others" else [before[name]]) if each in chooser.choices]
            if is_new_image and name in ("axes", "level", "others"):
                kept = []
            if name == "axes" and self._told_axes in chooser.choices and not source.named_axes(self.image.value):
                kept = [self._told_axes]
            if name == "others":
                chooser.value = kept
            elif chooser.choices:
                chooser.value = (kept or chooser.choices)[0]
        self._is_quiet = False
        self._layer, self._shape = self.image.value, self._image_shape()
        if is_new_image:
            self._changed("image")
        elif any(chooser.value != before[name] for name, chooser in self._choosers.items()):
            self._changed("layers")

    def _image_shape(self) -> tuple[int, ...]:
        return () if self.image.value is None else tuple(source.level_data(self.image.value).shape)

    def recipe(self) -> Recipe:
        """Marks the fields that are wrong, and raises a ValueError that names them. Hidden ones count as defaults
        if wrong.
        """
        applies = OPERATOR_FIELDS[self.fields["operator"].get()]
        values, errors = {}, {}
        for name, field in self.fields.items():
            try:
                value = field.get()
                Recipe.checked({name: value})
                values[name] = value
            except ValueError as error:
                if name in applies or not any(name in names for names in OPERATOR_FIELDS.values()):
                    errors[name] = str(error)
            field.mark(name in errors)
        if errors:
            raise ValueError(" ".join(errors.values()))
        layer = self.image.value
        is_told = layer is not None and self.axes.value != source.named_axes(layer)
        return Recipe.checked(values | {"axes": self.axes.value if is_told else None})

    def show_recipe(self, recipe: Recipe) -> None:
        self._is_quiet = True
        for name, field in self.fields.items():
            field.set(getattr(recipe, name))
        axes = self._told_axes = (recipe.axes or "").upper()
        if self.axes.choices:
            self.axes.value = axes if axes in self.axes.choices else self.axes.choices[0]
        self._is_quiet = False
        self._changed("settings")

    @property
    def sources(self) -> tuple[Any, ...]:
        if self.image.value is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample > Potts segmentation.")
        return self.image.value, *self.others.value

    def request(self, wants_residual: bool = False) -> Request:
        layer, *others = self.sources
        if self._shape != self._image_shape():
            self.refresh_layers()
        if not self.axes.choices:
            raise ValueError(
                f"“{layer.name}” has {layer.ndim} axes, more than time, position, channels and space. "
                "Take a slice of it."
            )
        recipe, axes = self.recipe(), self.axes.value
        factors = [factor for factor, letter in zip(self.placement().factors, axes, strict=False) if letter in "ZYX"]
        if self.level.value and recipe.spacing and len(recipe.spacing) in (1, len(factors)):
            recipe = recipe.changed(spacing=np.multiply(recipe.spacing, factors).tolist())  # it is the finest level's
        stack = source.stack_of(layer, axes, self.level.value, tuple(others))
        psf = (
            source.companion_stack(self.psf.value) if recipe.operator == "psf" and self.psf.value is not None else None
        )
        mask = None if self.mask.value is None else source.companion_stack(self.mask.value, axes)
        return Request(stack, recipe, psf, mask, current_frame(self._viewer, layer, stack), wants_residual)

    def placement(self) -> Placement:
        return Placement.of(self.sources[0], self.axes.value, self.level.value)
