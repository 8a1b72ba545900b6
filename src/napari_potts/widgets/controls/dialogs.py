"""What the buttons do that ask for a file or a folder. If the user cancels the dialog, nothing happens."""

from pathlib import Path

from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_potts.io.table import write_table
from napari_potts.io.text import read_angles
from napari_potts.widgets.controls import files
from napari_potts.widgets.controls.notice import Action
from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.layers.companions import open_hidden

_JSON = "JSON (*.json)"
_CSV = "CSV (*.csv)"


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
            "export": self.export,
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

    def export(self) -> str | None:
        """Save the measurements on view, and warn of what they leave out."""
        session = self._session
        table = session.outputs.table
        if table is None or session.picture is None or session.source is None:
            raise ValueError("There are no measurements yet. Press Run, and let it finish.")
        # A run goes on while the dialog is open, so these are read together with the table.
        image_name = session.source.name
        unit = session.picture.solved.scope.job.stack.unit
        name, _ = QFileDialog.getSaveFileName(self._parent, "Save measurements", "measurements.csv", _CSV)
        if not name:
            return None
        path = Path(name)
        write_table(path, [table], image_name, unit)
        note = f"Saved {path.name}."
        if session.caveat:
            note = f"{note} {session.caveat}"
            show_warning(note)
        return note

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
        self._session.run_batch(Path(source), Path(folder), recipe, self._notice.announce_batch)
