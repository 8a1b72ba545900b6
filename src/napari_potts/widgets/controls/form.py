"""Holds the state of the controls, and reads the settings as a `Recipe` and the chosen layers as a `Request`."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np
from magicgui.widgets import Widget
from napari import Viewer
from napari.layers import Image, Layer, Shapes

from napari_potts.analysis.solving import Request
from napari_potts.io.channel_names import ChannelNames, is_nuclear_stain
from napari_potts.io.stack import Stack
from napari_potts.jobs.channel_matching import for_channels, listed_names, number_now
from napari_potts.model.recipe import NEED_BLUR, Recipe
from napari_potts.operators.catalogue import CHOICES, Choice, EstimatedChoice, IdentityChoice
from napari_potts.results.writer import Auxiliary
from napari_potts.widgets.controls.choosers import Choosers
from napari_potts.widgets.controls.dials import SCALES, DialField, GammaField
from napari_potts.widgets.controls.fields import (
    ChannelField,
    ChannelsField,
    Field,
    make_field,
    outline_in_red,
)
from napari_potts.widgets.controls.level_editor import LevelsField
from napari_potts.widgets.controls.messages import flagged_settings, shortened
from napari_potts.widgets.layers.axes import has_channels, named_axes
from napari_potts.widgets.layers.layer_info import info_of
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.region import current_frame
from napari_potts.widgets.layers.sources import Origin, Polygons, auxiliary_stack, open_hidden, polygons_of, stack_of

_SET_BY_CHOOSERS = "axes", "channel_names", "psf_file", "mask_file", "labels"
LABELS_ONLY = "labels"  # is reported in place of a setting's name for a change that needs new labels, and no solve
_COLOURS = dict(enumerate(("red", "green", "blue")))
#: The widget's defaults where they differ from those of `Recipe`, which scripts and saved settings rely on.
STARTING_VALUES = {"polarity": "auto"}


class Form(Choosers):
    """Adds a field for each setting to the lists of layers. `changed` is called with the name of a changed control."""

    def __init__(self, viewer: Viewer, is_output: Callable[[Layer], bool], changed: Callable[[str], None]) -> None:
        super().__init__(viewer, is_output, changed)
        self.gamma = GammaField(Recipe.setting("gamma"), self._notify)
        self.channel = ChannelField("channel", self._on_channel)
        self.nuclei = ChannelField("channel", self._on_nuclei)  # the same setting, beside those of the cells
        self.nuclei.widget.label = "Nuclei channel"
        self._related = {name: ChannelField(name, self._notify) for name in ("cell_channel", "spot_channel")}
        self.channels = ChannelsField(self._notify)
        self.dials = {name: DialField(Recipe.setting(name), self._notify) for name in SCALES if name != "gamma"}
        self.dials["gamma"] = self.gamma
        special: dict[str, Field] = {**self.dials, "channel": self.channel, "channels": self.channels}
        special |= self._related
        special["class_scales"] = make_field("class_scales", self._notify)
        special["class_levels"] = self.levels = LevelsField(special["class_scales"], self._notify)
        special["output"] = make_field("output", self._on_output)
        self._has_chosen_blur = False
        self._proposed_channel: int | None = None
        self._is_loading = False
        self.fields: dict[str, Field] = {}
        for name in Recipe.model_fields:
            if name not in _SET_BY_CHOOSERS:
                self.fields[name] = special.get(name) or make_field(name, self._notify)
        self._show_quietly(STARTING_VALUES)

    def _on_output(self, name: str) -> None:
        """Choose the estimated blur for a job that needs one, and take it back for any other."""
        if "output" not in self.fields or self._is_quiet:
            return
        operator, needs_blur = self.fields["operator"], self.fields[name].get() in NEED_BLUR
        if needs_blur and operator.get() == IdentityChoice.name:
            operator.set(EstimatedChoice.name)
            self._has_chosen_blur = True
        elif self._has_chosen_blur and not needs_blur:
            self._has_chosen_blur = False
            if operator.get() == EstimatedChoice.name:
                operator.set(IdentityChoice.name)
        self._notify(name)

    def _on_channel(self, name: str) -> None:
        self.nuclei.set(self.channel.get())
        self._notify(name)

    def _on_nuclei(self, _: str) -> None:
        self.channel.set(self.nuclei.get())

    @property
    def is_dragged(self) -> bool:
        """Return whether the user is holding a dial."""
        return any(dial.slider.isSliderDown() for dial in self.dials.values()) or self.levels.is_dragged

    @property
    def solved_channels(self) -> dict[int, str]:
        """Return the names of the channels that are solved together."""
        chosen = self.channels.get()
        return {number: name for number, name in self.channel.names.items() if not chosen or number in chosen}

    @property
    def has_several_channels(self) -> bool:
        return len(self.solved_channels) > 1 or self.channel.get() is not None

    def propose_channel(self) -> None:
        """Find the objects in a nuclear stain if one of several channels is named like one, unless the user chose."""
        if self._is_loading or self.channel.get() != self._proposed_channel:
            return
        self.offer_channels()
        names = self.solved_channels
        if "S" in (self.axes.value or "") or len(names) < 2:  # in a colour picture, nuclei need not be the blue ones
            names = {}
        elif self.channel_layers:  # the list has them shortened
            names = {number: self.channel_layers[number].name for number in names}
        self._proposed_channel = next((number for number, name in names.items() if is_nuclear_stain(name)), None)
        self._show_quietly({"channel": self._proposed_channel})

    @property
    def choice(self) -> type[Choice]:
        """Return the catalogue's entry for the chosen operator."""
        return CHOICES[cast(str, self.fields["operator"].get())]

    @property
    def operator_fields(self) -> list[str]:
        """Return the names of the fields that belong to any operator, in the catalogue's order."""
        return [name for name in self.fields if any(name in choice.model_fields for choice in CHOICES.values())]

    @property
    def beads(self) -> Image | None:
        """Return the PSF layer if the chosen operator needs one, and otherwise None."""
        return self.psf.value if self.choice.needs_beads else None

    def recipe(self) -> Recipe:
        """Return the settings, or mark the invalid fields and raise a ValueError that names them.

        An invalid field of an operator that is not chosen is hidden, so its default is used instead.
        """
        hidden = set(self.operator_fields) - set(self.choice.model_fields)
        values = {}
        errors = {}
        for name, field in self.fields.items():
            try:
                value = field.get()
                Recipe.checked({name: value})
                values[name] = value
            except ValueError as error:
                if name not in hidden:
                    errors[name] = str(error)
            field.mark(name in errors)
        outline_in_red(self.mask, False)
        if errors:
            raise ValueError(" ".join(errors.values()))
        layer = self.image.value
        has_user_axes = layer is not None and self.axes.value != named_axes(layer)
        values["axes"] = self.axes.value if has_user_axes else None
        values["labels"] = self.labels_setting
        if self.siblings:  # so that a batch solves the same channels of the same axes
            values["channels"] = tuple(info_of(each).channel for each in self.sources)
            values["axes"] = values["axes"] or info_of(layer).user_axes or None
        elif self.others.value:
            values["channels"] = tuple(self.channel_layers)
        if stack := self._stack(self.channel_layers):
            values["channel_names"] = listed_names(stack.channel_names)
            if stack.metadata.channel_stems and len(stack.metadata.files) > 1:  # so that a batch joins such files
                values["axes"] = stack.axes
        return Recipe.checked(values)

    def _stack(self, channels: Mapping[int, Image]) -> Stack | None:
        """Return the image with these layers as its channels, or None if they cannot be read so."""
        with suppress(ValueError):
            if self.image.value is not None and self.axes.value:
                return stack_of(self.image.value, self.axes.value, 0, channels)
        return None

    def offer_channels(self) -> None:
        """Fill the lists of channels for the chosen layers."""
        layer, axes = self.image.value, self.axes.value or ""
        along_axis: dict[int, str] = {}
        if layer is not None and has_channels(axes) and not self._is_reshaped():
            stack = stack_of(layer, axes)
            colours = _COLOURS if "S" in axes else {}
            along_axis = {
                each: stack.channel(each).name or colours.get(each, "") for each in range(stack.channel_count)
            }
        layers = {index: shortened(each.name) for index, each in self.channel_layers.items() if each in self.sources}
        with self._quietly():
            if self.channel_layers:
                self.channels.set(None)
            self.channels.offer(along_axis)
            for field in (self.channel, self.nuclei, *self._related.values()):
                field.offer(layers or along_axis or {0: ""})

    def values(self) -> dict[str, object]:
        """Return the fields' values without validating them, leaving out text that cannot be parsed."""
        values = {}
        for name, field in self.fields.items():
            with suppress(ValueError):
                values[name] = field.get()
        return values

    def show_recipe(self, recipe: Recipe) -> None:
        """Set every field and the axes, and report one change."""
        with self._quietly():
            self._show_axes((recipe.axes or "").upper())
        self.show_values(dict(recipe))

    def show_saved(self, recipe: Recipe, origin: Origin | None = None) -> None:
        """Show saved settings, and choose the layers of `origin` if given. Open a PSF or mask as a hidden layer."""
        files = recipe.choice.bead_file, recipe.mask_file
        self.psf.value, self.mask.value = (open_hidden(self._viewer, Path(file)) if file else None for file in files)
        self._is_loading, self._proposed_channel = True, None
        try:
            if origin is None:
                self._show_for_open_channels(recipe)
                return
            self.image.value, *others = origin.sources
            self.show_values(dict(recipe))
            self.others.value, self.level.value = others, origin.level
        finally:
            self._is_loading = False

    def _show_for_open_channels(self, recipe: Recipe) -> None:
        """Show settings, and choose the channels that they name. If one is not open, raise after showing the rest."""
        self.show_recipe(recipe)
        stack = self._stack(self.siblings)
        if recipe.channel_names is None or stack is None:
            self.show_channels(recipe.channels)
        elif stack.channel_count > 1:
            matched = for_channels(recipe, stack.channel_names)
            self.show_values(dict(matched))
            self.show_channels(matched.channels)
        else:
            self._choose_named_layers(recipe)

    def _choose_named_layers(self, recipe: Recipe) -> None:
        """Choose a layer for each channel of the settings, among the chosen ones if there are several."""
        layers = self.sources if self.others.value else (*self.sources, *filter(None, self.others.choices))
        stack = self._stack(dict(enumerate(layers))) if len(layers) > 1 else None
        present = stack.channel_names if stack else ChannelNames({}, {})
        channels = recipe.channels or range(len(recipe.channel_names or ()))
        self.image.value, *others = (layers[number_now(recipe, channel, present)] for channel in channels)
        self.others.value = others
        if stack := self._stack(self.channel_layers):
            self.show_values(dict(for_channels(recipe, stack.channel_names)))

    def auxiliary(self) -> Auxiliary:
        """Return the PSF and the mask, if they are in use."""
        stacks = {"psf": None if self.beads is None else auxiliary_stack(self.beads), "mask": self.mask_stack()}
        return {kind: stack.configured(None, None) for kind, stack in stacks.items() if stack is not None}

    def show_values(self, values: Mapping[str, object]) -> None:
        """Set the named fields, and report one change."""
        self._show_quietly({name: value for name, value in values.items() if name in self.fields})
        if "labels" in values:
            self.show_labels_setting(cast(str | None, values["labels"]))
        self._changed("settings")

    def faulty_control(self, message: str) -> Widget | None:
        """Mark and return the control that caused an error: an invalid field, or else one that the message names."""
        values = self.values()
        changed = [name for name in values if values[name] != Recipe.setting(name).default]
        words = re.findall(r"\w+", message.lower())
        named = [name for name in changed if name in words or values[name] in words]
        marked = [name for name, field in self.fields.items() if field.is_marked]
        flagged = sorted(flagged_settings(message), key=lambda name: name not in changed)
        if self.mask.value is not None and "mask" in words and not marked:
            outline_in_red(self.mask, True)
            return self.mask
        name = next((name for name in (*marked, *flagged, *named) if name in self.fields), None)
        if name is None:
            return None
        self.fields[name].mark(True)
        return self.fields[name].widget

    def mask_stack(self) -> Stack | None:
        """Return the mask as a stack without loading it, or None if no mask is chosen."""
        layer = self.mask.value
        if isinstance(layer, Shapes):
            return self.polygons().stack()
        return None if layer is None else auxiliary_stack(layer, self.axes.value or "")

    def polygons(self) -> Polygons:
        """Return the polygons of the mask, which must be a Shapes layer."""
        image = self.sources[0]
        return polygons_of(self._viewer, self.mask.value, image, stack_of(image, self.axes.value, self.level.value))

    def show_object_settings(self, values: Mapping[str, object]) -> None:
        """Set fields of the object finder, and report one change that does not need solving again."""
        self._show_quietly(values)
        self._changed("diameter" if "diameter" in values else LABELS_ONLY)

    def _show_quietly(self, values: Mapping[str, object]) -> None:
        with self._quietly():
            for name, value in values.items():
                self.fields[name].set(value)

    def request(self, wants_residual: bool = False) -> Request:
        """Return the input of a background task, without loading pixels. Raise ValueError for invalid input."""
        layer = self.sources[0]
        if self._is_reshaped():
            self.refresh_layers()
        if not self.axes.choices:
            raise ValueError(
                f"“{layer.name}” has {layer.ndim} axes, more than time, position, channels and space. "
                "Take a slice of it."
            )
        recipe = self._for_level(self.recipe())
        stack = stack_of(layer, self.axes.value, self.level.value, self.channel_layers)
        psf = None if self.beads is None else auxiliary_stack(self.beads)
        mask = self.mask_stack()
        frame = current_frame(self._viewer, layer, stack)
        objects = None if self.objects_layer is None else auxiliary_stack(self.objects_layer, self.axes.value)
        return Request(stack, recipe, psf, mask, frame, layer.name, wants_residual, objects)

    def _for_level(self, recipe: Recipe) -> Recipe:
        """Scale the pixel size that the user entered, which refers to the finest level, to the chosen level."""
        if not self.level.value or not recipe.spacing:
            return recipe
        placement = self.placement()
        factors = [factor for factor, letter in zip(placement.factors, placement.axes, strict=True) if letter in "ZYX"]
        if len(recipe.spacing) not in (1, len(factors)):
            return recipe  # the job reports the wrong number of values
        return recipe.changed(spacing=np.multiply(recipe.spacing, factors).tolist())

    def pixel_size(self) -> str | None:
        """Return the image layer's own pixel size as text, or None if the layer cannot be read yet."""
        layer, axes = self.image.value, self.axes.value
        if layer is None or not axes or self._is_reshaped():
            return None
        stack = stack_of(layer, axes)
        if stack.spacing is None:
            return "none: 1 pixel"
        spacing = [f"{size:.4g}" for size in stack.spacing]
        text = ", ".join(["z unknown", *spacing[1:]] if stack.lacks_z_step else spacing)
        return text if stack.metadata.unit == "µm" else f"{text} (no unit)"

    def placement(self) -> Placement:
        """Return the transform for results at the chosen resolution level of the image."""
        return Placement.of(self.sources[0], self.axes.value, self.level.value)

    def origin(self) -> Origin:
        """Return the source layers, their transform and the resolution level, for a run that starts now."""
        return Origin(self.placement(), self.sources, self.level.value)
