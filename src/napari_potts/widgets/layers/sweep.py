"""A stack of previews at several γ, to scrub through."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels

from napari_potts.widgets.layers.canvas import Canvas
from napari_potts.widgets.layers.outputs import LABEL_OPACITY, image_style
from napari_potts.widgets.layers.placement import Placement, with_leading_axis
from napari_potts.widgets.running.messages import Sweep


class SweepLayers:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layers: list[Any] = []
        self._gammas: list[float] = []

    def show(self, sweep: Sweep, placement: Placement, sources: tuple[Any, ...]) -> None:
        self.remove()
        self._gammas = [picture.solved.calibration.gamma for picture in sweep.pictures]
        pages = [Canvas(picture.solved.scope, placement).paste(picture) for picture in sweep.pictures]
        ndim, is_local = self._viewer.dims.ndim + 1, sweep.pictures[0].solved.scope.job.is_local
        for role, first in pages[0].items():
            data, geometry = np.stack([page[role].data for page in pages]), with_leading_axis(first.geometry, ndim, "γ")
            data = data.reshape(len(pages), *(1,) * (ndim - 1 - len(first.geometry["scale"])), *first.data.shape)
            if role == "labels":
                layer = Labels(data, name="γ sweep labels", opacity=LABEL_OPACITY, **geometry)
                layer.events.paint.connect(self._on_paint)
            else:
                layer = Image(
                    data,
                    name=f"γ sweep {role}",
                    rgb=first.is_rgb,
                    **geometry,
                    **image_style(role, first, sources if is_local else ()),
                )
            self.layers.append(layer)
            self._viewer.add_layer(layer)
        self._viewer.dims.set_point(0, len(pages) // 2)

    def _on_paint(self, event: Any) -> None:
        self.layers = [layer for layer in self.layers if layer is not event.source]

    @property
    def gamma(self) -> float | None:
        """The γ on view."""
        layer = next((layer for layer in self.layers if layer in self._viewer.layers), None)
        if layer is None or layer.ndim > self._viewer.dims.ndim:
            return None
        return self._gammas[int(np.clip(round(self._viewer.dims.point[-layer.ndim]), 0, len(self._gammas) - 1))]

    def remove(self) -> None:
        layers, self.layers = self.layers, []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
