"""What belongs to a viewer and not to a widget, and so outlasts closing one: results, tables and settings."""

import weakref
from collections.abc import Callable
from typing import ClassVar, cast

from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event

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
        """The image's preview or full result, whichever was shown last. It may be empty."""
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
            self._tell()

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
        full = self._shown.get((image, False))
        shown.outputs.below = list(full.outputs.layers.values()) if full and is_preview else []
        shown.show(picture, origin, is_relabelled)
        labels, canvas = shown.outputs.labels, shown.outputs.canvas
        if labels is not None and canvas is not None:
            self.follower(labels).adopt(shown.subject(), canvas.tables, shown.is_complete)
            self.choose(labels)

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
        for key, shown in list(self._shown.items()):
            shown.outputs.release(layer)
            if shown.origin is not None and shown.origin.has(layer):
                shown.forget()
            if key[0] is layer:
                shown.outputs.release_all()
                del self._shown[key]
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
