"""The widget “Potts objects”, which corrects and measures any Labels layer."""

from functools import partial

import numpy as np
from magicgui.widgets import Select, Widget
from napari import Viewer
from napari.layers import Image, Labels, Layer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import (
    QButtonGroup,
    QComboBox,
    QDockWidget,
    QFormLayout,
    QHBoxLayout,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_potts.analysis import editing, track_editing
from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.review import Review
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame
from napari_potts.measuring.table import FRAME_COLUMNS
from napari_potts.objects.confidence import confidence_warnings
from napari_potts.widgets import status
from napari_potts.widgets.base_dock import Dock
from napari_potts.widgets.controls.fields import LIST_HEIGHT, optional_choice
from napari_potts.widgets.controls.messages import Action, Notice, StatusLine, explained, listed
from napari_potts.widgets.controls.page import narrow_lists
from napari_potts.widgets.layers.extra_layers import centroids_in_layer
from napari_potts.widgets.layers.layer_list import select
from napari_potts.widgets.layers.screen import bring_on_view, pixel_at_sliders, zoom_in_on
from napari_potts.widgets.layers.transform import shear_warnings
from napari_potts.widgets.pointer import MousePath, Pointer
from napari_potts.widgets.save_dialog import Saving
from napari_potts.widgets.table_view import TableView
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace

PREFERRED_SIZE = 370, 480  # pixels
DOCK_NAME = "Potts objects (Potts segmentation)"  # as the Plugins menu names it, which so finds it open
LEAST_BUTTON_WIDTH = 52  # pixels; six buttons must fit in a row
#: The hint for each tool, by its name, which is also its button's text.
TOOLS = {
    "Pick": "Click on an object to find its row.",
    "Add": "Click on a missed object.",
    "Delete": "Click on an object to remove it.",
    "Merge": "Drag from one object to another.",
    "Split": "Drag across an object where it is to be parted.",
}
#: The hints for the tools that are shown only for a time series.
TRACK_TOOLS = {
    "Follow": "Click on an object to add it in the following frames too.",
    "Join tracks": "Click on an object, move the time slider, and click on the one that continues it.",
    "Cut track": "Click on the object with which a new track is to begin.",
    "Delete track": "Click on an object to remove all of its track.",
}
#: The hint for the tool that takes the place of all others but Pick if the labels are classes.
CLASS_TOOLS = {"Reclassify": "Click on a segment to give it to the class in the list."}
REVIEW = "Least sure"
_HINTS = TOOLS | CLASS_TOOLS | TRACK_TOOLS
_STROKE_TOOLS = "Merge", "Split"


class Choices:
    """Holds the lists that choose which labels are measured, on which images, and within which parents."""

    def __init__(self, workspace: Workspace) -> None:
        self._layers = workspace.viewer.layers
        self._workspace = workspace
        self._is_refilling = False
        self._shown: object = None
        self.labels = optional_choice(label="Labels", tooltip="The layer to correct and measure.", choices=self._labels)
        self.images = Select(
            label="Also measure",
            tooltip="Further images to take intensities from. A result is always measured on all its channels.",
            choices=self._images,
        )
        self.images.max_height = LIST_HEIGHT
        self.parents = optional_choice(
            label="Parents",
            tooltip="Larger objects, such as cells. Each row names the one that it lies in.",
            choices=self._parents,
        )
        self.labels.changed.connect(self._on_labels)
        self.images.changed.connect(self._on_others)
        self.parents.changed.connect(self._on_others)

    def refresh(self) -> None:
        """Refill the lists, but only if the layers or the choices have changed, since this is called often."""
        view = self._workspace.active_view
        labels, images, parents = (view.labels, view.images, view.parents) if view else (None, [], None)
        state = [(id(layer), layer.name) for layer in self._layers], list(map(id, (labels, parents, *images)))
        if state == self._shown:
            return
        self._shown = state
        self._is_refilling = True
        for control, value in ((self.labels, labels), (self.parents, parents)):
            control.reset_choices()
            control.value = value if value in control.choices else None
        self.images.reset_choices()
        self.images.value = [each for each in images if each in self.images.choices]
        self._is_refilling = False

    def _on_labels(self, layer: Labels | None) -> None:
        if not self._is_refilling:
            self._workspace.choose(None if layer is None else self._workspace.view_of(layer))

    def _on_others(self, _: object) -> None:
        if not self._is_refilling and self._workspace.active_view is not None:
            self._workspace.active_view.measure_on(list(self.images.value), self.parents.value)

    def _labels(self, _: Widget) -> list[tuple[str, Layer | None]]:
        passing = self._workspace.replay and self._workspace.replay.labels, self._workspace.borders
        return [
            ("none", None),
            *listed([each for each in self._layers if isinstance(each, Labels) and each not in passing]),
        ]

    def _parents(self, widget: Widget) -> list[tuple[str, Layer | None]]:
        chosen = self._workspace.active_view and self._workspace.active_view.labels
        return [(name, layer) for name, layer in self._labels(widget) if layer is None or layer is not chosen]

    def _images(self, _: Widget) -> list[tuple[str, Layer]]:
        return listed([layer for layer in self._layers if isinstance(layer, Image)])


class ObjectsWidget(Dock):
    """Shows the correction tools and the table of the chosen labels. `buttons` holds all buttons, by their text."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._layer: Labels | None = None
        self._table: Table | None = None
        self._tool = "Pick"
        self._first_of_join: track_editing.Picked | None = None
        self._review = Review()
        self._awaits_confidence = False  # to show the least sure object then
        self._track_tools = QWidget()
        self.new_class = QComboBox()
        self.new_class.setToolTip("The class that “Reclassify” gives a segment to.")
        self._pointer = Pointer(self.viewer, self.use_tool)
        self.notice = Notice(self.refresh)
        self.choices = Choices(self.workspace)
        self.table = TableView(self._on_row)
        self.status = StatusLine()
        self.buttons: dict[str, QPushButton] = {}
        self._lay_out()
        layers = self.viewer.layers
        self._listen(dict.fromkeys((layers.events.inserted, layers.events.renamed), self.refresh))
        if self.workspace.active_view is None and isinstance(layers.selection.active, Labels):
            self.workspace.choose(self.workspace.view_of(layers.selection.active))
        self._choose_tool("Pick")

    def sizeHint(self) -> QSize:
        return QSize(*PREFERRED_SIZE)

    def _lay_out(self) -> None:
        tools, track_tools, group = QHBoxLayout(), QHBoxLayout(self._track_tools), QButtonGroup(self)
        track_tools.setContentsMargins(0, 0, 0, 0)
        track_tools.setSpacing(3)
        for name, hint in _HINTS.items():
            button = self._button(name, hint, partial(self._choose_tool, name))
            button.setCheckable(True)
            group.addButton(button)
            (track_tools if name in TRACK_TOOLS else tools).addWidget(button)
        tools.addWidget(self.new_class)
        tools.addWidget(self._button("Undo", "Take back the last edit of these labels, as Ctrl+Z does.", self._undo))
        tools.setSpacing(3)
        saving = Saving(self, self.workspace, self.notice)
        saves = QHBoxLayout()
        hint = "Go to the next of the least sure objects and links. This adds the column of confidence to the table."
        saves.addWidget(self._button(REVIEW, hint, self._show_least_sure))
        saves.addWidget(self._button("Save table…", "Write this table as CSV.", saving.table))
        hint = "Write the labels, the pictures, the table and the settings, and ROIs for Fiji."
        saves.addWidget(self._button("Save all…", hint, saving.everything))
        lists = QFormLayout()
        for control in (self.choices.labels, self.choices.images, self.choices.parents):
            lists.addRow(control.label, control.native)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.addLayout(lists)
        layout.addLayout(tools)
        layout.addWidget(self._track_tools)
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

    def _choose_tool(self, name: str) -> None:
        """Activate a tool. An editing tool also selects the Labels layer, so that napari's undo applies to it."""
        if name != self._tool:
            self._first_of_join = None
        self._tool = name
        self.buttons[name].setChecked(True)
        if self._layer is not None and name != "Pick":
            self.workspace.close_replay()
            select(self.viewer, self._layer)
            self._layer.mode = "pan_zoom"
        self._pointer.listen(draws=name in _STROKE_TOOLS)
        self.refresh()

    def _undo(self) -> None:
        if self._layer is None:
            raise ValueError("No labels are chosen. Choose a Labels layer, or press Run in “Potts segmentation”.")
        self._layer.undo()

    def _show_least_sure(self) -> str:
        """Go to the next unsure object or link. If the confidence has to be measured first, do so when that is done."""
        view = self.workspace.active_view
        if view is None or view.analysis is None or view.table is None:
            raise ValueError("There is no table yet. Choose a Labels layer, and wait until it is measured.")
        if view.analysis.can_have_confidence and "confidence" not in view.table:
            self._awaits_confidence = True
            view.measure_confidence()
            return "Trying other settings, to see which objects stay…"
        if not {"confidence", "track"} & set(view.table):
            raise ValueError(
                "Only bright or dark objects on an image have a confidence. "
                "Find objects, or for labels from elsewhere choose their image under “Also measure”."
            )
        doubt = self._review.next_doubt(view.analysis)
        self._on_row(doubt.row)
        self.table.mark(doubt.row)
        if view.labels is not None:
            ndim = len(view.analysis.measurement_source.grid.measured_axes)
            zoom_in_on(self.viewer, view.labels, np.median(view.table["pixels"]) ** (1 / ndim))
        return doubt.text

    def use_tool(self, mouse: MousePath) -> None:
        """Apply the active tool to a click or a stroke. Hidden labels are not edited, and click tools ignore drags."""
        view, layer = self.workspace.active_view, self._layer
        is_seen = layer is not None and layer.visible and self.workspace.replay is None
        if view is not None and layer is not None and is_seen and (mouse.is_click or self._tool in _STROKE_TOOLS):
            action = partial(_pick, mouse, layer) if self._tool == "Pick" else partial(self._edit, mouse, view, layer)
            self._attempt(action, is_quiet=True)

    def _edit(self, mouse: MousePath, view: AnalysisView, layer: Labels) -> str:
        if view.is_running:
            raise ValueError("The run is still drawing these labels. Wait for its end, or press Stop.")
        analysis = view.snapshot()
        spatial = [axis for axis, letter in enumerate(view.axes) if letter in "ZYX"]
        rays = mouse.rays(layer)
        pixels = np.concatenate(rays)
        if len(pixels) and np.delete(np.ptp(pixels, axis=0), spatial).any():
            raise ValueError("This view has time or channels as one of its axes. Correct objects in a view of space.")
        frame = view.frame_at(analysis, pixels[0]) if len(pixels) else analysis.frames[0]
        if frame not in analysis.frames:
            raise ValueError("The run was stopped before this time point. Press Run.")
        rays = [ray[:, spatial] for ray in rays]
        if self._tool in TRACK_TOOLS:
            return self._edit_track(view, analysis, frame, rays[0])
        if self._tool in CLASS_TOOLS:
            edit = editing.reclassify(analysis, frame, rays[0], self.new_class.currentData())
        elif self._tool == "Split":
            stroke, screen = mouse.stroke(layer)[:, spatial], mouse.screen(layer)[:, spatial]
            edit = editing.split(analysis, frame, rays, stroke, screen)
        elif self._tool == "Merge":
            edit = editing.merge(analysis, frame, rays)
        else:
            edit = (editing.add if self._tool == "Add" else editing.delete)(analysis, frame, rays[0])
        view.apply(analysis, [edit])
        return edit.message

    def _edit_track(self, view: AnalysisView, analysis: Analysis, frame: Frame, ray: editing.Ray) -> str:
        if self._tool == "Follow":
            edits = track_editing.follow(analysis, frame, ray)
        else:
            picked = track_editing.pick(analysis, frame, ray)
            first, self._first_of_join = self._first_of_join, None
            if self._tool != "Join tracks":
                edits = (track_editing.cut if self._tool == "Cut track" else track_editing.delete)(analysis, picked)
            elif first is None:
                self._first_of_join = picked
                return "Now move the time slider, and click on an object of the other track."
            else:
                edits = track_editing.join(analysis, first, picked)
        view.apply(analysis, edits)
        return edits[-1].message

    def _refresh(self) -> None:
        view = self.workspace.active_view
        labels, table = (view.labels, view.table) if view else (None, None)
        if labels is not self._layer or (table is None and self._table is not None):
            self.notice.clear()  # the message was about other labels
        self._connect_layer(labels)
        self.choices.refresh()
        self._offer_tools(view)
        if table is not self._table:
            self._table = table
            self.table.show_table(table or {}, _size_unit(view))
            self._mark_selected()
        if self._awaits_confidence and (table is None or "confidence" in table):
            self._awaits_confidence = False
            if table is not None:
                self._attempt(self._show_least_sure)
        if self.notice.is_error or view is None:
            self.status.say(self.notice.text or "Choose a Labels layer.", self.notice.is_error)
        else:
            self.status.say(
                f"{_table_status(view)}\n{self.notice.text or _HINTS[self._tool]}",
                view.error is not None,
            )

    def _offer_tools(self, view: AnalysisView | None) -> None:
        """Show the tools that suit the labels, and go back to Pick from any other."""
        classes = _class_names(view)
        is_series = view is not None and view.layers is not None and "T" in view.axes and not classes
        offered = ["Pick", *CLASS_TOOLS] if classes else [*TOOLS, *(TRACK_TOOLS if is_series else ())]
        box = self.new_class
        is_shown = {self.buttons[name]: name in offered for name in (*TOOLS, *CLASS_TOOLS)}
        is_shown |= {self.buttons[REVIEW]: not classes, self._track_tools: is_series, box: bool(classes)}
        for widget in sorted(is_shown, key=is_shown.__getitem__):  # hide first, or the dock would widen for them all
            widget.setVisible(is_shown[widget])
        entries = [("to the next class", None), *((f"to {name}", number) for number, name in classes.items())]
        if entries != [(box.itemText(row), box.itemData(row)) for row in range(box.count())]:
            chosen = box.currentData()
            box.clear()
            for entry in entries:
                box.addItem(*entry)
            box.setCurrentIndex(max(box.findData(chosen), 0))
        if self._tool not in offered:
            self._choose_tool("Pick")

    def _connect_layer(self, layer: Labels | None) -> None:
        if layer is not self._layer:
            if self._layer is not None:
                self._layer.events.selected_label.disconnect(self._mark_selected)
            if layer is not None:
                layer.events.selected_label.connect(self._mark_selected)
            self._layer, self._first_of_join = layer, None
            self._review, self._awaits_confidence = Review(), False

    def _mark_selected(self, _: object = None) -> None:
        """Mark the row of the selected label. If several frames have that label, take the frame nearest the view."""
        view = self.workspace.active_view
        if view is None or self._layer is None or self._table is None or view.table is not self._table:
            return
        rows = np.flatnonzero(self._table["label"] == self._layer.selected_label)
        if len(rows) > 1:
            on_view = pixel_at_sliders(self.viewer, self._layer)
            frame_axes = [axis for axis, letter in enumerate(view.axes) if letter in FRAME_COLUMNS]
            distances = np.abs(self._centroids(view, self._layer)[rows] - on_view)[:, frame_axes].sum(axis=1)
            rows = rows[np.argsort(distances, kind="stable")]
        self.table.mark(int(rows[0]) if len(rows) else None)

    def _centroids(self, view: AnalysisView, layer: Labels) -> np.ndarray:
        """Return the centroids in the layer's pixels. Along an axis that has none, they lie at the sliders."""
        assert view.analysis is not None
        centroids = centroids_in_layer(view.analysis, view.axes)
        return np.where(np.isnan(centroids), pixel_at_sliders(self.viewer, layer), centroids)

    def _on_row(self, row: int) -> None:
        """Select the row's object, bring its plane and time point on view, and in 2-D centre it."""
        view, layer, table = self.workspace.active_view, self._layer, self._table
        if view is None or layer is None or table is None or view.table is not table:
            return
        bring_on_view(self.viewer, layer, self._centroids(view, layer)[row].round(), centres="centroid_x" in table)
        layer.selected_label = int(table["label"][row])

    def _on_visibility(self, is_visible: bool) -> None:
        """Go back to Pick when the widget is hidden, so that no unseen tool edits labels or blocks panning."""
        if not is_visible and self._is_open:
            self._choose_tool("Pick")

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.ParentChange and isinstance(self.parent(), QDockWidget):
            self.parent().visibilityChanged.connect(self._on_visibility)
        return super().event(event)

    def _clean_up(self) -> None:
        self._pointer.stop()
        self._connect_layer(None)
        self._table = None


def open_objects_widget(viewer: Viewer) -> None:
    """Bring the widget to the front. If it is not open under any name, add it as a tab beside the other."""
    opened = [each for each in viewer.window.dock_widgets.values() if isinstance(each, ObjectsWidget)]
    dock = (
        opened[0].parent()
        if opened
        else viewer.window.add_dock_widget(ObjectsWidget(viewer), name=DOCK_NAME, tabify=True)
    )
    dock.show()
    dock.raise_()


def _pick(mouse: MousePath, layer: Labels) -> None:
    layer.selected_label = mouse.first_label(layer) or layer.selected_label


def _class_names(view: AnalysisView | None) -> dict[int, str]:
    """Return the name of each class by its number, or nothing if the labels are no classes."""
    analysis = view.analysis if view else None
    if analysis is None or analysis.job is None or analysis.histogram is None:
        return {}
    return {number: analysis.job.recipe.class_name(number) for number in analysis.histogram.classes.tolist()}


def _size_unit(view: AnalysisView | None) -> str:
    measurement_source = view and view.analysis and view.analysis.measurement_source
    if not measurement_source or not measurement_source.stack.unit:
        return "pixels"
    return measurement_source.stack.unit + ("³" if len(measurement_source.grid.measured_axes) > 2 else "²")


def _table_status(view: AnalysisView) -> str:
    """Return the count and the unit of the view's table, or why there is none."""
    if view.error is not None:
        return explained(view.error)
    if view.analysis is not None and not view.analysis.has_labels:
        return "A picture has no labels to measure."
    if view.analysis is None or view.table is None:
        return "Waiting for the run…" if view.is_running else "Measuring…"
    measurement_source = view.analysis.measurement_source
    kind = "volumes" if len(measurement_source.grid.measured_axes) > 2 else "areas"
    text = f"{status.counts(view.analysis)} · {kind} and lengths in {measurement_source.stack.unit or 'pixels'}"
    warnings = []
    if view.labels is not None and view.labels.ndim == len(view.axes):  # the layer may just have got other data
        warnings = shear_warnings(view.labels, view.axes)
    if "confidence" in view.table and not view.analysis.doubts:  # the other widget shows those
        warnings += confidence_warnings(view.table["confidence"])
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
