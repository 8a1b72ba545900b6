"""Runs and their results: starts the tasks that solve, and puts what they send on view."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from napari import Viewer
from napari.layers import Image, Layer

from napari_potts.io.stack import Frame
from napari_potts.model.recipe import Recipe
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Region
from napari_potts.widgets.layers.outputs import OutputLayers
from napari_potts.widgets.layers.picture import Picture, Solved
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.source import Sources
from napari_potts.widgets.layers.sweep import SweepLayers
from napari_potts.widgets.running import tasks
from napari_potts.widgets.running.batch import BatchOutcome, solve_folder
from napari_potts.widgets.running.colours import ColourMemory
from napari_potts.widgets.running.messages import Sweep, Task
from napari_potts.widgets.running.pending import OBJECT_FIELDS
from napari_potts.widgets.running.request import Request
from napari_potts.widgets.running.runner import Runner


class Origin(NamedTuple):
    """The layers that a run reads, and where they lay when it began."""

    placement: Placement
    sources: Sources


class Session:
    """One run at a time, on `runner`. `calibrated` hears a run's γ and its doubts, and `failed` any error."""

    def __init__(
        self,
        viewer: Viewer,
        runner: Runner,
        calibrated: Callable[[Calibration], None],
        failed: Callable[[Exception], None],
    ) -> None:
        self.runner = runner
        self.outputs = OutputLayers(viewer)
        self.sweep = SweepLayers(viewer)
        self._calibrated = calibrated
        self._failed = failed
        self._colours = ColourMemory()
        # Of the run that was started last.
        self._activity: Literal["solving", "relabelling", "batch"] | None = None
        self._sources: Sources = ()
        # Of the result on view.
        self.solved: dict[Frame, Solved] = {}
        self.picture: Picture | None = None
        self._origin: Origin | None = None

    @property
    def is_solving(self) -> bool:
        """Whether a run, a preview or a sweep is under way."""
        return self.runner.is_running and self._activity == "solving"

    @property
    def is_batch(self) -> bool:
        """Whether a batch is under way."""
        return self.runner.is_running and self._activity == "batch"

    @property
    def source(self) -> Image | None:
        """The image whose result is on view."""
        return self._origin.sources[0] if self._origin else None

    @property
    def caveat(self) -> str:
        """What the measurements leave out."""
        doubts = []
        if self.picture is not None:
            scope = self.picture.solved.scope
            finished = [each for each in self.solved.values() if each.result.stage == "done"]
            if scope.is_preview:
                doubts.append("It covers only the preview's area, which cuts objects at its edge.")
            if scope.is_series and len(finished) < len(scope.frames):
                doubts.append("It covers only the frames that were finished.")
        if self.outputs.is_edited:
            doubts.append("It describes the labels before you painted on them.")
        return " ".join(doubts)

    def is_output(self, layer: Layer) -> bool:
        """Whether the layer is ours to overwrite or remove, and so cannot be an input."""
        return self.outputs.owns(layer) or self.sweep.owns(layer)

    def run(self, request: Request, origin: Origin) -> None:
        """Solve every frame."""
        self._start(partial(tasks.solve_all, request=request, colours=self._colours), origin)

    def preview(self, request: Request, origin: Origin, region: Region, then_all: bool = False) -> None:
        """Solve a region of the frame on view; with `then_all` only roughly, and everything after it."""
        task = tasks.preview_then_all if then_all else tasks.preview
        self._start(partial(task, request=request, region=region, colours=self._colours), origin)

    def run_sweep(self, request: Request, origin: Origin, region: Region) -> None:
        """Preview a region at several γ."""
        self._start(partial(tasks.sweep, request=request, region=region), origin)

    def relabel(self, recipe: Recipe, wants_residual: bool) -> None:
        """Apply the recipe's object settings to the result on view. Its other settings stay as they were solved."""
        if not self.solved or self._origin is None:
            return
        states = list(self.solved.values())
        object_settings = recipe.model_dump(include=set(OBJECT_FIELDS))
        recipe = states[0].scope.job.recipe.changed(**object_settings)
        task = partial(
            tasks.relabel, states=states, recipe=recipe, wants_residual=wants_residual, colours=self._colours
        )
        self._activity = "relabelling"
        self.runner.start(task, partial(self._receive, self._origin))

    def run_batch(self, source: Path, folder: Path, recipe: Recipe, finished: Callable[[BatchOutcome], None]) -> None:
        """Solve every image in `source`, and write the results to `folder`."""
        self._sources = ()
        self._activity = "batch"
        task = partial(solve_folder, source=source, folder=folder, recipe=recipe)
        self.runner.ask(task, finished, self._failed)

    def _start(self, task: Task, origin: Origin) -> None:
        """Replace the run under way, and any sweep on view, with a task that solves."""
        self.sweep.remove()
        self._sources = origin.sources
        self._activity = "solving"
        self.runner.start(task, partial(self._receive, origin))

    def _receive(self, origin: Origin, message: object) -> None:
        """Act on a message of the running task. An error in showing it is reported like one of the task's."""
        try:
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Calibration):
                self._calibrated(message)
            elif isinstance(message, Sweep):
                self.sweep.show(message.pictures, origin.placement, origin.sources)
            elif isinstance(message, Picture):
                if self._activity == "solving":
                    self._remember(message.solved, origin)
                self.picture = message
                self.outputs.show(message, origin.placement, origin.sources)
        except Exception as error:
            self._failed(error)

    def _remember(self, solved: Solved, origin: Origin) -> None:
        """Keep the newest state of each frame of one run, for relabelling."""
        if self.picture is None or self.picture.solved.scope is not solved.scope:
            self.solved = {}
        self.solved[solved.frame] = solved
        self._origin = origin

    def lose(self, layer: Layer) -> None:
        """A layer was deleted: end the run that reads it, and let go of the result that came from it."""
        if _is_among(layer, self._sources):
            self.runner.abandon()
            self._sources = ()
        if self._origin and _is_among(layer, self._origin.sources):
            if self._activity == "relabelling":
                self.runner.abandon()
            self.forget()
        self.outputs.release(layer)

    def forget(self) -> None:
        """Let go of the result. Its layers stay."""
        self.solved = {}
        self.picture = None
        self._origin = None
        self.outputs.canvas = None


def _is_among(layer: Layer, sources: Sources) -> bool:
    return any(layer is source for source in sources)
