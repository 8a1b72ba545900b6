"""The arrangement of the controls. Run and the status stay on top; image, blur, γ and Algorithm 2 are unfolded."""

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

from napari_potts.analysis.suggestions import Foresight
from napari_potts.objects.typical_object import TypicalObject
from napari_potts.widgets.controls.fields import optional_choice, row
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import StatusLine
from napari_potts.widgets.controls.plot import ProgressPlot
from napari_potts.widgets.layers.region import AREAS

LEAST_WIDTH = 340  # pixels; the rows must fit, since the panel does not scroll sideways
PREFERRED_SIZE = 370, 640  # pixels; room for a scroll bar, and for all that is not folded away
PROGRESS_HEIGHT = 6  # pixels; the bar has no text
PLOT_SECTION = "Algorithm 2"
WHY_ENERGY_RISES = "Energy rises as ρ makes the directions agree."
UNLIMITED_HEIGHT = (1 << 24) - 1  # as Qt has it
LAYOUT_MS = 50  # a section that was opened has been laid out by then
LEAST_LIST_CHARACTERS = 6  # lists are sized by this, or a long layer name would widen the dock
#: The text and the tooltip of each button, by name.
_BUTTONS = {
    "run": ("Run", "Solve the whole image, and every time point."),
    "pause": ("Pause", "Hold the run, or let it go on."),
    "step": ("Step", "Let a paused run take one step."),
    "play": ("Play", "Show the iterates of the last run, one after the other."),
    "stop": ("Stop", "End the run, and keep what is on view."),
    "estimate": ("Estimate blur", "Propose σ from the image's edges."),
    "show_psf": ("Show PSF", "Add the blur, as the solver uses it, as a layer."),
    "open_psf": ("Open…", "Open a PSF file as a layer."),
    "open_angles": ("Open…", "Read the angles, in degrees, from a text file."),
    "preview": ("Preview", "Solve only this area, with the whole image's normalisation and γ."),
    "sweep": ("Sweep γ", "Preview seven values, from an eighth of γ to eight times, as a stack to scrub through."),
    "adopt": ("Use this γ", "Take the γ that the sweep shows, and close the sweep."),
    "keep": ("Keep this result", "Leave the result layers as they are, for comparing. The next run gets new ones."),
    "measure": ("From line", "Take the diameter from the last line drawn in a Shapes layer."),
    "other": ("", "Set the diameter and the polarity to those of the other objects that fit the image."),
    "learn": (
        "Learn from examples",
        "Fit these settings to a few objects that you have painted or corrected in the selected Labels layer.",
    ),
    "export": ("Save measurements…", "Write the table of the labels on view as CSV."),
    "review": ("Correct and measure…", "Open the widget with the table, the tools for correcting, and saving."),
    "save": ("Save settings…", "Write all settings as JSON, for this widget or the command line."),
    "load": ("Load settings…", "Read settings that were saved here, or by a batch."),
    "defaults": ("Restore defaults", "Put every setting back."),
    "copy": ("Copy as Python", "Copy a script that gives the same result."),
    "batch": (
        "Run on a folder…",
        "Solve every image in a folder with these settings, and write the results to another.",
    ),
}
_FINDER = "polarity", "channel", "sensitivity", "splitting", "elongation", "rim", "min_size", "max_size", "keep_border"
_CELLS = "cell_channel", "cell_stain", "cell_distance", "spot_channel", "spot_diameter", "spot_sensitivity"
_SCHEDULE = "rho0", "tau", "eta", "step_relaxation", "coupling", "neighbourhood"
_METHOD = "method", "init", "max_inner_steps", "epsilon", "mu0", "mu_growth", "tol", "max_iterations", "refine", "refit"

#: What fills one row: a magicgui widget, with its label if it has one, or a bare Qt widget.
Control: TypeAlias = Widget | QWidget


class Panel(QWidget):
    """Lays out the form's controls with its own: `buttons`, and the options that are not saved as settings."""

    def __init__(self, form: Form, theme: str) -> None:
        super().__init__()
        self._form = form
        self._layouts: dict[Control, QFormLayout] = {}  # it also keeps magicgui's rows alive, which Qt does not
        self.buttons = {name: PushButton(text=text, tooltip=tooltip) for name, (text, tooltip) in _BUTTONS.items()}
        self.auto_update = CheckBox(
            text="Auto-update", tooltip="Solve again after each change: a quick preview, then everything."
        )
        self.area = ComboBox(
            label="Preview area", choices=list(AREAS.items()), tooltip="The part that previews and sweeps solve."
        )
        self.outlines = CheckBox(text="Outlines", tooltip="Draw only the borders of the labels, on the raw image.")
        self.residual = CheckBox(
            text="Residual, background",
            tooltip="Show what the result does not explain, ideally noise alone; and the background, if one is fitted.",
        )
        self.plot = ProgressPlot(theme)
        self.iterate = Slider(label="Iterate", readout=False, tooltip="Scrub through the steps of the last run.")
        self.caption = QLabel(WHY_ENERGY_RISES)
        self.caption.setToolTip(
            "At a low ρ each direction has its own copy of the image, with only its own jumps to pay for. "
            "The energy counts those copies, so it starts too low, and falls again only in refinement."
        )
        self.compared = optional_choice(
            label="Compare with",
            tooltip="A result that was kept. Its curves are dashed, and its outlines are shown.",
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
        self.sections = {title: self._section(title, rows) for title, rows in self._folded_rows().items()}
        self.sections[PLOT_SECTION].expand(animate=False)
        self.show_found(None)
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
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)  # or napari leaves half empty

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
        self.buttons["learn"].enabled = finds_objects and has_nuclei
        for name in (*_SCHEDULE, *_METHOD):
            form.fields[name].widget.enabled = name not in self._unused or form.fields[name].is_marked
        is_tracked = bool(form.fields["track"].get())
        form.fields["track"].widget.enabled = is_tracked or "T" in (form.axes.value or "")
        form.fields["track_distance"].widget.enabled = is_tracked or form.fields["track_distance"].is_marked
        form.fields["spacing"].hint(form.pixel_size())

    def reveal(self, widget: Widget) -> None:
        """Open the control's section, and scroll to it."""
        widget.enabled = True
        for section in self.sections.values():
            if section.isAncestorOf(widget.native):
                section.expand(animate=False)
        self.page.scroll_to(widget.native)

    def show_found(self, typical: TypicalObject | None) -> None:
        """Put the size that was found into the fields that are empty, and offer the other reading if there is one."""
        for name in ("diameter", "elongation"):
            self._form.fields[name].hint(getattr(typical, name, None))
        has_other = typical is not None and typical.other_diameter > 0
        if typical and has_other:
            polarity = typical.other_settings["polarity"]
            self.buttons["other"].text = f"Find {polarity} objects of {typical.other_diameter:g} pixels instead"
        self._show(self.buttons["other"], has_other)

    def show_comparison(self, text: str) -> None:
        self.comparison.setText(text)
        self._layouts[self.comparison].setRowVisible(self.comparison, bool(text))
        section = self.sections[PLOT_SECTION]
        if text and section.isExpanded():  # a section keeps the height that it had when it was opened
            section.content().setMaximumHeight(UNLIMITED_HEIGHT)

    def show_progress(self, fraction: float) -> None:
        """Left to itself, the bar would be painted at once, and not together with the rest."""
        if round(100 * fraction) != self.progress.value():
            self.progress.setUpdatesEnabled(False)
            self.progress.setValue(round(100 * fraction))
            self.progress.setUpdatesEnabled(True)

    def show_foresight(self, foresight: Foresight) -> None:
        """Show what a run would use in the fields that are empty, and grey out those that it would not use."""
        self._form.gamma.suggest(foresight.gamma)
        for name, value in foresight.values.items():
            self._form.fields[name].hint(value)
        self._form.fields["max_inner_steps"].hint(foresight.values["max_inner_steps"] or "as many as needed")
        self._unused = foresight.unused
        self.show_what_applies()

    def _show(self, widget: Widget, is_shown: bool) -> None:
        """Show or hide a row, with its label."""
        self._layouts[widget].setRowVisible(widget.native, is_shown)

    def _fields(self, *names: str) -> list[Widget]:
        """The controls of these settings."""
        return [self._form.fields[name].widget for name in names]

    def _parameter_rows(self) -> dict[str, Widget]:
        """A row for each setting of each operator, by name."""
        rows = {name: self._form.fields[name].widget for name in self._form.operator_fields}
        rows["sigma"] = _beside(rows["sigma"], self.buttons["estimate"])
        rows["angles"] = _beside(rows["angles"], self.buttons["open_angles"])
        return rows

    def _main_rows(self) -> list[Control]:
        """What is never folded away."""
        form, buttons = self._form, self.buttons
        return [
            form.image,
            form.axes,
            form.others,
            form.channels.widget,
            self._operator,
            self._psf,
            *(widget for name, widget in self._parameters.items() if name != "border"),
            self._diameter,
            buttons["other"],
            row(self.outlines, buttons["review"]),
            *self._fields("gamma", "preset"),
        ]

    def _folded_rows(self) -> dict[str, Sequence[Control]]:
        """The rows of each section, by its title."""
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
                *self._fields("output", *_FINDER),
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
                *self._fields("noise", "background", "saturation", "bounds", "normalize"),
            ],
            "Solver": self._fields(*_METHOD),
            "Settings and batch": [
                row(buttons["save"], buttons["load"]),
                row(buttons["defaults"], buttons["copy"]),
                buttons["batch"],
            ],
        }

    def _table(self, rows: Sequence[Control]) -> QWidget:
        """Labels on the left and controls on the right. Buttons and check boxes carry their own text."""
        table = QWidget()
        layout = QFormLayout(table)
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
        """A table that starts folded away under its title."""
        section = QCollapsible(title, collapsedIcon="▶")
        section.layout().setContentsMargins(0, 0, 0, 0)
        section.content().layout().setContentsMargins(0, 0, 0, 0)
        section.addWidget(self._table(rows))
        section.collapse(animate=False)
        return section


def _beside(widget: Widget, button: PushButton) -> Container:
    """A control and its button in one row, under the control's label."""
    return row(widget, button, label=widget.label, tooltip=widget.tooltip or "")


def narrow_lists(parent: QWidget) -> None:
    for box in parent.findChildren(QComboBox):
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(LEAST_LIST_CHARACTERS)


class ScrollingPage(QScrollArea):
    """The blocks lie below each other."""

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
        self._wheel = _WheelToPage(self)
        for kind in (QComboBox, QSlider, QAbstractSpinBox):
            for control in page.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(self._wheel)

    def scroll_to(self, widget: QWidget) -> None:
        """Once the page has been laid out, since a section may just have opened."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(lambda: self.ensureWidgetVisible(widget))
        timer.timeout.connect(timer.deleteLater)
        timer.start(LAYOUT_MS)


class _WheelToPage(QObject):
    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        QApplication.sendEvent(self.parent().verticalScrollBar(), event)
        return True
