"""One result on view: its layers, and the states of the solver behind them."""

from dataclasses import replace
from typing import NamedTuple

from napari import Viewer
from napari.layers import Labels, Layer

from napari_potts.io.stack import Frame
from napari_potts.jobs.measuring import Specimen
from napari_potts.widgets.layers.outputs import OutputLayers
from napari_potts.widgets.layers.picture import Picture, Solved
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.source import Sources
from napari_potts.widgets.layers.subject import Subject


class Origin(NamedTuple):
    """The layers that a run reads, and where they lay when it began."""

    placement: Placement
    sources: Sources

    def has(self, layer: Layer) -> bool:
        return any(layer is source for source in self.sources)


class Shown:
    """Each image has one for its full runs, and one for its previews. `solved` has the newest state of each frame."""

    def __init__(self, viewer: Viewer) -> None:
        self.outputs = OutputLayers(viewer)
        self.solved: dict[Frame, Solved] = {}
        self.picture: Picture | None = None
        self.origin: Origin | None = None
        self.counted: Labels | None = None  # the layer that got its labels, even if the user has kept it since

    def show(self, picture: Picture, origin: Origin, is_relabelled: bool) -> None:
        if not is_relabelled:
            if self.picture is None or self.picture.solved.scope is not picture.solved.scope:
                self.solved = {}
            self.solved[picture.solved.frame] = picture.solved
        self.picture, self.origin = picture, origin
        self.outputs.show(picture, origin.placement, origin.sources, is_relabelled)

    @property
    def is_complete(self) -> bool:
        """Whether every frame of the run has its table."""
        canvas = self.outputs.canvas
        return canvas is not None and len(canvas.finished) == len(canvas.scope.frames)

    def subject(self) -> Subject:
        """What the labels on view outline."""
        canvas = self.outputs.canvas
        assert canvas is not None
        assert self.origin is not None
        scope = canvas.scope
        caveats = []
        if scope.is_preview:
            caveats.append("It covers only the preview's area, which cuts objects at its edge.")
        if not self.is_complete or any(each.result.stage != "done" for each in self.solved.values()):
            caveats.append("It is of a run that was not finished.")
        specimen = Specimen.of(scope.job)
        return Subject(
            specimen=specimen if scope.is_series else replace(specimen, is_tracked=False),
            name=self.origin.sources[0].name,
            axes=canvas.label_axes,
            region=scope.region,
            frames=sorted(self.solved),
            is_series=scope.is_series,
            job=scope.job,
            states=dict(self.solved),
            scenes={frame: each.scene for frame, each in canvas.finished.items()},
            caveat=" ".join(caveats),
        )

    def forget(self) -> None:
        """Let go of the result. Its layers stay."""
        self.solved = {}
        self.picture = None
        self.origin = None
        self.counted = None
        self.outputs.canvas = None
