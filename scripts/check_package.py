"""Install the built package outside the checkout, and do the main job with it. It needs a display and some minutes.

One environment gets the wheel, PySide6 and the newest dependencies. The other gets the committed state from a git
URL, PyQt6 and the lowest dependencies that pyproject.toml allows. In both, numba cannot write beside the code.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from environment import ROOT

WIDGET = """
import time, napari, napari_potts, qtpy
from qtpy.QtWidgets import QApplication
viewer = napari.Viewer()
viewer.open_sample("napari-potts", "blurred_cells")
widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")[1]
widget.panel.buttons["run"].native.click()
while widget.is_busy:
    QApplication.processEvents()
    time.sleep(0.01)
print("napari", napari.__version__, qtpy.API_NAME, widget.panel.status.text())
assert "site-packages" in napari_potts.__file__ and viewer.layers["blurred cells labels"].data.max() > 100
viewer.close()
"""


def check(folder: Path, requirements: list[str]) -> None:
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    subprocess.check_call([python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements])
    for package in next(folder.glob("lib/*/site-packages/napari_potts")).glob("**/"):
        (package / "__pycache__").touch()  # a file of this name stops even root, unlike permissions
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    no_display = {name: value for name, value in environment.items() if "DISPLAY" not in name}
    subprocess.check_call([folder / "bin" / "napari-potts", "demo"], cwd=folder, env=no_display)
    subprocess.check_call([python, "-c", WIDGET], cwd=folder, env=environment)
    assert any((folder / "cache").glob("numba/**/*.nbc")), "nothing was cached for the user"


with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    subprocess.check_call([sys.executable, "-m", "build", "--outdir", work, ROOT], stdout=subprocess.DEVNULL)
    check(work / "newest", [str(next(work.glob("*.whl"))), "napari[pyside6]"])
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    check(work / "oldest", [f"git+{ROOT.as_uri()}", "napari[pyqt6]", *(bound.replace(">=", "==") for bound in bounds)])
print("Both installations work.")
