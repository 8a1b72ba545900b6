"""The arrangement of the controls. Image, blur, γ and Run are in view; the rest is folded away."""

from collections.abc import Sequence
from typing import TypeAlias

from magicgui.widgets import CheckBox, ComboBox, Container, PushButton, Widget
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QFrame, QLabel, QProgressBar, QScrollArea, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_potts.model.recipe import Recipe
from napari_potts.objects.scene import Scene
from napari_potts.widgets.controls.fields import ERROR_COLOUR, row
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.plot import ProgressPlot
from napari_potts.widgets.layers.region import AREAS

LEAST_WIDTH = 340  # pixels; the rows must fit, since the panel does not scroll sideways
PREFERRED_SIZE = 370, 640  # pixels; room for a scroll bar, and for all that is not folded away
LEAST_LIST_CHARACTERS = 6  # lists are sized by this, or a long layer name would widen the dock
PROGRESS_HEIGHT = 6  # pixels; the bar has no text
STATUS_LINES = 3  # of Qt's font, which make two in napari's larger one
PLOT_SECTION = "Tuning by eye"
#: The text and the tooltip of each button, by name.
_BUTTONS = {
    "run": ("Run", "Solve the whole image, and every time point."),
    "pause": ("Pause", "Hold the run, or let it go on."),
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
    "learn": (
        "Learn from examples",
        "Fit these settings to a few objects that you have painted or corrected in the selected Labels layer.",
    ),
    "export": ("Save measurements…", "Write the table of the labels on view as CSV."),
    "save": ("Save settings…", "Write all settings as JSON, for this widget or for --settings."),
    "load": ("Load settings…", "Read settings that were saved here, or by a batch."),
    "defaults": ("Restore defaults", "Put every setting back."),
    "copy": ("Copy as Python", "Copy a script that gives the same result."),
    "batch": (
        "Run on a folder…",
        "Solve every image in a folder with these settings, and write the results to another.",
    ),
}
_FINDER = "polarity", "channel", "sensitivity", "splitting", "rim", "min_size", "max_size", "keep_border"
_SCHEDULE = "rho0", "tau", "eta", "step_relaxation", "coupling", "neighbourhood"
_METHOD = "method", "init", "max_inner_steps", "epsilon", "mu0", "mu_growth", "tol", "max_iterations", "refine", "refit"

#: What fills one row: a magicgui widget, with its label if it has one, or a bare Qt widget.
Control: TypeAlias = Widget | QWidget


class Panel(QScrollArea):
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
        self.outlines = CheckBox(text="Outlines", tooltip="Draw only the borders of the labels.")
        self.residual = CheckBox(
            text="Residual, background",
            tooltip="Show what the result does not explain, ideally noise alone; and the background, if one is fitted.",
        )
        self.plot = ProgressPlot(theme)
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(PROGRESS_HEIGHT)
        self.status = QLabel()
        self.status.setWordWrap(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.status.setMinimumHeight(STATUS_LINES * self.fontMetrics().lineSpacing())
        self._psf = _beside(form.psf, self.buttons["open_psf"])
        self._diameter = _beside(form.fields["diameter"].widget, self.buttons["measure"])
        self._parameters = self._parameter_rows()
        main = self._table(self._main_rows())
        self.sections = {title: self._section(title, rows) for title, rows in self._folded_rows().items()}
        self._fill(main, *self.sections.values())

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
        self.buttons["show_psf"].native.setVisible(form.choice.has_psf)
        finds_objects = form.fields["output"].get() == "objects"
        for widget in (self._diameter, *self._fields(*_FINDER), self.buttons["learn"]):
            widget.enabled = finds_objects

    def say(self, text: str, is_error: bool = False) -> None:
        """Set the status line."""
        if text != self.status.text():
            self.status.setText(text)
            self.status.setStyleSheet(f"color: {ERROR_COLOUR};" if is_error else "")

    def show_found(self, scene: Scene | None) -> None:
        """Put the diameter that was found into its field, for as long as that is empty."""
        text = Recipe.setting("diameter").when_empty
        if scene is not None:
            text = f"{text}: {scene.diameter:g}"
        self._form.fields["diameter"].widget.native.setPlaceholderText(text)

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
        """What is always in view."""
        form, buttons = self._form, self.buttons
        return [
            form.image,
            form.axes,
            form.others,
            form.channels.widget,
            _beside(form.fields["operator"].widget, buttons["show_psf"]),
            self._psf,
            *self._parameters.values(),
            *self._fields("gamma", "preset"),
            row(buttons["run"], buttons["pause"], buttons["stop"]),
            self.progress,
            self.status,
        ]

    def _folded_rows(self) -> dict[str, Sequence[Control]]:
        """The rows of each section, by its title."""
        form, buttons = self._form, self.buttons
        return {
            "Objects": [
                *self._fields("output"),
                self._diameter,
                *self._fields(*_FINDER),
                buttons["learn"],
                buttons["export"],
            ],
            PLOT_SECTION: [
                self.area,
                row(buttons["preview"], self.auto_update),
                row(buttons["sweep"], buttons["adopt"]),
                row(self.outlines, self.residual),
                buttons["keep"],
                self.plot,
            ],
            "Data": [
                form.level,
                *self._fields("spacing"),
                form.mask,
                *self._fields("noise", "background", "saturation", "bounds", "normalize"),
            ],
            "Solver": self._fields(*_SCHEDULE, *_METHOD),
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

    def _fill(self, *blocks: QWidget) -> None:
        """Put the blocks below each other, on a page that scrolls only up and down."""
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(6, 4, 6, 4)
        column.setSpacing(2)
        for block in blocks:
            column.addWidget(block)
        column.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(LEAST_WIDTH)
        for box in self.findChildren(QComboBox):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(LEAST_LIST_CHARACTERS)


def _beside(widget: Widget, button: PushButton) -> Container:
    """A control and its button in one row, under the control's label."""
    return row(widget, button, label=widget.label, tooltip=widget.tooltip or "")
