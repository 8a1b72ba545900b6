"""How quickly the widget answers, in a real viewer with a warm cache. It needs a display, or xvfb-run."""

import threading
import time
from functools import partial

import napari
import numpy as np
from common import blur, heading, noisy, options, row
from qtpy.QtWidgets import QApplication

from napari_potts.samples import sharp_cells
from napari_potts.widgets.scheduler import THREAD_NAME

options(__doc__)
viewer = napari.Viewer()
viewer.add_image(noisy(blur(sharp_cells(1024)[0], 3), 0.05))
widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")[1]
workspace, blocks = widget.workspace, []
widget.form.fields["operator"].set("gaussian")
widget.form.fields["sigma"].set((3.0,))


def clocked(call):
    def wrapper(*arguments):
        start = time.perf_counter()
        answer = call(*arguments)
        blocks.append(time.perf_counter() - start)
        return answer

    return wrapper


def seconds_until(action, condition):
    start = time.perf_counter()
    clocked(action)()
    while not condition():
        QApplication.processEvents()
        time.sleep(0.002)
    return time.perf_counter() - start


def shown():
    return widget.view and widget.view.analysis


def next_picture(action):
    before = shown() and shown().results
    return seconds_until(action, lambda: (shown() and shown().results) is not before)


def is_new_result(old):
    return shown() is not None and shown().is_finished and shown().scope is not (old and old.scope)


def threads_have_ended():
    return all(thread.name != THREAD_NAME for thread in threading.enumerate())


def settle():
    seconds_until(lambda: None, lambda: not widget.is_busy and threads_have_ended())


workspace.show_update = clocked(workspace.show_update)
run, stop = (widget.panel.buttons[name].native.click for name in ("run", "stop"))
settle()
heading("1024², σ = 3", "median seconds", "longest")
creation = next_picture(run)
settle()
row("first frame of the first run, when napari makes the layer", creation, "")
row("GUI thread held for that", max(blocks), "")
blocks.clear()
firsts, stops, changes, finishes = [], [], [], []
for delay in np.linspace(0.2, 2, 6):
    firsts.append(next_picture(run))
    deadline = time.perf_counter() + delay
    seconds_until(lambda: None, lambda deadline=deadline: time.perf_counter() > deadline)
    stops.append(seconds_until(stop, threads_have_ended))
run()
settle()
getattr(viewer, "scene", viewer).camera.zoom = max(viewer.window._qt_viewer.canvas.size) / 512
viewer.screenshot(flash=False)
widget.panel.auto_update.value = True
settle()
for place in range(-110, -80, 6):
    before = shown()
    changes.append(next_picture(lambda place=place: setattr(widget.form.gamma.slider, "value", place)))
    finishes.append(changes[-1] + seconds_until(lambda: None, lambda old=before: is_new_result(old)))
    settle()
widget.panel.auto_update.value = False
viewer.layers.clear()
planes = np.float32(sharp_cells(512)[0] - 0.1) * (np.arange(64) % 24 < 14)[:, None, None]
viewer.add_image(noisy(blur(planes, 1.5), 0.05).astype(np.float32))
widget.form.fields["sigma"].set((1.5,))
settle()
held = list(blocks)
previews = []
for _ in range(3):
    previews.append(seconds_until(widget.panel.buttons["preview"].native.click, lambda: not widget.runs.task))
    settle()
widget.panel.auto_update.value = True
stack_changes = []
for place in range(-110, -86, 6):
    before = shown()
    move = partial(setattr, widget.form.gamma.slider, "value", place)
    stack_changes.append(seconds_until(move, lambda old=before: is_new_result(old)))
stop()
settle()
figures = {
    "first frame of a later run": firsts,
    "Stop, until the worker has ended": stops,
    "change of γ on a 512² view, until it shows": changes,
    "the same, until that view has its objects": finishes,
    "GUI thread held by an action or a frame": held,
    "64×512×512, σ = 1.5: change of γ, until the slice is finished": stack_changes,
    "the same stack: Preview of the slice": previews,
}
for name, values in figures.items():
    row(name, f"{np.median(values):.3f}", f"{max(values):.3f}")
viewer.close()
