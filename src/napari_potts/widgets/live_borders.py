"""Drawing the borders of the segments over the result, while a dial is dragged or a long run waits."""

from functools import partial

from napari.layers import Labels

from napari_potts.analysis.following import Borders, Follower
from napari_potts.analysis.frame_results import FrameState
from napari_potts.analysis.solving import Request
from napari_potts.basics.shapes import Region
from napari_potts.widgets.controls.messages import Notice
from napari_potts.widgets.layers.layer_list import insert_above
from napari_potts.widgets.layers.placement import move_layer
from napari_potts.widgets.layers.result_arrays import ResultArrays
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.layers.styles import one_colour
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import FOLLOW, Workspace

BORDER_COLOUR = "yellow"
BORDER_OPACITY = 0.8  # so that the image shows through where borders are dense


class LiveBorders:
    """Computes the borders one step at a time. A step is always finished, and the next takes the newest settings.

    `segments` counts those whose borders are on view.
    """

    def __init__(self, workspace: Workspace, notice: Notice) -> None:
        self._workspace = workspace
        self._notice = notice
        self._target: tuple[Follower, AnalysisView, Origin] | None = None
        self._due: list[float | None] = []  # the newest γ, until its step has begun
        self.segments = 0

    def follow(
        self, request: Request, region: Region, view: AnalysisView, origin: Origin, shown: FrameState | None
    ) -> None:
        """Show the borders under new settings. `shown` is the view's result, if it differs from them only in γ."""
        self._target = Follower(request, region, shown), view, origin
        if shown is not None and self._workspace.borders is None:  # napari then makes the layer during the next step
            self.follow_gamma(shown.result.gamma)
        self.follow_gamma(request.recipe.gamma)

    def follow_gamma(self, gamma: float | None) -> None:
        """Show the borders under the last settings with another γ."""
        self._due = [gamma]
        if self._workspace.scheduler.task(FOLLOW) is None:
            self._step()

    def _step(self) -> None:
        if self._target is not None and self._due:
            follower, view, origin = self._target
            gamma = self._due.pop()
            show = partial(self._show, view, origin)
            self._workspace.scheduler.start(FOLLOW, partial(follower.borders, gamma=gamma), show, self._fail)

    def _fail(self, error: Exception) -> None:
        self._notice.fail(error, is_quiet=True)
        self._step()

    def _show(self, view: AnalysisView, origin: Origin, borders: Borders) -> None:
        self._step()  # first, so that the next is computed while napari draws this one
        workspace = self._workspace
        content = ResultArrays(borders.empty, origin.placement).like_labels(borders.image)
        self.segments = borders.segments
        layer = workspace.borders
        if layer is not None and layer.data.shape == content.data.shape:
            layer.data[...] = content.data
            move_layer(layer, content.geometry)
            layer.refresh(thumbnail=False, extent=False, highlight=False)
            return
        workspace.remove_borders()
        name = f"{origin.sources[0].name} borders"
        layer = Labels(
            content.data.copy(),
            name=name,
            colormap=one_colour(BORDER_COLOUR),
            opacity=BORDER_OPACITY,
            **content.geometry,
        )
        layer.editable = False
        workspace.borders = layer
        below = [*origin.sources, *(view.layers.layers.values() if view.layers else ())]
        insert_above(workspace.viewer, layer, below, workspace.viewer.layers.selection.active)
        if view.layers is not None and view.analysis and view.analysis.kind == "segments":
            view.layers.fade_labels(True)

    def stop(self) -> None:
        """Stop following. The borders stay until a run draws over them, or until `Workspace.remove_borders`."""
        self._workspace.scheduler.cancel(FOLLOW)
        self._target, self._due = None, []
