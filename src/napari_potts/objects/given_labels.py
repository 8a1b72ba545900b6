"""What given labels, such as examples or another program's objects, say about the objects of an image."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import expand_region
from napari_potts.measuring.sums import consecutive
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.adjacency import Regions
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.typical_object import Size, TypicalObject, ball_radius

CONTRAST_SAMPLES = 40  # objects whose contrast is measured; more would only take longer
UNLIKELY_FACTOR = 0.1  # on the contrast in a channel that is chosen only if the others hardly show the objects
RING_WIDTH = 0.3  # width of the ring that gives an object's local background, in widths of the object


class Appearance(NamedTuple):
    """Names the channel in which some labelled objects stand out most, and says how they look there."""

    channel: int
    polarity: Literal["bright", "dark"]

    @classmethod
    def of(cls, labels: np.ndarray, channels: Sequence[np.ndarray], unlikely: int | None = None) -> "Appearance":
        """Return the appearance in `channels`, which are in units of their ranges. One may be an `unlikely` choice."""
        contrasts = _contrasts(labels, channels)
        contrasts[np.arange(len(channels)) == unlikely] *= UNLIKELY_FACTOR
        channel = int(abs(contrasts).argmax())
        return cls(channel, "bright" if contrasts[channel] >= 0 else "dark")


def _contrasts(labels: np.ndarray, channels: Sequence[np.ndarray]) -> np.ndarray:
    """Return for each channel the objects' median contrast with their surroundings, which may hold other objects."""
    _, labels = consecutive(labels)
    boxes = list(enumerate(ndimage.find_objects(labels), 1))
    rows = []
    for label, box in boxes[:: len(boxes) // CONTRAST_SAMPLES + 1]:
        radius = max(round(RING_WIDTH * np.count_nonzero(labels[box] == label) ** (1 / labels.ndim)), 1)
        window, _ = expand_region(box, (radius,) * labels.ndim, labels.shape)
        mask = labels[window] == label
        ring = ndimage.maximum_filter(mask, 2 * radius + 1) & ~mask
        if ring.any():
            rows.append([np.median(each[window][mask]) - np.median(each[window][ring]) for each in channels])
    return np.median(rows, axis=0) if rows else np.zeros(len(channels))


def median_size(labels: np.ndarray, image: FinderImage) -> Size:
    """Return the median radius and elongation of labelled objects."""
    _, labels = consecutive(labels)
    regions = Regions.of(labels, image.picture, image.picture, [True] * labels.ndim)  # only their shapes matter
    regions = regions.rows(np.flatnonzero(regions.sizes))
    radius = ball_radius(np.median(regions.sizes), image)
    return Size(float(radius), float(np.exp(np.median(regions.ellipsoids(image.spacing).elongation))))


def typical_of(image: FinderImage, labels: np.ndarray) -> TypicalObject | None:
    """Return the typical object at the labels' size and polarity, or None if the finder sees only noise there."""
    if not labels.any():
        return None
    radius, elongation = median_size(labels, image)
    polarity = Appearance.of(labels, [image.picture]).polarity
    diameter = 2 * radius / image.spacing[-1]
    # Labels from elsewhere can have a size outside the range that a user may type.
    options = ObjectSettings.model_construct(diameter=diameter, elongation=elongation, polarity=polarity)
    return select_scale([image], options)
