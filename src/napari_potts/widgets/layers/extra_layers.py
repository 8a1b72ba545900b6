"""The layers beside those of a result: a sweep of γ, the tracks, and the PSF."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Tracks
from napari.utils.events import Event

from napari_potts.analysis.analysis import Analysis
from napari_potts.io.layer_data import AXES_KEY
from napari_potts.measuring.table import FRAME_COLUMNS
from napari_potts.widgets.layers.placement import Placement, with_leading_axes
from napari_potts.widgets.layers.result_arrays import Content, ResultArrays
from napari_potts.widgets.layers.screen import pixel_at_sliders, viewer_units
from napari_potts.widgets.layers.sources import AUXILIARY_KEY, Origin, Sources
from napari_potts.widgets.layers.styles import (
    LABEL_OPACITY,
    colours_by,
    image_style,
    new_image,
)
from napari_potts.widgets.layers.transform import geometry_of

TAIL_WIDTH = 3  # screen pixels, for the lines of tracks
MOST_TRACK_AXES = 4  # the most axes that napari's Tracks layer supports
PSF_DISPLAY_GAMMA = 0.5  # display gamma, which brings out the faint rings and tails of a PSF


class SweepLayers:
    """Shows a sweep of γ in layers whose first axis is γ, for which the viewer adds a slider."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: list[Layer] = []
        self._gammas: list[float] = []

    def show(self, previews: list[Analysis], origin: Origin) -> None:
        """Replace the present sweep with one preview for each γ, and move the slider to the middle one."""
        self.remove()
        self._gammas = [result.solved.result.gamma for each in previews for result in each.results.values()]
        contents_by_gamma = [ResultArrays(each, origin.placement).contents(each) for each in previews]
        ndim = self._viewer.dims.ndim + 1
        sources = origin.sources if previews[0].job and previews[0].job.is_local else ()
        for role in contents_by_gamma[0]:
            layer = self._make_layer(role, [contents[role] for contents in contents_by_gamma], ndim, sources)
            self.layers.append(layer)
            self._viewer.add_layer(layer)
        self._viewer.dims.set_point(0, len(contents_by_gamma) // 2)

    def _make_layer(self, role: str, contents: list[Content], ndim: int, sources: Sources) -> Layer:
        """Stack the contents along the first of `ndim` axes. The viewer's axes that they lack get a length of 1."""
        first = contents[0]
        missing = ndim - 1 - len(first.geometry["scale"])
        shape = (len(contents),) + (1,) * missing + first.data.shape
        data = np.stack([content.data for content in contents]).reshape(shape)
        units = viewer_units(self._viewer)[1 - ndim :][:missing]  # any others would make napari ignore all units
        geometry = with_leading_axes(first.geometry, ("γ",) + ("",) * missing, units)
        name = f"γ sweep {role}"
        if role != "labels":
            return new_image(Content(data, geometry, first.is_rgb), name, image_style(role, first, sources))
        layer = Labels(data, name=name, opacity=LABEL_OPACITY, colormap=colours_by(None), **geometry)
        layer.events.paint.connect(self._on_paint)
        return layer

    def _on_paint(self, event: Event) -> None:
        """Leave a layer that was painted on to the user."""
        self.layers = [layer for layer in self.layers if layer is not event.source]

    @property
    def gamma(self) -> float | None:
        """Return the γ that the slider is at, or None if no sweep is shown."""
        dims = self._viewer.dims
        listed = [layer for layer in self.layers if layer in self._viewer.layers]
        if not listed or listed[0].ndim > dims.ndim:
            return None
        index = round(dims.point[-listed[0].ndim])
        return self._gammas[int(np.clip(index, 0, len(self._gammas) - 1))]

    def remove(self) -> None:
        """Remove the sweep's layers from the viewer."""
        layers = self.layers
        self.layers = []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)


def tracks_layer(labels: Labels, axes: str, analysis: Analysis) -> Tracks | None:
    """Return a Tracks layer for labels with the given axes, or None without tracks or if time is not first."""
    table = analysis.table
    if table is None or not len(table.get("track", ())) or axes[0] != "T" or labels.ndim > MOST_TRACK_AXES:
        return None
    centroids = centroids_in_layer(analysis, axes)
    has_parent = table["parent_track"] > 0
    pairs = zip(table["track"][has_parent].tolist(), table["parent_track"][has_parent].tolist(), strict=True)
    return Tracks(
        np.column_stack([table["track"], np.nan_to_num(centroids)]),
        graph={child: [parent] for child, parent in pairs if parent in table["track"]},
        name=f"{labels.name.removesuffix(' labels')} tracks",
        tail_width=TAIL_WIDTH,
        colormap="hsv",
        **geometry_of(labels),
    )


def centroids_in_layer(analysis: Analysis, axes: str) -> np.ndarray:
    """Return each object's centroid in the pixels of a layer with the given axes, with NaN along a channel axis."""
    assert analysis.table is not None
    table, measurement_source, scope = analysis.table, analysis.measurement_source, analysis.scope
    columns = {}
    for letter, part in zip(measurement_source.stack.frame_axes, scope.frame_ranges, strict=True):
        columns[letter] = table[FRAME_COLUMNS[letter]] - part.start
    for letter, size, part in zip(
        measurement_source.stack.spatial_axes, measurement_source.grid.axis_spacing, scope.region, strict=True
    ):
        if (name := f"centroid_{letter.lower()}") in table:  # classes have none
            columns[letter] = table[name] / size - part.start
    return np.column_stack([columns.get(letter, np.full(len(table["label"]), np.nan)) for letter in axes])


def add_psf_layers(viewer: Viewer, placement: Placement, kernels: list[np.ndarray]) -> None:
    """Add a layer for each PSF, with the image's transform and axes, so that the z slider moves through the PSF.

    The PSF lies in the image's first corner, with its central slice at the present position of the sliders.
    """
    on_view = dict(zip(placement.axes, pixel_at_sliders(viewer, placement.geometry({})), strict=True))
    for kernel in kernels:
        spatial = [letter for letter in placement.axes if letter in "ZYX"][-kernel.ndim :]
        lengths = dict(zip(spatial, kernel.shape[-len(spatial) :], strict=True))
        first = placement.axes.index(spatial[0])
        axes = placement.axes[first:]
        origin = {letter: on_view[letter] - lengths.get(letter, 1) // 2 for letter in axes if letter not in "YX"}
        geometry: dict[str, Any] = {**placement.geometry(origin, dropped=first)}
        del geometry["axis_labels"]  # the user may have given the axes other meanings than the image's labels say
        viewer.add_image(
            kernel.reshape([lengths.get(letter, 1) for letter in axes]),
            name="PSF",
            rgb=False,
            colormap="magma",
            blending="additive",  # or it would hide the image and its results
            gamma=PSF_DISPLAY_GAMMA,
            metadata={AXES_KEY: axes, AUXILIARY_KEY: True},
            **geometry,
        )
