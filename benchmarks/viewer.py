"""How quickly the widget answers, in a real viewer with a warm cache. It needs a display, or xvfb-run."""

import threading
import time
from functools import partial

import napari
import numpy as np
from common import blur, heading, noisy, options, row
from qtpy.QtWidgets import QApplication

from napari_potts.analysis.following import Follower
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


def drag(positions):
    """The seconds from each move of γ's slider until borders of that γ are drawn, and from the release to objects."""
    slider, waits = widget.form.gamma.slider, []
    slider.setSliderDown(True)
    for position in positions:
        move = partial(slider.setSliderPosition, position)
        waits.append(seconds_until(move, lambda: drawn[-1] == widget.form.gamma.get()))
    gamma = widget.form.gamma.get()
    return waits, seconds_until(partial(slider.setSliderDown, False), lambda: is_finished(gamma))


def is_finished(gamma):
    if not widget.is_busy:  # a long run waits for Run
        return True
    return shown().is_finished and next(iter(shown().results.values())).solved.result.gamma == gamma


def note_gamma(follower, report, gamma):
    borders = find_borders(follower, report, gamma)
    gammas[id(borders)] = gamma
    return borders


def note_borders(view, origin, borders):
    show_borders(view, origin, borders)
    viewer.window._qt_viewer.canvas.native.repaint()
    drawn.append(gammas[id(borders)])


def threads_have_ended():
    return all(thread.name != THREAD_NAME for thread in threading.enumerate())


def settle():
    seconds_until(lambda: None, lambda: not widget.is_busy and threads_have_ended())


gammas, drawn = {}, [None]
find_borders, Follower.borders = Follower.borders, note_gamma
show_borders, widget.live.borders._show = widget.live.borders._show, note_borders
workspace.show_update = clocked(workspace.show_update)
run, stop = (widget.panel.buttons[name].native.click for name in ("run", "stop"))
settle()
heading("1024², σ = 3", "median seconds", "longest")
creation = next_picture(run)
settle()
row("first frame of the first run, when napari makes the layer", creation, "")
row("GUI thread held for that", max(blocks), "")
blocks.clear()
firsts, stops = [], []
for delay in np.linspace(0.2, 2, 6):
    firsts.append(next_picture(run))
    deadline = time.perf_counter() + delay
    seconds_until(lambda: None, lambda deadline=deadline: time.perf_counter() > deadline)
    stops.append(seconds_until(stop, threads_have_ended))
run()
settle()
getattr(viewer, "scene", viewer).camera.zoom = max(viewer.window._qt_viewer.canvas.size) / 512
viewer.screenshot(flash=False)
first_moves, rising, falling, finishes = [], [], [], []
for _ in range(3):
    start = widget.form.gamma.slider.value()
    (first, *later), finish = drag([*range(start + 3, start + 30, 3), *range(start + 24, start - 30, -3)])
    first_moves.append(first)
    rising += later[:8]
    falling += later[8:]
    finishes.append(finish)
    widget.form.gamma.set(None)
    settle()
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
start = widget.form.gamma.slider.value()
(first_in_stack, *in_stack), _ = drag(range(start + 3, start + 30, 3))
stop()
settle()
figures = {
    "first frame of a later run": firsts,
    "Stop, until the worker has ended": stops,
    "first move of γ on a 512² view, until its borders are drawn": first_moves,
    "each further move up": rising,
    "each move down": falling,
    "release, until the whole image has its objects": finishes,
    "GUI thread held by an action or a frame": held,
    "64×512×512, σ = 1.5: first move of γ, until the slice's borders are drawn": [first_in_stack],
    "the same stack: each further move up": in_stack,
    "the same stack: Preview of the slice": previews,
}
for name, values in figures.items():
    row(name, f"{np.median(values):.3f}", f"{max(values):.3f}")
viewer.close()
