"""What a Labels layer outlines: the image, its grid, and for our own results the partition behind them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_potts.io.stack import Frame, Stack, checked_axes, in_all_channels, mask_axes
from napari_potts.jobs.job import Job
from napari_potts.jobs.measuring import Specimen
from napari_potts.objects.scene import Scene
from napari_potts.objects.tallies import Grid
from napari_potts.shapes import Region, whole
from napari_potts.widgets.layers.axes import chosen_axes, named_axes
from napari_potts.widgets.layers.data import LayerArray, level_data
from napari_potts.widgets.layers.picture import Solved
from napari_potts.widgets.layers.source import describe_layer


@dataclass(frozen=True, eq=False)
class Subject:
    """The layer has these `axes`, and holds a `region` of the `frames`: of a single one at index 0, unless `is_series`.

    `name` is the image's. Only our own results have a `job`, the solver's `states` and the finder's `scenes`.
    """

    specimen: Specimen
    name: str
    axes: str
    region: Region
    frames: list[Frame]
    is_series: bool = True
    job: Job | None = None
    states: dict[Frame, Solved] = field(default_factory=dict)
    scenes: dict[Frame, Scene | None] = field(default_factory=dict)
    caveat: str = ""

    def where(self, frame: Frame, channel: int = 0) -> tuple[int | slice, ...]:
        """A frame's place in the layer. Labels are repeated along an axis of channels, if they have one."""
        place = dict(zip(self.specimen.stack.frame_axes, frame, strict=True))
        fixed = {letter: index * self.is_series for letter, index in place.items()} | dict.fromkeys("CS", channel)
        return tuple(fixed.get(letter, slice(None)) for letter in self.axes)

    def frame_at(self, index: tuple[int, ...]) -> Frame:
        """The frame of one of the layer's pixels."""
        if not self.is_series:
            return self.frames[0]
        return tuple(index[self.axes.index(letter)] for letter in self.specimen.stack.frame_axes)

    @property
    def spatial(self) -> list[int]:
        """Which of the layer's axes are z, y and x."""
        return [axis for axis, letter in enumerate(self.axes) if letter in "ZYX"]

    def labels(self, data: LayerArray, frame: Frame, channel: int = 0) -> np.ndarray:
        """A copy, since the user may be painting."""
        block = np.array(data[self.where(frame, channel)])
        return block.view(np.uint8) if block.dtype == bool else block.clip(0, out=block)

    def calibrated_like(self, layer: Labels) -> "Subject":
        """With the scale and the units that the user has given the layer."""
        stack, stated = self.specimen.stack, describe_layer(layer, self.axes)
        description = replace(stack.description, scale=stated.scale, unit=stated.unit)
        if stated.time_step and stated.time_step != description.time_step:
            description = replace(description, time_step=stated.time_step, clock=stated.clock)
        stack = replace(stack, description=description)
        grid = Grid(self.specimen.grid.shape, stack.measured_spacing)
        return replace(self, specimen=replace(self.specimen, stack=stack, grid=grid))

    def restored(self, frame: Frame) -> np.ndarray:
        """(channels, *region), with no channel if nothing was solved."""
        solved = self.states.get(frame)
        return np.empty(0) if solved is None else solved.result.image[in_all_channels(solved.inner)]


def foreign_subject(layer: Labels, layers: Sequence[Layer], measured: list[Image]) -> Subject:
    """For labels of the user's. What they do not say about their axes and pixels, an image of their size does."""
    data = level_data(layer)
    image = _likeliest_image(layer, layers, measured)
    image_axes = chosen_axes(image) if image else ""
    axes = named_axes(layer) or mask_axes(image_axes, layer.ndim) or "PTZYX"[-layer.ndim :]
    description = describe_layer(layer, checked_axes(axes, data.shape))
    if image is not None and _lies_on(layer, image):
        description = replace(describe_layer(image, image_axes), axes=axes, channels=())
    stack = Stack(data, description)
    specimen = Specimen(stack, Grid(stack.shape, stack.measured_spacing))
    return Subject(specimen, image.name if image else layer.name, axes, whole(stack.shape), list(stack.frames()))


def _likeliest_image(labels: Labels, layers: Sequence[Layer], measured: list[Image]) -> Image | None:
    """One that they are `measured` on, then one with their scale, with their name, and lastly the nearest below."""

    def likelihood(image: Image) -> tuple[bool, bool, bool, float]:
        distance = layers.index(labels) - layers.index(image) if labels in layers else 1
        return image in measured, _lies_on(labels, image), labels.name.startswith(image.name), 1 / distance

    return max(images_under(labels, layers), key=likelihood, default=None)


def images_under(labels: Labels, layers: Iterable[Layer]) -> list[Image]:
    """The images whose planes have the size of the labels'."""
    plane = level_data(labels).shape[-2:]
    images = [each for each in layers if isinstance(each, Image) and chosen_axes(each)]
    return [each for each in images if level_data(each).shape[: each.ndim][-2:] == plane]


def _lies_on(labels: Labels, image: Image) -> bool:
    """Whether the labels only repeat the image's scale, which may rest on its file or on an assumed depth."""
    return image.ndim >= labels.ndim and np.allclose(image.scale[-labels.ndim :], labels.scale)
