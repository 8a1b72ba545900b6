"""Chooses the colours, the opacity and the contrast of the result layers."""

from typing import TypedDict

import numpy as np
from napari.layers import Image, Labels
from napari.utils.colormaps import Colormap, CyclicLabelColormap
from napari.utils.colormaps.colormap import LabelColormapBase
from napari.utils.colormaps.standardize_color import transform_color
from skimage.color import hsv2rgb

from napari_potts.model.intensity import sample_indices
from napari_potts.widgets.layers.result_arrays import Content
from napari_potts.widgets.layers.sources import Sources

LABEL_OPACITY = 0.45  # low enough for the image to show through
FADED_OPACITY = 0.1  # of segments that are out of date, under the borders that follow a dial
RELATED_OPACITIES = {"cells": 0.3, "spots": 0.9}  # nuclei stand out from their cells, and spots from both
PALETTE_SIZE = 49  # colours; as many as in napari's palette, whose dark colours are hard to see as outlines
MOST_MATCHED_COLOURS = 60_000  # labels; keeping their colours needs one entry of the colour map for each
GOLDEN_RATIO = (5**0.5 - 1) / 2  # turns of the colour wheel from one hue to the next, so that neighbours differ
SATURATIONS = 0.7, 0.45, 0.6  # used in turn; a more saturated blue would be too dark
CONTRAST_SAMPLES = 1 << 14  # pixels; few enough to sample at every update during a run
CONTRAST_PERCENTILES = 0.1, 99.9  # the contrast limits, so that outliers do not set them
RESIDUAL_DEVIATIONS = 4  # the residual's contrast limits, in standard deviations; noise stays within them


class _Contrast(TypedDict):
    contrast_limits: tuple[float, float]


class ImageStyle(_Contrast, total=False):
    """Holds keywords, and properties, of an Image layer. napari's defaults apply to those left out."""

    colormap: Colormap | str
    gamma: float
    blending: str


def colours_by(numbers: np.ndarray | None) -> CyclicLabelColormap:
    """Return bright colours for labels. Label i gets the colour number `numbers[i]`, or i by default."""
    indices = np.arange(PALETTE_SIZE)
    if numbers is not None and 1 < len(numbers) < MOST_MATCHED_COLOURS:
        for_painting = numbers.max() + np.arange(1, PALETTE_SIZE + 1)
        indices = (np.append(numbers[1:], for_painting) - 1) % PALETTE_SIZE
    hues = indices * GOLDEN_RATIO % 1
    hsv = np.column_stack([hues, np.take(SATURATIONS, indices, mode="wrap"), np.ones(len(indices))])
    opaque = np.column_stack([hsv2rgb(hsv), np.ones(len(indices))])
    return CyclicLabelColormap(colors=np.vstack([np.zeros(4), opaque]))


def set_colours(layer: Labels, colours: LabelColormapBase) -> None:
    """Give labels a colour map. napari builds its shader too early for int32 labels, which then do not show."""
    layer.colormap = colours
    if layer.data.dtype.itemsize > np.dtype(np.uint16).itemsize:
        layer.events.colormap()


def one_colour(name: str) -> CyclicLabelColormap:
    return CyclicLabelColormap(colors=np.vstack([np.zeros(4), transform_color(name)]))


def class_colours(classes: np.ndarray) -> list[tuple[int, ...]]:
    """Return the colour that each class has in the labels, as red, green and blue from 0 to 255."""
    return [tuple(colour) for colour in (255 * colours_by(None).map(classes)[:, :3]).round().astype(int).tolist()]


def image_style(role: str, content: Content, sources: Sources, is_additive: bool = False) -> ImageStyle:
    """Return the style of a result image. `sources` is empty for a reconstruction, which does not resemble its data.

    The lowest restored channel is drawn over the raw image, and the others are blended additively. With `is_additive`
    all are, so that other channels stay on view.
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
    """Return the source layer's style, with the contrast limits widened for the peaks that deblurring raises."""
    channel = content.channel or 0
    source = sources[min(channel, len(sources) - 1)]
    low, high = source.contrast_limits
    if not content.is_rgb:
        median = float(np.median(sample))
        if median < low:  # a background was subtracted
            low, high = median, high - low + median
        high = max(high, float(np.percentile(sample, CONTRAST_PERCENTILES[1])))
    return ImageStyle(
        colormap=source.colormap,
        contrast_limits=(low, high),
        gamma=source.gamma,
        blending="additive" if is_additive or channel > 0 else "translucent",
    )


def new_image(content: Content, name: str, style: ImageStyle) -> Image:
    """Return a new Image layer, without adding it to the viewer."""
    # napari takes arrays and colour maps here, though its annotations say otherwise.
    return Image(content.data, name=name, rgb=content.is_rgb, **content.geometry, **style)  # type: ignore[arg-type]


def restyle(layer: Image, style: ImageStyle) -> None:
    """Apply the style to an existing layer."""
    for name, value in style.items():
        setattr(layer, name, value)
