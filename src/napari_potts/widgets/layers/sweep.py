"""A stack of previews at several γ, to scrub through."""

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.events import Event

from napari_potts.widgets.layers.canvas import Canvas, Content
from napari_potts.widgets.layers.picture import Picture
from napari_potts.widgets.layers.placement import Placement, with_leading_axis
from napari_potts.widgets.layers.source import Sources
from napari_potts.widgets.layers.styles import LABEL_OPACITY, colours_by, image_style, new_image


class SweepLayers:
    """The layers of a sweep. Their first axis is γ, for which the viewer gains a slider."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: list[Layer] = []
        self._gammas: list[float] = []

    def owns(self, layer: Layer) -> bool:
        """Whether the layer goes when the sweep is closed."""
        return any(layer is own for own in self.layers)

    def show(self, pictures: list[Picture], placement: Placement, sources: Sources) -> None:
        """Replace the sweep on view with one picture for each γ, and go to the middle one."""
        self.remove()
        self._gammas = [picture.solved.calibration.gamma for picture in pictures]
        pages = [Canvas(picture.solved.scope, placement).paste(picture) for picture in pictures]
        ndim = self._viewer.dims.ndim + 1
        lookalikes = sources if pictures[0].solved.scope.job.is_local else ()
        for role in pages[0]:
            layer = self._make_layer(role, [page[role] for page in pages], ndim, lookalikes)
            self.layers.append(layer)
            self._viewer.add_layer(layer)
        self._viewer.dims.set_point(0, len(pages) // 2)

    def _make_layer(self, role: str, contents: list[Content], ndim: int, sources: Sources) -> Layer:
        """The contents along the first of `ndim` axes. Axes of the viewer that they lack get a length of 1."""
        first = contents[0]
        missing = ndim - 1 - len(first.geometry["scale"])
        shape = (len(contents),) + (1,) * missing + first.data.shape
        data = np.stack([content.data for content in contents]).reshape(shape)
        geometry = with_leading_axis(first.geometry, ndim, "γ")
        name = f"γ sweep {role}"
        if role != "labels":
            return new_image(Content(data, geometry, first.is_rgb), name, image_style(role, first, sources))
        layer = Labels(data, name=name, opacity=LABEL_OPACITY, colormap=colours_by(None), **geometry)
        layer.events.paint.connect(self._on_paint)
        return layer

    def _on_paint(self, event: Event) -> None:
        """A layer that was painted on is the user's."""
        self.layers = [layer for layer in self.layers if layer is not event.source]

    @property
    def gamma(self) -> float | None:
        """The γ on view, if a sweep is."""
        dims = self._viewer.dims
        listed = [layer for layer in self.layers if layer in self._viewer.layers]
        if not listed or listed[0].ndim > dims.ndim:
            return None
        page = round(dims.point[-listed[0].ndim])
        return self._gammas[int(np.clip(page, 0, len(self._gammas) - 1))]

    def remove(self) -> None:
        """Close the sweep."""
        layers = self.layers
        self.layers = []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
