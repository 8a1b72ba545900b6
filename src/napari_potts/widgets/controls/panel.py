"""Lays out the main widget: the job on the first of four tabs, and under them Run, the status and Save."""

from magicgui.widgets import CheckBox, ComboBox, Container, PushButton, Slider, Widget
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from napari_potts.analysis.suggestions import AutomaticValues
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import CellSettings, SpotSettings
from napari_potts.objects.typical_object import TypicalObject
from napari_potts.operators.catalogue import IdentityChoice
from napari_potts.widgets.controls.fields import optional_choice, row
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import StatusLine
from napari_potts.widgets.controls.page import Control, Page, Rows
from napari_potts.widgets.controls.plot import ProgressPlot
from napari_potts.widgets.layers.region import AREAS

LEAST_WIDTH = 350  # pixels; the rows must fit, since the panel does not scroll sideways
PREFERRED_SIZE = 370, 640  # pixels
PROGRESS_HEIGHT = 6  # pixels; the bar has no text
FLIP_KEY = "Shift+R"
#: The text and the tooltip of each button, by name.
_BUTTONS = {
    "run": ("Run", "Work on the whole image, at every time point. After that, most changes show by themselves."),
    "preview": ("Preview", "Try the settings on the part on view only, with the whole image's normalisation and γ."),
    "stop": ("Stop", "End the run, and keep the result so far."),
    "flip": ("Raw / result", f"Flip between your image and the deblurred or restored one ({FLIP_KEY})."),
    "side": ("x–z", "Look at the stack from the side, or from the top again."),
    "review": ("Correct and measure…", "Open the widget for correcting labels and viewing their measurements."),
    "save_all": ("Save all…", "Write the labels, the pictures, the table and the settings, and ROIs for Fiji."),
    "batch": ("Run on a folder…", "Apply these settings to each image in a folder, and save the results in another."),
    "estimate": ("Estimate blur", "Estimate the width of the blur (σ) from the edges in the image."),
    "show_psf": ("Show PSF", "Add a layer that shows the point spread function (PSF) in use."),
    "open_psf": ("Open…", "Open a PSF file as a layer."),
    "open_angles": ("Open…", "Read the angles, in degrees, from a text file."),
    "measure": ("From line", "Take the diameter from the last line drawn in a Shapes layer."),
    "other": ("", "The image may hold a second kind of object. Set the diameter and the polarity to find that kind."),
    "learn": (
        "Learn from examples",
        "Fit the settings to a few objects that you have corrected, or to objects or classes that you have painted in "
        "the selected Labels layer.",
    ),
    "pause": ("Pause", "Pause the run, or resume it."),
    "step": ("Step", "Advance a paused run by one step."),
    "play": ("Play", "Replay the steps of the last run, one after the other."),
    "keep": ("Keep this result", "Keep these result layers for comparison. The next run gets new layers."),
    "figure": ("Save figure…", "Write the raw, the deblurred and the outlined image side by side, with a scale bar."),
    "methods": ("Copy methods", "Copy a paragraph for a paper, with the values that were used and the references."),
    "save": ("Save settings…", "Save all settings in a JSON file, for this widget or the command line."),
    "load": ("Load settings…", "Load settings that were saved here, or by a run on a folder."),
    "defaults": ("Restore defaults", "Reset every setting to its default."),
    "copy": ("Copy as Python", "Copy a script that gives the same result."),
}
_OBJECT_DIALS = "diameter", "sensitivity", "splitting"
_CLASSES = "classes", "class_levels", "class_names"
_FINDER = (
    "polarity",
    "elongation",
    "rim",
    "min_size",
    "max_size",
    "keep_border",
    "confidence",
    "track",
    "track_distance",
)
_CELLS = *CellSettings.model_fields, *SpotSettings.model_fields
_DATA = "noise", "presmooth", "background", "saturation", "bounds", "normalize", "deblurred", "figure"
_SELDOM_OF_BLUR = "sigma_unit", "psf_spacing", "specimen_index", "specimen_depth", "border"
_SCHEDULE = "preset", "rho0", "tau", "coupling", "neighbourhood"
_METHOD = "eta", "step_relaxation", "method", "init", "max_inner_steps", "epsilon", "mu0", "mu_growth", "tol"
_ENDING = "max_iterations", "refine", "refit"


class Panel(QWidget):
    """Lays out the form's controls, and adds the `buttons` and the options that are not saved as settings.

    Rows come and go only when the user chooses something, and never during a run.
    """

    def __init__(self, form: Form, theme: str) -> None:
        super().__init__()
        self._form = form
        self.buttons = {name: PushButton(text=text, tooltip=tooltip) for name, (text, tooltip) in _BUTTONS.items()}
        self.area = ComboBox(
            label="Preview area", choices=list(AREAS.items()), tooltip="The part of the image that is previewed."
        )
        self.outlines = CheckBox(text="Outlines", tooltip="Draw only the borders of the labels.")
        self.residual = CheckBox(
            text="Residual, background",
            tooltip="Show the image minus the blurred result (ideally only noise), and any fitted background.",
        )
        self.plot = ProgressPlot(theme)
        self.caption = QLabel()
        self.caption.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.iterate = Slider(label="Iterate", readout=False, tooltip="Drag to see each step of the last run.")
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
        self._unused_by_plan: dict[str, str] = {}

        #: The row of each setting, where that holds more than the setting's own control.
        self._rows = {
            name: _beside(form.fields[name].widget, self.buttons[button])
            for name, button in (("operator", "estimate"), ("diameter", "measure"), ("angles", "open_angles"))
        }
        self._psf = _beside(form.psf, self.buttons["open_psf"])
        self._gamma = Rows([form.gamma.widget], is_wide=True)
        self.pages = self._pages()
        self._blocks = {
            control: block for page in self.pages.values() for block in page.blocks for control in block.controls
        }
        self.tabs = QTabWidget()
        for title, page in self.pages.items():
            self.tabs.addTab(page, title)
        self._footer = Rows(
            [
                row(*self._buttons("run", "preview", "stop")),
                self.progress,
                self.status,
                row(self.outlines, *self._buttons("flip", "side")),
                row(*self._buttons("review", "save_all", "batch")),
            ]
        )
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 0, 4, 4)
        column.setSpacing(4)
        column.addWidget(self.tabs, stretch=1)
        column.addWidget(self._footer)
        self.show_typical_object(None)
        self.setMinimumWidth(LEAST_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)  # or the dock stays half empty

    def sizeHint(self) -> QSize:
        return QSize(*PREFERRED_SIZE)

    def _pages(self) -> dict[str, Page]:
        form, buttons = self._form, self.buttons
        of_blur = [name for name in form.operator_fields if name not in _SELDOM_OF_BLUR]
        image = [form.image, form.axes, form.others, *self._fields("channels", "output"), form.objects]
        image += self._fields("channel", "operator")
        dials = self._fields(*_OBJECT_DIALS, *_CLASSES, "smoothness")
        solver: list[Control] = [
            *self._fields(*_SCHEDULE),
            self.plot,
            self.caption,
            _beside(self.iterate, buttons["play"]),
            row(*self._buttons("pause", "step", "keep")),
            self.compared,
            self.comparison,
            *self._fields(*_METHOD, *_ENDING),
        ]
        more = [
            row(*self._buttons("figure", "methods")),
            row(*self._buttons("save", "load")),
            row(*self._buttons("defaults", "copy")),
            self.area,
            form.level,
            *self._fields("spacing"),
            form.mask,
            *self._fields(*_SELDOM_OF_BLUR),
            buttons["show_psf"],
            *self._fields(*_DATA),
            self.residual,
        ]
        return {
            "Job": Page(
                Rows([*image, self._psf, *self._fields(*of_blur)]),
                self._gamma,
                Rows([*dials, buttons["learn"], buttons["other"]]),
            ),
            "Objects": Page(Rows([*self._fields(*_FINDER), form.nuclei.widget, *self._fields(*_CELLS)])),
            "Solver": Page(Rows(solver)),
            "More": Page(Rows(more)),
        }

    def _fields(self, *names: str) -> list[Widget]:
        """Return the rows of the named settings."""
        return [self._rows.get(name, self._form.fields[name].widget) for name in names]

    def _buttons(self, *names: str) -> list[PushButton]:
        return [self.buttons[name] for name in names]

    def show_what_applies(self) -> None:
        """Hide the rows of other jobs and the lists that offer no choice, and grey out what has no effect."""
        form = self._form
        form.offer_channels()
        recipe = Recipe.model_construct(None, **form.values(), labels=form.labels_setting)
        output, has_nuclei = recipe.output, recipe.cell_stain != "membrane_only"
        finds_objects = output == "objects" and not recipe.takes_objects
        is_shown = {name: name in form.choice.model_fields for name in form.operator_fields}
        is_shown |= dict.fromkeys(_OBJECT_DIALS, finds_objects) | dict.fromkeys(_CLASSES, output == "classes")
        is_shown["smoothness"] = recipe.operator != IdentityChoice.name or recipe.saves_picture
        is_shown["channels"] = form.channels.has_choice
        is_shown["channel"] = output == "objects" and form.has_several_channels
        for name, applies in is_shown.items():
            self._show(self._fields(name)[0], applies)
        self._gamma.setVisible(output != "picture")
        self._show(self._psf, form.choice.needs_beads)
        self._show(form.axes, len(form.axes.choices) > 1)
        self._show(form.level, len(form.level.choices) > 1)
        can_take_objects = output == "objects" and len(form.objects.choices) > 1
        self._show(form.objects, can_take_objects or form.objects.value is not None)
        self._show(form.others, len(form.others.choices) > 0)
        self._show(self.buttons["show_psf"], form.choice.has_psf)
        self._show(self.buttons["learn"], output == "classes" or (finds_objects and has_nuclei))
        self.buttons["estimate"].visible = form.choice.has_sigma
        self.buttons["side"].enabled = "Z" in (form.axes.value or "")

        reasons = recipe.unused | self._unused_by_plan
        reasons.pop("smoothness", None)  # unlike a batch, the widget shows the picture unasked
        if "T" not in (form.axes.value or "") and not recipe.track:
            reasons["track"] = "the image has no time axis"
        for name, field in form.fields.items():
            field.grey_out("" if field.is_marked else reasons.get(name, ""))
        form.nuclei.grey_out(reasons.get("channel", ""))
        form.fields["spacing"].hint(form.pixel_size())

    def reveal(self, widget: Widget) -> None:
        """Enable the control, bring its tab to the front, and scroll to the control."""
        widget.enabled = True
        for control in self._blocks:
            if isinstance(control, Widget) and (control is widget or control.native.isAncestorOf(widget.native)):
                self._show(control, True)
        for page in self.pages.values():
            if page.isAncestorOf(widget.native):
                self.tabs.setCurrentWidget(page)
                page.scroll_to(widget.native)

    def show_tab(self, title: str, page: QWidget) -> None:
        """Bring a further tab to the front, and add it if it is new."""
        if self.tabs.indexOf(page) < 0:
            self.tabs.addTab(page, title)
        self.tabs.setCurrentWidget(page)

    def show_typical_object(self, typical: TypicalObject | None) -> None:
        """Show the typical object's size in the empty fields, and offer the second hypothesis if there is one."""
        for name in ("diameter", "elongation"):
            self._form.fields[name].hint(getattr(typical, name, None))
        has_other = typical is not None and typical.other_diameter > 0
        if typical and has_other:
            polarity = typical.other_settings["polarity"]
            self.buttons["other"].text = f"Find {polarity} objects of {typical.other_diameter:g} pixels instead"
        self._show(self.buttons["other"], has_other)  # it is the last row, and so moves no other

    def show_comparison(self, text: str) -> None:
        self.comparison.setText(text)
        self._show(self.comparison, bool(text))

    def show_progress(self, fraction: float) -> None:
        """Set the progress bar. Updates are disabled meanwhile, or Qt would repaint the bar at once and by itself."""
        if round(100 * fraction) != self.progress.value():
            self.progress.setUpdatesEnabled(False)
            self.progress.setValue(round(100 * fraction))
            self.progress.setUpdatesEnabled(True)

    def show_automatic_values(self, planned: AutomaticValues) -> None:
        """Show in the empty fields the values that a run would use, and grey out the fields that it would not use."""
        self._form.gamma.hint(planned.gamma)
        for name, value in planned.values.items():
            self._form.fields[name].hint(value)
        self._form.fields["max_inner_steps"].hint(planned.values["max_inner_steps"] or "as many as needed")
        self._unused_by_plan = planned.unused
        self.show_what_applies()

    def _show(self, control: Control, is_shown: bool) -> None:
        """Show or hide a row, with its label."""
        field = control if isinstance(control, QWidget) else control.native
        self._blocks[control].form.show_row(field, is_shown)


def _beside(widget: Widget, button: PushButton) -> Container:
    """Return a row with a control and its button, which has the control's label and tooltip."""
    line = row(widget, button, label=widget.label, tooltip=widget.tooltip or "")
    line.native.layout().setStretch(0, 1)
    return line
