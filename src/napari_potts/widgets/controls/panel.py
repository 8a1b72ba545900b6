"""Lays out the controls of the main widget: Run and the status line on top, and scrolling sections below."""

from collections.abc import Sequence
from typing import TypeAlias

from magicgui.widgets import CheckBox, ComboBox, Container, PushButton, Slider, Widget
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QFormLayout,
    QFrame,
    QLabel,
    QProgressBar,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from napari_potts.analysis.suggestions import AutomaticValues
from napari_potts.objects.typical_object import TypicalObject
from napari_potts.widgets.controls.fields import optional_choice, row
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import StatusLine
from napari_potts.widgets.controls.plot import ProgressPlot
from napari_potts.widgets.controls.row_layout import RowLayout
from napari_potts.widgets.layers.region import AREAS

LEAST_WIDTH = 340  # pixels; the rows must fit, since the panel does not scroll sideways
PREFERRED_SIZE = 370, 640  # pixels; room for a scroll bar, and for the rows that start expanded
PROGRESS_HEIGHT = 6  # pixels; the bar has no text
PLOT_SECTION = "Algorithm 2"
WHY_ENERGY_RISES = "Energy rises as ρ makes the directions agree."
UNLIMITED_HEIGHT = (1 << 24) - 1  # pixels; Qt's QWIDGETSIZE_MAX
LAYOUT_MS = 50  # milliseconds; long enough for Qt to lay out a section that was just expanded
LEAST_LIST_CHARACTERS = 6  # sets the width of lists, so that a long layer name does not widen the dock
#: The text and the tooltip of each button, by name.
_BUTTONS = {
    "run": ("Run", "Deblur and segment the whole image, at every time point."),
    "pause": ("Pause", "Pause the run, or resume it."),
    "step": ("Step", "Advance a paused run by one step."),
    "play": ("Play", "Replay the steps of the last run, one after the other."),
    "stop": ("Stop", "End the run, and keep the result so far."),
    "estimate": ("Estimate blur", "Estimate the width of the blur (σ) from the edges in the image."),
    "show_psf": ("Show PSF", "Add a layer that shows the point spread function (PSF) in use."),
    "open_psf": ("Open…", "Open a PSF file as a layer."),
    "open_angles": ("Open…", "Read the angles, in degrees, from a text file."),
    "preview": ("Preview", "Try the settings on the preview area only, with the whole image's normalisation and γ."),
    "sweep": ("Sweep γ", "Preview seven values, from an eighth of γ to eight times γ, and compare them with a slider."),
    "adopt": ("Use this γ", "Take the γ that the sweep shows, and close the sweep."),
    "keep": ("Keep this result", "Keep these result layers for comparison. The next run gets new layers."),
    "measure": ("From line", "Take the diameter from the last line drawn in a Shapes layer."),
    "other": ("", "The image may hold a second kind of object. Set the diameter and the polarity to find that kind."),
    "learn": (
        "Learn from examples",
        "Fit these settings to a few objects that you have painted or corrected in the selected Labels layer.",
    ),
    "export": ("Save measurements…", "Save the measurements of the labels that are shown, as a CSV file."),
    "review": ("Correct and measure…", "Open the widget for correcting objects, viewing measurements and saving."),
    "save": ("Save settings…", "Save all settings in a JSON file, for this widget or the command line."),
    "load": ("Load settings…", "Load settings that were saved here, or by a run on a folder."),
    "defaults": ("Restore defaults", "Reset every setting to its default."),
    "copy": ("Copy as Python", "Copy a script that gives the same result."),
    "batch": ("Run on a folder…", "Apply these settings to each image in a folder, and save the results in another."),
}
_FINDER = "polarity", "channel", "sensitivity", "splitting", "elongation", "rim", "min_size", "max_size", "keep_border"
_CLASSES = "classes", "class_levels", "class_names"
_CELLS = "cell_channel", "cell_stain", "cell_distance", "spot_channel", "spot_diameter", "spot_sensitivity"
_SCHEDULE = "rho0", "tau", "eta", "step_relaxation", "coupling", "neighbourhood"
_METHOD = "method", "init", "max_inner_steps", "epsilon", "mu0", "mu_growth", "tol", "max_iterations", "refine", "refit"

#: What fills one row: a magicgui widget, with its label if it has one, or a bare Qt widget.
Control: TypeAlias = Widget | QWidget


class Panel(QWidget):
    """Lays out the form's controls, and adds the `buttons` and the options that are not saved as settings."""

    def __init__(self, form: Form, theme: str) -> None:
        super().__init__()
        self._form = form
        self._layouts: dict[Control, RowLayout] = {}  # also keeps magicgui's widgets alive, which Qt does not
        self.buttons = {name: PushButton(text=text, tooltip=tooltip) for name, (text, tooltip) in _BUTTONS.items()}
        self.auto_update = CheckBox(
            text="Auto-update", tooltip="Run again after each change: first a quick preview, then the whole image."
        )
        self.area = ComboBox(
            label="Preview area", choices=list(AREAS.items()), tooltip="The part of the image that is previewed."
        )
        self.outlines = CheckBox(text="Outlines", tooltip="Draw only the borders of the labels, on the raw image.")
        self.residual = CheckBox(
            text="Residual, background",
            tooltip="Show the image minus the blurred result (ideally only noise), and any fitted background.",
        )
        self.plot = ProgressPlot(theme)
        self.iterate = Slider(label="Iterate", readout=False, tooltip="Drag to see each step of the last run.")
        self.caption = QLabel(WHY_ENERGY_RISES)
        self.caption.setToolTip(
            "The solver keeps a copy of the image for each direction, and counts only the borders in that direction. "
            "While ρ is low the copies differ, so the energy starts too low. It falls again only in refinement."
        )
        self.compared = optional_choice(
            label="Compare with",
            tooltip="Choose a result that you kept. Its curves are plotted with dashes, and its outlines are shown.",
        )
        self.comparison = QLabel()
        self.comparison.setWordWrap(True)
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(PROGRESS_HEIGHT)
        self.status = StatusLine()
        self._unused: set[str] = set()
        self._psf = _beside(form.psf, self.buttons["open_psf"])
        self._operator = _beside(form.fields["operator"].widget, self.buttons["show_psf"])
        self._diameter = _beside(form.fields["diameter"].widget, self.buttons["measure"])
        self._parameters = self._parameter_rows()
        main = self._table(self._main_rows())
        self.sections = {title: self._section(title, rows) for title, rows in self._section_rows().items()}
        self.sections[PLOT_SECTION].expand(animate=False)
        self.show_typical_object(None)
        self.page = ScrollingPage(main, *self.sections.values())
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 2, 4, 4)
        column.setSpacing(0)
        column.addWidget(
            self._table([row(*(self.buttons[name] for name in ("run", "pause", "step", "stop"))), self.progress])
        )
        column.addWidget(self.status)
        column.addWidget(self.page, stretch=1)
        self.setMinimumWidth(LEAST_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)  # or the dock stays half empty

    def sizeHint(self) -> QSize:
        return QSize(*PREFERRED_SIZE)

    def show_what_applies(self) -> None:
        """Hide the rows of other operators and the lists that offer no choice, and grey out what has no effect."""
        form = self._form
        form.offer_channels()
        self._show(form.channels.widget, form.channels.has_choice)
        for name, widget in self._parameters.items():
            self._show(widget, name in form.choice.model_fields)
        self._show(self._psf, form.choice.needs_beads)
        self._show(form.axes, len(form.axes.choices) > 1)
        self._show(form.level, len(form.level.choices) > 1)
        self._show(form.others, len(form.others.choices) > 0)
        self.buttons["show_psf"].visible = form.choice.has_psf
        finds_objects = form.fields["output"].get() == "objects"
        has_nuclei = form.fields["cell_stain"].get() != "membrane_only"
        for widget in self._fields(*_CELLS):
            widget.enabled = finds_objects
        for widget in (self._diameter, *self._fields(*_FINDER, "cell_distance"), form.nuclei.widget):
            widget.enabled = finds_objects and has_nuclei
        finds_classes = form.fields["output"].get() == "classes"
        for widget in self._fields(*_CLASSES):
            self._show(widget, finds_classes)
        self.buttons["learn"].enabled = (finds_objects and has_nuclei) or finds_classes
        for name in (*_SCHEDULE, *_METHOD):
            form.fields[name].widget.enabled = name not in self._unused or form.fields[name].is_marked
        is_tracked = bool(form.fields["track"].get())
        form.fields["track"].widget.enabled = is_tracked or "T" in (form.axes.value or "")
        form.fields["track_distance"].widget.enabled = is_tracked or form.fields["track_distance"].is_marked
        form.fields["spacing"].hint(form.pixel_size())

    def reveal(self, widget: Widget) -> None:
        """Enable the control, expand its section, and scroll to the control."""
        widget.enabled = True
        for section in self.sections.values():
            if section.isAncestorOf(widget.native):
                section.expand(animate=False)
        self.page.scroll_to(widget.native)

    def show_typical_object(self, typical: TypicalObject | None) -> None:
        """Show the typical object's size in the empty fields, and offer the second hypothesis if there is one."""
        for name in ("diameter", "elongation"):
            self._form.fields[name].hint(getattr(typical, name, None))
        has_other = typical is not None and typical.other_diameter > 0
        if typical and has_other:
            polarity = typical.other_settings["polarity"]
            self.buttons["other"].text = f"Find {polarity} objects of {typical.other_diameter:g} pixels instead"
        self._show(self.buttons["other"], has_other)

    def show_comparison(self, text: str) -> None:
        self.comparison.setText(text)
        self._show(self.comparison, bool(text))
        section = self.sections[PLOT_SECTION]
        if text and section.isExpanded():  # a section is otherwise limited to its height when expanded
            section.content().setMaximumHeight(UNLIMITED_HEIGHT)

    def show_progress(self, fraction: float) -> None:
        """Set the progress bar. Updates are disabled meanwhile, or Qt would repaint the bar at once and by itself."""
        if round(100 * fraction) != self.progress.value():
            self.progress.setUpdatesEnabled(False)
            self.progress.setValue(round(100 * fraction))
            self.progress.setUpdatesEnabled(True)

    def show_automatic_values(self, planned: AutomaticValues) -> None:
        """Show in the empty fields the values that a run would use, and grey out the fields that it would not use."""
        self._form.gamma.suggest(planned.gamma)
        for name, value in planned.values.items():
            self._form.fields[name].hint(value)
        self._form.fields["max_inner_steps"].hint(planned.values["max_inner_steps"] or "as many as needed")
        self._unused = planned.unused
        self.show_what_applies()

    def _show(self, control: Control, is_shown: bool) -> None:
        """Show or hide a row, with its label."""
        field = control if isinstance(control, QWidget) else control.native
        self._layouts[control].show_row(field, is_shown)

    def _fields(self, *names: str) -> list[Widget]:
        """Return the controls of the named settings."""
        return [self._form.fields[name].widget for name in names]

    def _parameter_rows(self) -> dict[str, Widget]:
        """Return a row for each setting of each operator, by name."""
        rows = {name: self._form.fields[name].widget for name in self._form.operator_fields}
        rows["sigma"] = _beside(rows["sigma"], self.buttons["estimate"])
        rows["angles"] = _beside(rows["angles"], self.buttons["open_angles"])
        return rows

    def _main_rows(self) -> list[Control]:
        """Return the rows above the collapsible sections."""
        form, buttons = self._form, self.buttons
        return [
            form.image,
            form.axes,
            form.others,
            form.channels.widget,
            *self._fields("output"),
            self._operator,
            self._psf,
            *(widget for name, widget in self._parameters.items() if name != "border"),
            self._diameter,
            buttons["other"],
            *self._fields(*_CLASSES),
            row(self.outlines, buttons["review"]),
            *self._fields("gamma", "preset"),
        ]

    def _section_rows(self) -> dict[str, Sequence[Control]]:
        """Return the rows of each collapsible section, by its title."""
        form, buttons = self._form, self.buttons
        return {
            PLOT_SECTION: [
                *self._fields("rho0", "tau"),
                self.plot,
                self.caption,
                _beside(self.iterate, buttons["play"]),
                *self._fields("eta", "step_relaxation", "coupling", "neighbourhood"),
                buttons["keep"],
                self.compared,
                self.comparison,
            ],
            "Objects": [
                *self._fields(*_FINDER),
                buttons["learn"],
                *self._fields("track", "track_distance"),
                buttons["export"],
            ],
            "Cells and spots": [form.nuclei.widget, *self._fields(*_CELLS)],
            "Deblurred picture": self._fields("smoothness", "deblurred"),
            "Tuning by eye": [
                self.area,
                row(buttons["preview"], self.auto_update),
                row(buttons["sweep"], buttons["adopt"]),
                self.residual,
            ],
            "Data": [
                form.level,
                *self._fields("spacing"),
                form.mask,
                self._parameters["border"],
                *self._fields("noise", "presmooth", "background", "saturation", "bounds", "normalize"),
            ],
            "Solver": self._fields(*_METHOD),
            "Settings and batch": [
                row(buttons["save"], buttons["load"]),
                row(buttons["defaults"], buttons["copy"]),
                buttons["batch"],
            ],
        }

    def _table(self, rows: Sequence[Control]) -> QWidget:
        """Return a table with labels on the left and controls on the right. Buttons and check boxes span both."""
        table = QWidget()
        layout = RowLayout(table)
        layout.setContentsMargins(0, 2, 0, 4)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for control in rows:
            self._layouts[control] = layout
            if isinstance(control, QWidget):
                layout.addRow(control)
            elif isinstance(control, PushButton | CheckBox) or not control.label:
                layout.addRow(control.native)
            else:
                label = QLabel(control.label)
                label.setToolTip(control.tooltip or "")
                layout.addRow(label, control.native)
        return table

    def _section(self, title: str, rows: Sequence[Control]) -> QCollapsible:
        """Return a table of the rows in a collapsed section."""
        section = QCollapsible(title, collapsedIcon="▶")
        section.layout().setContentsMargins(0, 0, 0, 0)
        section.content().layout().setContentsMargins(0, 0, 0, 0)
        section.addWidget(self._table(rows))
        section.collapse(animate=False)
        return section


def _beside(widget: Widget, button: PushButton) -> Container:
    """Return a row with a control and its button, which has the control's label and tooltip."""
    return row(widget, button, label=widget.label, tooltip=widget.tooltip or "")


def narrow_lists(parent: QWidget) -> None:
    for box in parent.findChildren(QComboBox):
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(LEAST_LIST_CHARACTERS)


class ScrollingPage(QScrollArea):
    """Stacks widgets in a column that scrolls vertically."""

    def __init__(self, *blocks: QWidget) -> None:
        super().__init__()
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 0, 2, 0)
        column.setSpacing(2)
        for block in blocks:
            column.addWidget(block)
        column.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        narrow_lists(page)
        self._wheel = _WheelFilter(self)
        for kind in (QComboBox, QSlider, QAbstractSpinBox):
            for control in page.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(self._wheel)

    def scroll_to(self, widget: QWidget) -> None:
        """Scroll to the widget after a delay, since its section may just have been expanded."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(lambda: self.ensureWidgetVisible(widget))
        timer.timeout.connect(timer.deleteLater)
        timer.start(LAYOUT_MS)


class _WheelFilter(QObject):
    """Makes the mouse wheel scroll the page instead of changing the control under the pointer."""

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        QApplication.sendEvent(self.parent().verticalScrollBar(), event)
        return True
