"""The state that belongs to a viewer, and so outlasts a closed widget: its analyses, their layers and its scheduler."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMessageBox, QWidget

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.solving import Update
from napari_potts.widgets.controls.messages import quoted
from napari_potts.widgets.layers.layer_info import sibling_channels
from napari_potts.widgets.layers.layer_list import raise_above, select
from napari_potts.widgets.layers.result_layers import ResultLayers
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.scheduler import Scheduler
from napari_potts.widgets.view import AnalysisView

RUN = "run"  # the scheduler's key for the one task that solves, finds objects or runs a folder
FOLLOW = "follow"  # and that for the one that finds the borders while a dial is dragged


class Workspace(QObject):
    """Owns a viewer's views and scheduler, and decides in which layers each new result is shown.

    An image can have several results. The one whose visible labels are topmost is its current result.

    Attributes
    ----------
    listeners
        The functions that are called after every change. Each open widget adds its `refresh`.
    active_view
        The view whose labels are corrected, tabulated and saved.
    replay
        The layers of an earlier iterate, while one covers the result.
    borders
        The layer of the borders that follow a dial, while there is one.
    remembered
        State that outlasts a widget, such as its settings, by any name.
    """

    @classmethod
    def of(cls, viewer: Viewer) -> "Workspace":
        """Return the viewer's workspace, which lives as long as its window."""
        window = viewer.window._qt_window
        return window.findChild(cls) or cls(viewer, window)

    def __init__(self, viewer: Viewer, window: QWidget) -> None:
        super().__init__(window)
        self.viewer = viewer
        self.window = window
        self.listeners: list[Callable[[], None]] = []
        self.scheduler = Scheduler(self, self.notify)
        self.views: list[AnalysisView] = []
        self.active_view: AnalysisView | None = None
        self.borders: Labels | None = None
        self.replay: ResultLayers | None = None
        self.last_folder: Path | None = None
        self.remembered: dict[str, object] = {}
        self._has_outlines = False
        self._showing: AnalysisView | None = None  # the view being updated, which stays open as it replaces layers
        viewer.layers.events.removing.connect(self._before_removal)
        viewer.layers.events.removed.connect(self._on_removed, position="first")
        viewer.layers.events.reordered.connect(self.notify)
        window.installEventFilter(self)

    def notify(self, _: object = None) -> None:
        """Update `active_view` to follow the order of the layers, and call the listeners."""
        if self.active_view is not None and self.active_view.image is not None:
            self.active_view = self.topmost_view(self.active_view.image) or self.active_view
        if self.active_view is not None and not self.active_view.can_be_saved:
            self.active_view = None
        for listener in list(self.listeners):
            listener()

    def views_of(self, image: Image | None) -> list[AnalysisView]:
        """Return the image's results, with the hidden ones first and the topmost last."""

        def stacking_order(view: AnalysisView) -> tuple[bool, int]:
            labels = view.labels
            if labels is None and view.can_be_saved:  # a picture alone
                return not view.is_kept, len(self.viewer.layers)
            if labels is None or labels not in self.viewer.layers:
                return False, -1
            return labels.visible, self.viewer.layers.index(labels)

        return sorted(
            (view for view in self.views if view.analysis and image and view.image is image), key=stacking_order
        )

    def topmost_view(self, image: Image | None) -> AnalysisView | None:
        """Return the image's topmost result, preferring visible ones."""
        return next(reversed(self.views_of(image)), None)

    def owns(self, layer: Layer) -> bool:
        """Return whether the plugin may overwrite or remove the layer, which therefore cannot be an input."""
        reused = [view.layers for view in self.views if not view.is_kept]
        return layer is self.borders or any(layer in each.layers.values() for each in (*reused, self.replay) if each)

    def view_of(self, layer: Labels) -> AnalysisView:
        """Return the view of a Labels layer, or make one, which from now on measures the labels when they change."""
        view = next((view for view in self.views if view.labels is layer), None)
        if view is None:
            view = self._new_view()
            view.use_foreign_labels(layer)
        return view

    def _new_view(self, layers: ResultLayers | None = None) -> AnalysisView:
        view = AnalysisView(self.viewer, self.scheduler, self.notify)
        view.layers = layers
        if layers is not None:
            layers.set_outlines(self._has_outlines)
        self.views.append(view)
        return view

    def choose(self, view: AnalysisView | None) -> None:
        """Make a view the chosen one. A result's labels are shown, and raised above the image's other results."""
        self.active_view = None
        if view is not None and view.labels is not None and view.image is not None:
            raise_above(self.viewer, view.labels, filter(None, (each.labels for each in self.views_of(view.image))))
            if not view.labels.visible:
                view.labels.visible = True
        self.active_view = view
        self.notify()

    def show_update(self, update: Update, origin: Origin) -> str:
        """Add an iterate or a finished frame to its run's analysis, and show that in the run's layers.

        The first update of a run takes over the layers of the previous result, unless they are kept or corrected.
        Return a message for the user if corrected labels were hidden to make room.
        """
        results = self.views_of(origin.sources[0])
        view = next((each for each in results if each.analysis and each.analysis.scope is update.empty.scope), None)
        analysis = (view.analysis if view and view.analysis else update.empty).with_result(update.result)
        is_preview = analysis.scope.is_preview
        is_new, note = view is None, ""
        if view is None:
            view, note = self._view_for_result(origin, is_preview)
        view.is_running = not analysis.is_finished
        if is_new:
            view.is_outdated = False
            self.remove_borders()
        self._show(view, analysis, is_new)
        if not is_preview and is_new:
            note = self._end_preview(origin) or note
        return note

    def _reusable_view(self, image: Image, is_preview: bool) -> AnalysisView | None:
        views = (each for each in reversed(self.views_of(image)) if not each.is_kept)
        return next((each for each in views if each.analysis and each.analysis.scope.is_preview == is_preview), None)

    def _view_for_result(self, origin: Origin, is_preview: bool) -> tuple[AnalysisView, str]:
        """Return the view for a new result, and a message. The last view is reused unless it holds corrections."""
        old = self._reusable_view(origin.sources[0], is_preview)
        if old is not None and old.layers is not None and not _is_corrected(old):
            old.layers.origin = origin
            return old, ""
        layers = ResultLayers(self.viewer, origin, "preview " * is_preview)
        view = self._new_view(layers)
        if old is None or old.layers is None:
            return view, ""
        layers.take_images(old.layers)
        view.measure_on(old.images, old.parents)
        return view, self._keep_corrected(old)

    def _keep_corrected(self, view: AnalysisView) -> str:
        assert view.labels is not None
        view.is_kept = True
        if view.labels.name.endswith("labels"):
            view.labels.name += " (corrected)"
        view.labels.visible = False
        return f"Your corrections are kept in {quoted([view.labels.name])}, which is now hidden."

    def _end_preview(self, origin: Origin) -> str:
        """Remove the preview. Corrected labels are kept, with a message."""
        view = self._reusable_view(origin.sources[0], is_preview=True)
        if view is None or view.layers is None:
            return ""
        if _is_corrected(view):
            images = ResultLayers(self.viewer, origin)
            images.take_images(view.layers)
            images.remove()
            return self._keep_corrected(view)
        view.layers.remove()
        return ""

    def remove_borders(self) -> None:
        layer, self.borders = self.borders, None
        for view in self.views:
            if view.layers is not None:
                view.layers.fade_labels(False)
        if layer is not None and layer in self.viewer.layers:
            self.viewer.layers.remove(layer)

    def show_relabelled(self, view: AnalysisView, analysis: Analysis) -> str:
        """Show a view's result with new objects. Return a message if edits could not be carried over."""
        assert view.layers is not None
        assert view.analysis is not None
        note = ""
        would_lose_edits = view.analysis.has_edited_segments or (view.analysis.is_corrected and not analysis.has_labels)
        if view.is_kept or (view.labels is not None and would_lose_edits):
            is_outdated = view.is_outdated
            view, note = self._view_for_result(view.layers.origin, analysis.scope.is_preview)
            view.is_outdated = is_outdated
        self._show(view, analysis, is_new=True)
        return note

    def show_reopened(self, layer: Labels, analysis: Analysis, origin: Origin) -> AnalysisView:
        """Show a saved analysis in the layer that its labels were opened in."""
        for old in [each for each in self.views if each.labels is layer]:
            old.close()
            self.views.remove(old)
        other = self._reusable_view(origin.sources[0], analysis.scope.is_preview)
        if other is not None:
            other.is_kept = True
        columns = dict(analysis.own_columns)
        layer.features = {"index": columns.pop("label"), **columns} if columns else {}
        layers = ResultLayers(self.viewer, origin, "preview " * analysis.scope.is_preview)
        layers.take_labels(layer)
        view = self._new_view(layers)
        self._show(view, analysis, is_new=True)
        assert view.labels is not None
        raise_above(self.viewer, view.labels, layers.layers.values())
        if analysis.saved.checksum is not None:  # napari may have changed the types of the user's columns
            view.mark_saved(analysis.saved._replace(checksum=view.snapshot().checksum()))
        return view

    def _show(self, view: AnalysisView, analysis: Analysis, is_new: bool) -> None:
        """Show an analysis above the image's earlier results, and above the pictures of its other channels."""
        assert view.image is not None
        assert view.layers is not None
        siblings = sibling_channels(view.image, self.viewer.layers).values()
        channels = [each for each in siblings if each is not view.image]
        beside = [layer for each in channels for layer in self._layers_of(each) if isinstance(layer, Image)]
        below = self._layers_of(view.image, without=view)
        for other in self.views_of(view.image) if is_new and view.layers.is_additive else ():
            if other is not view and other.layers and any(layer.visible for layer in other.layers.restorations):
                other.layers.flip()  # or the two pictures would add up
        self._showing = view
        try:
            view.show(analysis, [*beside, *below])
        finally:
            self._showing = None
        if is_new or self.active_view is None:
            self.close_replay()
            self.choose(view)
            active = self.viewer.layers.selection.active
            if view.labels is not None and (active is None or active in below):
                select(self.viewer, view.labels)

    def _layers_of(self, image: Image, without: AnalysisView | None = None) -> list[Layer]:
        views = (each for each in self.views_of(image) if each is not without)
        return [layer for view in views if view.layers for layer in view.layers.layers.values()]

    def keep(self, view: AnalysisView | None) -> None:
        """Leave a result's layers as they are, named by their γ. The next result gets new ones."""
        if view is None or view.layers is None or view.analysis is None or view.is_kept:
            raise ValueError("There is no new result to keep. Press Run first.")
        if view.is_running or view.is_deblurring:
            raise ValueError("The run is still going. Wait for its end, or press Stop.")
        view.is_kept = True
        gamma = next(iter(view.analysis.results.values())).solved.result.gamma
        for layer in view.layers.layers.values():
            layer.name = f"{layer.name} (γ = {gamma:g})"

    def end_run(self) -> None:
        """Stop the run if there is one. What is on view stays, and is measured."""
        self.scheduler.cancel(RUN)
        for view in self.views:
            if view.is_running:
                view.set_live(False)

    def close_replay(self) -> None:
        replay, self.replay = self.replay, None
        if replay is not None:
            replay.remove()
            if self.viewer.layers.selection.active is None and self.active_view and self.active_view.labels:
                select(self.viewer, self.active_view.labels)

    def flip(self, image: Image | None) -> None:
        """Show the raw image if any of its restored ones is on view, and otherwise that of its topmost result."""
        results = [view.layers for view in self.views_of(image) if view.layers]
        if not results:
            raise ValueError("There is no result yet. Press Run.")
        on_view = [each for each in results if any(layer.visible for layer in each.restorations)]
        for layers in on_view or results[-1:]:
            layers.flip()

    def set_outlines(self, is_on: bool) -> None:
        self._has_outlines = is_on
        for view in self.views:
            if view.layers is not None:
                view.layers.set_outlines(is_on)

    def _before_removal(self, _: Event) -> None:
        """Make the canvas's OpenGL context current. napari 0.9 frees shaders in any context, and can crash later."""
        with suppress(AttributeError, RuntimeError):
            self.viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _on_removed(self, event: Event) -> None:
        """Release a removed layer. An analysis lasts as long as any of its own layers does, even without its image."""
        image = self.active_view.image if self.active_view else None
        if event.value is self.borders:
            self.remove_borders()
        if self.replay is not None:
            self.replay.release(event.value)
        for view in list(self.views):
            view.on_layer_removed(event.value)
            if view.labels is None and not (view.layers and view.layers.layers) and view is not self._showing:
                view.close()
                self.views.remove(view)
        if self.active_view not in self.views:
            self.active_view = self.topmost_view(image)
        self.notify()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Ask before the window closes on work that is not saved."""
        if event.type() == QEvent.Type.Close and not self._may_close():
            event.ignore()
            return True
        return False

    def _may_close(self) -> bool:
        names = [view.labels.name for view in self.views if view.labels is not None and view.has_unsaved_work]
        if not names:
            return True
        text = f"Your corrections by hand in {quoted(names)} are not saved. Close without saving them?"
        question = QMessageBox(QMessageBox.Icon.Warning, "Unsaved corrections", text, parent=self.window)
        question.setInformativeText("To keep them, go back and press “Save all”.")
        discard = question.addButton("Close without saving", QMessageBox.ButtonRole.DestructiveRole)
        question.setDefaultButton(question.addButton("Go back", QMessageBox.ButtonRole.RejectRole))
        question.exec()
        question.deleteLater()
        return question.clickedButton() is discard


def _is_corrected(view: AnalysisView) -> bool:
    return view.labels is not None and view.analysis is not None and view.analysis.is_corrected
