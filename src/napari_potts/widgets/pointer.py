"""Turning clicks and strokes on the canvas into pixels of a Labels layer, in 2-D and in 3-D."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Labels
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QColor, QCursor, QPainter, QPen, QPolygon
from qtpy.QtWidgets import QApplication, QWidget

from napari_potts.widgets.layers.screen import as_drawn, camera_of, displayed_axes
from napari_potts.widgets.layers.transform import Transform

CLICK_TOLERANCE = 4  # pixels of the screen; a pointer that moves further has dragged
STROKE_PEN = QColor("yellow"), 2


class MousePath(NamedTuple):
    """Holds the positions of one click or drag in the viewer's world, and in 3-D the direction of view."""

    viewer: Viewer
    positions: list[tuple[float, ...]]
    direction: np.ndarray | None
    is_click: bool

    def stroke(self, layer: Labels) -> np.ndarray:
        """Return the positions in the layer's pixel coordinates."""
        return as_drawn(self.viewer, layer).to_pixels(self.positions)

    def _view_direction(self, layer: Labels) -> np.ndarray | None:
        """Return the unit direction of view in the layer's pixels, or None unless the layer is seen as a volume."""
        if self.direction is None or len(displayed_axes(self.viewer, layer.ndim)) < 3:
            return None
        step = np.linalg.solve(as_drawn(self.viewer, layer).linear, self.direction[-layer.ndim :])
        return step / np.linalg.norm(step) if step.any() else None

    def first_label(self, layer: Labels) -> int:
        """Return the label on view where the path begins, or 0. Unlike `rays`, this suits labels that are on disk."""
        view = self._view_direction(layer)
        value = layer.get_value(
            self.stroke(layer)[0],
            view_direction=None if view is None else Transform.of(layer).linear @ view,  # always in the layer's world
            dims_displayed=displayed_axes(self.viewer, layer.ndim),
        )
        label = value[1] if isinstance(value, tuple) else value  # a multiscale layer also returns its level
        return int(label or 0)

    def rays(self, layer: Labels) -> list[np.ndarray]:
        """Return the layer's pixels under the pointer, from front to back, for each pixel along the stroke."""
        corners = self.stroke(layer)
        pieces = [np.linspace(a, b, int(np.abs(b - a).max()) + 2) for a, b in pairwise(corners)]
        shape = np.array(layer.data.shape)
        view = self._view_direction(layer)
        rays = []
        for point in np.concatenate([corners[:1], *pieces]):
            points = point[None]
            if view is not None:
                reach = np.linalg.norm(shape * (view != 0)) + 1
                points = point + view * ((shape / 2 - point) @ view + np.arange(-reach, reach, 0.5)[:, None])
            pixels = np.rint(points).astype(int)
            rays.append(pixels[((pixels >= 0) & (pixels < shape)).all(axis=1)])
        return rays

    def screen(self, layer: Labels) -> np.ndarray:
        """Return a matrix (2, axes) that projects the layer's pixel coordinates along the view onto the screen."""
        shown = np.eye(layer.ndim)[displayed_axes(self.viewer, layer.ndim)]
        view = self._view_direction(layer)
        return shown[-2:] if view is None else np.linalg.svd((shown @ view)[None])[2][-2:] @ shown


class Pointer:
    """Records each click or drag of the left mouse button while it is listening, and passes it to `finished`."""

    def __init__(self, viewer: Viewer, finished: Callable[[MousePath], None]) -> None:
        self._viewer = viewer
        self._finished = finished
        self._draws = False

    def listen(self, draws: bool) -> None:
        """Start listening to the mouse. With `draws`, a drag draws a stroke and no longer pans the view."""
        self.stop()
        self._draws = draws
        self._viewer.mouse_drag_callbacks.append(self._on_press)
        if draws:
            camera_of(self._viewer).mouse_pan = False

    def stop(self) -> None:
        if self._on_press in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.remove(self._on_press)
        if self._draws:
            camera_of(self._viewer).mouse_pan = getattr(self._viewer.layers.selection.active, "mouse_pan", True)
        self._draws = False

    def _on_press(self, viewer: Viewer, event: Any) -> Iterator[None]:
        """Record one click or drag, unless a napari tool such as the brush is active.

        napari resumes this generator for each move and for the release, and updates the same `event` each time.
        """
        if (
            event.button != 1
            or event.modifiers
            or getattr(viewer.layers.selection.active, "mode", "pan_zoom") != "pan_zoom"
        ):
            return
        if self._draws:
            camera_of(viewer).mouse_pan = False  # selecting a layer turns panning on again
        overlay = _StrokeOverlay() if self._draws else None
        positions, start, is_click = [event.position], np.array(event.pos), True
        direction = None if event.view_direction is None else np.asarray(event.view_direction)
        try:
            yield
            while event.type == "mouse_move":
                positions.append(event.position)
                is_click = is_click and np.abs(event.pos - start).max() <= CLICK_TOLERANCE
                if overlay is not None:
                    overlay.extend()
                yield
        finally:
            if overlay is not None:
                overlay.hide()
                overlay.deleteLater()
        self._finished(MousePath(self._viewer, positions, direction, is_click))


class _StrokeOverlay(QWidget):
    """Draws the stroke so far over the canvas under the pointer."""

    def __init__(self) -> None:
        canvas = QApplication.widgetAt(QCursor.pos())
        super().__init__(canvas)
        self._points: list[QPoint] = []
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent;")
        if canvas is not None:
            self.setGeometry(canvas.rect())
            self.show()
        self.extend()

    def extend(self) -> None:
        self._points.append(self.mapFromGlobal(QCursor.pos()))
        self.update()

    def paintEvent(self, _: object) -> None:
        painter = QPainter(self)
        painter.setPen(QPen(*STROKE_PEN))
        painter.drawPolyline(QPolygon(self._points))
        painter.end()
