"""Starting, pausing and stopping the one active run, and passing its results on to the workspace.

Runs, previews, relabelling and batches all go through `Runs.start`, and share the scheduler's key `RUN`. So only one is
active at a time, and a new one cancels the last. live_updates.py decides which of them a changed setting needs.

Results come back on the GUI thread. A run or a preview reports an `Update` for each drawn iterate and each finished
frame, which `Runs._solve` passes to `Workspace.show_update`, and so to the layers. Relabelling returns its result at
the end instead, for `Workspace.show_relabelled`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

from napari.layers import Layer

from napari_potts.analysis import solving
from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.iterates import Iterates
from napari_potts.analysis.solving import Report, Update
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.model.recipe import Recipe
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.scheduler import Answer, Task, ignore
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import RUN, Workspace

Activity = Literal["solving", "relabelling", "batch"]


class Runs:
    """Starts, pauses and stops the one active run.

    `recipe` is that of the last run, and `iterates` are its states for replay. Those are kept for as long as its result
    is in the viewer.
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
        self.recipe = Recipe()

    @property
    def task(self) -> Task | None:
        return self._workspace.scheduler.task(RUN)

    @property
    def activity(self) -> Activity | None:
        return self._activity if self.task else None

    def run(self, is_quiet: bool = False) -> None:
        """Solve every frame. With `is_quiet`, an error goes only to the status line."""
        self._solve(solving.solve_all, is_quiet)

    def preview(self, is_quiet: bool = False) -> None:
        """Solve the preview area."""
        form = self._form
        region = chosen_region(self._workspace.viewer, form.sources[0], form.request().stack, self._panel.area.value)
        self._solve(partial(solving.preview, region=region), is_quiet)

    def pause(self) -> None:
        if self.task:
            self.task.toggle_pause()

    def step(self) -> None:
        if self.task:
            self.task.step()

    def stop(self) -> str:
        """End the run, and keep what is on view."""
        advice = " Start the batch again to go on." if self.activity == "batch" else ""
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
        is_quiet: bool = False,
    ) -> None:
        """Start `work` as the `RUN` task, which cancels the previous one. Deleting a layer of `origin` stops it.

        `receive` gets each message and `done` the return value. Any text that they return goes to the status line.
        """

        def finish(answer: Answer) -> None:
            self._workspace.end_run()
            self._notice.attempt(partial(done, answer))

        def fail(error: Exception) -> None:
            self._workspace.end_run()
            self._notice.fail(error, is_quiet)

        def deliver(message: object) -> None:
            try:
                self._notice.text = receive(message) or self._notice.text
            except Exception as error:
                fail(error)

        self._workspace.end_run()
        self._activity, self._origin = activity, origin
        self._workspace.scheduler.start(RUN, work, finish, fail, deliver)

    def _solve(self, solve: Callable[..., None], is_quiet: bool) -> None:
        """Start a run or a preview, and pass its estimates to the form and its updates to the workspace."""
        request, origin = self._form.request(self._panel.residual.value), self._form.origin()
        edits: dict[AnalysisView, int] = {}  # each live view's count of edits at the last update

        def receive(message: object) -> str | None:
            if isinstance(message, SharedEstimates):
                if request.recipe.gamma is None:
                    self._form.gamma.hint(message.gamma)
                self._notice.warn(message.warnings)
            elif isinstance(message, Iterates):
                self.iterates = message
            elif isinstance(message, Update):
                if any(view.is_running and view.edits != count for view, count in edits.items()):
                    return f"{self.stop()} The next step would have overwritten what you painted."
                note = self._workspace.show_update(message, origin)
                edits.update({view: view.edits for view in self._workspace.views if view.is_running})
                return note
            return None

        self._workspace.close_replay()
        self.recipe, self.iterates = request.recipe, None
        work = partial(solve, request=request, colours=self._colours)
        self.start("solving", work, ignore, origin, receive, is_quiet)

    def relabel(self, view: AnalysisView) -> None:
        """Find the labels of the view's result again in the background, with the present settings."""
        if view.analysis is None or view.layers is None:
            return
        analysis, checksum = view.analysis, view.analysis.checksum()
        recipe, wants_residual = self._form.recipe(), self._panel.residual.value

        def done(new: Analysis) -> str | None:
            if view not in self._workspace.views or view.layers is None or view.analysis is None:
                return None
            if replace(analysis, labels=view.analysis.labels).checksum() != checksum:  # edited meanwhile
                self.relabel(view)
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
        self._workspace.end_run()
        self.iterates = self._origin = None
