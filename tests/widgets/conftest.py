import gc
import threading
from functools import cached_property
from types import SimpleNamespace
from unittest.mock import patch

import napari
import numpy as np
import pytest
from helpers import blur, discs, noisy
from napari.utils._proxies import ReadOnlyWrapper
from napari.utils.interactions import mouse_move_callbacks, mouse_press_callbacks, mouse_release_callbacks
from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QMessageBox

from napari_potts.widgets.controls.dials import SCALES
from napari_potts.widgets.objects_dock import DOCK_NAME
from napari_potts.widgets.scheduler import THREAD_NAME

TIMEOUT_MS = 90_000  # the first run may have to compile


class Bench:
    """A real viewer with the dock, driven as a user would."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock, self.widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")
        self.is_closed = False
        self.form, self.panel = self.widget.form, self.widget.panel
        self.image, self.truth = noisy(blur(discs()[0], 2)), discs()[1]

    def add(self, data=None, **options):
        layer = self.viewer.add_image(self.image if data is None else data, **{"name": "cells", **options})
        self.form.image.value = layer
        return layer

    def set(self, **values):
        for name, value in values.items():
            self.form.fields[name].set(value)

    def click(self, name):
        (self.panel.buttons[name].native if name in self.panel.buttons else self.review.buttons[name]).click()

    def answer(self, button, *paths):
        """Press a button, and choose these paths in its dialogs."""
        widgets = "napari_potts.widgets"
        with patch(f"{widgets}.actions.QFileDialog") as dialog, patch(f"{widgets}.save_dialog.QFileDialog", dialog):
            dialog.getOpenFileName.side_effect = [(str(path), "") for path in paths]
            dialog.getSaveFileName.side_effect = [(str(path), "") for path in paths]
            dialog.getExistingDirectory.side_effect = [str(path) for path in paths]
            self.click(button)

    def questions(self):
        return [each for each in self.viewer.window._qt_window.findChildren(QMessageBox) if each.isVisible()]

    def reply(self, answer):
        """Answer the one open question, and return its text."""
        self.wait()
        (question,) = self.questions()
        text = question.text()
        next(button for button in question.buttons() if button.text() == answer).click()
        self.wait()
        return text

    def open(self, path):
        layers = self.viewer.open(path, plugin="napari-potts")
        self.wait()
        return layers[-1]

    @cached_property
    def review(self):
        """The widget “Potts objects”, which is opened on first use."""
        self.click("review")
        return self.viewer.window.dock_widgets[DOCK_NAME]

    def use(self, tool, *positions, direction=None):
        """Press the left button at the first place in the world, drag over the others, and let go."""
        self.click(tool)
        displayed = list(self.viewer.dims.displayed)
        event = SimpleNamespace(
            button=1, modifiers=(), view_direction=direction, dims_displayed=displayed, handled=False
        )
        steps = [(mouse_press_callbacks, "mouse_press", positions[0])]
        steps += [(mouse_move_callbacks, "mouse_move", position) for position in positions[1:]]
        for send, kind, position in (*steps, (mouse_release_callbacks, "mouse_release", positions[-1])):
            event = SimpleNamespace(**vars(event) | {"type": kind, "position": position, "is_dragging": True})
            event.pos = 5 * np.array(position[-2:]) + position[0]
            send(self.viewer, ReadOnlyWrapper(event, exceptions=("handled",)))

    def drag(self, name, *values):
        """Take hold of a dial, and move it to each value in turn. It stays held."""
        slider, scale = self.form.dials[name].slider, SCALES[name]
        slider.setSliderDown(True)
        for value in values:
            slider.setSliderPosition(scale.position(value))
        self.wait()

    def release(self, name):
        self.form.dials[name].slider.setSliderDown(False)
        self.wait()

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=TIMEOUT_MS)

    def wait(self):
        self.until(lambda: not self.widget.is_busy)

    def run(self, button="run", **values):
        self.set(**values)
        self.click(button)
        self.wait()
        assert not self.widget.notice.is_error, self.status
        return np.asarray(self.labels.data) if self.labels else None

    def start_slow_run(self):
        self.set(operator="gaussian", preset="paper", tau=1.0001)
        self.click("run")
        self.until(lambda: self.widget.view and self.widget.view.is_running)

    def threads_end(self):
        self.until(lambda: all(thread.name != THREAD_NAME for thread in threading.enumerate()))

    @property
    def labels(self):
        return self.widget.view and self.widget.view.labels

    @property
    def result(self):
        return next(iter(self.widget.view.analysis.results.values())).solved.result

    @property
    def status(self):
        return self.panel.status.text()

    @property
    def on_view(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    @property
    def notifications(self):
        return [str(record.message) for record in notification_manager.records]


@pytest.fixture(scope="session")
def _libraries_set_aside(qapp):
    """A first viewer imports most of napari. The garbage collector need not walk through that again."""
    napari.Viewer().close()
    gc.collect()
    gc.freeze()


@pytest.fixture
def bench(qtbot, _libraries_set_aside):
    viewer = napari.Viewer()
    notification_manager.records.clear()

    bench = Bench(viewer, qtbot)
    yield bench
    if not bench.is_closed:
        viewer.close()
    bench.threads_end()
