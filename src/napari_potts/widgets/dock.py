"""The dock widget: it makes the controls, the session and the runners, connects them, and ends them."""

from contextlib import suppress
from functools import partial
from typing import cast

from napari import Viewer
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QVBoxLayout, QWidget

from napari_potts.problem.units import Calibration
from napari_potts.widgets.controls.actions import Actions
from napari_potts.widgets.controls.changes import ChangeFollower
from napari_potts.widgets.controls.dialogs import Dialogs
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.indicators import Indicators
from napari_potts.widgets.controls.memory import Memory
from napari_potts.widgets.controls.notice import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.controls.saving import Saving
from napari_potts.widgets.controls.watcher import ViewerWatcher
from napari_potts.widgets.layers.region import offer_rectangle
from napari_potts.widgets.running.errands import warm_up
from napari_potts.widgets.running.pending import Pending
from napari_potts.widgets.running.runner import Runner, ignore
from napari_potts.widgets.running.session import Session


class PottsWidget(QWidget):
    """`form` holds the settings, `panel` the buttons, `session` the run and its result, and `notice` any error."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # Plugins get a proxy that wraps every layer anew, which would defeat telling layers apart by identity.
        viewer: Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._viewer = viewer
        self._is_closed = False
        # A runner has one task at a time, so work that must not end other work has its own.
        self._runners = [Runner(self, self._refresh) for _ in range(5)]
        solver, helper, calibrator, saver, warmer = self._runners

        self.notice = Notice(self._refresh, self._blame)
        self.session = Session(viewer, solver, lambda: self.form.image.value, self._on_calibrated, self.notice.fail)
        self.form = Form(viewer, self.session.is_output, self._on_change)
        self.panel = Panel(self.form, viewer.theme)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.panel)

        workbench = self.session.workbench
        self._memory = cast(Memory, workbench.remembered.setdefault("dock", Memory()))
        parts = DockParts(viewer, self.form, self.panel, self.session, self.notice, Pending(), self._memory)
        self._actions = Actions(parts, helper).by_button() | Dialogs(self, parts).by_button()
        self._actions["export"] = Saving(self, workbench, saver, self.notice).table
        self._follower = ChangeFollower(self, parts, calibrator)
        self._indicators = Indicators(parts)
        self._watcher = ViewerWatcher(parts, self._refresh)
        self._connect_panel()
        self._connect_endings()

        active = viewer.layers.selection.active
        if active in self.form.image.choices:
            self.form.image.value = active
        self.form.refresh_layers()
        self._memory.restore(self.form, self.panel)
        workbench.listeners.append(self._refresh)
        self.panel.show_what_applies()
        warmer.start(warm_up, ignore)

    @property
    def is_busy(self) -> bool:
        """Whether anything runs in the background, or is about to."""
        is_running = any(runner.is_running for runner in self._runners)
        return is_running or self._follower.is_waiting or self.session.workbench.is_busy

    def _connect_panel(self) -> None:
        """The buttons, and the options that are not in the form."""
        panel = self.panel
        for name, button in panel.buttons.items():
            button.changed.connect(partial(self._on_press, name))
        panel.auto_update.changed.connect(lambda _: self._on_change("auto_update"))
        panel.residual.changed.connect(lambda _: self._on_change("output"))  # relabelling makes the residual too
        panel.outlines.changed.connect(self.session.workbench.set_outlines)
        panel.area.changed.connect(self._on_area)

    def _connect_endings(self) -> None:
        """No task may outlive the dock or the program."""
        # Once the C++ object is gone only plain Python may run, so these do not go through `self`.
        for runner in self._runners:
            self.destroyed.connect(partial(Runner.abandon, runner))
        app = QApplication.instance()
        if app is not None:
            app.aboutToQuit.connect(self.shut_down)

    def _on_press(self, name: str, *_: object) -> None:
        self.notice.clear()
        self.notice.attempt(self._actions[name])

    def _on_area(self, area: str) -> None:
        if area == "rectangle":
            offer_rectangle(self._viewer)

    # These four are handed out before the parts that they call are made.

    def _on_change(self, name: str) -> None:
        self._follower.on_change(name)

    def _on_calibrated(self, calibration: Calibration) -> None:
        self.form.gamma.suggest(calibration.gamma)
        self.notice.warn(calibration.doubts)

    def _blame(self, message: str) -> None:
        culprit = self.form.culprit(message)
        if culprit is not None:
            self.panel.reveal(culprit)

    def _refresh(self) -> None:
        if not self._is_closed:
            self._indicators.refresh(self.is_busy)

    def shut_down(self) -> None:
        """End all tasks, and let go of the viewer. Its workbench keeps the settings and the results."""
        if self._is_closed:
            return
        self._is_closed = True
        self._follower.close()
        for runner in self._runners:
            runner.abandon()
        self._watcher.close()
        self.session.workbench.listeners.remove(self._refresh)
        with suppress(RuntimeError):  # the window may be half gone
            self._memory.store(self.form, self.panel)
            self.session.sweep.remove()
            self.session.workbench.measure_unfinished()

    def event(self, event: QEvent) -> bool:
        """napari tells a dock widget of neither its own end nor the window's, so Qt's events must."""
        is_removed = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if is_removed or event.type() == QEvent.Type.Close:
            self.shut_down()
        return bool(super().event(event))
