"""The base class of both dock widgets."""

from collections.abc import Callable
from contextlib import suppress

from napari import Viewer
from napari.utils.events import Event, EventEmitter
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QWidget

from napari_potts.widgets.reopener import Reopener
from napari_potts.widgets.workspace import Workspace


class Dock(QWidget):
    """Refreshes a widget on events of the workspace and the viewer, until the widget is closed."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # Plugins get a proxy that wraps every layer anew, which would defeat telling layers apart by identity.
        self.viewer: Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.workspace = Workspace.of(self.viewer)
        self._reopener = Reopener.of(self.workspace)
        self._subscriptions: dict[EventEmitter, Callable[[Event], None]] = {}
        self._is_open = False
        self._refreshes_due = 0

    @property
    def is_busy(self) -> bool:
        """Whether anything runs in the background, or is about to."""
        return self.workspace.scheduler.is_busy

    def _listen(self, subscriptions: dict[EventEmitter, Callable[[Event], None]]) -> None:
        self._subscriptions = subscriptions
        for emitter, callback in subscriptions.items():
            emitter.connect(callback, position="last")
        self.workspace.listeners.append(self.refresh)
        self._is_open = True

    def refresh(self, _: object = None) -> None:
        """Show the present state. A refresh can add or remove layers; the calls that this causes run after it."""
        self._refreshes_due += 1
        if self._refreshes_due > 1:
            return
        try:
            while self._is_open and self._refreshes_due:
                self._refreshes_due = 1
                self._refresh()
                self._refreshes_due -= 1
        finally:
            self._refreshes_due = 0

    def _refresh(self) -> None:
        raise NotImplementedError

    def _clean_up(self) -> None:
        """Stop the widget's own tasks, and release what it holds, when it is closed."""
        raise NotImplementedError

    def event(self, event: QEvent) -> bool:
        """Clean up when Qt removes or closes the widget. napari has no event for either."""
        is_removed = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if (is_removed or event.type() == QEvent.Type.Close) and getattr(self, "_is_open", False):
            self._is_open = False
            self.workspace.listeners.remove(self.refresh)
            with suppress(RuntimeError):  # Qt may have deleted parts of the window already
                for emitter, callback in self._subscriptions.items():
                    emitter.disconnect(callback)
                self._clean_up()
            # napari only takes the widget out of its dock, and Qt's connections would keep it alive for ever.
            self.deleteLater()
        return bool(super().event(event))
