"""The layers that show results. They are reused from run to run on one image, until the user makes one their own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event

from napari_potts.io.settings_file import to_document
from napari_potts.io.stack import Frame
from napari_potts.objects.corrections import Corrections, corrections_in
from napari_potts.reader import AXES_KEY
from napari_potts.widgets.layers.canvas import Canvas, Content
from napari_potts.widgets.layers.data import PixelLayer, is_rgb
from napari_potts.widgets.layers.described import family_of
from napari_potts.widgets.layers.picture import Picture, Solved
from napari_potts.widgets.layers.placement import Placement, move_layer
from napari_potts.widgets.layers.source import Sources
from napari_potts.widgets.layers.styles import LABEL_OPACITY, ImageStyle, colours_by, image_style, new_image, restyle

METADATA_KEY = "napari_potts"  # holds the settings that made a layer


class _Given(NamedTuple):
    """What a layer last got from us. Where it now differs, the user has changed it."""

    data: object
    name: str
    contrast_limits: list[float | None] | None


class OutputLayers:
    """`layers` holds the layers that are still ours, by their role on the `canvas`. They lie above those in `below`."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: dict[str, PixelLayer] = {}
        self.below: Sequence[Layer] = ()
        self.canvas: Canvas | None = None
        self.is_edited = False  # the user has painted on the labels since they were shown, or asked for `corrections`
        self._given: dict[str, _Given] = {}
        self._hidden: list[Layer] = []
        self._has_outlines = False
        self._has_matched_colours = False

    @property
    def labels(self) -> Labels | None:
        layer = self.layers.get("labels")
        return layer if isinstance(layer, Labels) else None

    def owns(self, layer: Layer) -> bool:
        """Whether the next result may overwrite the layer."""
        return any(layer is own for own in self.layers.values())

    def show(self, picture: Picture, placement: Placement, sources: Sources, is_relabelled: bool) -> None:
        """Put a picture on view, in the layers of the one before where they fit. Relabelling keeps corrections."""
        self._release_claimed(keeps_corrected=is_relabelled, is_same_run=self._is_on(picture))
        contents = self._paste(picture, placement)
        self._remove_unused(contents, picture)
        # napari takes tenths of a second to make a layer, so the first live frame brings only the labels.
        if not picture.is_finished and "labels" not in self.layers:
            contents = {"labels": contents["labels"]}
        scope = picture.solved.scope
        provenance = _provenance(picture.solved)
        for role, content in contents.items():
            self._remove_if_unfit(role, content)
            name = f"{sources[0].name} {'preview ' * scope.is_preview}{role}"
            if role == "labels":
                self._show_labels(content, name, sources)
            else:
                self._show_image(role, content, name, image_style(role, content, sources * scope.job.is_local), sources)
            self.layers[role].metadata[METADATA_KEY] = provenance
        while self._hidden:
            self._hidden.pop().visible = True
        self._match_colours(picture)

    def _is_on(self, picture: Picture) -> bool:
        """Whether the canvas is that of the picture's run."""
        return self.canvas is not None and self.canvas.scope is picture.solved.scope

    def corrections(self) -> dict[Frame, Corrections]:
        """All that the user has done to the objects, by frame. Anything else that was painted on becomes theirs."""
        layer, canvas = self.labels, self.canvas
        if layer is None or canvas is None:
            return {}
        is_objects = canvas.scope.job.recipe.output == "objects"
        if self.is_edited and not (is_objects and len(canvas.finished) == len(canvas.scope.frames)):
            self._leave_corrected(layer)
        self.is_edited = False
        found = {frame: each.corrections for frame, each in canvas.finished.items()}
        if is_objects:
            for frame, each in canvas.finished.items():
                found[frame] = corrections_in(self._as_edited(layer, frame), each.shown(), each.corrections)
        return {frame: each for frame, each in found.items() if each is not None}

    def _as_edited(self, layer: Labels, frame: Frame) -> np.ndarray:
        """The frame's labels. Where they are repeated for each channel, the copy that differs most."""
        assert self.canvas is not None
        data = np.asarray(layer.data)
        lengths = [length for letter, length in zip(self.canvas.label_axes, data.shape, strict=True) if letter in "CS"]
        copies = [self.canvas.labels_in(data, frame, channel) for channel in range(max(lengths, default=1))]
        shown = self.canvas.finished[frame].shown()
        return max(copies, key=lambda copy: np.count_nonzero(copy != shown))

    def _paste(self, picture: Picture, placement: Placement) -> dict[str, Content]:
        """Onto the canvas of the picture's run."""
        if self.canvas is None or not self._is_on(picture):
            self.canvas = Canvas(picture.solved.scope, placement)
        for earlier in picture.earlier:
            self.canvas.paste(earlier)
        return self.canvas.paste(picture)

    def _release_claimed(self, keeps_corrected: bool, is_same_run: bool) -> None:
        """Give up layers whose data the user has replaced, and corrected labels that a new solve would overwrite."""
        for role, layer in list(self.layers.items()):
            if layer.data is not self._given[role].data:
                self.release(layer)
        labels = self.labels
        if labels is not None and not keeps_corrected and (self.is_edited or (not is_same_run and self.corrections())):
            self._leave_corrected(labels)
        self.is_edited = False

    def _leave_corrected(self, layer: Labels) -> None:
        if layer.name == self._given["labels"].name:
            layer.name += " (corrected)"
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

    def _show_labels(self, content: Content, name: str, sources: Sources) -> None:
        """In the labels layer, or in a new one. A name that the user has set lasts while the source has its own."""
        assert self.canvas is not None
        layer = self.labels
        if layer is None:
            layer = Labels(
                content.data, name=name, colormap=colours_by(None), metadata={METADATA_KEY: {}}, **content.geometry
            )
            layer.events.paint.connect(self._on_paint)
            self._has_matched_colours = False
            self._given["labels"] = _Given(layer.data, name, None)
            self._insert("labels", layer, sources)
            self.set_outlines(self._has_outlines)
        else:
            layer.data = content.data
            with suppress(AttributeError):  # napari would undo edits of the old pixels on the new ones
                layer._reset_history()
            move_layer(layer, content.geometry)
            if name != self._given["labels"].name:
                layer.name = name
            self._given["labels"] = _Given(layer.data, name, None)
        layer.metadata[AXES_KEY] = self.canvas.label_axes

    def _show_image(self, role: str, content: Content, name: str, style: ImageStyle, sources: Sources) -> None:
        """In the role's layer, or in a new one. The user's name and look last while the source has its name."""
        layer = self.layers.get(role)
        if not isinstance(layer, Image):
            layer = new_image(content, name, style)
            self._given[role] = _Given(layer.data, name, layer.contrast_limits)  # first, since inserting can fail
            layer.visible = not (self._has_outlines and role.startswith("restored"))
            self._insert(role, layer, sources)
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

    def _insert(self, role: str, layer: PixelLayer, sources: Sources) -> None:
        """Just above the source, its other channels and our other images. The labels stay on top, and selected."""
        family = family_of(sources[0], self._viewer.layers).values()
        images = [each for each in self.layers.values() if each is not self.labels]
        self.layers[role] = layer
        insert_above(self._viewer, layer, [*sources, *family, *self.below, *images], self.labels or layer)

    def _match_colours(self, picture: Picture) -> None:
        """Finished labels are the true ones, so it is the colour map that keeps their live colours."""
        numbers = None if picture.solved.scope.is_series else picture.colours
        if self.labels is not None and (numbers is not None or self._has_matched_colours):
            self.labels.colormap = colours_by(numbers)
        self._has_matched_colours = numbers is not None or picture.solved.scope.job.recipe.track  # by the follower

    def set_outlines(self, is_on: bool) -> None:
        """Draw only the borders of the labels, and on the raw image, now and in later results."""
        if is_on != self._has_outlines:
            for role, layer in self.layers.items():
                if role.startswith("restored") and layer not in self._hidden:
                    layer.visible = not is_on
        self._has_outlines = is_on
        if self.labels is not None:
            self.labels.contour = 1 if is_on else 0
            self.labels.opacity = 1.0 if is_on else LABEL_OPACITY

    def _on_paint(self, event: Event) -> None:
        self.is_edited = True

    def retire(self, is_for_now: bool) -> None:
        """Take the layers out of view: for good, or hidden until the next picture. Corrected labels stay."""
        self._release_claimed(keeps_corrected=False, is_same_run=False)
        for role, layer in list(self.layers.items()):
            if not is_for_now:
                self._remove(role)
            elif layer.visible:
                layer.visible = False
                self._hidden.append(layer)

    def release_all(self) -> None:
        for layer in list(self.layers.values()):
            self.release(layer)

    def release(self, layer: Layer) -> None:
        """Never touch this layer again: it was corrected, kept, changed or deleted."""
        roles = [role for role, own in self.layers.items() if own is layer]
        for role in roles:
            del self.layers[role]
            del self._given[role]
            self._hidden = [each for each in self._hidden if each is not layer]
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


def insert_above(viewer: Viewer, layer: Layer, others: Sequence[Layer], selected: Layer | None) -> None:
    """Add a layer just above the highest of the others."""
    listed = viewer.layers
    index = max((listed.index(other) + 1 for other in others if other in listed), default=len(listed))
    with _pointer_away(viewer):
        listed.insert(index, layer)
        listed.selection.active = selected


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
