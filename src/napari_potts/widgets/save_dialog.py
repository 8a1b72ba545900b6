"""The dialogs that save the chosen labels, their table and their figure."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_potts.analysis import saving
from napari_potts.analysis.analysis import Analysis
from napari_potts.results.files import FIGURE, TABLE
from napari_potts.results.ownership import Loss, WouldLose, is_listed
from napari_potts.widgets.controls.messages import Notice, ask, quoted
from napari_potts.widgets.controls.picture_window import show_picture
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
        return self._start(view, partial(saving.save_table, path=path), lambda _: [path.name], self._notice.fail)

    def figure(self) -> str | None:
        """Write the figure of the frame and the plane on view, and show it."""
        view = self._view()
        path = self._ask_for_path(view, "Save the figure", f"_{FIGURE}", "PNG (*.png)")
        if path is None:
            return None
        if path.suffix.lower() != ".png":
            raise ValueError(f"The figure is a PNG, which {path.name} is not. Let its name end in .png.")
        frame, depth = view.place_on_view()

        def show(_: None) -> list[str]:
            show_picture(self._workspace.window, path)
            return [path.name]

        return self._start(
            view, partial(saving.save_figure, path=path, frame=frame, depth=depth), show, self._notice.fail
        )

    def everything(self) -> str | None:
        """Write the whole analysis."""
        view = self._view()
        path = self._ask_for_path(view, "Save the result", saving.main_ending(view.snapshot()), "OME-TIFF (*.tif)")
        return None if path is None else self._save(view, path, ())

    def _save(self, view: AnalysisView, path: Path, agreed: Sequence[Loss]) -> str:
        """Save in the background, and come back with a question if more would be lost than was `agreed`."""
        scope = view.snapshot().scope

        def note(outcome: saving.Outcome) -> list[str]:
            if view.analysis and (view.layers is None or view.analysis.scope is scope):
                view.mark_saved(outcome.saved)
            for warning in outcome.warnings:
                show_warning(warning)
            return outcome.file_names

        def fail(error: Exception) -> None:
            if not isinstance(error, WouldLose):
                self._notice.fail(error)
                return
            self._notice.attempt(lambda: "Nothing is saved yet.")
            replace = partial(self._notice.attempt, partial(self._save, view, path, [*agreed, *error.losses]))
            ask(self._workspace.window, "Replace these files?", str(error), {"Replace": replace}, "Cancel")

        return self._start(view, partial(saving.save, path=path, agreed=agreed), note, fail)

    def _view(self) -> AnalysisView:
        self._workspace.close_replay()
        if self._workspace.active_view is None:
            raise ValueError("There is no result yet. Press Run, or choose a Labels layer.")
        return self._workspace.active_view

    def _ask_for_path(self, view: AnalysisView, title: str, ending: str, kinds: str) -> Path | None:
        """Ask for a file name. The dialog starts where the analysis was saved before, or else beside its image."""
        analysis = view.snapshot()
        proposal = starting_folder(self._workspace, analysis.measurement_source.stack.metadata.files)
        proposal /= analysis.name.replace("/", "_") + ending
        if files := analysis.saved.files:
            proposal = files.folder / (files.stem + ending)
        if ending != saving.main_ending(analysis) and is_listed(proposal):
            proposal = proposal.with_stem(f"{proposal.stem}_copy")
        name, _ = QFileDialog.getSaveFileName(self._parent, title, str(proposal), kinds)
        if not name:
            return None
        self._workspace.last_folder = Path(name).parent
        return Path(name)

    def _start(
        self,
        view: AnalysisView,
        write: Callable[[Analysis], Answer],
        names: Callable[[Answer], list[str]],
        fail: Callable[[Exception], None],
    ) -> str:
        """Run `write` in the background. `names` is then called with its answer, and returns the files' names."""
        if self._workspace.scheduler.task(SAVE):
            raise ValueError("The last files are still being written. Wait a moment, and save again.")
        if not view.can_be_saved:
            raise ValueError("The labels have been deleted. Choose others.")
        analysis = view.snapshot().with_copied_labels()  # the user or a run may go on changing them
        layer_name, caveat = view.labels.name if view.labels else analysis.name, saving.caveat(analysis)
        if view.is_outdated:
            caveat = f"{caveat} It is of the settings of its run, and not of those in the panel.".strip()

        def report(answer: Answer) -> str:
            written = ", ".join(names(answer))
            if not written:
                return f"{quoted([layer_name])} is saved there already, and has not changed since."
            note = f"Saved {written}, of {quoted([layer_name])}. {caveat}".strip()
            if caveat:
                show_warning(note)
            return note

        def done(answer: Answer) -> None:
            self._notice.attempt(partial(report, answer))

        self._workspace.scheduler.start(SAVE, lambda _: write(analysis), done, fail)
        return "Saving…"
