"""The buttons that ask for a file or a folder. Each method has its button's name, and returns what to tell the user."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_potts.io.table import write_table
from napari_potts.io.text import read_angles
from napari_potts.widgets.controls import files
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.running.session import Session

_OPEN, _SAVE, _FOLDER = "getOpenFileName", "getSaveFileName", "getExistingDirectory"


class Dialogs:
    def __init__(self, parent: QWidget, viewer: Any, form: Form, session: Session) -> None:
        self._parent, self._viewer, self._form, self._session = parent, viewer, form, session

    def _ask(self, dialog: str, *arguments: str) -> Path | None:
        answer = getattr(QFileDialog, dialog)(self._parent, *arguments)
        name = answer[0] if isinstance(answer, tuple) else answer
        return Path(name) if name else None

    def _save(self, write: Callable[[Path], None], *arguments: str) -> str:
        if path := self._ask(_SAVE, *arguments):
            write(path)
        return f"Saved {path.name}." if path else ""

    def open_psf(self) -> None:
        if path := self._ask(_OPEN, "Open a PSF"):
            self._form.psf.value = files.open_hidden(self._viewer, path)

    def open_angles(self) -> None:
        if path := self._ask(_OPEN, "Open a list of angles"):
            self._form.fields["angles"].set(read_angles(path))

    def export(self) -> str:
        canvas, picture = self._session.outputs.canvas, self._session.picture
        table = canvas.table if canvas else None
        if table is None or picture is None:
            raise ValueError("There are no measurements yet. Press Run, and let it finish.")
        name, unit = self._session.origin_name, picture.solved.scope.job.stack.unit
        note = self._save(
            lambda path: write_table(path, [table], name, unit), "Save measurements", "measurements.csv", "CSV (*.csv)"
        )
        if note and self._session.caveat:
            note = f"{note} {self._session.caveat}"
            show_warning(note)
        return note

    def save(self) -> str:
        return self._save(
            lambda path: files.save_from(self._form, path), "Save settings", "settings.json", "JSON (*.json)"
        )

    def load(self) -> None:
        if path := self._ask(_OPEN, "Load settings", "", "JSON (*.json)"):
            files.load_into(self._form, self._viewer, path)

    def batch(self) -> None:
        source = self._ask(_FOLDER, "Choose the folder of images")
        if source and (folder := self._ask(_FOLDER, "Choose a folder for the results", str(source))):
            self._session.run_batch(source, folder, files.batch_recipe(self._form, folder))
