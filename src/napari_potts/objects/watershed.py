"""Cutting the foreground into fragments, wherever two objects might meet.

This is a watershed on the distance from the background combined with the image's dark lines, after Lin et al.
(Cytometry A 56, 2003). It cuts too often on purpose, since `merging` can undo a cut but cannot make one. Lengths are in
half widths of the typical object.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.flooding import label_basins
from napari_potts.kernels.morphology import distance_transform
from napari_potts.objects.filters import larger_curvature, smoothed
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import Foreground, smoothing_widths

LINE_WIDTH = 0.15  # the σ at which dark lines between objects are sought
LINE_WEIGHT = 20.0  # against the logarithm of the distance
LOG_OFFSET = 0.15  # keeps the logarithm from falling steeply at the edge of the foreground
PROMINENCE = 0.03  # a lower hill of the landscape gets no fragment of its own


class Fragments(NamedTuple):
    """Images of the view's shape.

    Attributes
    ----------
    labels
        The fragments from 1, and 0 for the background.
    depth
        The distance from the background.
    lines
        The larger curvature of the intensity, relative to the peak nearby and to the objects' size.
    """

    labels: np.ndarray
    depth: np.ndarray
    lines: np.ndarray


def cut_into_fragments(view: FinderImage, foreground: Foreground, half_width: float) -> Fragments:
    """Return the hills of a landscape that is high in the middle of an object, and low at necks and dark lines."""
    mask = foreground.excess > 1
    if mask.all():  # there is no distance without a background
        mask[...] = False
    widths = smoothing_widths(view, half_width)
    depth = smoothed(distance_transform(mask, view.spacing), widths)
    shares = foreground.intensity / foreground.peaks
    scale = np.hypot(LINE_WIDTH * half_width, widths[-1] * view.spacing[-1])
    lines = larger_curvature(smoothed(shares, LINE_WIDTH * half_width / view.spacing), view.spacing / scale)

    landscape = np.log(depth[mask] / half_width + LOG_OFFSET) - LINE_WEIGHT * lines[mask]
    return Fragments(watershed_basins(landscape, mask, view.spacing, PROMINENCE), depth, lines)


def watershed_basins(landscape: np.ndarray, mask: np.ndarray, spacing: np.ndarray, prominence: float) -> np.ndarray:
    """Return labels for the hills of at least this prominence. `landscape` has a value for each pixel of the mask."""
    padded = np.pad(mask, 1)
    pixels = np.flatnonzero(padded)
    heights = np.zeros(padded.size, np.float32)
    heights[pixels] = landscape
    labels = np.zeros(padded.shape, np.int32)
    steps = np.array([step for step in product((-1, 0, 1), repeat=mask.ndim) if any(step)])
    order = pixels[_falling_order(heights[pixels])]
    offsets = steps @ labels.strides // labels.itemsize
    label_basins(heights, order, offsets, np.linalg.norm(steps * spacing, axis=1), prominence, labels.ravel())
    return np.ascontiguousarray(labels[(slice(1, -1),) * mask.ndim])


def _falling_order(values: np.ndarray) -> np.ndarray:
    """A stable argsort of float32, highest first. With the place in its low half, each key is one whole number."""
    bits = (np.float32(0) - values).view(np.int32)
    rising = bits ^ ((bits >> 31) & np.int32(0x7FFFFFFF))  # negative numbers' bits run backwards
    keys = rising.astype(np.int64) << 32 | np.arange(len(values))
    keys.sort()
    return np.asarray(keys & 0xFFFFFFFF)
