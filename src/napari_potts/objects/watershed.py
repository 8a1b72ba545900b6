"""Cutting the foreground into fragments, wherever two objects might touch.

This is a watershed on the distance transform combined with the image's dark lines, as Lin et al. (2003,
doi:10.1002/cyto.a.10079) combine it with the gradient. It over-segments on purpose, since agglomeration can undo a cut
but cannot make one. The constants are in units of `Size.filter_scale`.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.kernels.flooding import label_basins, neighbour_offsets
from napari_potts.kernels.morphology import distance_transform
from napari_potts.kernels.pool import for_each
from napari_potts.objects.filters import larger_curvature, smoothed
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import Foreground, smoothing_widths

LINE_WIDTH = 0.15  # σ of the ridge filter that detects dark lines between objects
LINE_WEIGHT = 20.0  # weight of the ridge filter's response, relative to the logarithm of the distance
LOG_OFFSET = 0.15  # keeps the logarithm from falling steeply at the edge of the foreground
PROMINENCE = 0.015  # a maximum that rises less above its saddle gets no fragment of its own
GROUP_PIXELS = 1 << 16  # flooded by one thread; few enough to stay in its cache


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
    labels = np.zeros(padded.size, np.int32)
    offsets, distances = neighbour_offsets(padded, spacing)
    groups = _separate_groups(padded, pixels)

    def flood(number: int) -> None:
        order = groups[number][_descending_order(padded_values[groups[number]])]
        label_basins(padded_values, order, offsets, distances, prominence, labels)

    for_each(flood, len(groups))
    for earlier, group in pairwise(groups):  # each has numbered its basins from 1
        labels[group] += labels[earlier].max()
    return np.ascontiguousarray(labels.reshape(padded.shape)[(slice(1, -1),) * mask.ndim])


def _separate_groups(mask: np.ndarray, pixels: np.ndarray) -> list[np.ndarray]:
    """Divide the flat `pixels` of a mask into groups that do not touch, and so can be flooded at the same time."""
    count = min(len(pixels) // GROUP_PIXELS, np.iinfo(np.uint8).max)
    if count < 2:
        return [pixels]
    components, last = ndimage.label(mask, np.ones((3,) * mask.ndim))
    groups = (np.arange(last + 1) * count // (last + 1)).astype(np.uint8)[components.ravel()[pixels]]
    parts = np.split(pixels[np.argsort(groups, kind="stable")], np.cumsum(np.bincount(groups)))
    return [part for part in parts if part.size]


def _descending_order(values: np.ndarray) -> np.ndarray:
    """Return a stable argsort of float32, highest first. Sorting int64 keys of value and index is faster."""
    bits = (np.float32(0) - values).view(np.int32)
    rising = bits ^ ((bits >> 31) & np.int32(0x7FFFFFFF))  # the bits of negative floats sort in reverse
    keys = rising.astype(np.int64) << 32 | np.arange(len(values))
    keys.sort()
    return np.asarray(keys & 0xFFFFFFFF)
