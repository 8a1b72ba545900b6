"""Runs and their results: starts the tasks that solve, and puts what they send on view."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from napari import Viewer
from napari.layers import Image, Layer

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.model.recipe import Recipe
from napari_potts.objects.tracks import joined
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Region
from napari_potts.widgets.layers.outputs import OutputLayers
from napari_potts.widgets.layers.picture import Picture
from napari_potts.widgets.layers.sweep import SweepLayers
from napari_potts.widgets.running import tasks
from napari_potts.widgets.running.batch import BatchOutcome, solve_folder
from napari_potts.widgets.running.colours import ColourMemory
from napari_potts.widgets.running.messages import Sweep, Task
from napari_potts.widgets.running.pending import OBJECT_FIELDS
from napari_potts.widgets.running.request import Request
from napari_potts.widgets.running.runner import Runner
from napari_potts.widgets.running.shown import Origin, Shown
from napari_potts.widgets.running.workbench import Workbench


class Session:
    """One run at a time, on `runner`. `calibrated` hears a run's γ and its doubts, and `failed` any error.

    `chosen` gives the image whose result is meant where no other is named. The results are the `workbench`'s.
    """

    def __init__(
        self,
        viewer: Viewer,
        runner: Runner,
        chosen: Callable[[], Image | None],
        calibrated: Callable[[Calibration], None],
        failed: Callable[[Exception], None],
    ) -> None:
        self.runner = runner
        self.workbench = Workbench.of(viewer)
        self.sweep = SweepLayers(viewer)
        self._chosen = chosen
        self._calibrated = calibrated
        self._failed = failed
        self._colours = ColourMemory()
        # Of the run that was started last.
        self._activity: Literal["solving", "updating", "relabelling", "batch"] | None = None
        self._origin: Origin | None = None
        self._frame: Frame = ()
        self._calibration: Calibration | None = None
        self._is_calibration_valid = False  # nothing but γ has changed since that run began

    @property
    def shown(self) -> Shown:
        """The chosen image's result."""
        return self.workbench.latest(self._chosen())

    @property
    def picture(self) -> Picture | None:
        return self.shown.picture

    @property
    def outputs(self) -> OutputLayers:
        return self.shown.outputs

    @property
    def table(self) -> Table | None:
        """Of its labels as they are now, or as they were shown if their layer has been deleted."""
        outputs = self.outputs
        if self.shown.counted is not None:
            return self.workbench.follower(self.shown.counted).table
        tables = list(outputs.canvas.tables.values()) if outputs.canvas else []
        return joined(tables) if tables else None

    @property
    def is_solving(self) -> bool:
        """Whether a run, a preview or a sweep is under way."""
        return self.runner.is_running and self._activity in ("solving", "updating")

    @property
    def is_batch(self) -> bool:
        """Whether a batch is under way."""
        return self.runner.is_running and self._activity == "batch"

    def is_output(self, layer: Layer) -> bool:
        """Whether the layer is ours to overwrite or remove, and so cannot be an input."""
        return self.workbench.owns(layer) or self.sweep.owns(layer)

    def run(self, request: Request, origin: Origin) -> None:
        """Solve every frame."""
        self._note_frame(request.frame)
        self._start(partial(tasks.solve_all, request=request, colours=self._colours), origin)

    def preview(self, request: Request, origin: Origin, region: Region, then_all: bool = False) -> None:
        """Solve a region of the frame on view; with `then_all` only roughly, and everything after it."""
        task = tasks.preview_then_all if then_all else tasks.preview
        gamma = request.recipe.gamma
        # A layer's pixels may have been edited meanwhile, so a preview that is asked for looks at them again.
        if then_all and self._calibration is not None and gamma is not None and request.frame == self._frame:
            request = replace(request, calibration=self._calibration._replace(gamma=gamma))
        self._note_frame(request.frame)
        self._start(partial(task, request=request, region=region, colours=self._colours), origin)
        self._activity = "updating" if then_all else "solving"

    def run_sweep(self, request: Request, origin: Origin, region: Region) -> None:
        """Preview a region at several γ."""
        self._start(partial(tasks.sweep, request=request, region=region), origin)

    def relabel(self, recipe: Recipe, wants_residual: bool, shown: Shown | None = None) -> None:
        """Apply the recipe's object settings to a result. Its other settings stay as they were solved."""
        shown = shown or self.shown
        origin = shown.origin
        if not shown.solved or origin is None:
            return
        states = list(shown.solved.values())
        recipe = states[0].scope.job.recipe.changed(**recipe.model_dump(include=set(OBJECT_FIELDS)))
        task = partial(
            tasks.relabel,
            states=states,
            recipe=recipe,
            wants_residual=wants_residual,
            colours=self._colours,
            corrections=shown.outputs.corrections(),
        )

        def receive(message: object) -> None:
            if isinstance(message, Picture) and shown.outputs.is_edited:  # meanwhile, which must not be lost
                self.relabel(recipe, wants_residual, shown)
            else:
                self._receive(origin, message)

        self._origin = origin
        self._activity = "relabelling"
        self.runner.start(task, receive)

    def run_batch(
        self, source: Path, folder: Path, recipe: Recipe, may_replace: bool, finished: Callable[[BatchOutcome], None]
    ) -> None:
        """Solve every image in `source`, and write the results to `folder`."""
        self._origin = None
        self._activity = "batch"
        task = partial(solve_folder, source=source, folder=folder, recipe=recipe, may_replace=may_replace)
        self.runner.ask(task, finished, self._failed)

    def stop(self) -> None:
        """End the run. What is on view stays, and is measured."""
        self.runner.stop()
        self.workbench.measure_unfinished()

    def forget_calibration(self) -> None:
        """Something other than γ has changed, so the next preview must look at the whole frame again."""
        self._calibration = None
        self._is_calibration_valid = False

    def _note_frame(self, frame: Frame) -> None:
        if frame != self._frame:
            self._frame, self._calibration = frame, None
        self._is_calibration_valid = True

    def _start(self, task: Task, origin: Origin) -> None:
        """Replace the run under way, and any sweep on view, with a task that solves."""
        self.sweep.remove()
        self._origin = origin
        self._activity = "solving"
        self.runner.start(task, partial(self._receive, origin))

    def _receive(self, origin: Origin, message: object) -> None:
        """Act on a message of the running task. An error in showing it is reported like one of the task's."""
        try:
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Calibration):
                self._calibration = message if self._is_calibration_valid else None
                self._calibrated(message)
            elif isinstance(message, Sweep):
                self.sweep.show(message.pictures, origin.placement, origin.sources)
            elif isinstance(message, Picture):
                self.workbench.show(message, origin, self._activity == "relabelling", self._activity != "solving")
        except Exception as error:
            self._failed(error)

    def lose(self, layer: Layer) -> None:
        """A layer was deleted: end the run that reads it."""
        if self._origin is not None and self._origin.has(layer):
            self.runner.abandon()
            self._origin = None
