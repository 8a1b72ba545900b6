"""Cutting the foreground into fragments, wherever two objects might touch.

This is a watershed on the distance transform combined with the image's dark lines, after Lin et al. (Cytometry A 56,
2003). It over-segments on purpose, since agglomeration can undo a cut but cannot make one. The constants are in units
of `Size.filter_scale`.
"""

from typing import NamedTuple

import numpy as np

from napari_potts.kernels.flooding import label_basins, neighbour_offsets
from napari_potts.kernels.morphology import distance_transform
from napari_potts.objects.filters import larger_curvature, smoothed
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import Foreground, smoothing_widths

LINE_WIDTH = 0.15  # σ of the ridge filter that detects dark lines between objects
LINE_WEIGHT = 20.0  # weight of the ridge filter's response, relative to the logarithm of the distance
LOG_OFFSET = 0.15  # keeps the logarithm from falling steeply at the edge of the foreground
PROMINENCE = 0.015  # a maximum that rises less above its saddle gets no fragment of its own


class Fragments(NamedTuple):
    """Holds the watershed's labels and the two images that it was computed from.

    Attributes
    ----------
    labels
        The fragments from 1, and 0 for the background.
    distance
        The smoothed distance from the background.
    curvature
        The larger eigenvalue of the intensity's Hessian, relative to the peak nearby and to the objects' size.
        It is positive on dark lines.
    """

    labels: np.ndarray
    distance: np.ndarray
    curvature: np.ndarray


def cut_into_fragments(image: FinderImage, foreground: Foreground, filter_scale: float) -> Fragments:
    """Return the watershed basins of a function that is high inside objects, and low at necks and dark lines."""
    mask = foreground.threshold_ratio > 1
    if mask.all():  # there is no distance without a background
        mask[...] = False
    widths = smoothing_widths(image, filter_scale)
    distance = smoothed(distance_transform(mask, image.spacing), widths)
    relative_intensity = foreground.without_spots / foreground.peaks
    scale = np.hypot(LINE_WIDTH * filter_scale, widths[-1] * image.spacing[-1])
    relative_intensity = smoothed(relative_intensity, LINE_WIDTH * filter_scale / image.spacing)
    curvature = larger_curvature(relative_intensity, image.spacing / scale)

    values = np.log(distance[mask] / filter_scale + LOG_OFFSET) - LINE_WEIGHT * curvature[mask]
    return Fragments(watershed_basins(values, mask, image.spacing, PROMINENCE), distance, curvature)


def watershed_basins(values: np.ndarray, mask: np.ndarray, spacing: np.ndarray, prominence: float) -> np.ndarray:
    """Label a basin for each maximum of at least the given prominence. `values` has one entry for each mask pixel."""
    padded = np.pad(mask, 1)
    pixels = np.flatnonzero(padded)
    padded_values = np.zeros(padded.size, np.float32)
    padded_values[pixels] = values
    labels = np.zeros(padded.shape, np.int32)
    order = pixels[_descending_order(padded_values[pixels])]
    offsets, distances = neighbour_offsets(labels, spacing)
    label_basins(padded_values, order, offsets, distances, prominence, labels.ravel())
    return np.ascontiguousarray(labels[(slice(1, -1),) * mask.ndim])


def _descending_order(values: np.ndarray) -> np.ndarray:
    """Return a stable argsort of float32, highest first. Sorting int64 keys of value and index is faster."""
    bits = (np.float32(0) - values).view(np.int32)
    rising = bits ^ ((bits >> 31) & np.int32(0x7FFFFFFF))  # the bits of negative floats sort in reverse
    keys = rising.astype(np.int64) << 32 | np.arange(len(values))
    keys.sort()
    return np.asarray(keys & 0xFFFFFFFF)
