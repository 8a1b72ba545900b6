"""The confidence of objects: how well each one is found again under other plausible settings.

The settings are varied around the size and the polarity that the labels themselves show. So any labels can be judged,
and the same labels get the same confidence wherever they come from.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import spread_patches
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import consecutive
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.filters import smoothed
from napari_potts.objects.finder import FinderState
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.given_labels import typical_of
from napari_potts.objects.typical_object import TypicalObject, ball_pixels


class Variation(NamedTuple):
    """Holds the settings of one run. `size` is a factor on the diameter."""

    size: float
    sensitivity: float
    splitting: float


SIZE_FACTORS = 0.7, 1.0, 1.4, 2.0  # the larger ones show whether an object is only a part of something
SLIDERS = (0.1, 0.5), (0.5, 0.5), (0.5, 0.9)  # the sensitivity and the splitting that are tried at each size
# All runs see the picture through an unsharp mask, which opens the faint gaps in a clump and narrows soft outlines.
SHARPENING, SHARPENING_WIDTH = 2, 0.3  # its amount, and its σ beyond the blur, in filter scales
VARIATIONS = [Variation(size, *sliders) for size in SIZE_FACTORS for sliders in SLIDERS]
UNSURE = 0.5  # an object with a lower confidence is more often wrong than right
# Every image is checked for being mostly unsure. To be quick, that check takes every so many runs, on a window.
CHECK_STRIDE = 5
CHECK_OBJECTS, MAX_CHECK_PIXELS = 200, 1 << 18  # the window is at most as large as so many objects, and so many pixels
FEWEST_CHECKED = 5  # objects; a majority among fewer is chance
COMPRESSION_LEVEL = 1  # zlib's quickest, which still shrinks labels to a few per cent

#: Is called after each run of the finder, and may raise to stop.
Check = Callable[[], object]


@dataclass(frozen=True)
class Runs:
    """Holds the labels of each run of the finder, compressed, so that corrected objects can be judged at once."""

    compressed: tuple[bytes, ...] = ()

    @classmethod
    def of(
        cls,
        image: FinderImage,
        typical: TypicalObject | None,
        variations: Sequence[Variation] = VARIATIONS,
        check: Check = lambda: None,
    ) -> "Runs":
        """Run the finder with variations of a typical object. Without one there are no runs, and no object is sure."""
        compressed = []
        for labels in _varied_labels(image, typical, variations) if typical else ():
            compressed.append(zlib.compress(labels.data, COMPRESSION_LEVEL))
            check()
        return cls(tuple(compressed))

    @classmethod
    def around(cls, image: FinderImage, labels: np.ndarray, check: Check = lambda: None) -> "Runs":
        """Run the finder with variations of the size and the polarity that some labels show."""
        return cls.of(image, typical_of(image, labels.reshape(image.shape)), check=check)

    def confidence(self, labels: np.ndarray) -> np.ndarray:
        """Return for each label, in ascending order, the mean over all runs of its best intersection over union."""
        label_ids, labels = consecutive(labels)
        total = np.zeros(len(label_ids))
        for each in self.compressed:
            found = np.frombuffer(zlib.decompress(each), np.int32).reshape(labels.shape)
            total += _best_ious(labels, found, len(label_ids))
        return total[1:] / max(len(self.compressed), 1)


def _varied_labels(image: FinderImage, typical: TypicalObject, variations: Sequence[Variation]) -> Iterator[np.ndarray]:
    widths = np.hypot(image.blur, SHARPENING_WIDTH * typical.size.filter_scale / image.spacing)
    image = replace(image, picture=image.picture + SHARPENING * (image.picture - smoothed(image.picture, widths)))
    for size, of_size in groupby(variations, key=lambda each: each.size):
        state = FinderState(image, replace(typical, radius=size * typical.radius))
        for each in of_size:
            yield state.outline(ObjectSettings(sensitivity=each.sensitivity, splitting=each.splitting))


def _best_ious(labels: np.ndarray, found: np.ndarray, count: int) -> np.ndarray:
    own, other, shared = Overlaps.of(labels, found)
    unions = np.bincount(own, shared)[own] + np.bincount(other, shared)[other] - shared
    best = np.zeros(count)
    np.maximum.at(best, own, shared / unions * (other > 0))
    return best


def quick_check(image: FinderImage, typical: TypicalObject, labels: np.ndarray) -> list[str]:
    """Return a list with a warning if most objects in the middle of an image are unsure."""
    pixels = min(int(CHECK_OBJECTS * ball_pixels(typical.radius, image)), MAX_CHECK_PIXELS)
    (window,) = spread_patches(image.shape, 1, pixels)
    runs = Runs.of(image.cropped(window), typical, VARIATIONS[::CHECK_STRIDE])
    return confidence_warnings(runs.confidence(labels.reshape(image.shape)[window]))


def confidence_warnings(confidence: np.ndarray) -> list[str]:
    """Return a list with a warning if most objects are unsure."""
    share = np.mean(confidence < UNSURE) if len(confidence) >= FEWEST_CHECKED else 0
    if share <= 0.5:
        return []
    return [
        f"Most objects are unsure: about {share:.0%} of them change with other plausible settings. "
        "Look at the outlines before you rely on the counts, and check the diameter, the polarity and the channel."
    ]
