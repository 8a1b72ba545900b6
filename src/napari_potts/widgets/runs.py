"""Starting and stopping runs, previews and sweeps, and what follows when the user changes a setting."""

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
from napari_potts.analysis.suggestions import Foresight, foresee
from napari_potts.io.stack import Frame
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Region
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.messages import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.scheduler import Answer, Task, ignore
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import RUN, Workspace

SETTLE_MS = 15  # a slider that is being dragged starts no run
QUICK_SIDE = 640  # pixels; the preview of auto-update is cut down to this
SWEEP_SIDE = 1024  # pixels; a sweep solves its area seven times, so that is cut down to this
_CHANGES, _FORESIGHT = "changes", "foresight"  # the scheduler's keys
Activity = Literal["solving", "relabelling", "batch"]


class Runs:
    """There is one run at a time. `iterates` are those of the last, for as long as its result is there."""

    def __init__(self, workspace: Workspace, form: Form, panel: Panel, notice: Notice) -> None:
        self._workspace = workspace
        self._form = form
        self._panel = panel
        self._notice = notice
        self._colours = ColourMemory()
        self.iterates: Iterates | None = None
        self._activity: Activity = "solving"
        self._origin: Origin | None = None
        self._due: set[Literal["solve", "labels", "picture", "foresight", "diameter"]] = set()
        # Both are known for as long as nothing but γ and the object settings changes.
        self._known_estimates: dict[Frame, Estimates] = {}
        self._is_foreseen = False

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
        self._workspace.sweep.remove()  # first, since it has added an axis to the viewer
        work = partial(solving.sweep, request=self._form.request(), region=self._region(SWEEP_SIDE))
        origin = self._form.origin()
        self.start("solving", work, lambda previews: self._workspace.sweep.show(previews, origin), origin)

    def adopt(self) -> str | None:
        """Take the γ that the sweep shows, and close the sweep."""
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
        sequel = " Start the batch again to go on." if self.activity == "batch" else ""
        self.forget_changes()
        self._workspace.end_run()
        for view in self._workspace.views:
            view.stop_deblurring()
        return f"Stopped.{sequel}"

    def start(
        self,
        activity: Activity,
        work: Callable[[Report], Answer],
        done: Callable[[Answer], str | None],
        origin: Origin | None = None,
        receive: Callable[[object], str | None] = ignore,
    ) -> None:
        """Replace the run under way. What `done` and `receive` return is told to the user."""

        def finish(answer: Answer) -> None:
            self._workspace.end_run()
            self._notice.attempt(partial(done, answer))
            self._act_soon()

        def fail(error: Exception) -> None:
            self._workspace.end_run()
            self._notice.fail(error)

        def take(message: object) -> None:
            try:
                self._notice.text = receive(message) or self._notice.text
            except Exception as error:
                fail(error)

        self._workspace.end_run()
        self._activity, self._origin = activity, origin
        self._workspace.scheduler.start(RUN, work, finish, fail, take)

    def _solve(self, solve: Callable[..., None], request: Request, expects_previews: bool = False) -> None:
        origin, frame_estimates = self._form.origin(), self._known_estimates
        edits: dict[AnalysisView, int] = {}

        def receive(message: object) -> str | None:
            if isinstance(message, Estimates):
                frame_estimates[request.frame] = message
                self._form.gamma.suggest(message.gamma)
                self._notice.warn(message.warnings)
            elif isinstance(message, Iterates):
                self.iterates = message
            elif isinstance(message, Update):
                if any(view.is_live and view.edits != count for view, count in edits.items()):
                    return f"{self.stop()} The next step would have overwritten what you painted."
                note = self._workspace.show_update(message, origin, expects_previews)
                edits.update({view: view.edits for view in self._workspace.views if view.is_live})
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
        """Hear of a change to the setting or the choice of this name. It is acted on once changes have settled."""
        if name not in ("gamma", *OBJECT_FIELDS, *PICTURE_FIELDS):
            self._known_estimates, self._is_foreseen = {}, False
        if name == "diameter" and self._form.gamma.auto.value:
            self._due |= {"labels", "foresight", "diameter"}
        elif name in OBJECT_FIELDS:
            self._due.add("labels")
        elif name in PICTURE_FIELDS:
            self._due.add("picture")
        else:
            self._due -= {"solve"}
            self._due |= {"solve", "foresight"} if self._panel.auto_update.value else {"foresight"}
        self._act_soon()

    def forget_changes(self) -> None:
        """No earlier change is to start a solve or new labels. γ is still to be suggested."""
        self._due &= {"foresight"}

    def _act_soon(self) -> None:
        if self._due:
            self._workspace.scheduler.later(_CHANGES, SETTLE_MS, partial(self._notice.attempt, self._act, True))

    def _act(self) -> None:
        """A solve brings new labels and a new γ too. Labels wait for the end of a solve that is under way."""
        due, self._due = self._due, set()
        if self._form.image.value is None or self.activity == "batch":
            self._due = due & {"labels", "picture"}
        elif "solve" in due:
            self._update()
        else:
            if self.activity == "solving":
                self._due = due & {"labels", "diameter"}
            recipe = self._form.recipe()  # this marks the fields that are wrong
            view = self._workspace.current(self._form.image.value)
            if "picture" in due and self.activity:
                self._due.add("picture")
            elif "picture" in due and view is not None:
                view.set_picture(recipe.model_dump(include=set(PICTURE_FIELDS)))
            if "labels" in due - self._due:
                self._relabel(view)
            if "diameter" in due - self._due:
                request = self._form.request()
                follow = partial(self._follow_diameter, request.frame)
                self._workspace.scheduler.start(_FORESIGHT, lambda _: foresee(request), follow)
            elif "foresight" in due and (self._form.gamma.auto.value or not self._is_foreseen):
                request = self._form.request()
                self._is_foreseen = True
                # A failure is not reported: the settings may be half entered, and Run will say what is wrong.
                self._workspace.scheduler.start(_FORESIGHT, lambda _: foresee(request), self._panel.show_foresight)

    def _follow_diameter(self, frame: Frame, foresight: Foresight) -> None:
        """A new diameter gives new objects at once. If it also moves the automatic γ, solve again or say so."""
        self._panel.show_foresight(foresight)
        view = self._workspace.current(self._form.image.value)
        shown = view.analysis.results.get(frame) if view and view.analysis else None
        if shown is None or shown.solved.result.gamma == foresight.gamma or self.activity == "solving":
            return
        if self._panel.auto_update.value:
            self.on_change("gamma")
        else:
            advice = f"For this diameter the automatic γ is {foresight.gamma:g}. Press Run to solve with it."
            self._notice.attempt(lambda: f"{self._notice.text} {advice}".strip())

    def _update(self) -> None:
        """Solve what is on view quickly, and then everything."""
        self._workspace.end_run()  # even if the new settings turn out to be wrong
        request = self._request()
        known, gamma = self._known_estimates.get(request.frame), request.recipe.gamma
        if known is not None and gamma is not None:
            request = replace(request, estimates=known._replace(gamma=gamma))
        self._solve(partial(solving.preview_then_all, region=self._region(QUICK_SIDE)), request, expects_previews=True)

    def _relabel(self, view: AnalysisView | None) -> None:
        """Apply the object settings to a result."""
        if view is None or view.analysis is None or view.layers is None:
            return
        analysis, checksum = view.analysis, view.analysis.checksum()
        recipe, wants_residual = self._form.recipe(), self._panel.residual.value

        def done(new: Analysis) -> str | None:
            if view not in self._workspace.views or view.layers is None or view.analysis is None:
                return None
            if replace(analysis, labels=view.analysis.labels).checksum() != checksum:  # it was edited meanwhile
                self._relabel(view)
                return None
            return self._workspace.show_relabelled(view, new)

        work = partial(
            solving.relabelled, analysis=analysis, recipe=recipe, wants_residual=wants_residual, colours=self._colours
        )
        self.start("relabelling", work, done, view.layers.origin)

    def lose(self, layer: Layer) -> None:
        """A layer was deleted: end the run that reads it, and let go of iterates whose result is gone."""
        if self._origin is not None and layer in self._origin.sources:
            self._origin = None
            self._workspace.end_run()
        results = [view.analysis for view in self._workspace.views if view.analysis]
        if self.iterates and not self.task and not any(map(self.iterates.is_of, results)):
            self.iterates = None

    def close(self) -> None:
        self._workspace.scheduler.cancel(_CHANGES, _FORESIGHT)
        self._workspace.end_run()
        self._due, self.iterates, self._origin = set(), None, None
