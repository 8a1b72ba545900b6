"""The whole dock: its results beside Python's and the command line's, and how it ends."""

import gc
import os
import subprocess
import sys
import threading
import weakref

import numpy as np
import psutil
import pytest
import tifffile
from helpers import DATA, assert_same_analysis, needs_data
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QApplication

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.widgets.save_dialog import SAVE


def test_run_gives_the_python_result_and_reuses_its_layers(bench):
    source = bench.add()
    before = source.data.copy()
    labels = bench.run(operator="gaussian")
    result = potts.solve(bench.image, operator=potts.GaussianBlur(2))
    np.testing.assert_array_equal(labels, potts.find_objects(result))
    np.testing.assert_allclose(bench.viewer.layers["cells restored"].data, result.image, rtol=1e-6)
    assert bench.labels.features["index"].tolist() == list(range(1, 10))
    assert bench.labels.metadata["napari_potts"]["operator"] == "gaussian"
    assert float(bench.form.gamma.edit.value) == result.gamma
    assert bench.status.startswith("9 objects")
    layers = list(bench.viewer.layers)
    bench.run(gamma=0.05)
    assert list(bench.viewer.layers) == layers
    np.testing.assert_array_equal(source.data, before)


@needs_data
@pytest.mark.parametrize(
    ("name", "plugin"),
    [
        ("xyzc_16bit__spots.tif", "napari-potts"),
        ("xyzc_16bit__spots.tif", "napari"),
        ("xyt_8bit_polyp.tif", "napari"),
        ("dsb2018_rgba.png", "napari"),
    ],
)
def test_widget_and_command_line_agree(bench, tmp_path, name, plugin):
    path = DATA / "files" / name
    _, *bench.form.others.value = bench.viewer.open(path, plugin=plugin)
    labels = bench.run()
    assert main(["run", str(path), "-o", str(tmp_path), "--quiet", "--polarity", "auto"]) == 0
    written = next(tmp_path.glob("*_labels.ome.tif"))
    np.testing.assert_array_equal((labels[:, 0] if labels.ndim == 4 else labels) > 0, tifffile.imread(written) > 0)
    (layer,) = bench.viewer.open(written, plugin="napari-potts")
    assert type(layer).__name__ == "Labels"
    assert layer.scale[-1] == (read_stacks(path)[0].spacing or [1])[-1]


@pytest.mark.parametrize("ending", ["source", "dock", "viewer"])
@pytest.mark.parametrize("is_paused", [False, True])
def test_the_worker_ends_with_what_it_depends_on(bench, ending, is_paused):
    source = bench.add()
    bench.start_slow_run()
    if is_paused:
        bench.click("pause")
    if ending == "source":
        bench.viewer.layers.remove(source)
    elif ending == "dock":
        bench.viewer.window.remove_dock_widget(bench.dock)
    else:
        bench.viewer.close()
        bench.is_closed = True
    bench.threads_end()
    assert not bench.widget.runs.task


class UsersFolder:
    """A folder in which a user keeps files with names like ours, edits tables, and runs batches."""

    NOTE = "größer; 5 µm"
    ENDINGS = "mask.ome.tif", "psf.ome.tif", "image.ome.tif", "rois.zip", "settings.json", "deblurred.ome.tif"

    def __init__(self, path, image):
        self.path, self.image, self.own = path, image.astype(np.float32), {}
        (path / "in").mkdir()

    def add_file(self, stem, ending):
        self._write(self.path / f"{stem}_{ending}", f"mine {len(self.own)}".encode())

    def edit_table(self, stem):
        path = self.path / f"{stem}_measurements.csv"
        if path.exists() and path not in self.own:
            head, *rows = path.read_text("utf-8").replace(",", ";").replace(".", ",").splitlines()
            self._write(path, "\r\n".join([f"{head};note", *(f'{row};"{self.NOTE}"' for row in rows)]).encode("cp1252"))

    def _write(self, path, content):
        path.write_bytes(content)
        self.own[path] = content

    def run_batch(self, stem):
        tifffile.imwrite(self.path / f"in/{stem}.tif", self.image)
        return main(["run", str(self.path / f"in/{stem}.tif"), "-o", str(self.path), "--overwrite", "--quiet"])

    def agree_to_lose(self, question):
        self.own = {path: content for path, content in self.own.items() if path.name not in question}

    def assert_nothing_is_lost(self):
        assert {path: path.read_bytes() for path in self.own} == self.own


def test_hundreds_of_random_actions(bench, tmp_path):
    rng, viewer, workspace = np.random.default_rng(0), bench.viewer, bench.widget.workspace
    shapes = [bench.image, np.stack([bench.image[:40, :50]] * 6), np.dstack([bench.image.clip(0, 1)] * 3)]
    review = bench.review
    settings = {
        "gamma": [None, 0.005, 0.1],
        "operator": ["identity", "gaussian", "motion"],
        "output": ["objects", "objects", "segments", "classes", "picture"],
        "preset": ["fast", "balanced", "algorithm2"],
        "sensitivity": [0.2, 0.8],
        "tau": [None, 0.5, 2],
        "track": [False, False, True],
    }
    stale, show, folder = [], workspace.show_update, UsersFolder(tmp_path, bench.image[:40, :50])

    def checked_show(update, *arguments):
        stale.append(not bench.widget.runs.task or arguments[0].sources[0] not in viewer.layers)
        return show(update, *arguments)

    def some(options):
        return options[rng.integers(len(options))]

    def change():
        name = some(list(settings))
        bench.set(**{name: some(settings[name])})

    def use_a_tool():
        places = rng.uniform(0, 50, (some([1, 1, 3]), viewer.dims.ndim))
        places[:, list(viewer.dims.not_displayed)] = 0
        direction = rng.normal(size=viewer.dims.ndim) if viewer.dims.ndisplay == 3 else None
        bench.use(
            some(["Pick", "Add", "Delete", "Merge", "Split", "Reclassify"]), *map(tuple, places), direction=direction
        )

    def turn_a_dial():
        slider = bench.form.dials[some(["gamma", "gamma", "sigma", "sensitivity", "smoothness"])].slider
        slider.setSliderDown(True)
        for step in rng.integers(-8, 9, 3):
            slider.setSliderPosition(slider.value() + int(step))
            bench.qtbot.wait(30)
        slider.setSliderDown(False)

    def choose(control):
        if control.choices:
            control.value = some(control.choices)

    def save():
        path = tmp_path / f"{rng.integers(3)}_labels.ome.tif"
        folder.agree_to_lose(path.name)  # the file dialog asks about this one
        bench.answer(some(["Save table…", "Save all…", "Save all…"]), path)
        bench.until(lambda: not workspace.scheduler.task(SAVE))
        for question in bench.questions():
            answer = some(question.buttons())
            folder.agree_to_lose(question.text() if answer.text() == "Replace" else "")
            answer.click()
        bench.until(lambda: not workspace.scheduler.task(SAVE))

    def save_close_and_reopen(number):
        """Check that a result survives saving and reopening, under the settings that the random actions left."""
        viewer.layers.clear()
        viewer.dims.ndisplay = 2
        tifffile.imwrite(tmp_path / f"image{number}.tif", shapes[number].astype(np.float32))
        bench.open(tmp_path / f"image{number}.tif")
        bench.form.axes.value = ("YX", "TYX", "YXS")[number]
        bench.run(tau=None, track=number == 1, output="objects")
        for _ in range(12):
            use_a_tool()
            bench.wait()
        bench.use("Delete", tuple(np.argwhere(bench.labels.data)[0].astype(float)))
        bench.answer("Save all…", tmp_path / f"whole{number}_labels.ome.tif")
        bench.wait()
        before = workspace.active_view.snapshot()
        folder.add_file(f"whole{number}", "labels.spots.ome.tif")
        folder.edit_table(f"whole{number}")
        assert folder.run_batch(f"whole{number}") == 1
        viewer.layers.clear()
        bench.click("defaults")
        bench.open(tmp_path / f"whole{number}_labels.ome.tif")
        assert_same_analysis(workspace.active_view.snapshot(), before)
        assert bench.form.recipe() == before.job.recipe
        assert set(bench.labels.features["note"]) == {UsersFolder.NOTE}

    workspace.show_update = checked_show
    actions = [
        *(
            lambda name=name: bench.click(name)
            for name in (
                "run",
                "run",
                "run",
                "stop",
                "pause",
                "preview",
                "flip",
                "keep",
                "defaults",
                "show_psf",
                "step",
                "play",
            )
        ),
        change,
        change,
        change,
        use_a_tool,
        use_a_tool,
        use_a_tool,
        turn_a_dial,
        turn_a_dial,
        save,
        save,
        lambda: folder.add_file(rng.integers(3), some(UsersFolder.ENDINGS)),
        lambda: folder.edit_table(rng.integers(3)),
        lambda: folder.run_batch(rng.integers(3)),
        lambda: setattr(bench.panel.iterate, "value", int(rng.integers(bench.panel.iterate.max + 1))),
        lambda: bench.click("Undo"),
        lambda: review.table.selectRow(0),
        lambda: review.table.sortByColumn(2, Qt.SortOrder.DescendingOrder),
        lambda: choose(some([review.choices.labels, review.choices.parents, review.choices.images, bench.form.axes])),
        *(lambda box=box: box.native.toggle() for box in (bench.panel.residual, bench.panel.outlines)),
        lambda: bench.add(some(shapes).copy()),
        lambda: bench.form.image.choices and setattr(bench.form.image, "value", some(bench.form.image.choices)),
        lambda: len(viewer.layers) and viewer.layers.remove(some(viewer.layers)),
        lambda: len(viewer.layers) and setattr(some(viewer.layers), "name", f"name {rng.integers(99)}"),
        lambda: setattr(viewer.dims, "ndisplay", some([2, 2, 3])),
    ]
    footprints = []
    for number in range(3):
        bench.add(some(shapes).copy())
        for _ in range(90):
            some(actions)()
            bench.qtbot.wait(int(some([0, 5, 30, 90])))
            folder.assert_nothing_is_lost()
        save_close_and_reopen(number)
        viewer.layers.clear()
        bench.wait()
        bench.threads_end()
        gc.collect()
        footprints.append((psutil.Process().memory_info().rss, [*map(type, gc.get_objects())].count(potts.Result)))
    folder.assert_nothing_is_lost()
    assert stale
    assert not any(stale)
    assert not [text for text in bench.notifications if "Error" in text]
    assert footprints[-1][1] <= footprints[0][1] + 2
    assert footprints[-1][0] - footprints[1][0] < 100e6
    assert sum(thread.name.startswith("potts") for thread in threading.enumerate()) < 8 + os.cpu_count()
    viewer.dims.ndisplay = 2
    bench.add()
    bench.click("defaults")
    np.testing.assert_array_equal(bench.run(), potts.find_objects(potts.solve(bench.image)))
    bench.start_slow_run()
    viewer.window.remove_dock_widget(bench.dock)


SCRIPT = """
import time, napari, numpy as np
from qtpy.QtWidgets import QApplication
viewer = napari.Viewer()
viewer.open_sample("napari-potts", "blurred_cells")
labels = viewer.add_labels(np.arange(512 * 512, dtype=np.int32).reshape(512, 512))
widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")[1]
widget.panel.buttons["run"].native.click()
while widget.is_busy:
    labels.refresh()  # runs napari's own parallel kernel
    QApplication.processEvents()
    time.sleep(0.01)
print(widget.panel.status.text().split()[1])
viewer.window._qt_window.status_thread.close_terminate()  # napari 0.7 leaves this running, and Qt then aborts
viewer.window._qt_window.status_thread.wait()
widget.panel.buttons["run"].native.click()
widget.panel.buttons["pause"].native.click()  # the process must end all the same
"""


def test_no_abort_under_numbas_workqueue_layer():
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue", "NAPARI_POTTS_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, timeout=240, check=False
    )
    assert (done.returncode, done.stdout.split()[-1]) == (0, "objects"), done.stderr


def test_a_background_layer_and_a_warning(bench):
    ramp = np.indices((96, 96))[1] / 96
    bench.add(bench.image + ramp)
    bench.panel.residual.value = True
    assert bench.run(operator="gaussian", background="smooth").max() == 9
    assert np.abs(bench.viewer.layers["cells background"].data - ramp - 0.1).max() < 0.06
    bench.run(background="none", sigma=(5.0,), preset="fast")
    assert "cells background" not in bench.viewer.layers
    assert "too wide" in bench.status
    assert "too wide" in bench.notifications[-1]


def test_docks_that_are_closed_during_a_run_are_freed(bench):
    bench.add()
    closed = []
    for _ in range(3):
        bench.start_slow_run()
        closed += [weakref.ref(each) for each in (bench.widget, bench.form, bench.panel, bench.review)]
        bench.viewer.window.remove_dock_widget(vars(bench).pop("review"))
        bench.viewer.window.remove_dock_widget(bench.dock)
        bench.__init__(bench.viewer, bench.qtbot)
        bench.wait()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    bench.qtbot.wait(100)
    gc.collect()
    assert [each() for each in closed if each()] == []
