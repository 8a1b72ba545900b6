"""How the output layers look."""

from typing import TypedDict

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import Colormap, CyclicLabelColormap
from skimage.color import hsv2rgb

from napari_potts.model.intensity import sample_indices
from napari_potts.widgets.layers.canvas import Content
from napari_potts.widgets.layers.sources import Sources

LABEL_OPACITY = 0.45  # the image shows through
RELATED_OPACITIES = {"cells": 0.3, "spots": 0.9}  # nuclei stand out from their cells, and spots from both
PALETTE_SIZE = 49  # as in napari's own Labels layers, whose dark colours are lost as outlines
MOST_MATCHED_COLOURS = 60_000  # matching takes an entry of the colour map for each label
GOLDEN_RATIO = (5**0.5 - 1) / 2  # of a turn from one hue to the next, so that neighbours differ
SATURATIONS = 0.7, 0.45, 0.6  # in turn; a purer blue would be too dark
CONTRAST_SAMPLES = 1 << 14  # few enough to look at for every live frame
CONTRAST_PERCENTILES = 0.1, 99.9  # stray pixels do not set the contrast
RESIDUAL_DEVIATIONS = 4  # noise alone stays within this many standard deviations


class _Contrast(TypedDict):
    contrast_limits: tuple[float, float]


class ImageStyle(_Contrast, total=False):
    """Keywords, and properties, of an Image layer. What is left out is left to napari."""

    colormap: Colormap | str
    gamma: float
    blending: str


def colours_by(numbers: np.ndarray | None) -> CyclicLabelColormap:
    """Bright colours, of which each label gets that of its entry in `numbers`, or by default that of its own."""
    places = np.arange(PALETTE_SIZE)
    if numbers is not None and 1 < len(numbers) < MOST_MATCHED_COLOURS:
        for_painting = numbers.max() + np.arange(1, PALETTE_SIZE + 1)
        places = (np.append(numbers[1:], for_painting) - 1) % PALETTE_SIZE
    hsv = np.column_stack([places * GOLDEN_RATIO % 1, np.take(SATURATIONS, places, mode="wrap"), np.ones(len(places))])
    opaque = np.column_stack([hsv2rgb(hsv), np.ones(len(places))])
    return CyclicLabelColormap(colors=np.vstack([np.zeros(4), opaque]))


def image_style(role: str, content: Content, sources: Sources, is_additive: bool = False) -> ImageStyle:
    """`sources` is empty for a reconstruction, which does not look like its data.

    The lowest restored channel covers the data, and the others add to it. `is_additive` says that this is not it.
    """
    sample = content.data.flat[sample_indices(content.data.shape, CONTRAST_SAMPLES)]
    if role.startswith("residual"):
        limit = RESIDUAL_DEVIATIONS * float(sample.std()) or 1.0
        return ImageStyle(colormap="PiYG", contrast_limits=(-limit, limit))
    if sources and not role.startswith("background"):
        return _like_source(content, sample, sources, is_additive)
    low, high = np.percentile(sample, CONTRAST_PERCENTILES).tolist()
    return ImageStyle(contrast_limits=(low, high if high > low else low + 1))


def _like_source(content: Content, sample: np.ndarray, sources: Sources, is_additive: bool) -> ImageStyle:
    """A restored image looks like its source, with room for the peaks that deblurring raises."""
    channel = content.channel or 0
    source = sources[min(channel, len(sources) - 1)]
    low, high = source.contrast_limits
    if not content.is_rgb:
        typical = float(np.median(sample))
        if typical < low:  # a background was taken out
            low, high = typical, high - low + typical
        high = max(high, float(np.percentile(sample, CONTRAST_PERCENTILES[1])))
    return ImageStyle(
        colormap=source.colormap,
        contrast_limits=(low, high),
        gamma=source.gamma,
        blending="additive" if is_additive or channel > 0 else "translucent",
    )


def new_image(content: Content, name: str, style: ImageStyle) -> Image:
    """A layer that is not yet in the viewer."""
    # napari takes arrays and colour maps here, though its annotations say otherwise.
    return Image(content.data, name=name, rgb=content.is_rgb, **content.geometry, **style)  # type: ignore[arg-type]


def restyle(layer: Image, style: ImageStyle) -> None:
    """Give the style to a layer that is already there."""
    if "colormap" in style:
        layer.colormap = style["colormap"]
    layer.contrast_limits = style["contrast_limits"]
    if "gamma" in style:
        layer.gamma = style["gamma"]
    if "blending" in style:
        layer.blending = style["blending"]
