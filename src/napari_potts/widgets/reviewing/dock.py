"""The widget that corrects and measures any Labels layer."""

from contextlib import suppress
from functools import partial

import numpy as np
from napari import Viewer
from napari.layers import Labels
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QButtonGroup, QDockWidget, QFormLayout, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from napari_potts.io.table import Table
from napari_potts.jobs.measuring import FRAME_COLUMNS
from napari_potts.widgets.controls.notice import Action, Notice
from napari_potts.widgets.controls.saving import Saving
from napari_potts.widgets.controls.scrolling import narrow_lists
from napari_potts.widgets.controls.status import StatusLine, census_line
from napari_potts.widgets.reviewing.choices import Choices
from napari_potts.widgets.reviewing.pointer import Gesture, Pointer
from napari_potts.widgets.reviewing.table import TableView
from napari_potts.widgets.reviewing.tools import Tools
from napari_potts.widgets.running.follower import Follower
from napari_potts.widgets.running.runner import Runner
from napari_potts.widgets.running.workbench import Workbench

PREFERRED_SIZE = 370, 480  # pixels
LEAST_BUTTON_WIDTH = 52  # so that the six of a row fit
#: What each tool does. Its button's text is its name.
TOOLS = {
    "Pick": "Click on an object to find its row.",
    "Add": "Click on a missed object.",
    "Delete": "Click on an object to remove it.",
    "Merge": "Drag from one object to another.",
    "Split": "Drag across an object where it is to be parted.",
}
_STROKES = "Merge", "Split"


class ObjectsWidget(QWidget):
    """`buttons` holds the tools and the others, by their text."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        viewer: Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)  # see `PottsWidget`
        self._viewer = viewer
        self._workbench = Workbench.of(viewer)
        self._is_closed = False
        self._layer: Labels | None = None
        self._table: Table | None = None
        self._tool = "Pick"
        self._saver = Runner(self, self._refresh)
        self._pointer = Pointer(viewer, self.use_tool)
        self.notice = Notice(self._refresh)
        self.choices = Choices(viewer, self._workbench)
        self.table = TableView(self._on_row)
        self.status = StatusLine()
        self.buttons: dict[str, QPushButton] = {}
        self._lay_out()
        self._emitters = viewer.layers.events.inserted, viewer.layers.events.removed, viewer.layers.events.renamed
        for emitter in self._emitters:
            emitter.connect(self._refresh, position="last")
        self._workbench.listeners.append(self._refresh)
        if self._workbench.chosen is None and isinstance(viewer.layers.selection.active, Labels):
            self._workbench.choose(viewer.layers.selection.active)
        self._choose_tool("Pick")

    @property
    def is_busy(self) -> bool:
        return self._saver.is_running or self._workbench.is_busy

    def sizeHint(self) -> QSize:
        return QSize(*PREFERRED_SIZE)

    def _lay_out(self) -> None:
        tools, group = QHBoxLayout(), QButtonGroup(self)
        for name, hint in TOOLS.items():
            button = self._button(name, hint, partial(self._choose_tool, name))
            button.setCheckable(True)
            group.addButton(button)
            tools.addWidget(button)
        tools.addWidget(self._button("Undo", "Take back the last edit of these labels, as Ctrl+Z does.", self._undo))
        tools.setSpacing(3)
        saving = Saving(self, self._workbench, self._saver, self.notice)
        saves = QHBoxLayout()
        saves.addWidget(self._button("Save table…", "Write this table as CSV.", saving.table))
        hint = "Write the labels, the restored image, the table and the settings as a batch does, and ROIs for Fiji."
        saves.addWidget(self._button("Save all…", hint, saving.everything))
        lists = QFormLayout()
        for control in (self.choices.labels, self.choices.images, self.choices.parents):
            lists.addRow(control.label, control.native)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.addLayout(lists)
        layout.addLayout(tools)
        layout.addWidget(self.status)
        layout.addWidget(self.table, stretch=1)
        layout.addLayout(saves)
        narrow_lists(self)

    def _button(self, text: str, hint: str, action: Action) -> QPushButton:
        button = self.buttons[text] = QPushButton(text)
        button.setToolTip(hint)
        button.setMinimumWidth(LEAST_BUTTON_WIDTH)
        button.clicked.connect(lambda: self._attempt(action))
        return button

    def _attempt(self, action: Action, is_quiet: bool = False) -> None:
        self.notice.clear()
        self.notice.attempt(action, is_quiet)

    @property
    def _follower(self) -> Follower:
        if self._workbench.chosen is None:
            raise ValueError("No labels are chosen. Choose a Labels layer, or press Run in “Potts segmentation”.")
        return self._workbench.follower(self._workbench.chosen)

    def _choose_tool(self, name: str) -> None:
        """An editing tool selects the layer, so that napari's undo reaches it."""
        self._tool = name
        self.buttons[name].setChecked(True)
        layer = self._workbench.chosen
        if layer is not None and name != "Pick":
            self._viewer.layers.selection.active = layer
            layer.mode = "pan_zoom"
        self._pointer.listen(draws=name in _STROKES)
        self._refresh()

    def _undo(self) -> None:
        self._follower.layer.undo()

    def use_tool(self, gesture: Gesture) -> None:
        """With a tool that takes clicks, a drag only moves the view. A hidden layer is not edited."""
        layer = self._workbench.chosen
        if layer is not None and layer.visible and (gesture.is_click or self._tool in _STROKES):
            self._attempt(partial(self._apply, gesture, layer), is_quiet=True)

    def _apply(self, gesture: Gesture, layer: Labels) -> str | None:
        if self._tool == "Pick":
            view = {"view_direction": gesture.direction, "dims_displayed": gesture.displayed}
            value = layer.get_value(gesture.positions[0], world=True, **view)  # type: ignore[arg-type]
            label = value[1] if isinstance(value, tuple) else value  # a pyramid also tells its level
            layer.selected_label = label or layer.selected_label
            return None
        tools = Tools(layer, self._follower.subject)
        rays = gesture.rays(layer)
        if self._tool == "Split":
            return tools.split(rays, gesture.stroke(layer), gesture.screen(layer))
        if self._tool == "Merge":
            return tools.merge(rays)
        return tools.add(rays[0]) if self._tool == "Add" else tools.delete(rays[0])

    def _refresh(self, _: object = None) -> None:
        if self._is_closed:
            return
        layer = self._workbench.chosen
        self._follow(layer)
        self.choices.refresh()
        follower = None if layer is None else self._workbench.follower(layer)
        table = follower.table if follower else None
        if table is not self._table:
            self._table = table
            self.table.show_table(table or {})
            self._mark_selected()
        if self.notice.is_error or follower is None:
            self.status.say(self.notice.text or "Choose a Labels layer.", self.notice.is_error)
        else:
            self.status.say(
                f"{census_line(follower)}\n{self.notice.text or TOOLS[self._tool]}", follower.error is not None
            )

    def _follow(self, layer: Labels | None) -> None:
        if layer is not self._layer:
            if self._layer is not None:
                self._layer.events.selected_label.disconnect(self._mark_selected)
            if layer is not None:
                layer.events.selected_label.connect(self._mark_selected)
            self._layer = layer

    def _mark_selected(self, _: object = None) -> None:
        """If the label occurs in several frames, its row is that of the frame on view."""
        if self._layer is None or self._table is None:
            return
        rows = np.flatnonzero(self._table["label"] == self._layer.selected_label)
        if len(rows) > 1:
            places = self._places(rows)
            on_view = self._layer.world_to_data(self._viewer.dims.point)
            frame_axes = [axis for axis, letter in enumerate(self._follower.subject.axes) if letter in FRAME_COLUMNS]
            rows = rows[np.argsort(np.abs(places - on_view)[:, frame_axes].sum(axis=1), kind="stable")]
        self.table.mark(int(rows[0]) if len(rows) else None)

    def _places(self, rows: np.ndarray) -> np.ndarray:
        """The centroids of these rows, in the layer's pixels."""
        assert self._table is not None
        subject = self._follower.subject
        specimen = subject.specimen
        places = np.tile(self._follower.layer.world_to_data(self._viewer.dims.point), (len(rows), 1))
        for axis, side, part in zip(subject.spatial, specimen.grid.sides, subject.region, strict=True):
            places[:, axis] = self._table[f"centroid_{subject.axes[axis].lower()}"][rows] / side - part.start
        for letter in specimen.stack.frame_axes:
            places[:, subject.axes.index(letter)] = self._table[FRAME_COLUMNS[letter]][rows] * subject.is_series
        return places

    def _on_row(self, row: int) -> None:
        """Select the object, bring its plane and time point on view, and in 2-D put it in the middle."""
        if self._layer is None or self._table is None:
            return
        dims = self._viewer.dims
        world = np.array(dims.point, float)
        world[-self._layer.ndim :] = self._layer.data_to_world(self._places(np.array([row]))[0].round())
        for axis in dims.not_displayed:
            dims.set_point(axis, world[axis])
        if dims.ndisplay == 2:
            getattr(self._viewer, "scene", self._viewer).camera.center = tuple(world[list(dims.displayed)])
        self._layer.selected_label = int(self._table["label"][row])

    def _on_visibility(self, is_visible: bool) -> None:
        """A tool that cannot be seen, as behind another tab, must not go on editing or keep the view from moving."""
        if not is_visible and not self._is_closed:
            self._choose_tool("Pick")

    def event(self, event: QEvent) -> bool:
        """See `PottsWidget.event`."""
        is_removed = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if event.type() == QEvent.Type.ParentChange and isinstance(self.parent(), QDockWidget):
            self.parent().visibilityChanged.connect(self._on_visibility)
        if (is_removed or event.type() == QEvent.Type.Close) and not self._is_closed:
            self._is_closed = True
            self._pointer.stop()
            self._follow(None)
            self._workbench.listeners.remove(self._refresh)
            for emitter in self._emitters:
                with suppress(RuntimeError, ValueError):
                    emitter.disconnect(self._refresh)
        return bool(super().event(event))
