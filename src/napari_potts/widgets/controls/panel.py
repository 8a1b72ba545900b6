"""The arrangement of the controls. Image, blur, γ and Run are in view; the rest is folded away."""

from magicgui.widgets import CheckBox, ComboBox, Container, PushButton, Widget
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QFrame, QLabel, QProgressBar, QScrollArea, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_potts.widgets.controls.fields import row
from napari_potts.widgets.controls.form import OPERATOR_FIELDS, Form
from napari_potts.widgets.controls.plot import ProgressPlot
from napari_potts.widgets.layers.region import AREAS

WIDTH = 340
_BUTTONS = {
    "run": ("Run", "Solve the whole image, and every time point."),
    "pause": ("Pause", "Hold the run, or let it go on."),
    "stop": ("Stop", "End the run, and keep what is on view."),
    "estimate": ("Estimate blur", "Propose σ from the image's spectrum."),
    "show_psf": ("Show PSF", "Add the blur, as the solver uses it, as a layer."),
    "open_psf": ("Open…", "Open a PSF file as a layer."),
    "open_angles": ("Open…", "Read the angles, in degrees, from a text file."),
    "preview": ("Preview", "Solve only this area, with the whole image's normalisation and γ."),
    "sweep": ("Sweep γ", "Preview seven values, from an eighth of γ to eight times, as a stack to scrub through."),
    "adopt": ("Use this γ", "Take the γ that the sweep shows, and close the sweep."),
    "keep": ("Keep this result", "Leave the result layers as they are, for comparing. The next run gets new ones."),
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
_SCHEDULE = "rho0", "tau", "eta", "step_relaxation", "coupling", "neighbourhood"
_METHOD = "method", "init", "max_inner_steps", "epsilon", "mu0", "mu_growth", "tol", "max_iterations", "refine", "refit"


class Panel(QScrollArea):
    def __init__(self, form: Form, theme: str) -> None:
        super().__init__()
        self._form, self._labels = form, dict[Widget, QLabel]()
        self.buttons = {name: PushButton(text=text, tooltip=tooltip) for name, (text, tooltip) in _BUTTONS.items()}
        self.auto_update = CheckBox(
            text="Auto-update", tooltip="Solve again after each change: a quick preview, then everything."
        )
        self.area = ComboBox(
            label="Preview area", choices=list(AREAS.items()), tooltip="The part that previews and sweeps solve."
        )
        self.outlines = CheckBox(text="Outlines", tooltip="Draw only the borders of the labels.")
        self.residual = CheckBox(
            text="Residual f − Au", tooltip="Show what the result does not explain. Ideally it is noise alone."
        )
        self.plot, self.progress, self.status = ProgressPlot(theme), QProgressBar(), QLabel()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        self.status.setWordWrap(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.status.setMinimumHeight(3 * self.fontMetrics().lineSpacing())  # two lines in napari's larger font
        self._arrange()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(WIDTH)
        for box in self.findChildren(QComboBox):  # or a long layer name would widen the dock
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(6)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH + 30, 640)

    def _arrange(self) -> None:
        form, button = self._form, self.buttons
        field = {name: each.widget for name, each in form.fields.items()}

        def beside(widget: Widget, *others: Widget) -> Container:
            return row(widget, *others, label=widget.label, tooltip=widget.tooltip or "")

        self._psf = beside(form.psf, button["open_psf"])
        field["sigma"], field["angles"] = (
            beside(field["sigma"], button["estimate"]),
            beside(field["angles"], button["open_angles"]),
        )
        field["operator"] = beside(field["operator"], button["show_psf"])
        self._parameters = {name: field[name] for names in OPERATOR_FIELDS.values() for name in names}
        main = (
            form.image,
            form.axes,
            field["operator"],
            self._psf,
            *self._parameters.values(),
            field["gamma"],
            field["preset"],
        )
        sections = {
            "Objects": (
                *(field[name] for name in ("output", "polarity", "channel", "sensitivity", "splitting", "min_size")),
                button["export"],
            ),
            "Tuning by eye": (
                self.area,
                row(button["preview"], self.auto_update),
                row(button["sweep"], button["adopt"]),
                row(self.outlines, self.residual),
                button["keep"],
                self.plot,
            ),
            "Data": (
                form.level,
                form.others,
                field["channels"],
                field["spacing"],
                form.mask,
                *(field[name] for name in ("noise", "saturation", "bounds", "normalize")),
            ),
            "Solver": tuple(field[name] for name in _SCHEDULE + _METHOD),
            "Settings and batch": (
                row(button["save"], button["load"]),
                row(button["defaults"], button["copy"]),
                button["batch"],
            ),
        }
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(6, 4, 6, 4)
        column.setSpacing(2)
        column.addWidget(
            self._table(*main, row(button["run"], button["pause"], button["stop"]), self.progress, self.status)
        )
        self.sections = {title: QCollapsible(title, collapsedIcon="▶") for title in sections}
        for title, section in self.sections.items():
            section.layout().setContentsMargins(0, 0, 0, 0)
            section.content().layout().setContentsMargins(0, 0, 0, 0)
            section.addWidget(self._table(*sections[title]))
            section.collapse(animate=False)
            column.addWidget(section)
        column.addStretch()
        self.setWidget(page)

    def _table(self, *widgets: Widget | QWidget) -> QWidget:
        table = QWidget()
        self._keep_alive = [*getattr(self, "_keep_alive", ()), *widgets]
        layout = QFormLayout(table)
        layout.setContentsMargins(0, 2, 0, 4)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for widget in widgets:
            if isinstance(widget, QWidget):
                layout.addRow(widget)
            elif isinstance(widget, PushButton | CheckBox) or not widget.label:
                layout.addRow(widget.native)
            else:
                label = self._labels[widget] = QLabel(widget.label)
                label.setToolTip(widget.tooltip or "")
                layout.addRow(label, widget.native)
        return table

    def _show(self, widget: Widget, is_shown: bool) -> None:
        self._labels[widget].parentWidget().layout().setRowVisible(widget.native, is_shown)

    def show_what_applies(self) -> None:
        form, operator = self._form, self._form.fields["operator"].get()
        for name, widget in self._parameters.items():
            self._show(widget, name in OPERATOR_FIELDS[operator])
        self._show(self._psf, operator == "psf")
        self._show(form.axes, len(form.axes.choices) > 1)
        self._show(form.level, len(form.level.choices) > 1)
        self._show(form.others, len(form.others.choices) > 0)
        self.buttons["show_psf"].native.setVisible(operator not in ("identity", "radon"))
        for name in ("polarity", "channel", "sensitivity", "splitting", "min_size"):
            form.fields[name].widget.enabled = form.fields["output"].get() == "objects"

    def say(self, text: str, is_error: bool = False) -> None:
        if text != self.status.text():
            self.status.setText(text)
            self.status.setStyleSheet("color: #e05252;" if is_error else "")
