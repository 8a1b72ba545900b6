"""The widget “Potts segmentation”."""

import time
from functools import partial
from typing import cast

from napari import Viewer
from napari.layers import Image, Layer
from napari.utils.events import Event
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QShortcut, QVBoxLayout

from napari_potts.analysis.suggestions import warm_up
from napari_potts.io.channel_names import is_nuclear_stain
from napari_potts.kernels.pool import is_compiling
from napari_potts.widgets import status
from napari_potts.widgets.actions import BLUR_ESTIMATE, SUGGESTION, Actions
from napari_potts.widgets.base_dock import Dock
from napari_potts.widgets.controls.form import LABELS_ONLY, Form
from napari_potts.widgets.controls.messages import Action, Notice
from napari_potts.widgets.controls.panel import FLIP_KEY, Panel
from napari_potts.widgets.controls.remembered import RememberedSettings
from napari_potts.widgets.layers.axes import chosen_axes, named_axes
from napari_potts.widgets.layers.layer_info import UnsplitImage, info_of, level_data, register_layer
from napari_potts.widgets.layers.region import offer_rectangle
from napari_potts.widgets.layers.screen import turn_stack
from napari_potts.widgets.layers.sources import holds_labels, layer_metadata
from napari_potts.widgets.live_updates import LiveUpdates
from napari_potts.widgets.objects_dock import open_objects_widget
from napari_potts.widgets.playback import Playback
from napari_potts.widgets.runs import Runs
from napari_potts.widgets.save_dialog import Saving
from napari_potts.widgets.view import AnalysisView

_WARM_UP = "warm-up"  # the scheduler's key


class PottsWidget(Dock):
    """Connects the controls with the viewer's workspace, and shows the state of the chosen image's result.

    `form` holds the settings, `panel` the buttons, `runs` the run under way, `live` the work that changed settings
    need, and `notice` the last message or error.
    """

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        viewer, workspace = self.viewer, self.workspace
        self.notice = Notice(self.refresh, self._reveal_invalid_control)
        self.form = Form(viewer, workspace.owns, self._on_change)
        self.panel = Panel(self.form, viewer.theme)
        self.runs = Runs(workspace, self.form, self.panel, self.notice)
        self.live = LiveUpdates(workspace, self.form, self.panel, self.runs, self.notice)
        self.playback = Playback(workspace, self.panel, self.runs, self.notice)
        self._memory = cast(RememberedSettings, workspace.remembered.setdefault("dock", RememberedSettings()))
        self._time_left = status.TimeLeft()
        # This is the last image to be removed, which Split Stack may be about to replace.
        self._removed: UnsplitImage | None = None
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.panel)
        self._connect_panel()

        active = viewer.layers.selection.active
        if active in self.form.image.choices and not holds_labels(active):
            self.form.image.value = active
        self.form.refresh_layers()
        self._memory.restore(self.form, self.panel)
        self.panel.show_what_applies()
        self.live.forget()
        self._listen(
            {
                viewer.layers.events.inserted: self._on_inserted,
                viewer.layers.events.removed: self._on_removed,
                viewer.layers.events.renamed: self._on_layers,
                viewer.events.theme: self._on_theme,
            }
        )
        workspace.scheduler.start(_WARM_UP, warm_up)

    @property
    def view(self) -> AnalysisView | None:
        """The chosen image's result."""
        return self.workspace.topmost_view(self.form.image.value)

    def _connect_panel(self) -> None:
        """Connect the buttons, and the options that are not in the form."""
        panel, runs = self.panel, self.runs
        actions = Actions(self, self.workspace, self.form, panel, runs, self.notice)
        saving = Saving(self, self.workspace, self.notice)
        by_button: dict[str, Action] = {
            "run": partial(self._in_place_of_changes, runs.run),
            "pause": runs.pause,
            "step": runs.step,
            "stop": partial(self._in_place_of_changes, runs.stop),
            "preview": partial(self._in_place_of_changes, runs.preview),
            "flip": lambda: self.workspace.flip(self.form.image.value),
            "side": lambda: turn_stack(self.viewer, self.form.placement().axes),
            "play": self.playback.play,
            "keep": self._keep,
            "estimate": actions.estimate,
            "show_psf": actions.show_psf,
            "measure": actions.take_diameter,
            "other": self._use_other_hypothesis,
            "learn": actions.learn,
            "review": partial(open_objects_widget, self.viewer),
            "defaults": actions.restore_defaults,
            "copy": actions.copy_script,
            "open_psf": actions.open_psf,
            "open_angles": actions.open_angles,
            "save": actions.save_settings,
            "load": actions.load_settings,
            "batch": actions.batch,
            "save_all": saving.everything,
            "figure": saving.figure,
            "methods": actions.copy_methods,
        }
        for name, action in by_button.items():
            panel.buttons[name].changed.connect(partial(self._on_press, action))
        # The window is its parent, so that the key also works while another widget covers this one.
        self._flip_key = QShortcut(QKeySequence(FLIP_KEY), self.workspace.window)
        self._flip_key.activated.connect(panel.buttons["flip"].native.click)
        panel.residual.changed.connect(lambda _: self._on_change(LABELS_ONLY))  # new labels bring the residual too
        panel.outlines.changed.connect(self.workspace.set_outlines)
        panel.area.changed.connect(self._on_area)

    def _on_press(self, action: Action, *_: object) -> None:
        self.notice.clear()
        self.notice.attempt(action)

    def _in_place_of_changes(self, action: Action) -> str | None:
        """Start or stop a run, which makes the work for any changed settings unnecessary."""
        self.live.forget()
        return action()

    def _keep(self) -> str:
        """Leave the result layers to the user, who can then choose them as inputs."""
        self.workspace.keep(self.view)
        self.playback.compare_with(self.view)
        self.form.refresh_layers()
        return "Kept. The next result gets new layers, and is compared with this one."

    def _use_other_hypothesis(self) -> None:
        analysis = self.view.analysis if self.view else None
        if analysis and analysis.typical:
            self.form.show_object_settings(analysis.typical.other_settings)

    def _on_area(self, area: str) -> None:
        if area == "rectangle":
            offer_rectangle(self.viewer)

    def _on_change(self, name: str) -> None:
        """Update the panel after the named control has changed, and pass the change on to `live`."""
        self.notice.clear()
        if name == "image":
            self._memory.follow_image(self.form)
            self.workspace.choose(self.view or self.workspace.active_view)
            analysis = self.view.analysis if self.view else None
            if analysis and analysis.job and analysis.saved.files:  # a saved result has settings of its own
                self.form.show_values(dict(analysis.job.recipe))
        if name in ("image", "axes", "others", "channels"):
            self.form.propose_channel()
        if not self.form.is_dragged:
            self.panel.show_what_applies()
        self.live.on_change(name)
        if name == "image":  # its result is not redone just because the controls still have another image's settings
            self.live.forget()
            self.workspace.remove_borders()

    def _reveal_invalid_control(self, message: str) -> None:
        control = self.form.faulty_control(message) if self._is_open else None
        if control is not None:
            self.panel.reveal(control)

    def _on_inserted(self, event: Event) -> None:
        """Offer a new layer in the lists. An image is chosen, unless it holds labels or a run is going.

        Of a file's further channels, only a nuclear stain takes the place of the first, and only before a result.
        """
        layer, form = event.value, self.form
        if self.workspace.owns(layer):
            return
        register_layer(layer, self._removed)
        form.refresh_layers()
        is_further = layer in form.siblings.values()
        is_better = not self.view and _is_nuclear(layer) and not _is_nuclear(form.image.value)
        is_image = layer in form.image.choices and not holds_labels(layer)
        if is_image and not self.runs.task and (not is_further or is_better):
            form.image.value = layer
        self.panel.show_what_applies()

    def _on_removed(self, event: Event) -> None:
        layer = event.value
        self._removed = None
        if isinstance(layer, Image) and (axes := chosen_axes(layer)):
            told = "" if axes == named_axes(layer) else axes
            self._removed = UnsplitImage(layer.name, tuple(level_data(layer).shape), layer_metadata(layer, axes), told)
        self.runs.on_layer_removed(layer)
        self._on_layers(event)

    def _on_layers(self, _: Event) -> None:
        self.form.refresh_layers()
        self.panel.show_what_applies()
        self.refresh()

    def _on_theme(self, _: Event) -> None:
        self.panel.plot.use_theme(self.viewer.theme)

    def _refresh(self) -> None:
        reopened, self._reopener.latest = self._reopener.latest, None
        if reopened is not None:
            self.notice.attempt(partial(self._show_settings_of, reopened))
        view, task = self.view, self.runs.task
        analysis = view.analysis if view else None
        self.live.resume()
        self._refresh_buttons()
        self.playback.refresh(view)
        self.panel.show_progress(task.progress.fraction if task and task.progress else 0)
        self.panel.status.say(self._status(), self.notice.is_error)
        if analysis is None or analysis.histogram or not self.runs.task:
            self.form.levels.show(analysis.histogram if analysis else None)
        self.panel.show_typical_object(analysis.typical if analysis else None)

    def _show_settings_of(self, view: AnalysisView) -> None:
        """Show the settings of a reopened analysis, without starting the work that changed settings would."""
        if view.layers and view.analysis and view.analysis.job and view.image in self.viewer.layers:
            self.form.refresh_layers()
            self.form.show_saved(view.analysis.job.recipe, view.layers.origin)
            self.live.forget()

    def _refresh_buttons(self) -> None:
        """Enable the buttons that can act, and let their texts say what they would do."""
        buttons, task = self.panel.buttons, self.runs.task
        buttons["pause"].enabled = task is not None
        buttons["stop"].enabled = task is not None or bool(self.view and self.view.is_deblurring)
        buttons["step"].enabled = task is not None and task.is_paused
        buttons["pause"].text = "Resume" if task and task.is_paused else "Pause"
        awaits_sigma = self.workspace.scheduler.task(BLUR_ESTIMATE) is not None  # a run would take the old σ
        for name in ("run", "preview", "batch"):
            buttons[name].enabled = self.runs.activity != "batch" and not awaits_sigma

    def _status(self) -> str:
        """Return the text of the status line. Errors come first, then progress, then the summary of the result."""
        view, task = self.view, self.runs.task
        is_advancing = task is not None and not task.is_paused and not is_compiling()
        fraction = task.progress.fraction if task and task.progress and is_advancing else None
        time_left = self._time_left.text(time.monotonic(), fraction)
        if self.notice.is_error:
            return self.notice.text
        if self.is_busy and is_compiling():
            return status.COMPILING
        if task is not None:
            return status.while_running(task, time_left)
        if self.workspace.scheduler.task(BLUR_ESTIMATE):
            return "Estimating the blur…"
        if view is None or view.analysis is None:
            return self.notice.text or status.summary(None)
        lines = [self.notice.text, self.playback.status or status.summary(view.analysis)]
        if view.is_outdated:
            segments = None if self.workspace.borders is None else self.live.borders.segments
            lines.insert(0, status.out_of_date(view.analysis, segments, self.form.is_dragged))
        return "\n".join(filter(None, lines))

    def _clean_up(self) -> None:
        """Stop the widget's tasks, and store its settings in the workspace, which also keeps the results."""
        self.live.close()
        self.runs.close()
        self._flip_key.deleteLater()
        self.workspace.scheduler.cancel(SUGGESTION, BLUR_ESTIMATE, _WARM_UP)
        self._memory.store(self.form, self.panel)
        self.playback.close()


def _is_nuclear(layer: Layer | None) -> bool:
    return isinstance(layer, Image) and is_nuclear_stain(info_of(layer).metadata.channel(0).name)
