"""The state of the controls: settings and chosen layers, read as a recipe and a request."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np
from magicgui.widgets import Widget
from napari import Viewer
from napari.layers import Image, Layer, Shapes

from napari_potts.analysis.folders import Auxiliary
from napari_potts.analysis.solving import Request
from napari_potts.io.stack import Stack
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import CHOICES, Choice
from napari_potts.widgets.controls.choosers import Choosers
from napari_potts.widgets.controls.fields import (
    ChannelField,
    ChannelsField,
    Field,
    GammaField,
    make_field,
    outline_in_red,
)
from napari_potts.widgets.controls.messages import flagged_settings, shortened
from napari_potts.widgets.layers.axes import has_channels, named_axes
from napari_potts.widgets.layers.layer_info import known_of
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.region import current_frame
from napari_potts.widgets.layers.sources import Origin, Polygons, auxiliary_stack, open_hidden, polygons_of, stack_of

_SET_BY_CHOOSERS = "axes", "psf_file", "mask_file"
_COLOURS = dict(enumerate(("red", "green", "blue")))
#: Where the widget starts otherwise than `Recipe`, whose defaults scripts and stored settings rely on.
STARTING_VALUES = {"polarity": "auto"}


class Form(Choosers):
    """The choosers, and a field for each other setting. `changed` hears the name of whichever the user changes."""

    def __init__(self, viewer: Viewer, is_output: Callable[[Layer], bool], changed: Callable[[str], None]) -> None:
        super().__init__(viewer, is_output, changed)
        self.gamma = GammaField(self._tell)
        self.channel = ChannelField("channel", self._on_channel)
        self.nuclei = ChannelField("channel", self._on_nuclei)  # the same setting again, beside those of the cells
        self.nuclei.widget.label = "Nuclei channel"
        self._related = {name: ChannelField(name, self._tell) for name in ("cell_channel", "spot_channel")}
        self.channels = ChannelsField(self._tell)
        own: dict[str, Field] = {"gamma": self.gamma, "channel": self.channel, "channels": self.channels}
        own |= self._related
        self.fields: dict[str, Field] = {}
        for name in Recipe.model_fields:
            if name not in _SET_BY_CHOOSERS:
                self.fields[name] = own.get(name) or make_field(name, self._tell)
        self._show_quietly(STARTING_VALUES)

    def _on_channel(self, name: str) -> None:
        self.nuclei.set(self.channel.get())
        self._tell(name)

    def _on_nuclei(self, _: str) -> None:
        self.channel.set(self.nuclei.get())

    @property
    def choice(self) -> type[Choice]:
        """The catalogue's entry for the chosen operator."""
        return CHOICES[cast(str, self.fields["operator"].get())]

    @property
    def operator_fields(self) -> list[str]:
        """The names of the fields that belong to an operator, chosen or not, in the catalogue's order."""
        return [name for name in self.fields if any(name in choice.model_fields for choice in CHOICES.values())]

    @property
    def beads(self) -> Image | None:
        """The PSF layer, if the chosen operator is built from one."""
        return self.psf.value if self.choice.needs_beads else None

    def recipe(self) -> Recipe:
        """Marks the fields that are wrong, and raises a ValueError that names them.

        A wrong field of another operator cannot be seen, so it counts as its default.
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
        is_told = layer is not None and self.axes.value != named_axes(layer)
        values["axes"] = self.axes.value if is_told else None
        if self.family:  # so that a batch solves the same channels of the same axes
            values["channels"] = tuple(known_of(each).channel for each in self.sources)
            values["axes"] = values["axes"] or known_of(layer).told_axes or None
        return Recipe.checked(values)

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
            if self.family:
                self.channels.set(None)
            self.channels.offer(along_axis)
            for field in (self.channel, self.nuclei, *self._related.values()):
                field.offer(layers or along_axis or {0: ""})

    def values(self) -> dict[str, object]:
        """Of the fields as they are, right or wrong, but without those that hold no number."""
        values = {}
        for name, field in self.fields.items():
            with suppress(ValueError):
                values[name] = field.get()
        return values

    def show_recipe(self, recipe: Recipe) -> None:
        """Set every field and the axes, which counts as one change."""
        with self._quietly():
            self._show_axes((recipe.axes or "").upper())
        self.show_values(dict(recipe))

    def show_saved(self, recipe: Recipe, origin: Origin | None = None) -> None:
        """Show settings from a file, on their result's layers if given. A PSF or a mask opens as a hidden layer."""
        files = recipe.choice.bead_file, recipe.mask_file
        self.psf.value, self.mask.value = (open_hidden(self._viewer, Path(file)) if file else None for file in files)
        if origin is None:
            self.show_recipe(recipe)
            self.show_channels(recipe.channels)
            return
        self.image.value, *others = origin.sources
        self.show_values(dict(recipe))
        self.others.value, self.level.value = others, origin.level

    def auxiliary(self) -> Auxiliary:
        """Return the PSF and the mask, as far as they are in use."""
        stacks = {"psf": None if self.beads is None else auxiliary_stack(self.beads), "mask": self.mask_stack()}
        return {kind: stack.configured(None, None) for kind, stack in stacks.items() if stack is not None}

    def show_values(self, values: Mapping[str, object]) -> None:
        """Set these fields, which counts as one change."""
        self._show_quietly({name: value for name, value in values.items() if name in self.fields})
        self._changed("settings")

    def culprit(self, message: str) -> Widget | None:
        """Mark the control that an error is about: a wrong one, or a changed one that it names."""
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
        """Unread."""
        layer = self.mask.value
        if isinstance(layer, Shapes):
            return self.polygons().stack()
        return None if layer is None else auxiliary_stack(layer, self.axes.value or "")

    def polygons(self) -> Polygons:
        """Of a mask that is a Shapes layer."""
        image = self.sources[0]
        return polygons_of(self._viewer, self.mask.value, image, stack_of(image, self.axes.value, self.level.value))

    def show_object_settings(self, values: Mapping[str, object]) -> None:
        """Set some of the finder's fields, which counts as one change that needs no new solve."""
        self._show_quietly(values)
        self._changed("diameter" if "diameter" in values else "output")

    def _show_quietly(self, values: Mapping[str, object]) -> None:
        with self._quietly():
            for name, value in values.items():
                self.fields[name].set(value)

    def request(self, wants_residual: bool = False) -> Request:
        """All that a task needs, with no pixel read yet. Raises ValueError if a setting or a layer will not do."""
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
        return Request(stack, recipe, psf, mask, frame, layer.name, wants_residual)

    def _for_level(self, recipe: Recipe) -> Recipe:
        """A pixel size that the user enters is the finest level's; give the chosen level its own."""
        if not self.level.value or not recipe.spacing:
            return recipe
        placement = self.placement()
        factors = [factor for factor, letter in zip(placement.factors, placement.axes, strict=True) if letter in "ZYX"]
        if len(recipe.spacing) not in (1, len(factors)):
            return recipe  # the job will say what is wrong
        return recipe.changed(spacing=np.multiply(recipe.spacing, factors).tolist())

    def pixel_size(self) -> str | None:
        """The layer's own, in words."""
        layer, axes = self.image.value, self.axes.value
        if layer is None or not axes or self._is_reshaped():
            return None
        stack = stack_of(layer, axes)
        if stack.spacing is None:
            return "none: 1 pixel"
        sides = [f"{side:.4g}" for side in stack.spacing]
        text = ", ".join(["z unknown", *sides[1:]] if stack.lacks_depth else sides)
        return text if stack.metadata.unit == "µm" else f"{text} (no unit)"

    def placement(self) -> Placement:
        """Where results on the chosen level of the image lie."""
        return Placement.of(self.sources[0], self.axes.value, self.level.value)

    def origin(self) -> Origin:
        """For a run that starts now."""
        return Origin(self.placement(), self.sources, self.level.value)
