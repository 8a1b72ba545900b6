"""Runs and their results: starts the tasks that solve, and puts what they send on view."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_info, show_warning
from qtpy.QtCore import QObject

from napari_potts.io.stack import Frame
from napari_potts.jobs.job import Calibration
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import ObjectSettings
from napari_potts.shapes import Region
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.layers.outputs import Outputs
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.sweep import SweepLayers
from napari_potts.widgets.running import tasks
from napari_potts.widgets.running.colours import ColourMemory
from napari_potts.widgets.running.messages import Picture, Post, Solved, Sweep
from napari_potts.widgets.running.runner import Runner

OBJECT_FIELDS = *ObjectSettings.model_fields, "output"


class Session:
    def __init__(
        self, parent: QObject, viewer: Any, changed: Callable[[], None], failed: Callable[[Exception], None]
    ) -> None:
        self.outputs, self.sweep, self.runner = Outputs(viewer), SweepLayers(viewer), Runner(parent, changed)
        self._failed, self._colours, self._activity, self.batch_note = failed, ColourMemory(), "", ""
        self._sources: tuple[Any, ...] = ()
        self.solved: dict[Frame, Solved] = {}
        self.picture: Picture | None = None
        self._origin: tuple[Placement, tuple[Any, ...]] | None = None

    @property
    def is_solving(self) -> bool:
        return self.runner.is_running and self._activity == "solving"

    @property
    def is_batch(self) -> bool:
        return self.runner.is_running and self._activity == "batch"

    @property
    def origin_name(self) -> str:
        return self._origin[1][0].name if self._origin else ""

    @property
    def caveat(self) -> str:
        """What the measurements leave out."""
        scope = self.picture.solved.scope if self.picture else None
        done = sum(each.result.stage == "done" for each in self.solved.values())
        doubts = {
            "It covers only the preview's area, which cuts objects at its edge.": scope and scope.is_preview,
            "It covers only the frames that were finished.": scope and len(scope.frames) > max(done, 1),
            "It describes the labels before you painted on them.": self.outputs.is_edited,
        }
        return " ".join(text for text, applies in doubts.items() if applies)

    def is_output(self, layer: Any) -> bool:
        return self.outputs.owns(layer) or any(layer is own for own in self.sweep.layers)

    def run(self, form: Form, wants_residual: bool) -> None:
        self._start(form, partial(tasks.solve_all, request=form.request(wants_residual), colours=self._colours))

    def preview(self, form: Form, wants_residual: bool, region: Region, then_all: bool = False) -> None:
        task = tasks.preview_then_all if then_all else tasks.preview
        self._start(form, partial(task, request=form.request(wants_residual), region=region, colours=self._colours))

    def run_sweep(self, form: Form, region: Region) -> None:
        self._start(form, partial(tasks.sweep, request=form.request(), region=region))

    def relabel(self, form: Form, wants_residual: bool) -> None:
        """Apply the object settings to the result on view."""
        if self.solved and self._origin:
            states, recipe = list(self.solved.values()), form.recipe()
            recipe = states[0].scope.job.recipe.changed(**{name: getattr(recipe, name) for name in OBJECT_FIELDS})
            task = partial(
                tasks.relabel, states=states, recipe=recipe, wants_residual=wants_residual, colours=self._colours
            )
            self._activity = "relabelling"
            self.runner.start(task, partial(self._receive, form, *self._origin, False))

    def run_batch(self, source: Path, folder: Path, recipe: Recipe) -> None:
        def receive(reports: Any) -> None:
            if isinstance(reports, Exception):
                self._failed(reports)
                return
            failures = [f"{each.path.name}: {each.message}" for each in reports if each.outcome == "failed"]
            self.batch_note = (
                f"Batch: {len(reports) - len(failures)} done, {len(failures)} failed. The results are in {folder}."
            )
            (show_warning if failures else show_info)("\n".join([self.batch_note, *failures[:10]]))

        self._sources, self._activity = (), "batch"
        self.runner.start(partial(tasks.batch, source=source, folder=folder, recipe=recipe), receive)

    def _start(self, form: Form, task: Callable[[Post], None]) -> None:
        self.sweep.remove()
        self._sources, self._activity = form.sources, "solving"
        self.runner.start(task, partial(self._receive, form, form.placement(), form.sources, True))

    def _receive(
        self, form: Form, placement: Placement, sources: tuple[Any, ...], is_solving: bool, message: object
    ) -> None:
        try:
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Calibration):
                form.gamma.suggest(message.gamma)
            elif isinstance(message, Sweep):
                self.sweep.show(message, placement, sources)
            elif isinstance(message, Picture):
                if is_solving:
                    if self.picture is None or self.picture.solved.scope is not message.solved.scope:
                        self.solved = {}
                    self.solved[message.solved.frame], self._origin = message.solved, (placement, sources)
                self.picture = message
                self.outputs.show(message, placement, sources)
        except Exception as error:
            self._failed(error)

    def lose(self, layer: Any) -> None:
        """A layer was deleted: end the run that reads it, and let go of the result that came from it."""
        if any(layer is source for source in self._sources):
            self.runner.abandon()
            self._sources = ()
        if self._origin and any(layer is source for source in self._origin[1]):
            if self._activity == "relabelling":
                self.runner.abandon()
            self.forget()

    def forget(self) -> None:
        """Let go of the result. Its layers stay."""
        self.solved, self.picture, self._origin, self.outputs.canvas = {}, None, None, None
