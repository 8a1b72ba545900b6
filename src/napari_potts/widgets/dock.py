"""The dock widget: it connects the controls, the viewer and the background tasks."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakSet

import napari
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QApplication, QVBoxLayout, QWidget

from napari_potts.jobs.job import Calibration
from napari_potts.kernels.pool import is_compiling
from napari_potts.model.recipe import Recipe
from napari_potts.samples import SETTINGS_KEY
from napari_potts.shapes import Region
from napari_potts.widgets.controls import files, status
from napari_potts.widgets.controls.dialogs import Dialogs
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.running import tasks
from napari_potts.widgets.running.messages import Status
from napari_potts.widgets.running.runner import Runner
from napari_potts.widgets.running.script import python_script
from napari_potts.widgets.running.session import OBJECT_FIELDS, Session

SETTLE_MS = 40  # a slider that is being dragged starts no run
QUICK_SIDE = 640  # pixels; the preview of auto-update is cut down to this
SWEEP_SIDE = 1024
_EXPECTED = ValueError, MemoryError, ArithmeticError, OSError


class PottsWidget(QWidget):
    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        # Plugins get a proxy that wraps every layer anew, which would defeat telling layers apart by identity.
        self._viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._note, self._is_error, self._is_closed = "", False, False
        self._wants_solve = self._wants_labels = self._wants_gamma = False
        self._seen: WeakSet[Any] = WeakSet()  # samples whose settings were adopted
        self._plotted: Any = None
        self.session = Session(self, viewer, self._refresh, self._fail)
        self.form = Form(viewer, self.session.is_output, self._on_change)
        self.panel = Panel(self.form, viewer.theme)
        self._dialogs = Dialogs(self, viewer, self.form, self.session)
        self._helper, self._calibrator, self._warmer = (Runner(self, self._refresh) for _ in range(3))
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(partial(self._attempt, self._catch_up, is_quiet=True))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.panel)
        self._connect()
        if (active := viewer.layers.selection.active) in self.form.image.choices:
            self.form.image.value = active
        self.form.refresh_layers()
        self.panel.show_what_applies()
        self._warmer.start(tasks.warm_up, lambda _: None)

    def _connect(self) -> None:
        panel, events = self.panel, self._viewer.layers.events
        for name, button in panel.buttons.items():
            button.changed.connect(partial(self._press, name))
        panel.auto_update.changed.connect(lambda _: self._on_change("auto_update"))
        panel.residual.changed.connect(lambda _: self._on_change("output"))
        panel.outlines.changed.connect(self.session.outputs.set_outlines)
        panel.area.changed.connect(self._on_area)
        self._subscriptions = [
            (events.inserted, self._on_inserted),
            (events.removing, self._before_removal),
            (events.removed, self._on_removed),
            (events.renamed, self._on_renamed),
            (self._viewer.events.theme, self._on_theme),
            (self._viewer.dims.events.point, self._refresh),
        ]
        for emitter, callback in self._subscriptions:
            emitter.connect(callback)
        # Once the C++ object is gone only plain Python may run, so these do not go through `self`.
        for runner in self._runners:
            self.destroyed.connect(partial(Runner.abandon, runner))
        if app := QApplication.instance():
            app.aboutToQuit.connect(self.shut_down)

    @property
    def _runners(self) -> tuple[Runner, ...]:
        return self.session.runner, self._helper, self._calibrator, self._warmer

    @property
    def is_busy(self) -> bool:
        return self._settle.isActive() or any(runner.is_running for runner in self._runners)

    # What the buttons do; those that need a file are in `Dialogs`. Each has its button's name.

    def run(self) -> None:
        self._wants_solve = self._wants_labels = False
        self.session.run(self.form, self.panel.residual.value)

    def pause(self) -> None:
        self.session.runner.toggle_pause()

    def stop(self) -> None:
        self._wants_solve = self._wants_labels = False
        self._note = (
            "Stopped. Start the batch again to go on."
            if self.session.is_batch
            else f"Stopped. {status.at_rest(self.session)}"
        )
        self.session.runner.stop()

    def preview(self) -> None:
        self.session.preview(self.form, self.panel.residual.value, self._region())

    def sweep(self) -> None:
        self.session.sweep.remove()
        self.session.run_sweep(self.form, self._region(SWEEP_SIDE))

    def adopt(self) -> None:
        if (gamma := self.session.sweep.gamma) is not None:
            self.session.sweep.remove()
            self.form.gamma.set(gamma)
            self._note = f"γ is now {gamma:g}."

    def keep(self) -> None:
        self.session.outputs.keep()
        self.form.refresh_layers()

    def estimate(self) -> None:
        self._help(tasks.find_blur, self.form.fields["sigma"].set)

    def show_psf(self) -> None:
        geometry = self.form.placement().keywords({})
        self._help(tasks.make_psf, partial(files.add_psf_layers, self._viewer, self.form.axes.value, geometry))

    def defaults(self) -> None:
        self.form.psf.value, self.form.mask.value, self.form.others.value = None, None, []
        self.form.show_recipe(Recipe())

    def copy(self) -> None:
        form = self.form
        names = [
            (layer.name, layer.multiscale) if layer is not None else None
            for layer in (form.psf.value, form.mask.value, *form.sources)
        ]
        level = form.level.value

        def receive(script: str) -> None:
            QApplication.clipboard().setText(script)
            self._note = "The script is on the clipboard."

        self._help(lambda post, request: post(python_script(request.job(), request.frame, level, *names)), receive)

    # Plumbing.

    def _region(self, longest: int | None = None) -> Region:
        return chosen_region(
            self._viewer, self.form.sources[0], self.form.request().stack, self.panel.area.value, longest
        )

    def _help(self, task: Callable[..., None], receive: Callable[[Any], None]) -> None:
        self._helper.start(partial(task, request=self.form.request()), partial(self._hand_over, receive))

    def _hand_over(self, receive: Callable[[Any], None], message: object) -> None:
        self._fail(message) if isinstance(message, Exception) else self._attempt(partial(receive, message))

    def _press(self, name: str, *_: Any) -> None:
        self._note, self._is_error, self.session.batch_note = "", False, ""
        self._attempt(getattr(self._dialogs, name, None) or getattr(self, name))

    def _attempt(self, action: Callable[[], str | None], is_quiet: bool = False) -> None:
        try:
            self._note = action() or self._note
        except _EXPECTED as error:
            self._fail(error, is_quiet)
        self._refresh()

    def _fail(self, error: Exception, is_quiet: bool = False) -> None:
        self._note, self._is_error = (
            str(error) if isinstance(error, _EXPECTED) else f"{type(error).__name__}: {error}",
            True,
        )
        if not is_quiet:
            show_error(self._note)

    def _on_change(self, name: str) -> None:
        self._note, self._is_error, self.session.batch_note = "", False, ""
        layer = self.form.image.value
        if name == "image" and layer is not None and SETTINGS_KEY in layer.metadata and layer not in self._seen:
            self._seen.add(layer)
            self.form.show_recipe(Recipe.checked(layer.metadata[SETTINGS_KEY]))
        if name in OBJECT_FIELDS:
            self._wants_labels = True
        else:
            self._wants_solve, self._wants_gamma = self.panel.auto_update.value, True
        self.panel.show_what_applies()
        self._settle.start(SETTLE_MS)

    def _catch_up(self) -> None:
        """Act on the changes that have come in. Object settings wait for a run, since they need its result."""
        session, form = self.session, self.form
        wants_solve, wants_gamma, self._wants_solve, self._wants_gamma = (
            self._wants_solve,
            self._wants_gamma,
            False,
            False,
        )
        if form.image.value is None or self.session.is_batch or self._is_closed:
            return
        if wants_solve:
            self._wants_labels = False
            session.runner.abandon()
            session.preview(form, self.panel.residual.value, self._region(QUICK_SIDE), then_all=True)
        elif self._wants_labels and session.is_solving:
            self._settle.start(5 * SETTLE_MS)
        elif self._wants_labels:
            self._wants_labels = False
            session.relabel(form, self.panel.residual.value)
        form.recipe()
        if wants_gamma and not wants_solve and form.gamma.auto.value:
            # A failure here is not reported: the settings may be half entered, and Run will say what is wrong.
            self._calibrator.start(
                partial(tasks.calibrate, request=form.request()),
                lambda message: form.gamma.suggest(message.gamma) if isinstance(message, Calibration) else None,
            )

    def _refresh(self, *_: Any) -> None:
        if self._is_closed:
            return
        panel, runner, picture = self.panel, self.session.runner, self.session.picture
        for name in ("pause", "stop"):
            panel.buttons[name].enabled = runner.is_running
        for name in ("run", "preview", "sweep", "batch"):
            panel.buttons[name].enabled = not self.session.is_batch
        panel.buttons["pause"].text = "Resume" if runner.is_paused else "Pause"
        gamma = self.session.sweep.gamma
        panel.buttons["adopt"].enabled, panel.buttons["adopt"].text = (
            gamma is not None,
            "Use this γ" if gamma is None else f"Use γ = {gamma:g}",
        )
        report = runner.status or Status("", 0)
        panel.progress.setValue(round(100 * report.progress))
        if self._is_error:
            panel.say(self._note, is_error=True)
        elif self.is_busy and is_compiling():
            panel.say(status.COMPILING)
        elif runner.is_running:
            panel.say(status.while_running(self.session))
        else:
            panel.say(self._note or self.session.batch_note or status.at_rest(self.session))
        history = report.history or (picture.solved.result.history if picture else [])
        if history[-1:] != self._plotted and panel.sections["Tuning by eye"].isExpanded():
            self._plotted = history[-1:]
            panel.plot.show_history(history)

    def _on_area(self, area: str) -> None:
        if area == "rectangle" and not any(isinstance(layer, napari.layers.Shapes) for layer in self._viewer.layers):
            self._viewer.add_shapes(
                name="preview area", face_color="transparent", edge_color="yellow"
            ).mode = "add_rectangle"

    def _on_inserted(self, event: Any) -> None:
        if not self.session.is_output(event.value):
            self.form.refresh_layers()
            if SETTINGS_KEY in event.value.metadata and event.value in self.form.image.choices:
                self.form.image.value = event.value

    def _before_removal(self, event: Any) -> None:
        # napari 0.9 frees a layer's shaders in whichever OpenGL context is current, and a later draw can then crash.
        with suppress(AttributeError, RuntimeError):
            self._viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _on_removed(self, event: Any) -> None:
        session = self.session
        session.lose(event.value)
        session.outputs.release(event.value)
        self.form.refresh_layers()
        self._refresh()

    def _on_renamed(self, event: Any) -> None:
        self.form.refresh_layers()

    def _on_theme(self, event: Any) -> None:
        self.panel.plot.use_theme(self._viewer.theme)

    def shut_down(self) -> None:
        """End all tasks, and let go of the viewer. napari tells a dock widget of neither its own end nor the
        window's.
        """
        self._is_closed = True
        for runner in self._runners:
            runner.abandon()
        self.session.forget()
        for emitter, callback in self._subscriptions:
            with suppress(RuntimeError, ValueError):
                emitter.disconnect(callback)

    def event(self, event: QEvent) -> bool:
        kind = event.type()
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and self.parent() is None):
            self.shut_down()
        return bool(super().event(event))
