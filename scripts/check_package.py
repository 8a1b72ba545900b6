"""Install the built package outside the checkout, and do the main job with it. It needs a display and some minutes.

The machine's newest Python gets the wheel, PySide6 and the newest dependencies. Its oldest gets the committed state
from a git URL, PyQt6 and the lowest dependencies that pyproject.toml allows. In both, numba cannot write beside the
code, and the tests of files are run.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from environment import ROOT, pythons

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


def check(folder: Path, interpreter: str, requirements: list[str]) -> None:
    subprocess.check_call([interpreter, "-m", "venv", folder])
    python = folder / "bin" / "python"
    print(f"The {folder.name} dependencies, on", subprocess.check_output([python, "-V"], text=True).strip(), flush=True)
    subprocess.check_call([python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements])
    for package in next(folder.glob("lib/*/site-packages/napari_potts")).glob("**/"):
        (package / "__pycache__").touch()  # a file of this name stops even root, unlike permissions
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    no_display = {name: value for name, value in environment.items() if "DISPLAY" not in name}
    subprocess.check_call([folder / "bin" / "napari-potts", "demo"], cwd=folder, env=no_display)
    subprocess.check_call([python, "-c", WIDGET], cwd=folder, env=environment)
    assert any((folder / "cache").glob("numba/**/*.nbc")), "nothing was cached for the user"
    subprocess.check_call([python, "-m", "pytest", "-q", "tests/io", "tests/test_reader.py"], cwd=ROOT, env=environment)


with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    interpreters = pythons()
    subprocess.check_call([sys.executable, "-m", "build", "--outdir", work, ROOT], stdout=subprocess.DEVNULL)
    check(work / "newest", interpreters[-1], [str(next(work.glob("*.whl"))), "napari[pyside6]", "pytest-qt"])
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    lowest = [bound.replace(">=", "==", 1) for bound in bounds]  # a second one would be in the marker
    check(work / "lowest", interpreters[0], [f"git+{ROOT.as_uri()}", "napari[pyqt6]", "pytest-qt", *lowest])
print("Both installations work.")
