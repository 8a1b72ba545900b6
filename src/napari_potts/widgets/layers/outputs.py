"""The layers that show results. They are reused from run to run until the user makes one their own."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap, label_colormap
from napari.utils.events import Event

from napari_potts.io.settings_file import to_document
from napari_potts.io.table import Table
from napari_potts.widgets.layers.canvas import Canvas, Content
from napari_potts.widgets.layers.data import PixelLayer, is_rgb
from napari_potts.widgets.layers.picture import Picture, Solved
from napari_potts.widgets.layers.placement import Placement, move_layer
from napari_potts.widgets.layers.source import Sources
from napari_potts.widgets.layers.styles import LABEL_OPACITY, ImageStyle, image_style, new_image, restyle

METADATA_KEY = "napari_potts"  # holds the settings that made a layer
PALETTE_SIZE = 49  # as in napari's own Labels layers
MOST_MATCHED_COLOURS = 20_000  # matching takes an entry of the colour map for each label


class _Given(NamedTuple):
    """What a layer last got from us. Where it now differs, the user has changed it."""

    data: object
    name: str
    contrast_limits: list[float | None] | None


class OutputLayers:
    """`layers` holds the layers that are still ours, by their role on the `canvas`."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: dict[str, PixelLayer] = {}
        self.canvas: Canvas | None = None
        self.is_edited = False  # the user has painted on the labels since they were shown
        self._given: dict[str, _Given] = {}
        self._source: Callable[[], Image | None] = lambda: None  # weak, so that a deleted image is freed
        self._palette = label_colormap(PALETTE_SIZE)
        self._has_outlines = False

    @property
    def table(self) -> Table | None:
        """The measurements of the finished frames on view."""
        return self.canvas.table if self.canvas else None

    @property
    def _labels(self) -> Labels | None:
        layer = self.layers.get("labels")
        return layer if isinstance(layer, Labels) else None

    def owns(self, layer: Layer) -> bool:
        """Whether the next result may overwrite the layer."""
        return any(layer is own for own in self.layers.values())

    def show(self, picture: Picture, placement: Placement, sources: Sources) -> None:
        """Put a picture on view, in the layers of the one before where they fit."""
        self._release_claimed(sources[0])
        self._source = weakref.ref(sources[0])
        self.is_edited = False
        contents = self._paste(picture, placement)
        self._remove_unused(contents, picture)
        # napari takes tenths of a second to make a layer, so the first live frame brings only the labels.
        if not picture.is_finished and "labels" not in self.layers:
            contents = {"labels": contents["labels"]}
        lookalikes = sources if picture.solved.scope.job.is_local else ()
        provenance = _provenance(picture.solved)
        for role, content in contents.items():
            self._remove_if_unfit(role, content)
            name = f"{sources[0].name} {role}"
            if role == "labels":
                self._show_labels(content, name)
            else:
                self._show_image(role, content, name, image_style(role, content, lookalikes))
            self.layers[role].metadata[METADATA_KEY] = provenance
        if self._labels is not None:
            self._set_features(self._labels, picture)
            self._match_colours(self._labels, picture)

    def _paste(self, picture: Picture, placement: Placement) -> dict[str, Content]:
        """Onto the canvas of the picture's run."""
        scope = picture.solved.scope
        if self.canvas is None or self.canvas.scope is not scope:
            self.canvas = Canvas(scope, placement)
        for earlier in picture.earlier:
            self.canvas.paste(earlier)
        return self.canvas.paste(picture)

    def _release_claimed(self, source: Image) -> None:
        """Give up layers whose data the user has replaced, and renamed ones that another image would overwrite."""
        is_new_source = self._source() is not source
        for role, layer in list(self.layers.items()):
            given = self._given[role]
            is_renamed = not layer.name.startswith(given.name)
            if (is_new_source and is_renamed) or layer.data is not given.data:
                self.release(layer)

    def _remove_unused(self, contents: dict[str, Content], picture: Picture) -> None:
        """Live pictures bring no residual and no background, so their layers wait for the finished one."""
        for role in list(self.layers):
            is_waiting = role.startswith(("residual", "background")) and not picture.is_finished
            if role not in contents and not is_waiting:
                self._remove(role)

    def _remove_if_unfit(self, role: str, content: Content) -> None:
        """A layer is reused only for data with the same axes."""
        layer = self.layers.get(role)
        if layer is None:
            return
        if len(layer.data.shape) != content.data.ndim or is_rgb(layer) != content.is_rgb:
            self._remove(role)

    def _show_labels(self, content: Content, name: str) -> None:
        """In the labels layer, or in a new one. A name that the user has set lasts while the source is the same."""
        layer = self._labels
        if layer is None:
            layer = Labels(content.data, name=name, opacity=LABEL_OPACITY, colormap=self._palette, **content.geometry)
            layer.events.paint.connect(self._on_paint)
            self._insert("labels", layer)
            self.set_outlines(self._has_outlines)
        else:
            layer.data = content.data
            move_layer(layer, content.geometry)
            if name != self._given["labels"].name:
                layer.name = name
        self._given["labels"] = _Given(layer.data, name, None)

    def _show_image(self, role: str, content: Content, name: str, style: ImageStyle) -> None:
        """In the role's layer, or in a new one. The user's name and look last while the source is the same."""
        layer = self.layers.get(role)
        if not isinstance(layer, Image):
            layer = new_image(content, name, style)
            self._given[role] = _Given(layer.data, name, layer.contrast_limits)  # first, since inserting can fail
            self._insert(role, layer)
            return
        layer.data = content.data
        move_layer(layer, content.geometry)
        limits = self._given[role].contrast_limits
        if name != self._given[role].name:
            layer.name = name
            restyle(layer, style)
            limits = layer.contrast_limits
        elif layer.contrast_limits == limits:
            layer.contrast_limits = style["contrast_limits"]
            limits = layer.contrast_limits
        self._given[role] = _Given(layer.data, name, limits)

    def _insert(self, role: str, layer: PixelLayer) -> None:
        """Add a layer to the viewer. The labels stay above the images, and selected."""
        self.layers[role] = layer
        listed = self._viewer.layers
        labels = self._labels
        index = listed.index(labels) if labels is not None and labels in listed else len(listed)
        with _pointer_away(self._viewer):
            listed.insert(index, layer)
            listed.selection.active = self.layers.get("labels", layer)

    def _set_features(self, layer: Labels, picture: Picture) -> None:
        """Show the measurements, and none of an earlier run."""
        table = self.table
        if table and picture.is_finished:
            layer.features = {"index": table["label"], **table}
        elif not table and len(layer.features):
            layer.features = {}

    def _match_colours(self, layer: Labels, picture: Picture) -> None:
        """Finished labels are the true ones, so it is the colour map that keeps their live colours."""
        numbers = None if picture.solved.scope.is_series else picture.colours
        if numbers is not None and 1 < len(numbers) < MOST_MATCHED_COLOURS:
            for_painting = numbers.max() + np.arange(1, PALETTE_SIZE + 1)
            layer.colormap = CyclicLabelColormap(colors=self._palette.map(np.append(numbers, for_painting)))
        elif len(layer.colormap.colors) != len(self._palette.colors):
            layer.colormap = self._palette

    def set_outlines(self, is_on: bool) -> None:
        """Draw only the borders of the labels, now and in later results."""
        self._has_outlines = is_on
        layer = self._labels
        if layer is not None:
            layer.contour = 1 if is_on else 0
            layer.opacity = 1.0 if is_on else LABEL_OPACITY

    def _on_paint(self, event: Event) -> None:
        self.is_edited = True
        self.release(event.source)

    def release(self, layer: Layer) -> None:
        """Never touch this layer again: it was painted on, kept, changed or deleted."""
        roles = [role for role, own in self.layers.items() if own is layer]
        for role in roles:
            del self.layers[role]
            del self._given[role]
            if role == "labels":
                layer.events.paint.disconnect(self._on_paint)
            if self.canvas:
                self.canvas.release(role)

    def _remove(self, role: str) -> None:
        """Take the role's layer out of the viewer."""
        layer = self.layers[role]
        self.release(layer)
        self._viewer.layers.remove(layer)

    def keep(self) -> None:
        """Leave the present layers to the user, named by their γ. The next result gets new ones."""
        if not self.layers:
            raise ValueError("There is no new result to keep. Press Run first.")
        for layer in list(self.layers.values()):
            self.release(layer)
            gamma = layer.metadata[METADATA_KEY]["run"]["gamma"]
            layer.name = f"{layer.name} (γ = {gamma:g})"


@contextmanager
def _pointer_away(viewer: Viewer) -> Iterator[None]:
    """napari 0.9 fails to select labels with features in 3-D under a pointer that has not moved since 2-D."""
    was_over = viewer.mouse_over_canvas
    viewer.mouse_over_canvas = False
    try:
        yield
    finally:
        viewer.mouse_over_canvas = was_over


def _provenance(solved: Solved) -> dict[str, object]:
    """The settings alone reproduce the result; where they leave γ open, "run" has the value that was chosen."""
    run = {"gamma": solved.calibration.gamma, "is_preview": solved.scope.is_preview, "stage": solved.result.stage}
    return to_document(solved.scope.job.recipe) | {"run": run}
