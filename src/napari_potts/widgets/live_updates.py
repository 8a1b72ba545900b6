"""Deciding what a changed setting has to recompute, so that after the first run every change shows by itself.

A change is noted as pending work, which is done once the user has paused, or at once while a dial is dragged:

- "solve", for a setting of the solver or another input. While a dial is held, the borders follow it. After that the run
  is repeated from its usual start, unless it is long or its labels are corrected. Then the result is out of date.
- "labels", for a setting of the objects or classes: find them again in the existing result.
- "picture", for a setting of the deblurred picture: deblur again.
- "hints": show in the empty fields what a run would choose.
- "gamma", for a diameter or a number of classes: solve, if that changes the automatic γ.

Work that is under way is finished first, except for a short run, which is cancelled.
"""

from functools import partial
from math import prod
from typing import Literal

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.solving import OBJECT_FIELDS, PICTURE_FIELDS, Request, is_same_problem
from napari_potts.analysis.suggestions import AutomaticValues, automatic_values
from napari_potts.basics.shapes import full_region
from napari_potts.kernels.pool import thread_count
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.dials import RELEASE
from napari_potts.widgets.controls.form import LABELS_ONLY, Form
from napari_potts.widgets.controls.messages import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.live_borders import LiveBorders
from napari_potts.widgets.runs import Runs
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace

SETTLE_MS = 15  # after the last change, so that changes that arrive together are applied together
SOLVE_SETTLE_MS = 300  # longer than the pause between two keys, so that half a number starts no run
# A run repeats by itself up to this cost, which takes a few seconds.
SHORT_RUN_PIXELS = 1 << 20  # for each thread
VOLUME_COST, SLOW_PRESET_COST = 3, 10  # factors on the pixels
FOLLOWED_SIDES = {2: 640, 3: 64}  # pixels along each axis, in a 2-D and a 3-D view; more would lag behind the hand
_CHANGES, _HINTS = "changes", "hints"  # the scheduler's keys
_OTHER_INPUTS = (
    "axes",
    "level",
    "others",
    "psf",
    "mask",
    "objects",
    "layers",
)  # the lists of layers, which no recipe shows
Work = Literal["solve", "labels", "picture", "hints", "gamma"]


class LiveUpdates:
    """Keeps the chosen image's result in step with the controls."""

    def __init__(self, workspace: Workspace, form: Form, panel: Panel, runs: Runs, notice: Notice) -> None:
        self._workspace = workspace
        self._form = form
        self._panel = panel
        self._runs = runs
        self._notice = notice
        self.borders = LiveBorders(workspace, notice)
        self._pending: set[Work] = set()
        self._is_waiting = False  # for a task to end
        self._follows_drag = False  # each drag starts anew, since the view may have moved since the last
        self._must_solve = False  # for a change that no recipe shows

    @property
    def _view(self) -> AnalysisView | None:
        return self._workspace.topmost_view(self._form.image.value)

    def on_change(self, name: str) -> None:
        """Note which work a change of the named control makes necessary, and schedule it."""
        form = self._form
        if name == "gamma" and form.is_dragged and self._follows_drag:
            self.borders.follow_gamma(form.gamma.get())
            return
        self._follows_drag = False
        self._must_solve |= name in _OTHER_INPUTS
        self._pending |= _work_for(name)
        self._schedule()

    def forget(self) -> None:
        """Drop the pending work, except for the hints, since the controls now stand for the result or for a new run."""
        self._pending &= {"hints"}
        self._must_solve = self._follows_drag = False
        self.borders.stop()

    def resume(self) -> None:
        """Take up the work that had to wait, if nothing is in its way now."""
        if self._is_waiting and not self._is_working:
            self._schedule()

    @property
    def _is_working(self) -> bool:
        return self._runs.task is not None or bool(self._view and self._view.is_deblurring)

    def _schedule(self) -> None:
        self._is_waiting = False
        is_dragged = self._form.is_dragged
        delay = 0 if is_dragged else SOLVE_SETTLE_MS if "solve" in self._pending and self._view else SETTLE_MS
        if self._pending:
            self._workspace.scheduler.later(_CHANGES, delay, partial(self._notice.attempt, self._apply, is_quiet=True))

    def _apply(self) -> None:
        """Do the pending work, and keep what has to wait."""
        due, self._pending = self._pending, set()
        form, view = self._form, self._view
        if form.image.value is None:
            return
        request = form.request()  # marks the invalid fields and raises, if there are any
        if due & {"hints", "gamma"} and not form.is_dragged:
            show = partial(self._show_hints, request, checks_gamma="gamma" in due)
            self._workspace.scheduler.start(_HINTS, lambda _: automatic_values(request), show)
            due -= {"hints", "gamma"}
        self._pending = due & {"hints", "gamma"}  # until the dial is released
        due -= self._pending

        activity, analysis = self._runs.activity, view.analysis if view else None
        if view is None or analysis is None:
            self._wait(due if activity else set())
        elif activity == "batch" or (activity == "solving" and not _is_short(analysis, request.recipe)):
            self._wait(due)
        elif "solve" not in due or not self._solve(view, analysis, request):
            self._update(view, due - {"solve"}, request.recipe)

    def _wait(self, work: set[Work]) -> None:
        self._pending |= work
        self._is_waiting = bool(work)

    def _update(self, view: AnalysisView, due: set[Work], recipe: Recipe) -> None:
        """Find the labels and the picture again."""
        if self._runs.task or (view.is_deblurring and self._form.is_dragged):
            self._wait(due)
            return
        if "picture" in due:
            view.set_picture(recipe.model_dump(include=set(PICTURE_FIELDS)))
        if "labels" in due:
            self._runs.relabel(view)

    def _solve(self, view: AnalysisView, analysis: Analysis, request: Request) -> bool:
        """Repeat the run or follow with the borders, if the problem has changed. Return whether a run takes over."""
        assert analysis.job is not None
        recipe, is_solving = request.recipe, self._runs.activity == "solving"
        solved_with = self._runs.recipe if is_solving else analysis.job.recipe
        was_cut_short = view.is_outdated and not analysis.is_finished and not is_solving
        if is_same_problem(recipe, solved_with) and not (was_cut_short or self._must_solve):
            view.is_outdated = False
            self.borders.stop()
            self._workspace.remove_borders()
            return False
        may_repeat = (_is_short(analysis, recipe) or analysis.scope.is_preview) and not analysis.is_corrected
        is_picture = recipe.output == "picture"
        if may_repeat and is_picture and self._form.is_dragged and self._is_working:
            self._wait({"solve"})
            return True
        if is_solving:
            self._workspace.end_run()
        view.is_outdated = True
        if may_repeat and (is_picture or not self._form.is_dragged):
            self.forget()
            (self._runs.preview if analysis.scope.is_preview else self._runs.run)(is_quiet=True)
            return True
        if not is_picture:
            self._follow(view, analysis, request)
        return False

    def _follow(self, view: AnalysisView, analysis: Analysis, request: Request) -> None:
        """Draw the borders for the frame on view: all of it if it is small, and else the middle of what is seen."""
        assert analysis.job is not None
        viewer, stack = self._workspace.viewer, request.stack
        region = full_region(stack.shape)
        if len(stack.shape) > 2 or prod(stack.shape) > FOLLOWED_SIDES[2] ** 2:
            region = chosen_region(
                viewer, self._form.sources[0], stack, "visible", FOLLOWED_SIDES[viewer.dims.ndisplay]
            )
        result = analysis.results.get(request.frame)
        but_for_gamma = request.recipe.changed(gamma=analysis.job.recipe.gamma)
        is_like = is_same_problem(but_for_gamma, analysis.job.recipe) and not self._must_solve
        is_usable = is_like and not analysis.scope.is_preview and analysis.is_finished
        self.borders.follow(request, region, view, self._form.origin(), result.solved if result and is_usable else None)
        self._follows_drag = self._form.is_dragged

    def _show_hints(self, request: Request, automatic: AutomaticValues, checks_gamma: bool) -> None:
        """Show the automatic values. With `checks_gamma`, solve again if the result on view has another γ."""
        self._panel.show_automatic_values(automatic)
        view = self._view
        shown = view.analysis.results.get(request.frame) if view and view.analysis else None
        is_automatic = self._form.gamma.auto.value and self._runs.activity in (None, "relabelling")
        if checks_gamma and is_automatic and shown and shown.solved.result.gamma != automatic.gamma:
            self._must_solve = True
            self.on_change("gamma")

    def close(self) -> None:
        self._workspace.scheduler.cancel(_CHANGES, _HINTS)
        self.forget()
        self._workspace.remove_borders()


def _work_for(name: str) -> set[Work]:
    if name in ("gamma", RELEASE):
        return {"solve"}
    if name in ("diameter", "classes"):
        return {"labels", "gamma"}
    if name in ("output", "settings"):  # classes need a solve of their own
        return {"solve", "labels", "picture", "hints"}
    if name in (*OBJECT_FIELDS, LABELS_ONLY):
        return {"labels"}
    return {"picture"} if name in PICTURE_FIELDS else {"solve", "hints"}


def _is_short(analysis: Analysis, recipe: Recipe) -> bool:
    """Return whether solving the analysis's frames again takes no more than a few seconds."""
    assert analysis.job is not None
    cost = prod(analysis.scope.shape) * len(analysis.job.stack.channels)
    if analysis.job.stack.length("Z") > 1:
        cost *= VOLUME_COST
    if recipe.preset in ("best", "paper") or analysis.job.is_widefield or not analysis.job.is_local:
        cost *= SLOW_PRESET_COST
    return cost <= SHORT_RUN_PIXELS * thread_count()
