"""Provides the lists for choosing layers, axes and resolution, and keeps them in step with the viewer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, cast

from magicgui.widgets import ComboBox, Select, Widget
from napari import Viewer
from napari.layers import Image, Labels, Layer, Shapes

from napari_potts.basics.shapes import Shape
from napari_potts.jobs.given_objects import pattern_of
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import LIST_HEIGHT, optional_choice
from napari_potts.widgets.controls.messages import listed, shortened
from napari_potts.widgets.layers.axes import (
    axes_choices,
    describe_axes,
    has_channels,
    named_axes,
    set_user_axes,
    user_axes,
)
from napari_potts.widgets.layers.layer_info import METADATA_KEY, PixelLayer, info_of, level_data, sibling_channels
from napari_potts.widgets.layers.sources import AUXILIARY_KEY, Sources, holds_labels

_Kind = TypeVar("_Kind", bound=Layer)


class Choosers:
    """Holds the lists for the image, its axes and resolution, further channels, the PSF, the mask and given objects.

    `changed` is called with the name of the list that the user changed, or with "layers" if a change to the viewer's
    layers forced another choice.
    """

    def __init__(self, viewer: Viewer, is_output: Callable[[Layer], bool], changed: Callable[[str], None]) -> None:
        self._viewer = viewer
        self._is_output = is_output
        self._changed = changed
        self._is_quiet = False
        self._last_user_axes = ""  # also used for the next image, unless that image names its axes
        # The image, and its shape, for which the lists were last filled.
        self._layer: Image | None = None
        self._shape: Shape = ()
        self.image = ComboBox(label="Image", tooltip="The layer to segment.", choices=self._image_choices)
        self.axes = ComboBox(
            label="Axes",
            tooltip="What each axis of the image is. Slices and channels are solved together, time points one by one.",
            choices=self._axes_choices,
        )
        self.level = ComboBox(
            label="Resolution", tooltip="Which resolution of a multiscale layer to use.", choices=self._level_choices
        )
        self.others = Select(
            label="More channels",
            tooltip="Further layers to segment together with the image. All of them get the same segment borders.",
            choices=self._other_choices,
        )
        self.others.max_height = LIST_HEIGHT
        self.psf = optional_choice(
            label="PSF layer", tooltip=Recipe.setting("psf_file").description, choices=self._psf_choices
        )
        self.mask = optional_choice(
            label="Mask",
            tooltip="Pixels where this layer is 0, or that lie outside its shapes, are ignored.",
            choices=self._mask_choices,
        )
        self._labels_pattern: str | None = None  # of the files that saved settings take their objects from
        self.objects = optional_choice(
            label=Recipe.setting("labels").title,
            tooltip="Take the objects, with their numbers, from the labels of another program.",
            choices=self._objects_choices,
        )
        self.choosers: dict[str, ComboBox | Select] = {
            "image": self.image,
            "axes": self.axes,
            "level": self.level,
            "others": self.others,
            "psf": self.psf,
            "mask": self.mask,
            "objects": self.objects,
        }
        for name, chooser in self.choosers.items():
            chooser.changed.connect(lambda _, name=name: self._notify(name))

    @property
    def sources(self) -> Sources:
        """Return the image and its further channels. Raise ValueError if there is no image."""
        if self.image.value is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample > Potts segmentation.")
        return self.image.value, *self.others.value

    @property
    def siblings(self) -> dict[int, Image]:
        """Return all open channels of the image's file by index, or nothing unless all sources are among them."""
        layer = self.image.value
        siblings = {} if layer is None else sibling_channels(layer, self._input_layers(Image))
        are_all_siblings = all(other in siblings.values() for other in self.others.value)
        return siblings if are_all_siblings and not has_channels(self.axes.value or "") else {}

    @property
    def channel_layers(self) -> dict[int, Image]:
        """Return the layers of the channels that are solved and measured, by index; nothing for a single layer."""
        return self.siblings or (dict(enumerate(self.sources)) if self.others.value else {})

    @property
    def objects_layer(self) -> PixelLayer | None:
        """Return the layer that the objects are taken from, unless they are found or come from files."""
        return None if isinstance(self.objects.value, str) else self.objects.value

    @property
    def labels_setting(self) -> str | None:
        """Return the setting `labels`: a pattern that also fits other images, or the name of a layer without a file."""
        layer = self.objects_layer
        if layer is None:
            return cast(str | None, self.objects.value)
        if layer.source.path is None or self.image.value is None:
            return layer.name
        images = (*self.sources, *self.siblings.values())
        files = dict.fromkeys(path for image in images for path in info_of(image).metadata.files)
        return pattern_of(Path(layer.source.path), list(files))

    def show_labels_setting(self, pattern: str | None) -> None:
        """Take the objects from the files of this pattern, unless the chosen layer is one of them."""
        if pattern != self.labels_setting:
            self._labels_pattern = pattern
            with self._quietly():
                _refill(self.objects)
                self.objects.value = pattern

    def show_channels(self, channels: tuple[int, ...] | None) -> None:
        """Choose the layers of the given channels of the image's file; by default all but transmitted light."""
        siblings = {} if self.image.value is None else sibling_channels(self.image.value, self._input_layers(Image))
        missing = sorted(set(channels or ()) - set(siblings))
        if siblings and missing:
            raise ValueError(f"The settings solve channel {missing[0]}, which is not open. Choose the layers by hand.")
        if siblings:
            fluorescent = [each for each in siblings if not info_of(siblings[each]).metadata.channel(0).is_transmitted]
            self.image.value, *others = (siblings[channel] for channel in channels or fluorescent or siblings)
            self.others.value = others

    def refresh_layers(self) -> None:
        """Refill the lists from the viewer's layers, and keep each choice that is still available."""
        before = self._values()
        with self._quietly():
            _refill(self.image)
            is_new_image = self.image.value is not self._layer
            if is_new_image or self._is_reshaped():
                self._refill_axes(is_new_image)
                _refill(self.level, keep=not is_new_image)
            self._refill_others(is_new_image)
            _refill(self.psf)
            _refill(self.mask)
            _refill(self.objects, keep=not is_new_image or self.objects_layer is None)  # a layer fits only its image
        self._layer = self.image.value
        self._shape = self._image_shape()
        if is_new_image:
            self._changed("image")
        elif self._values() != before:
            self._changed("layers")

    def _refill_axes(self, is_new_image: bool) -> None:
        """Refill the axes. Prefer the user's choice for this layer, then the layer's own, then the last choice."""
        _refill(self.axes, keep=not is_new_image)
        layer = self.image.value
        if layer is not None and user_axes(layer) in self.axes.choices:
            self.axes.value = user_axes(layer)
        elif self._last_user_axes in self.axes.choices and not named_axes(layer):
            self.axes.value = self._last_user_axes
            set_user_axes(layer, self._last_user_axes)

    def _refill_others(self, is_new_image: bool) -> None:
        """Refill the list of further channels. A new image starts with none chosen."""
        chosen = [] if is_new_image else self.others.value
        self.others.reset_choices()
        self.others.value = [layer for layer in chosen if layer in self.others.choices]

    def _show_axes(self, axes: str) -> None:
        """Choose the axes if they fit the image, and remember them for the next image."""
        self._last_user_axes = axes
        if self.axes.choices:
            self.axes.value = axes if axes in self.axes.choices else self.axes.choices[0]
            set_user_axes(self.image.value, self.axes.value)

    def _values(self) -> list[object]:
        return [chooser.value for chooser in self.choosers.values()]

    def _image_shape(self) -> Shape:
        return () if self.image.value is None else tuple(level_data(self.image.value).shape)

    def _is_reshaped(self) -> bool:
        """Return whether the image's data has changed shape since the lists were filled."""
        return self._shape != self._image_shape()

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Suppress calls of `changed`, for changes that the program makes."""
        self._is_quiet = True
        try:
            yield
        finally:
            self._is_quiet = False

    def _notify(self, name: str) -> None:
        """Handle the user's change to the named control, and report it to `changed`."""
        if self._is_quiet:
            return
        if name == "axes":
            self._last_user_axes = self.axes.value
            set_user_axes(self.image.value, self.axes.value)
        if name == "image":
            self.refresh_layers()
        else:
            self._changed(name)

    # magicgui calls each `_choices` method with the list widget, and expects the text and the value of each entry.

    def _image_choices(self, _: Widget) -> list[tuple[str, Layer]]:
        images = [layer for layer in self._input_layers(Image) if AUXILIARY_KEY not in layer.metadata]
        return listed(sorted(images, key=holds_labels))

    def _axes_choices(self, _: Widget) -> list[tuple[str, str]]:
        if self.image.value is None:
            return []
        return [(describe_axes(axes), axes) for axes in axes_choices(self.image.value)]

    def _level_choices(self, _: Widget) -> list[tuple[str, int]]:
        if self.image.value is None:
            return []
        return [(" × ".join(map(str, shape)), level) for level, shape in enumerate(self.image.value.level_shapes)]

    def _other_choices(self, _: Widget) -> list[tuple[str, Layer]]:
        if self.image.value is None:
            return []
        same_shape = [layer for layer in self._input_layers(Image) if level_data(layer).shape == self._image_shape()]
        plain = [layer for layer in same_shape if not {AUXILIARY_KEY, METADATA_KEY} & set(layer.metadata)]
        return listed([layer for layer in plain if layer is not self.image.value])

    def _psf_choices(self, _: Widget) -> list[tuple[str, Layer | None]]:
        return [("none", None), *listed(self._input_layers(Image))]

    def _mask_choices(self, _: Widget) -> list[tuple[str, Layer | None]]:
        return [("none", None), *listed(self._input_layers(Image, Labels, Shapes))]

    def _objects_choices(self, _: Widget) -> list[tuple[str, Layer | str | None]]:
        layers = [layer for layer in self._input_layers(Image, Labels) if holds_labels(layer)]
        pattern = self._labels_pattern
        of_files = [(shortened(Path(pattern).name), pattern)] if pattern else []
        return [(Recipe.setting("labels").when_empty, None), *of_files, *listed(layers)]

    def _input_layers(self, *kinds: type[_Kind]) -> list[_Kind]:
        """Return the viewer's layers of the given types, without those that the next result will overwrite."""
        return [layer for layer in self._viewer.layers if isinstance(layer, kinds) and not self._is_output(layer)]


def _refill(chooser: ComboBox, keep: bool = True) -> None:
    """Refill a list and choose its first entry, or with `keep` the former choice if that is still available."""
    before = chooser.value
    chooser.reset_choices()
    if keep and before in chooser.choices:
        chooser.value = before
    elif chooser.choices:
        chooser.value = chooser.choices[0]
