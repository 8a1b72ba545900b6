"""Restoring an analysis when its saved labels are opened in the viewer, and finding its image among layers or files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event
from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.reopening import reopen
from napari_potts.analysis.solving import Report
from napari_potts.io.layer_data import LayerData
from napari_potts.io.stack import Stack, checked_axes
from napari_potts.reader import layers_of
from napari_potts.results.saved_result import SavedResult
from napari_potts.results.source_image import image_files, is_image_of, is_named_like, read_images
from napari_potts.widgets.controls.messages import ask, explained, for_the_widget, quoted
from napari_potts.widgets.layers.axes import chosen_axes, named_axes, set_user_axes
from napari_potts.widgets.layers.layer_info import METADATA_KEY, info_of, level_data, sibling_channels
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.sources import Origin, Sources, stack_of
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace


class _Candidate(NamedTuple):
    """Holds layers that may be the image of a saved result, with the axes and the level that they are read with."""

    sources: Sources
    axes: str
    level: int
    stack: Stack


class Reopener:
    """Watches a workspace for Labels layers that were opened from a saved result, and restores their analyses.

    `latest` is the view that was restored last, until a widget has shown its settings.
    """

    @classmethod
    def of(cls, workspace: Workspace) -> "Reopener":
        if "reopener" not in workspace.remembered:
            workspace.remembered["reopener"] = cls(workspace)
        return cast(Reopener, workspace.remembered["reopener"])

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._layers = workspace.viewer.layers
        self.latest: AnalysisView | None = None
        self._lacking_image: dict[Labels, QMessageBox | None] = {}  # with the question, while it is open
        self._layers.events.inserted.connect(self._on_inserted)
        self._layers.events.removed.connect(self._on_removed)
        for layer in self._layers:
            self._reopen_soon(layer)

    def _on_inserted(self, event: Event) -> None:
        self._reopen_soon(event.value)
        if isinstance(event.value, Image) and METADATA_KEY not in event.value.metadata:
            for layer in self._lacking_image:
                self._reopen_soon(layer)

    def _on_removed(self, event: Event) -> None:
        self._workspace.scheduler.cancel(event.value)
        self._stop_asking(event.value)
        self._lacking_image.pop(event.value, None)

    def _reopen_soon(self, layer: Layer) -> None:
        """Schedule the reopening of labels from a file. The delay lets an image that is opened with them arrive."""
        if isinstance(layer, Labels) and layer.source.path and METADATA_KEY not in layer.metadata:
            self._workspace.scheduler.later(layer, 0, partial(self._reopen, layer))

    def _reopen(self, layer: Labels) -> None:
        try:
            saved = SavedResult.beside(Path(layer.source.path or ""))
        except ValueError as error:
            self._fail(layer, error)
            return
        if saved is not None:
            images = [each for each in self._layers if isinstance(each, Image) and not self._workspace.owns(each)]
            named = [each for each in images if _is_named_like(saved, each)]
            # Without a checksum, only the name can tell the image from another of its shape.
            has_checksum = saved.record.image_checksums or saved.record.image_checksum is not None
            others = [each for each in images if each not in named] if has_checksum else []
            self._open(layer, saved, [*named, *others], partial(self._look_on_disk, layer, saved))

    def _open(self, layer: Labels, saved: SavedResult, images: list[Image], otherwise: Callable[[], None]) -> None:
        """Open the result in the background on the image that it was made from. Call `otherwise` if none matches."""
        candidates = list(_candidates(saved, images))
        shown = np.array(layer.data) if isinstance(layer.data, np.ndarray) else None

        def work(report: Report) -> tuple[_Candidate, Analysis] | None:
            found = next((each for each in candidates if is_image_of(saved, each.stack)), None)
            return found and (found, reopen(saved, found.stack, shown, lambda _: report(None)))

        def done(answer: tuple[_Candidate, Analysis] | None) -> None:
            if answer is None:
                otherwise()
            elif shown is not None and not np.array_equal(shown, layer.data):  # painted on meanwhile
                self._open(layer, saved, images, otherwise)
            else:
                self._show(layer, saved, *answer, images)

        self._workspace.scheduler.start(layer, work, done, partial(self._fail, layer))

    def _look_on_disk(self, layer: Labels, saved: SavedResult, chosen: Path | None = None) -> None:
        """Read the image from the file that the user has `chosen`, or else from the files named in the run record."""

        def work(_: Report) -> list[LayerData]:
            files = image_files(saved)
            if chosen is not None:
                files = image_files(saved, chosen.parent) if is_named_like(saved, chosen) else []
                files = files or [chosen]
            return layers_of(read_images(saved, files)) if files else []

        def done(found: list[LayerData]) -> None:
            images = [cast(Image, Layer.create(data, dict(options), "image")) for data, options, _ in found]
            self._open(layer, saved, images, partial(self._ask_for_image, layer, saved, chosen, bool(found)))

        self._workspace.scheduler.start(layer, work, done, partial(self._fail, layer))

    def _ask_for_image(self, layer: Labels, saved: SavedResult, refused: Path | None, is_there: bool) -> None:
        if layer in self._lacking_image and refused is None:
            return
        problem = "It has changed since, so the labels no longer fit it" if is_there else "It is not where it was"
        if refused:
            problem = f"{refused.name} is not that image"
        text = (
            f"{quoted([layer.name])} was made from {quoted([saved.source])}. {problem}. "
            "With the image, its settings, corrections and tracks come back. You can also open it later."
        )

        def locate() -> None:
            title, start = f"Where is {saved.source}?", str(saved.files.folder)
            name, _ = QFileDialog.getOpenFileName(self._workspace.window, title, start)
            if name and layer in self._layers:
                self._look_on_disk(layer, saved, Path(name))

        answers = {"Locate the image…": locate}
        self._lacking_image[layer] = ask(self._workspace.window, "Where is the image?", text, answers, "Labels only")

    def _stop_asking(self, layer: Layer) -> None:
        question = self._lacking_image.get(cast(Labels, layer))
        if question is not None:
            with suppress(RuntimeError):  # it has been answered
                question.close()

    def _show(
        self, layer: Labels, saved: SavedResult, found: _Candidate, analysis: Analysis, images: Sequence[Image]
    ) -> None:
        self._stop_asking(layer)
        self._lacking_image.pop(layer, None)
        image = found.sources[0]
        for each in sibling_channels(image, images).values() or found.sources:
            if found.axes != named_axes(each):
                set_user_axes(each, found.axes)
            if each not in self._layers:
                _calibrate(each, found, analysis)
                self._layers.insert(self._layers.index(layer), each)
        origin = Origin(Placement.of(image, found.axes, found.level), found.sources, found.level)
        self.latest = view = self._workspace.show_reopened(layer, analysis, origin)
        names = saved.record.other_layers
        others = [self._layers[name] for name in names if name in self._layers]
        parents = next((each for each in others if isinstance(each, Labels)), None)
        view.measure_on([each for each in others if isinstance(each, Image)], parents)
        for warning in saved.table_warnings:
            show_warning(warning)
        if lacking := [name for name in names if name not in self._layers]:
            show_warning(
                f"The saved table was also measured on {quoted(lacking)}. To have those columns again, open that "
                "layer, and choose it under “Also measure” or “Parents”."
            )

    def _fail(self, layer: Labels, error: Exception) -> None:
        show_warning(for_the_widget(f"{quoted([layer.name])} is open without its analysis. {explained(error)}"))


def _calibrate(image: Image, found: _Candidate, analysis: Analysis) -> None:
    """Give an image that was read for a result the pixel size that the user had given its layer."""
    stack = analysis.measurement_source.stack
    is_from_settings = analysis.job is not None and analysis.job.recipe.spacing is not None
    if stack.spacing is None or stack.spacing == found.stack.spacing or is_from_settings:
        return
    scale = np.array(image.scale)
    units = [str(unit) for unit in image.units]
    factors = Placement.of(image, found.axes, found.level).factors
    for letter, pixel_size in zip(stack.spatial_axes, stack.spacing, strict=True):
        if letter in found.axes:
            axis = found.axes.index(letter)
            scale[axis] = pixel_size / factors[axis]
            units[axis] = "µm" if stack.unit == "µm" else units[axis]
    image.scale, image.units = scale, tuple(units)


def _is_named_like(saved: SavedResult, image: Image) -> bool:
    return image.name == saved.source or any(is_named_like(saved, path) for path in info_of(image).metadata.files)


def _candidates(saved: SavedResult, images: list[Image]) -> Iterator[_Candidate]:
    """Yield each way of reading the images that has the saved channels."""
    by_name = {image.name: image for image in images}
    together = [by_name[name] for name in saved.record.layers if name in by_name]
    for image in images:
        channels = sibling_channels(image, images)
        if not channels and len(together) > 1 and image is together[0]:
            channels = dict(enumerate(together))
        numbers = saved.channels or tuple(channels)
        if channels and (not set(numbers) <= set(channels) or channels[numbers[0]] is not image):
            continue
        sources = tuple(channels[each] for each in numbers) if channels else (image,)
        axes = _axes(saved, image, has_channel_layers=bool(channels))
        for level in range(len(image.level_shapes)):
            with suppress(ValueError):
                yield _Candidate(sources, axes, level, stack_of(image, axes, level, channels))


def _axes(saved: SavedResult, image: Image, has_channel_layers: bool) -> str:
    """Return the layer's own axes, unless it names none or the saved run was given others that fit its shape."""
    saved_axes = saved.record.axes
    if has_channel_layers:
        saved_axes = saved_axes.replace("C", "").replace("S", "")
    if saved.recipe.axes or not named_axes(image):
        with suppress(ValueError):
            return checked_axes(saved_axes, level_data(image).shape)
    return chosen_axes(image)
