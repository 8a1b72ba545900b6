"""The layers beside those of a result: the tracks, and the PSF."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Tracks

from napari_potts.analysis.analysis import Analysis
from napari_potts.io.layer_data import AXES_KEY
from napari_potts.measuring.table import FRAME_COLUMNS
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.screen import pixel_at_sliders
from napari_potts.widgets.layers.sources import AUXILIARY_KEY
from napari_potts.widgets.layers.transform import geometry_of

TAIL_WIDTH = 3  # screen pixels, for the lines of tracks
MOST_TRACK_AXES = 4  # the most axes that napari's Tracks layer supports
PSF_DISPLAY_GAMMA = 0.5  # display gamma, which brings out the faint rings and tails of a PSF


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
