"""Following the viewer: its layers, its sliders and its theme."""

from collections.abc import Callable
from contextlib import suppress

from napari.layers import Image
from napari.utils.events import Event, EventEmitter

from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.layers.axes import chosen_axes, named_axes
from napari_potts.widgets.layers.data import level_data
from napari_potts.widgets.layers.described import Whole, note_if_part
from napari_potts.widgets.layers.source import describe_layer


class ViewerWatcher:
    """Listens from when it is made until `close`. `changed` hears what may alter the status or the buttons."""

    def __init__(self, parts: DockParts, changed: Callable[[], None]) -> None:
        self._parts = parts
        self._changed = changed
        self._removed: Whole | None = None
        viewer = parts.viewer
        self._subscriptions: list[tuple[EventEmitter, Callable[[Event], None]]] = [
            (viewer.layers.events.inserted, self._on_inserted),
            (viewer.layers.events.removing, self._before_removal),
            (viewer.layers.events.removed, self._on_removed),
            (viewer.layers.events.renamed, self._on_renamed),
            (viewer.events.theme, self._on_theme),
            (viewer.dims.events.point, self._on_slider),
        ]
        for emitter, callback in self._subscriptions:
            emitter.connect(callback)

    def close(self) -> None:
        """Let go of the viewer, which may be half gone already."""
        for emitter, callback in self._subscriptions:
            with suppress(RuntimeError, ValueError):
                emitter.disconnect(callback)

    def _on_inserted(self, event: Event) -> None:
        """Offer a new layer in the lists. An image is chosen, unless a run is going or it is a further channel."""
        layer = event.value
        form = self._parts.form
        if self._parts.session.is_output(layer):
            return
        note_if_part(layer, self._removed)
        form.refresh_layers()
        is_idle = not self._parts.session.runner.is_running
        if is_idle and layer in form.image.choices and layer not in form.family.values():
            form.image.value = layer
        self._parts.panel.show_what_applies()

    def _before_removal(self, event: Event) -> None:
        """napari 0.9 frees a layer's shaders in whichever OpenGL context is current, and a later draw can crash."""
        with suppress(AttributeError, RuntimeError):
            self._parts.viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _on_removed(self, event: Event) -> None:
        layer = event.value
        self._removed = None
        if isinstance(layer, Image) and (axes := chosen_axes(layer)):
            told = "" if axes == named_axes(layer) else axes
            self._removed = Whole(layer.name, tuple(level_data(layer).shape), describe_layer(layer, axes), told)
        self._parts.session.lose(layer)
        self._parts.form.refresh_layers()
        self._parts.panel.show_what_applies()
        self._changed()

    def _on_renamed(self, event: Event) -> None:
        self._parts.form.refresh_layers()
        self._parts.panel.show_what_applies()

    def _on_theme(self, event: Event) -> None:
        self._parts.panel.plot.use_theme(self._parts.viewer.theme)

    def _on_slider(self, event: Event) -> None:
        """The slider may be the sweep's, whose γ the dock shows."""
        self._changed()
