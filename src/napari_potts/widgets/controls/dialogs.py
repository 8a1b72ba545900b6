"""What the buttons do that ask for a file or a folder. If the user cancels the dialog, nothing happens."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_potts.io.text import read_angles
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls import files
from napari_potts.widgets.controls.notice import Action
from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.controls.words import counted
from napari_potts.widgets.layers.companions import open_hidden
from napari_potts.widgets.running.batch import BatchOutcome

_JSON = "JSON (*.json)"


class Dialogs:
    """The dialogs open over `parent`."""

    def __init__(self, parent: QWidget, parts: DockParts) -> None:
        self._parent = parent
        self._viewer = parts.viewer
        self._form = parts.form
        self._session = parts.session
        self._notice = parts.notice

    def by_button(self) -> dict[str, Action]:
        """Each action under the name that its button has in the panel."""
        return {
            "open_psf": self.open_psf,
            "open_angles": self.open_angles,
            "save": self.save,
            "load": self.load,
            "batch": self.batch,
        }

    def open_psf(self) -> None:
        """Open a file as a hidden layer, and choose it as the PSF."""
        name, _ = QFileDialog.getOpenFileName(self._parent, "Open a PSF")
        if name:
            self._form.psf.value = open_hidden(self._viewer, Path(name))

    def open_angles(self) -> None:
        """Fill in the angles from a text file."""
        name, _ = QFileDialog.getOpenFileName(self._parent, "Open a list of angles")
        if name:
            self._form.fields["angles"].set(read_angles(Path(name)))

    def save(self) -> str | None:
        """Write the settings, with their PSF and mask."""
        name, _ = QFileDialog.getSaveFileName(self._parent, "Save settings", "settings.json", _JSON)
        if not name:
            return None
        path = Path(name)
        files.save_from(self._form, path)
        return f"Saved {path.name}."

    def load(self) -> None:
        """Read settings, with their PSF and mask."""
        name, _ = QFileDialog.getOpenFileName(self._parent, "Load settings", "", _JSON)
        if name:
            files.load_into(self._form, self._viewer, Path(name))

    def batch(self) -> None:
        """Solve one folder into another."""
        source = QFileDialog.getExistingDirectory(self._parent, "Choose the folder of images")
        if not source:
            return
        folder = QFileDialog.getExistingDirectory(self._parent, "Choose a folder for the results", source)
        if not folder:
            return
        recipe = files.batch_recipe(self._form, Path(folder))
        self._run_batch(Path(source), Path(folder), recipe, may_replace=False)

    def _run_batch(self, source: Path, folder: Path, recipe: Recipe, may_replace: bool) -> None:
        def finished(outcome: BatchOutcome) -> None:
            self._notice.announce_batch(outcome)
            if outcome.in_the_way:
                self._offer_to_replace(outcome.in_the_way, partial(self._run_batch, source, folder, recipe, True))

        self._notice.clear()
        self._session.run_batch(source, folder, recipe, may_replace, finished)

    def _offer_to_replace(self, count: int, replace: Callable[[], None]) -> None:
        """The question does not hold up the program."""
        text = f"The folder has results from other input or settings for {counted(count, 'images')}. Replace them?"
        question = QMessageBox(QMessageBox.Icon.Question, "Replace results?", text, parent=self._parent)
        question.addButton("Replace", QMessageBox.ButtonRole.AcceptRole).clicked.connect(lambda: replace())
        question.setDefaultButton(question.addButton("Keep them", QMessageBox.ButtonRole.RejectRole))
        question.finished.connect(question.deleteLater)
        question.open()
