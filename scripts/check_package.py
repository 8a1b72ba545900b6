"""Install the built package outside the checkout, and do the main job with it. It needs a display and some minutes.

The machine's newest Python gets the wheel and the newest dependencies, and tries both panels under each Qt binding. Its
oldest gets the committed state from a git URL, PyQt6 and the lowest dependencies that pyproject.toml allows. In both,
numba cannot write beside the code, and the tests of files are run.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from environment import QT_PACKAGES, ROOT, install_system_packages, pythons

BINDINGS = "pyside6", "pyqt6", "pyqt5"  # as napari's extras and QT_API name them
QT5_PACKAGES = ["libxcb-xinerama0"]  # the system libraries that only Qt 5 needs
PANELS = """
import os, sys, time, napari, napari_potts, qtpy
from qtpy.QtWidgets import QApplication
assert qtpy.API == os.environ["QT_API"] and "site-packages" in napari_potts.__file__
errors = []
sys.excepthook = lambda kind, error, trace: (errors.append(error), sys.__excepthook__(kind, error, trace))
viewer = napari.Viewer()
viewer.open_sample("napari-potts", "blurred_cells")
segmentation = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")[1]
objects = viewer.window.add_plugin_dock_widget("napari-potts", "Potts objects")[1]
segmentation.panel.buttons["run"].native.click()
while segmentation.is_busy or not (errors or segmentation.notice.is_error or objects.table.model().rowCount()):
    QApplication.processEvents()
    time.sleep(0.01)
print("napari", napari.__version__, qtpy.API_NAME, segmentation.panel.status.text())
labels = viewer.layers["blurred cells labels"]
assert objects.table.model().rowCount() == labels.data.max() > 100
objects.table.selectRow(50)
assert labels.selected_label == 51
viewer.close()
assert not errors
"""
PANELS_SECONDS = 600  # enough to compile on a slow machine; a table that never fills must not hang the check


def check(folder: Path, interpreter: str, requirements: list[str], bindings: tuple[str, ...]) -> None:
    subprocess.check_call([interpreter, "-m", "venv", folder])
    python = folder / "bin" / "python"
    print(f"The {folder.name} dependencies, on", subprocess.check_output([python, "-V"], text=True).strip(), flush=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.check_call([*install, *requirements])
    for package in next(folder.glob("lib/*/site-packages/napari_potts")).glob("**/"):
        (package / "__pycache__").touch()  # a file of this name stops even root, unlike permissions
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    no_display = {name: value for name, value in environment.items() if "DISPLAY" not in name}
    subprocess.check_call([folder / "bin" / "napari-potts", "demo"], cwd=folder, env=no_display)
    for binding in bindings:
        subprocess.check_call([*install, f"napari[{binding}]"])
        with_binding = environment | {"QT_API": binding}
        subprocess.check_call([python, "-c", PANELS], cwd=folder, env=with_binding, timeout=PANELS_SECONDS)
    assert any((folder / "cache").glob("numba/**/*.nbc")), "nothing was cached for the user"
    subprocess.check_call([python, "-m", "pytest", "-q", "tests/io", "tests/test_reader.py"], cwd=ROOT, env=environment)


install_system_packages([*QT_PACKAGES, *QT5_PACKAGES])
with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    interpreters = pythons()
    subprocess.check_call([sys.executable, "-m", "build", "--outdir", work, ROOT], stdout=subprocess.DEVNULL)
    check(work / "newest", interpreters[-1], [str(next(work.glob("*.whl"))), "pytest-qt"], BINDINGS)
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    lowest = [bound.replace(">=", "==", 1) for bound in bounds]  # a second one would be in the marker
    check(work / "lowest", interpreters[0], [f"git+{ROOT.as_uri()}", "pytest-qt", *lowest], ("pyqt6",))
print("Both installations work.")
