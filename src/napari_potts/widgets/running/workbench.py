"""What belongs to a viewer and not to a widget, and so outlasts closing one: results, tables and settings."""

import weakref
from collections.abc import Callable
from typing import ClassVar, cast

from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event

from napari_potts.widgets.layers.described import family_of
from napari_potts.widgets.layers.picture import Picture
from napari_potts.widgets.running.follower import Follower
from napari_potts.widgets.running.shown import Origin, Shown


class Workbench:
    """The `listeners` hear of a new table, and of a new choice of labels.

    Attributes
    ----------
    chosen
        The labels that are corrected, tabulated and saved.
    remembered
        What a widget leaves for the next of its kind, by any name.
    """

    _of_viewer: ClassVar[weakref.WeakKeyDictionary[Viewer, "Workbench"]] = weakref.WeakKeyDictionary()

    @classmethod
    def of(cls, viewer: Viewer) -> "Workbench":
        if viewer not in cls._of_viewer:
            cls._of_viewer[viewer] = cls(viewer)
        return cls._of_viewer[viewer]

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = cast(Viewer, weakref.proxy(viewer))  # or the viewer would never be freed
        self.listeners: list[Callable[[], None]] = []
        self.chosen: Labels | None = None
        self.remembered: dict[str, object] = {}
        self._shown: dict[tuple[Image, bool], Shown] = {}  # by the image, and whether it is a preview
        self._latest: dict[Image, Shown] = {}
        self._followers: dict[Labels, Follower] = {}
        self._has_outlines = False
        viewer.layers.events.removed.connect(self._on_removed, position="first")

    @property
    def is_busy(self) -> bool:
        return any(follower.is_busy for follower in self._followers.values())

    def latest(self, image: Image | None) -> Shown:
        """The image's preview or full result, whichever was shown or chosen last. It may be empty."""
        return self._latest[image] if image in self._latest else Shown(self._viewer)

    def owns(self, layer: Layer) -> bool:
        """Whether a later result may overwrite the layer."""
        return any(shown.outputs.owns(layer) for shown in self._shown.values())

    def follower(self, layer: Labels) -> Follower:
        """From now on the layer's table follows its pixels."""
        if layer not in self._followers:
            self._followers[layer] = Follower(self._viewer, layer, self._tell)
            self._followers[layer].resume()
        return self._followers[layer]

    def choose(self, layer: Labels | None) -> None:
        if layer is not self.chosen:
            self.chosen = layer
            if layer is not None:
                self.follower(layer)
                self._turn_to(layer)
            self._tell()

    def _turn_to(self, layer: Labels) -> None:
        """Object settings go to the result whose labels are chosen, be it the preview or the full one."""
        for (image, _), shown in self._shown.items():
            if shown.outputs.labels is layer and shown.picture is not None:
                self._latest[image] = shown

    def show(self, picture: Picture, origin: Origin, is_relabelled: bool, expects_previews: bool) -> None:
        """A full result ends the preview, whose layers are only hidden if more are expected."""
        image, is_preview = origin.sources[0], picture.solved.scope.is_preview
        if (image, is_preview) not in self._shown:
            self._shown[image, is_preview] = Shown(self._viewer)
            self._shown[image, is_preview].outputs.set_outlines(self._has_outlines)
        shown = self._latest[image] = self._shown[image, is_preview]
        preview = self._shown.get((image, True))
        if preview is not None and not is_preview:
            preview.outputs.retire(is_for_now=expects_previews)
            preview.forget()
        shown.outputs.below = self._layers_to_cover(image, is_preview)
        shown.show(picture, origin, is_relabelled)
        labels, canvas = shown.outputs.labels, shown.outputs.canvas
        if labels is not None and canvas is not None:
            shown.counted = labels
            self.follower(labels).adopt(shown.subject(), canvas.tables, shown.is_complete)
            self.choose(labels)

    def _layers_to_cover(self, image: Image, is_preview: bool) -> list[Layer]:
        """A preview covers the full result. Any result covers the images, not the labels, of the other channels'."""
        others = [each for each in family_of(image, self._viewer.layers).values() if each is not image]
        covered: list[Layer] = []
        for (source, _), shown in self._shown.items():
            if source in others:
                covered += [layer for layer in shown.outputs.layers.values() if isinstance(layer, Image)]
        full = self._shown.get((image, False))
        return [*covered, *full.outputs.layers.values()] if full and is_preview else covered

    def drop_hidden_previews(self) -> None:
        for (_, is_preview), shown in list(self._shown.items()):
            if is_preview and shown.picture is None:
                shown.outputs.retire(is_for_now=False)

    def measure_unfinished(self) -> None:
        """A run has been stopped, and its labels stay as they are."""
        for follower in self._followers.values():
            follower.resume()

    def set_outlines(self, is_on: bool) -> None:
        self._has_outlines = is_on
        for shown in self._shown.values():
            shown.outputs.set_outlines(is_on)

    def _on_removed(self, event: Event) -> None:
        """Let go of the layer, and of the results that came from it. Their layers stay, as the user's."""
        layer = event.value
        for (image, is_preview), shown in list(self._shown.items()):
            full = self._shown.get((image, False))
            if is_preview and shown.outputs.labels is layer and full is not None:
                self._latest[image] = full
            if shown.counted is layer:
                shown.counted = None
            shown.outputs.release(layer)
            if shown.origin is not None and shown.origin.has(layer):
                shown.forget()
            if image is layer:
                shown.outputs.release_all()
                del self._shown[image, is_preview]
        self._latest.pop(layer, None)
        if layer in self._followers:
            self._followers.pop(layer).close()
        for follower in list(self._followers.values()):
            follower.lose(layer)
        if layer is self.chosen:
            self.choose(None)

    def _tell(self) -> None:
        for listener in list(self.listeners):
            listener()
