"""Turning clicks and changed settings into background tasks, and passing their results on to the workspace.

A click on Run, Preview or Sweep reads the controls into a `Request`, and starts a function of `analysis.solving` at
once. Runs, previews, sweeps, relabelling and batches all go through `Runs.start`, and share the scheduler's key `RUN`.
So only one is active at a time, and a new one cancels the last.

A changed setting starts nothing at once. `Runs.on_change` notes which work is now pending, and `Runs._apply_changes`
does that work when no setting has changed for `SETTLE_MS`:

- "solve", for a setting of the solver or another input, if auto-update is on: preview, then solve all frames. This
  cancels the run under way, and makes the other pending work unnecessary.
- "labels", for an object setting: find the objects again in the existing result. This waits for a solve to finish.
- "picture", for a setting of the deblurred picture: deblur again. This waits for any `RUN` task to finish.
- "hints", for a setting of the solver or another input: show in the empty fields what a run would choose, such as γ.
- "diameter", for a new diameter while γ is automatic: relabel, and then solve or advise to if γ has changed too.

While a batch runs, "labels" and "picture" wait, and the other work is dropped.

Results come back on the GUI thread. A run or a preview reports an `Update` for each drawn iterate and each finished
frame, which `Runs._solve` passes to `Workspace.show_update`, and so to the layers. Relabelling and sweeps return
their result at the end instead, for `Workspace.show_relabelled` and `Workspace.sweep`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

from napari.layers import Layer

from napari_potts.analysis import solving
from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.iterates import Iterates
from napari_potts.analysis.solving import OBJECT_FIELDS, PICTURE_FIELDS, Report, Request, Update
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.analysis.suggestions import AutomaticValues, automatic_values
from napari_potts.basics.shapes import Region
from napari_potts.io.stack import Frame
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.scheduler import Answer, Task, ignore
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import RUN, Workspace

SETTLE_MS = 15  # the delay after the last change, so that changes that arrive together start one run
AUTO_PREVIEW_SIDE = 640  # pixels; the longest side of auto-update's preview, which has to appear quickly
SWEEP_SIDE = 1024  # pixels; the longest side of a sweep's area, which is solved seven times
_CHANGES, _HINTS = "changes", "hints"  # the scheduler's keys
Activity = Literal["solving", "relabelling", "batch"]


class Runs:
    """Starts, pauses and stops the one active run, and decides what a changed setting has to recompute.

    `iterates` are the last run's states for replay. They are kept for as long as that run's result is in the viewer.
    """

    def __init__(self, workspace: Workspace, form: Form, panel: Panel, notice: Notice) -> None:
        self._workspace = workspace
        self._form = form
        self._panel = panel
        self._notice = notice
        self._colours = ColourMemory()
        self.iterates: Iterates | None = None
        self._activity: Activity = "solving"
        self._origin: Origin | None = None  # the layers that the run reads, with their geometry
        self._pending: set[Literal["solve", "labels", "picture", "hints", "diameter"]] = set()
        # The estimates and the hints stay valid while only γ and the settings of objects and the picture change.
        self._cached_estimates: dict[Frame, SharedEstimates] = {}
        self._has_hints = False

    @property
    def task(self) -> Task | None:
        return self._workspace.scheduler.task(RUN)

    @property
    def activity(self) -> Activity | None:
        return self._activity if self.task else None

    def run(self) -> None:
        """Solve every frame."""
        self.forget_changes()
        self._solve(solving.solve_all, self._request())

    def preview(self) -> None:
        """Solve the preview area."""
        self._solve(partial(solving.preview, region=self._region()), self._request())

    def sweep(self) -> None:
        """Solve the preview area at several γ."""
        self._workspace.sweep.remove()  # first, since an earlier sweep has added an axis to the viewer
        work = partial(solving.sweep, request=self._form.request(), region=self._region(SWEEP_SIDE))
        origin = self._form.origin()
        self.start("solving", work, lambda previews: self._workspace.sweep.show(previews, origin), origin)

    def adopt_sweep_gamma(self) -> str | None:
        """Set γ to the value that the sweep shows, and close the sweep."""
        gamma = self._workspace.sweep.gamma
        if gamma is None:
            return None
        self._workspace.sweep.remove()
        self._form.gamma.set(gamma)
        return f"γ is now {gamma:g}."

    def pause(self) -> None:
        if self.task:
            self.task.toggle_pause()

    def step(self) -> None:
        if self.task:
            self.task.step()

    def stop(self) -> str:
        """End the run, and keep what is on view."""
        advice = " Start the batch again to go on." if self.activity == "batch" else ""
        self.forget_changes()
        self._workspace.end_run()
        for view in self._workspace.views:
            view.stop_deblurring()
        return f"Stopped.{advice}"

    def start(
        self,
        activity: Activity,
        work: Callable[[Report], Answer],
        done: Callable[[Answer], str | None],
        origin: Origin | None = None,
        receive: Callable[[object], str | None] = ignore,
    ) -> None:
        """Start `work` as the `RUN` task, which cancels the previous one. Deleting a layer of `origin` stops it.

        `receive` gets each message and `done` the return value. Any text that they return goes to the status line.
        """

        def finish(answer: Answer) -> None:
            self._workspace.end_run()
            self._notice.attempt(partial(done, answer))
            self._schedule_changes()

        def fail(error: Exception) -> None:
            self._workspace.end_run()
            self._notice.fail(error)

        def deliver(message: object) -> None:
            try:
                self._notice.text = receive(message) or self._notice.text
            except Exception as error:
                fail(error)

        self._workspace.end_run()
        self._activity, self._origin = activity, origin
        self._workspace.scheduler.start(RUN, work, finish, fail, deliver)

    def _solve(self, solve: Callable[..., None], request: Request, expects_previews: bool = False) -> None:
        """Start a run or a preview, and pass its estimates to the form and its updates to the workspace."""
        origin, frame_estimates = self._form.origin(), self._cached_estimates
        edits: dict[AnalysisView, int] = {}  # each live view's count of edits at the last update

        def receive(message: object) -> str | None:
            if isinstance(message, SharedEstimates):
                frame_estimates[request.frame] = message
                self._form.gamma.suggest(message.gamma)
                self._notice.warn(message.warnings)
            elif isinstance(message, Iterates):
                self.iterates = message
            elif isinstance(message, Update):
                if any(view.is_running and view.edits != count for view, count in edits.items()):
                    return f"{self.stop()} The next step would have overwritten what you painted."
                note = self._workspace.show_update(message, origin, expects_previews)
                edits.update({view: view.edits for view in self._workspace.views if view.is_running})
                return note
            return None

        self._workspace.sweep.remove()
        self._workspace.close_replay()
        self.iterates = None
        self.start("solving", partial(solve, request=request, colours=self._colours), ignore, origin, receive)

    def _request(self) -> Request:
        return self._form.request(self._panel.residual.value)

    def _region(self, longest: int | None = None) -> Region:
        """Return the preview area, cut down to `longest` pixels along each axis."""
        form = self._form
        return chosen_region(
            self._workspace.viewer, form.sources[0], form.request().stack, self._panel.area.value, longest
        )

    def on_change(self, name: str) -> None:
        """Note which work a change of the named control makes necessary, and schedule that work."""
        if name not in ("gamma", *OBJECT_FIELDS, *PICTURE_FIELDS):
            self._cached_estimates, self._has_hints = {}, False
        if name == "diameter" and self._form.gamma.auto.value:
            self._pending |= {"labels", "hints", "diameter"}
        elif name in OBJECT_FIELDS:
            self._pending.add("labels")
        elif name in PICTURE_FIELDS:
            self._pending.add("picture")
        else:
            self._pending -= {"solve"}  # auto-update may just have been turned off
            self._pending |= {"solve", "hints"} if self._panel.auto_update.value else {"hints"}
        self._schedule_changes()

    def forget_changes(self) -> None:
        """Drop the pending work, except for the hints in empty fields."""
        self._pending &= {"hints"}

    def _schedule_changes(self) -> None:
        if self._pending:
            action = partial(self._notice.attempt, self._apply_changes, is_quiet=True)
            self._workspace.scheduler.later(_CHANGES, SETTLE_MS, action)

    def _apply_changes(self) -> None:
        """Do the pending work. What has to wait is tried again after a successful `RUN` task, or at the next change."""
        pending, self._pending = self._pending, set()
        if self._form.image.value is None or self.activity == "batch":
            self._pending = pending & {"labels", "picture"}
            return
        if "solve" in pending:
            self._auto_update()
            return
        if self.activity == "solving":
            self._pending = pending & {"labels", "diameter"}
        recipe = self._form.recipe()  # marks the invalid fields and raises, if there are any
        if self.activity:
            self._pending |= pending & {"picture"}
        due = pending - self._pending
        view = self._workspace.topmost_view(self._form.image.value)
        if "picture" in due and view is not None:
            view.set_picture(recipe.model_dump(include=set(PICTURE_FIELDS)))
        if "labels" in due:
            self._relabel(view)
        if "diameter" in due:
            request = self._form.request()
            self._start_hints(request, partial(self._check_gamma, request.frame))
        elif "hints" in due and (self._form.gamma.auto.value or not self._has_hints):
            request = self._form.request()
            self._has_hints = True
            self._start_hints(request, self._panel.show_automatic_values)

    def _start_hints(self, request: Request, done: Callable[[AutomaticValues], None]) -> None:
        """Compute the automatic values in the background. Errors are ignored, since settings may be half entered."""
        self._workspace.scheduler.start(_HINTS, lambda _: automatic_values(request), done)

    def _check_gamma(self, frame: Frame, automatic: AutomaticValues) -> None:
        """Show the automatic values for a new diameter. If γ has changed, solve again or advise the user to."""
        self._panel.show_automatic_values(automatic)
        view = self._workspace.topmost_view(self._form.image.value)
        shown = view.analysis.results.get(frame) if view and view.analysis else None
        if shown is None or shown.solved.result.gamma == automatic.gamma or self.activity == "solving":
            return
        if self._panel.auto_update.value:
            self.on_change("gamma")
        else:
            advice = f"For this diameter the automatic γ is {automatic.gamma:g}. Press Run to solve with it."
            self._notice.attempt(lambda: f"{self._notice.text} {advice}".strip())

    def _auto_update(self) -> None:
        """Preview the region on view with the fast preset, and then solve all frames."""
        self._workspace.end_run()  # even if the new settings turn out to be wrong
        request = self._request()
        cached, gamma = self._cached_estimates.get(request.frame), request.recipe.gamma
        if cached is not None and gamma is not None:
            request = replace(request, estimates=cached._replace(gamma=gamma))
        self._solve(
            partial(solving.preview_then_all, region=self._region(AUTO_PREVIEW_SIDE)), request, expects_previews=True
        )

    def _relabel(self, view: AnalysisView | None) -> None:
        """Find the objects of the view's result again in the background, with the present object settings."""
        if view is None or view.analysis is None or view.layers is None:
            return
        analysis, checksum = view.analysis, view.analysis.checksum()
        recipe, wants_residual = self._form.recipe(), self._panel.residual.value

        def done(new: Analysis) -> str | None:
            if view not in self._workspace.views or view.layers is None or view.analysis is None:
                return None
            if replace(analysis, labels=view.analysis.labels).checksum() != checksum:  # edited meanwhile
                self._relabel(view)
                return None
            return self._workspace.show_relabelled(view, new)

        work = partial(
            solving.relabelled, analysis=analysis, recipe=recipe, wants_residual=wants_residual, colours=self._colours
        )
        self.start("relabelling", work, done, view.layers.origin)

    def on_layer_removed(self, layer: Layer) -> None:
        """Stop the run if it reads the removed layer, and free the iterates if their result is gone."""
        if self._origin is not None and layer in self._origin.sources:
            self._origin = None
            self._workspace.end_run()
        results = [view.analysis for view in self._workspace.views if view.analysis]
        if self.iterates and not self.task and not any(map(self.iterates.is_of, results)):
            self.iterates = None

    def close(self) -> None:
        self._workspace.scheduler.cancel(_CHANGES, _HINTS)
        self._workspace.end_run()
        self._pending, self.iterates, self._origin = set(), None, None
