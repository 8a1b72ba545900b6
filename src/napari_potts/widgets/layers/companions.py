"""Layers that we add for a PSF or a mask. They are not offered as the image to segment."""

from pathlib import Path
from typing import cast

import numpy as np
from napari import Viewer
from napari.layers import Image

from napari_potts.reader import AXES_KEY, whole_layer
from napari_potts.widgets.layers.placement import Placement

COMPANION_KEY = "napari_potts_companion"  # marks such a layer in its metadata
PSF_DISPLAY_GAMMA = 0.5  # brings out the faint rings and tails


def open_hidden(viewer: Viewer, path: Path) -> Image:
    """A file as a layer that covers nothing."""
    data, options, _ = whole_layer(path)
    options["metadata"][COMPANION_KEY] = True
    return cast(Image, viewer.add_image(data, **options, visible=False))


def add_psf_layers(viewer: Viewer, placement: Placement, kernels: list[np.ndarray]) -> None:
    """A layer for each kernel, on the image's pixel grid and with its axes, so that depth is on the slider for depth.

    It lies where the sliders are, with its middle on view.
    """
    geometry = placement.geometry({})
    for kernel in kernels:
        spatial = [letter for letter in placement.axes if letter in "ZYX"][-kernel.ndim :]
        lengths = dict(zip(spatial, kernel.shape[-len(spatial) :], strict=True))
        first = placement.axes.index(spatial[0])
        axes = placement.axes[first:]
        scale = geometry["scale"][first:]
        middles = np.array([lengths.get(letter, 1) // 2 for letter in axes])
        is_in_plane = [letter in "YX" for letter in axes]
        point = ((0.0,) * len(axes) + viewer.dims.point)[-len(axes) :]  # the image may be gone by now
        viewer.add_image(
            kernel.reshape([lengths.get(letter, 1) for letter in axes]),
            name="PSF",
            rgb=False,
            colormap="magma",
            gamma=PSF_DISPLAY_GAMMA,
            metadata={AXES_KEY: axes, COMPANION_KEY: True},
            scale=list(scale),
            translate=list(np.where(is_in_plane, 0, point - middles * scale)),
            units=list(geometry["units"][first:]),
        )
