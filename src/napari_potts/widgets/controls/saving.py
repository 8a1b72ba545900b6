"""Saving the chosen labels, from either widget."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_potts.jobs.saving import LABELS_ENDING
from napari_potts.widgets.controls.notice import Notice
from napari_potts.widgets.running.census import Census
from napari_potts.widgets.running.messages import Post
from napari_potts.widgets.running.runner import Runner
from napari_potts.widgets.running.workbench import Workbench


class Saving:
    """The dialogs open over `parent`, and the `runner` measures and writes."""

    def __init__(self, parent: QWidget, workbench: Workbench, runner: Runner, notice: Notice) -> None:
        self._parent = parent
        self._workbench = workbench
        self._runner = runner
        self._notice = notice

    def table(self) -> str | None:
        return self._save("Save measurements", "_measurements.csv", "CSV (*.csv)", Census.save_table)

    def everything(self) -> str | None:
        return self._save(
            "Save labels, image, table, ROIs and settings", LABELS_ENDING, "OME-TIFF (*.tif)", Census.save_all
        )

    def _census(self) -> Census:
        if self._workbench.chosen is None:
            raise ValueError("There are no labels yet. Press Run, or choose a Labels layer.")
        if self._runner.is_running:
            raise ValueError("The last files are still being written. Wait a moment.")
        return self._workbench.follower(self._workbench.chosen).census()

    def _save(
        self, title: str, ending: str, kinds: str, write: Callable[[Census, Post, Path], list[str]]
    ) -> str | None:
        name, _ = QFileDialog.getSaveFileName(self._parent, title, self._census().subject.name + ending, kinds)
        if not name:
            return None
        census = self._census()  # anew, since a run goes on while the dialog is open
        assert self._workbench.chosen is not None
        layer_name = self._workbench.chosen.name

        def saved(names: list[str]) -> None:
            self._notice.attempt(partial(_report, names, layer_name, census.subject.caveat))

        self._runner.ask(lambda post: write(census, post, Path(name)), saved, self._notice.fail)
        return "Saving…"


def _report(names: list[str], layer_name: str, caveat: str) -> str:
    note = f"Saved {', '.join(names)}, of “{layer_name}”. {caveat}".strip()
    if caveat:
        show_warning(note)
    return note
