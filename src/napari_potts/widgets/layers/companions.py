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
    """A layer for each kernel, on the pixel grid of the image that has this placement."""
    geometry = placement.geometry({})
    spatial = [axis for axis, letter in enumerate(placement.axes) if letter in "ZYX"]
    for kernel in kernels:
        axes = spatial[-kernel.ndim :]
        viewer.add_image(
            kernel.reshape(kernel.shape[-len(axes) :]),
            name="PSF",
            rgb=False,
            colormap="magma",
            gamma=PSF_DISPLAY_GAMMA,
            metadata={AXES_KEY: "ZYX"[-len(axes) :], COMPANION_KEY: True},
            scale=[geometry["scale"][axis] for axis in axes],
            units=[geometry["units"][axis] for axis in axes],
        )
