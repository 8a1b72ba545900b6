"""The actions of the buttons for suggestions, settings files, scripts, methods and batches."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np
from napari.layers import Labels, Shapes
from napari.utils.notifications import show_info, show_warning
from qtpy.QtWidgets import QApplication, QFileDialog, QWidget

from napari_potts.analysis import folders, suggestions
from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.saving import methods_of
from napari_potts.analysis.script import LayerCode, array_code, python_script
from napari_potts.analysis.solving import Request
from napari_potts.basics.words import counted
from napari_potts.estimation.blur.estimate import BlurEstimate
from napari_potts.io.settings_file import load_settings
from napari_potts.io.stack import Frame
from napari_potts.io.text import read_angles
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import GaussianChoice
from napari_potts.widgets.controls.fields import number_text
from napari_potts.widgets.controls.form import STARTING_VALUES, Form
from napari_potts.widgets.controls.messages import Notice, ask, for_the_widget
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.folder_page import FolderPage
from napari_potts.widgets.layers.extra_layers import add_psf_layers
from napari_potts.widgets.layers.layer_info import PixelLayer, info_of
from napari_potts.widgets.layers.region import drawn_length, offer_line
from napari_potts.widgets.layers.sources import open_hidden
from napari_potts.widgets.runs import Runs
from napari_potts.widgets.save_dialog import starting_folder
from napari_potts.widgets.scheduler import Answer
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace

SUGGESTION, BLUR_ESTIMATE = "suggestion", "blur estimate"  # the scheduler's keys
MOST_LISTED = 10  # entries of a list in a notification or a question, which has room for only a few lines
_JSON = "JSON (*.json)"


class Actions:
    """Carries out the clicks on buttons other than the run controls. Dialogs open over `parent`."""

    def __init__(
        self, parent: QWidget, workspace: Workspace, form: Form, panel: Panel, runs: Runs, notice: Notice
    ) -> None:
        self._parent = parent
        self._panel = panel
        self._folder_page: FolderPage | None = None
        self._workspace = workspace
        self._viewer = workspace.viewer
        self._form = form
        self._runs = runs
        self._notice = notice

    def _suggest(
        self, work: Callable[[Request], Answer], use: Callable[[Answer], str | None], key: str = SUGGESTION
    ) -> None:
        """Run `work` on the present settings in the background, and pass its answer to `use` on the GUI thread."""
        request = self._form.request()

        def done(answer: Answer) -> None:
            self._notice.attempt(partial(use, answer))

        self._workspace.scheduler.start(key, lambda _: work(request), done, self._notice.fail)

    def estimate(self) -> None:
        """Estimate σ from the image, and fill it in."""
        self._suggest(suggestions.find_blur, self._take_estimate, BLUR_ESTIMATE)

    def _take_estimate(self, estimate: BlurEstimate) -> str:
        """Fill in the estimated σ and return its warnings. If the image gave no estimate, σ stays as it is."""
        if any(estimate.sigmas) or not estimate.warnings:
            self._form.fields["sigma"].set(estimate.sigmas)
            self._form.fields["operator"].set(GaussianChoice.name)
        self._notice.warn(estimate.warnings)
        return " ".join(estimate.warnings)

    def show_psf(self) -> None:
        """Add the PSF as a layer."""
        self._suggest(suggestions.make_psf, partial(add_psf_layers, self._viewer, self._form.placement()))

    def take_diameter(self) -> str:
        """Set the diameter to the length of the line drawn last. Without a Shapes layer, add one to draw in."""
        viewer = self._viewer
        if offer_line(viewer):
            return "Draw a line across a typical object, then press “From line” again."
        stack = self._form.request().configured_stack()
        diameter = float(f"{drawn_length(viewer, self._form.sources[0], stack):.3g}")
        self._form.show_object_settings({"diameter": diameter})
        return f"The diameter is now {diameter:g} pixels."

    def learn(self) -> None:
        """Fit the object settings to the corrections of the result on view, or to the examples in another layer."""
        view, frame = self._workspace.topmost_view(self._form.image.value), self._form.request().frame
        analysis = view and view.labels and view.analysis
        if view is None or not analysis or frame not in analysis.results or self._runs.activity == "solving":
            raise ValueError("There is no finished result to learn on. Press Run or Preview, and wait for its end.")
        examples = self._examples(view, analysis, frame)
        count = len(np.unique(examples[examples > 0]))
        take = self._take_levels if analysis.histogram else self._take_learned
        self._suggest(lambda _: suggestions.learn_settings(analysis, frame, examples), partial(take, count))

    def _take_levels(self, count: int, learned: dict[str, object]) -> str:
        self._form.show_object_settings(learned)
        return f"Learned the levels of {counted(count, 'classes')}. They hold for every image, until you tick “auto”."

    def _examples(self, view: AnalysisView, analysis: Analysis, frame: Frame) -> np.ndarray:
        """Return the examples: the selected Labels layer, or else the corrected objects, or else the topmost layer."""
        layers = [each for each in self._viewer.layers if isinstance(each, Labels) and each is not view.labels]
        layers = [each for each in layers if not self._workspace.owns(each)]
        selected = [each for each in layers if each is self._viewer.layers.selection.active]
        corrections = None if analysis.histogram else analysis.corrections(frame)
        if corrections is not None and not selected:
            if not corrections.edited_labels.any():
                raise ValueError("Deleted objects cannot serve as examples. Add, merge, split or paint a few.")
            return corrections.edited_labels
        if not layers:
            of_objects = "a few objects in a new Labels layer, or correct the result's"
            of_classes = "a stroke on each class in a new Labels layer, each with a number of its own"
            raise ValueError(f"There are no examples. Paint {of_classes if analysis.histogram else of_objects}.")
        return view.overlay((selected or layers)[-1], analysis).load(frame)

    def _take_learned(self, count: int, learned: dict[str, object]) -> str:
        def words(name: str, value: object) -> str:
            if value is None:
                return Recipe.setting(name).when_empty
            return number_text(value) if isinstance(value, float | tuple) else str(value)

        present = self._form.values()
        changes = [
            f"“{Recipe.setting(name).title}” from {words(name, present.get(name))} to {words(name, value)}"
            for name, value in learned.items()
            if present.get(name) != value
        ]
        examples = counted(count, "examples")
        if not changes:
            return f"Nothing was changed, since no other settings match the {examples} clearly better."
        self._form.show_object_settings(learned)
        return f"From {examples}, changed {', '.join(changes)}."

    def restore_defaults(self) -> None:
        """Reset every setting, and every choice of layer but the image."""
        self._form.psf.value = None
        self._form.mask.value = None
        self._form.others.value = []
        self._form.show_recipe(Recipe.checked(STARTING_VALUES))

    def copy_script(self) -> None:
        """Put a script on the clipboard that gives the same result."""
        form = self._form
        layers = LayerCode(
            image=_code(form.sources[0], form.level.value),
            channels={index: _code(layer, form.level.value) for index, layer in form.channel_layers.items()},
            psf=_code(form.psf.value),
            mask=form.polygons().code() if isinstance(form.mask.value, Shapes) else _code(form.mask.value),
            objects=_code(form.objects_layer),
        )
        self._suggest(partial(python_script, layers=layers), partial(_put_on_clipboard, "The script"))

    def copy_methods(self) -> None:
        """Put the methods text of the chosen result on the clipboard."""
        view = self._workspace.active_view
        if view is None or view.is_running:
            raise ValueError("There is no finished result to describe. Press Run, and wait for its end.")
        analysis = view.snapshot().with_copied_labels()

        def done(text: str) -> None:
            self._notice.attempt(partial(_put_on_clipboard, "The methods text", text))

        self._workspace.scheduler.start(SUGGESTION, lambda _: methods_of(analysis), done, self._notice.fail)

    def _choose_path(
        self, dialog: Callable[..., str | tuple[str, str]], title: str, *kinds: str, name: str = ""
    ) -> Path | None:
        """Show one of Qt's file dialogs, which starts beside the image."""
        image = self._form.image.value
        folder = starting_folder(self._workspace, () if image is None else info_of(image).metadata.files)
        answer = dialog(self._parent, title, str(folder / name), *kinds)
        chosen = answer if isinstance(answer, str) else answer[0]
        if not chosen:
            return None
        self._workspace.last_folder = Path(chosen).parent
        return Path(chosen)

    def open_psf(self) -> None:
        """Open a file as a hidden layer, and choose it as the PSF."""
        if path := self._choose_path(QFileDialog.getOpenFileName, "Open a PSF"):
            self._form.psf.value = open_hidden(self._viewer, path)

    def open_angles(self) -> None:
        """Fill in the angles from a text file."""
        if path := self._choose_path(QFileDialog.getOpenFileName, "Open a list of angles"):
            self._form.fields["angles"].set(read_angles(path))

    def save_settings(self) -> str | None:
        """Write the settings, with their PSF and mask."""
        path = self._choose_path(QFileDialog.getSaveFileName, "Save settings", _JSON, name="settings.json")
        if path is None:
            return None
        layers = [each for each in self._viewer.layers if isinstance(each, PixelLayer)]
        inputs = [file for layer in layers for file in info_of(layer).metadata.files]
        folders.save_with_auxiliary(path, self._form.recipe(), self._form.auxiliary(), inputs)
        return f"Saved {path.name}."

    def load_settings(self) -> None:
        """Read settings, with their PSF and mask."""
        if path := self._choose_path(QFileDialog.getOpenFileName, "Load settings", _JSON):
            self._form.show_saved(load_settings(path))

    def batch(self) -> None:
        """Ask for a folder of images and a folder for the results, and start a batch."""
        source = self._choose_path(QFileDialog.getExistingDirectory, "Choose the folder of images")
        name = source and QFileDialog.getExistingDirectory(self._parent, "Choose a folder for the results", str(source))
        if source and name:
            recipe = folders.batch_recipe(self._form.recipe(), self._form.auxiliary(), Path(name))
            self._run_batch(partial(folders.solve_folder, source=source, folder=Path(name), recipe=recipe))

    def _run_batch(
        self, solve: Callable[..., folders.BatchOutcome], may_replace: bool = False, discarded: Collection[str] = ()
    ) -> None:
        def done(outcome: folders.BatchOutcome) -> str:
            if outcome.problems:
                show_warning(for_the_widget("\n".join([outcome.summary, *outcome.problems[:MOST_LISTED]])))
            else:
                show_info(outcome.summary)
            if outcome.images:
                self._folder_page = self._folder_page or FolderPage(self._workspace, self._notice)
                self._folder_page.show_images(outcome.folder, outcome.images)
                self._panel.show_tab("Folder", self._folder_page)
            if outcome.conflicts and not may_replace:
                self._offer_to_replace(outcome, partial(self._run_batch, solve, True))
            return outcome.summary

        self._notice.clear()
        self._runs.start("batch", partial(solve, may_replace=may_replace, discarded=discarded), done)

    def _offer_to_replace(self, outcome: folders.BatchOutcome, replace: Callable[..., None]) -> None:
        text = f"The folder has other files under the names of the results of {counted(outcome.conflicts, 'images')}."
        answers = {"Replace": replace}
        if outcome.manual_edits:
            unlisted = len(outcome.manual_edits) - MOST_LISTED
            listed = [
                *outcome.manual_edits[:MOST_LISTED],
                *[f"{unlisted} more, which the details name"] * (unlisted > 0),
            ]
            text += "".join([" Replacing them all discards:", *(f"\n• {each}" for each in listed)])
            answers = {"Replace the others": replace} if outcome.conflicts > len(outcome.manual_edits) else {}
            answers["Replace all"] = partial(replace, outcome.manual_edits)
        question = ask(self._parent, "Replace results?", text, answers, "Keep them")
        if len(outcome.manual_edits) > MOST_LISTED:
            question.setDetailedText("\n".join(outcome.manual_edits))


def _code(layer: PixelLayer | None, level: int = 0) -> str:
    """Return the expression by which a script gets the layer's array, or an empty string for no layer."""
    if layer is None:
        return ""
    return array_code(layer.name, level if layer.multiscale else None)


def _put_on_clipboard(name: str, text: str) -> str:
    QApplication.clipboard().setText(text)
    return f"{name} is on the clipboard."
