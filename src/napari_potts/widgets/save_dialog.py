"""The dialogs that save the chosen labels and their table, from either widget."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_potts.analysis import saving
from napari_potts.analysis.analysis import Analysis, Saved
from napari_potts.batch.output_files import Outputs, is_output
from napari_potts.jobs.result_files import SETTINGS, TABLE
from napari_potts.widgets.controls.messages import Notice, ask, quoted
from napari_potts.widgets.scheduler import Answer
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace

SAVE = "save"  # the scheduler's key


def starting_folder(workspace: Workspace, files: tuple[Path, ...]) -> Path:
    """Return where a dialog starts: beside the first of these files, or else where the last dialog ended."""
    return files[0].absolute().parent if files else workspace.last_folder or Path.cwd()


class Saving:
    """Asks where to save, over `parent`, and writes in a background task that goes on if the widget is closed."""

    def __init__(self, parent: QWidget, workspace: Workspace, notice: Notice) -> None:
        self._parent = parent
        self._workspace = workspace
        self._notice = notice

    def table(self) -> str | None:
        """Write the table alone."""
        view = self._view()
        path = self._ask_for_path(view, "Save measurements", f"_{TABLE}", "CSV (*.csv)")
        if path is None:
            return None
        return self._start(view, lambda analysis: saving.save_table(analysis, path), lambda _: path.name)

    def everything(self) -> str | None:
        """Write the whole analysis, after asking about anything that the file dialog has not asked about."""
        view = self._view()
        title = "Save labels, image, table, ROIs and settings"
        path = self._ask_for_path(view, title, saving.LABELS_ENDING, "OME-TIFF (*.tif)")
        if path is None:
            return None
        outputs, analysis = saving.outputs_at(path), view.snapshot()
        saving.check_target(analysis, outputs)
        manual_edits = saving.replaced_manual_edits(analysis, outputs)
        drops_result = analysis.job is None and outputs.final(SETTINGS).exists()
        replaced = saving.replaced_files(analysis, outputs)
        is_one_result = outputs.final(SETTINGS).exists() or saving.was_saved_at(analysis, outputs)
        is_agreed = set(replaced) <= {path.name} or (is_one_result and path.name in replaced)
        if is_agreed and not (manual_edits or drops_result):
            return self._save(view, outputs)
        text = f"Saving here replaces {manual_edits or ', '.join(replaced)}."
        if drops_result:
            text += " These labels have no settings, tracks or restored image to put in the place of the saved ones."
        replace = partial(self._notice.attempt, partial(self._save, view, outputs))
        ask(self._parent, "Replace this result?", text, {"Replace": replace}, "Cancel")
        return None

    def _save(self, view: AnalysisView, outputs: Outputs) -> str:
        analysis = view.snapshot()

        def note(saved: Saved) -> str:
            if view.analysis and (view.layers is None or view.analysis.scope is analysis.scope):
                view.mark_saved(saved)
            return ", ".join(saving.replaced_files(analysis, outputs))

        return self._start(view, partial(saving.save, outputs=outputs), note)

    def _view(self) -> AnalysisView:
        self._workspace.close_replay()
        if self._workspace.active_view is None:
            raise ValueError("There are no labels yet. Press Run, or choose a Labels layer.")
        return self._workspace.active_view

    def _ask_for_path(self, view: AnalysisView, title: str, ending: str, kinds: str) -> Path | None:
        """Ask for a file name. The dialog starts where the analysis was saved before, or else beside its image."""
        analysis = view.snapshot()
        proposal = starting_folder(self._workspace, analysis.measurement_source.stack.metadata.files)
        proposal /= analysis.name.replace("/", "_") + ending
        if analysis.saved.labels_file is not None:
            outputs = saving.outputs_at(analysis.saved.labels_file)
            proposal = outputs.folder / (outputs.stem + ending)
        if ending != saving.LABELS_ENDING and is_output(proposal):
            proposal = proposal.with_stem(f"{proposal.stem}_copy")
        name, _ = QFileDialog.getSaveFileName(self._parent, title, str(proposal), kinds)
        if not name:
            return None
        self._workspace.last_folder = Path(name).parent
        return Path(name)

    def _start(self, view: AnalysisView, write: Callable[[Analysis], Answer], names: Callable[[Answer], str]) -> str:
        """Run `write` in the background. `names` is then called with its answer, and returns the files' names."""
        if self._workspace.scheduler.task(SAVE):
            raise ValueError("The last files are still being written. Wait a moment, and save again.")
        if view.labels is None:
            raise ValueError("The labels have been deleted. Choose others.")
        analysis = view.snapshot().with_copied_labels()  # the user or a run may go on changing them
        layer_name, caveat = view.labels.name, saving.caveat(analysis)

        def report(answer: Answer) -> str:
            note = f"Saved {names(answer)}, of {quoted([layer_name])}. {caveat}".strip()
            if caveat:
                show_warning(note)
            return note

        def done(answer: Answer) -> None:
            self._notice.attempt(partial(report, answer))

        self._workspace.scheduler.start(SAVE, lambda _: write(analysis), done, self._notice.fail)
        return "Saving…"
