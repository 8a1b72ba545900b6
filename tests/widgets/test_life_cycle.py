import gc
import os
import subprocess
import sys
import threading
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
from helpers import f1
from qtpy.QtWidgets import QComboBox

import napari_potts as potts
from napari_potts.widgets.running import tasks
from napari_potts.widgets.running.colours import ColourMemory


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


def test_pause_resume_and_stop(bench):
    bench.add()
    bench.start_slow_run()
    runner = bench.widget.session.runner
    bench.click("pause")
    bench.qtbot.wait(1500)  # the step under way still ends
    held = len(runner.status.history)
    bench.qtbot.wait(200)
    assert (len(runner.status.history), bench.panel.buttons["pause"].text) == (held, "Resume")
    assert all(word in bench.status for word in ("Paused", "step", "energy", "segments"))
    for _ in range(3):
        bench.click("pause")
    bench.until(lambda: len(runner.status.history) > held)
    bench.click("stop")
    kept = bench.labels.data.copy()
    bench.threads_end()
    bench.qtbot.wait(100)
    np.testing.assert_array_equal(bench.labels.data, kept)
    assert kept.max() > 5
    assert f1(bench.truth, bench.run("stop", min_size=20)) == 1


def test_a_region_keeps_its_colour(bench):
    memory, labels = ColourMemory(), bench.truth + 1
    first = memory.numbers(labels)[labels]
    shuffled = np.roll(11 - labels, 1, axis=0)
    np.testing.assert_array_equal(memory.numbers(shuffled)[shuffled], np.roll(first, 1, axis=0))
    bench.add(np.roll(bench.image, 5))
    colours = bench.run(operator="gaussian", output="segments"), bench.labels.colormap
    objects = bench.run("stop", output="objects")
    np.testing.assert_allclose(bench.labels.get_color(objects[48, 53]), colours[1].map(colours[0][48, 53]))


def test_painted_and_kept_layers_are_left_alone(bench):
    bench.add()
    bench.run()
    painted = bench.labels
    painted.paint((5, 5), 77)
    bench.run(gamma=0.03)
    kept, content = bench.labels, bench.labels.data.copy()
    bench.click("keep")
    bench.run(gamma=50)
    assert painted.data[5, 5] == 77
    assert "γ = 0.03" in kept.name
    np.testing.assert_array_equal(kept.data, content)
    assert not bench.labels.data.any()
    assert "lower γ" in bench.status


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
    assert not bench.widget.session.runner.is_running


def test_a_deleted_output_comes_back(bench):
    bench.add()
    bench.start_slow_run()
    bench.viewer.layers.remove(bench.labels)
    bench.until(lambda: "cells labels" in bench.viewer.layers)
    assert len(bench.viewer.layers) == 3


def test_errors_are_readable_and_leave_the_widget_usable(bench, monkeypatch):
    bench.click("run")
    assert "no image" in bench.notifications[-1]
    source = bench.add(np.where(bench.truth == 1, np.inf, bench.image), contrast_limits=(0, 1))
    bench.click("run")
    bench.wait()
    assert "infinity" in bench.notifications[-1]
    source.data = bench.image
    bench.set(tau=0.5)
    bench.click("run")
    assert "Penalty growth" in bench.status
    assert "border" in bench.form.fields["tau"].widget.native.styleSheet()
    bench.set(tau=None)
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "_solve", Mock(side_effect=RuntimeError("lost")))
        bench.click("run")
        bench.wait()
    assert "lost" in bench.notifications[-1]
    assert bench.run().max() == 9


def test_only_what_applies_is_shown_and_all_has_help(bench):
    bench.add()
    shown = {}
    for operator in ("gaussian", "motion"):
        bench.set(operator=operator)
        shown[operator] = {
            name for name, field in bench.form.fields.items() if field.widget.native.isVisibleTo(bench.panel)
        }
    assert shown["gaussian"] - shown["motion"] == {"sigma", "sigma_unit"}
    assert shown["motion"] - shown["gaussian"] == {"motion_length", "motion_angle"}
    assert bench.panel.widget().sizeHint().height() < 600
    assert all(field.widget.tooltip for field in bench.form.fields.values())
    assert all(box.toolTip() for box in bench.panel.findChildren(QComboBox))


def test_hundreds_of_random_actions(bench):
    rng, viewer, session = np.random.default_rng(0), bench.viewer, bench.widget.session
    shapes = [bench.image, np.stack([bench.image[:40, :50]] * 6), np.dstack([bench.image.clip(0, 1)] * 3)]
    settings = {
        "gamma": [None, 0.005, 0.1],
        "operator": ["identity", "gaussian", "motion"],
        "output": ["objects", "segments"],
        "preset": ["fast", "balanced", "best"],
        "sensitivity": [0.2, 0.8],
        "tau": [None, 0.5, 2],
    }
    stale, show = [], session.outputs.show

    def checked_show(picture, *arguments):
        stale.append(not session.runner.is_running or arguments[1][0] not in viewer.layers)
        show(picture, *arguments)

    def some(options):
        return options[rng.integers(len(options))]

    def change():
        name = some(list(settings))
        bench.set(**{name: some(settings[name])})

    session.outputs.show = checked_show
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
                "sweep",
                "adopt",
                "keep",
                "defaults",
                "show_psf",
            )
        ),
        change,
        change,
        change,
        *(
            lambda box=box: box.native.toggle()
            for box in (bench.panel.auto_update, bench.panel.residual, bench.panel.outlines)
        ),
        lambda: bench.add(some(shapes).copy()),
        lambda: bench.form.image.choices and setattr(bench.form.image, "value", some(bench.form.image.choices)),
        lambda: len(viewer.layers) and viewer.layers.remove(some(viewer.layers)),
        lambda: len(viewer.layers) and setattr(some(viewer.layers), "name", f"name {rng.integers(99)}"),
        lambda: setattr(viewer.dims, "ndisplay", some([2, 2, 3])),
    ]
    footprints = []
    for _ in range(4):
        bench.add(some(shapes).copy())
        for _ in range(80):
            some(actions)()
            bench.qtbot.wait(int(some([0, 5, 30, 90])))
        viewer.layers.clear()
        bench.wait()
        bench.threads_end()
        gc.collect()
        footprints.append((psutil.Process().memory_info().rss, [*map(type, gc.get_objects())].count(potts.Result)))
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
widget.run()
while widget.is_busy:
    labels.refresh()  # runs napari's own parallel kernel
    QApplication.processEvents()
    time.sleep(0.01)
print(widget.panel.status.text().split()[1])
widget.run()
widget.pause()  # the process must end all the same
"""


def test_no_abort_under_numbas_workqueue_layer():
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, timeout=240, check=False
    )
    assert (done.returncode, done.stdout.split()[-1]) == (0, "objects"), done.stderr
