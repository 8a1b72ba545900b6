"""Corrections by hand: adding or splitting an object, and carrying the user's changes over to new objects."""

import base64
import zlib
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from napari_potts.measuring.overlaps import Overlaps
from napari_potts.objects.finishing import numbered
from napari_potts.objects.foreground import THRESHOLD
from napari_potts.shapes import Region, Shape, grown

WINDOW_RADII = 4  # round a click
BACKGROUND_PERCENTILE = 20  # of the unlabelled pixels there
CORE_RADII = 0.3  # round a click lie the pixels that tell the object's level
SMOOTHING_RADII = 0.15  # of the data, where the partition has missed the object
LEAST_CONTRAST = 4  # standard deviations of that smoothed data's noise
LARGEST_SHARE = 0.6  # of the window; anything larger is its background
WHOLE_SEGMENT = 0.85  # a segment that lies this much on one side of a stroke is not cut
NECK_RADII = 0.15  # by so much a neck is thinner than the objects that it joins

MOST_COVERED = 0.5  # of a found object; with more in corrected places, it is what the user has replaced


class Surroundings(NamedTuple):
    """A window of one frame. In `restored` and `raw`, the objects are bright. `sides` are in units of the shortest."""

    labels: np.ndarray
    restored: np.ndarray
    raw: np.ndarray
    sides: np.ndarray
    radius: float


def window_round(pixel: tuple[int, ...], radius: float, sides: np.ndarray, shape: tuple[int, ...]) -> Region:
    margin = tuple(np.ceil(WINDOW_RADII * radius / sides).astype(int).tolist())
    return grown(tuple(slice(each, each + 1) for each in pixel), margin, shape)[0]


def missed_object(around: Surroundings, pixel: tuple[int, ...]) -> np.ndarray:
    """The mask of the object at a pixel: the segments that stand out there, or failing that what does in the data."""
    if around.labels[pixel]:
        raise ValueError("There is an object here already. Click on one that was missed.")
    widths = np.maximum(SMOOTHING_RADII * around.radius, 1) / around.sides
    raw = np.where(np.isnan(around.raw), around.restored, around.raw)
    smooth = ndimage.gaussian_filter(raw, widths)
    noise = np.std((raw - smooth)[around.labels == 0]) / np.sqrt(np.maximum(2 * np.pi**0.5 * widths, 1).prod())
    for image in (around.restored, smooth):
        mask = _standing_out(image, around, pixel, LEAST_CONTRAST * noise)
        if mask is not None:
            return mask
    raise ValueError("Nothing stands out here. Click on the middle of the object, or paint it with napari's brush.")


def _standing_out(image: np.ndarray, around: Surroundings, pixel: tuple[int, ...], least: float) -> np.ndarray | None:
    """What is connected to the pixel above a share of its height, up to the necks. None if that is no object."""
    is_free = around.labels == 0
    margin = tuple((CORE_RADII * around.radius / around.sides).astype(int).tolist())
    core = grown(tuple(slice(each, each + 1) for each in pixel), margin, image.shape)[0]
    background = np.percentile(image[is_free], BACKGROUND_PERCENTILE)
    height = np.median(image[core][is_free[core]]) - background
    if not height > least:
        return None
    pieces, _ = ndimage.label(is_free & (image > background + THRESHOLD * height))
    mask = ndimage.binary_fill_holes(pieces == pieces[pixel]) & is_free
    if not pieces[pixel] or mask.mean() > LARGEST_SHARE:
        return None
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask, around.sides), 1 / around.sides)
    peaks, count = ndimage.label(h_maxima(depth, max(NECK_RADII * around.radius, 1)), np.ones((3,) * mask.ndim))
    if count > 1:
        parts = watershed(-depth, peaks, mask=mask)
        mask &= parts == parts[pixel]
    return np.asarray(mask)


def cut_off(points: np.ndarray, stroke: np.ndarray, segments: np.ndarray | None) -> np.ndarray:
    """Which of an object's pixels lie on the smaller side of a stroke.

    `points` and `stroke` are (n, 2) as they appear on the screen, so that in a volume the cut goes straight down.
    A segment that lies mostly on one side stays whole, unless nothing would then be cut.
    """
    nearest = np.full(len(points), np.inf)
    is_left = np.zeros(len(points), bool)
    for start, step in zip(stroke[:-1], np.diff(stroke, axis=0), strict=True):
        if step.any():
            offsets = points - start
            along = (offsets @ step / (step @ step)).clip(0, 1)
            distances = np.linalg.norm(offsets - along[:, None] * step, axis=1)
            is_left = np.where(distances < nearest, offsets[:, 0] * step[1] > offsets[:, 1] * step[0], is_left)
            nearest = np.minimum(distances, nearest)
    if is_left.all() or not is_left.any():
        raise ValueError("The stroke cuts no object. Drag right across one, where it is to be parted.")
    if segments is not None:
        _, own = np.unique(segments, return_inverse=True)
        shares = (np.bincount(own, is_left) / np.bincount(own))[own]
        snapped = np.where(np.maximum(shares, 1 - shares) > WHOLE_SEGMENT, shares > 0.5, is_left)
        is_left = snapped if snapped.any() and not snapped.all() else is_left
    return np.asarray(is_left if is_left.mean() < 0.5 else ~is_left)


class Corrections(NamedTuple):
    """`pinned` has the objects as the user left them, and `is_judged` also the places of those that they removed."""

    pinned: np.ndarray
    is_judged: np.ndarray

    def applied(self, found: np.ndarray) -> np.ndarray:
        """The found objects that were not judged, and the pinned ones, numbered from 1."""
        covered = np.bincount(found[self.is_judged], minlength=found.max() + 1)
        is_replaced = covered > MOST_COVERED * np.bincount(found.ravel())
        labels = np.where(self.pinned > 0, self.pinned + found.max(), np.where(is_replaced[found], 0, found))
        return numbered(labels, np.ones(labels.max() + 1, bool))

    def as_text(self) -> str:
        """Return them in the form in which they are saved, which docs/files.md describes."""
        codes = np.where(self.is_judged, self.pinned + 1, 0).ravel()
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        runs = np.array([np.diff(starts, append=codes.size), codes[starts]], "<i8")
        return base64.b64encode(zlib.compress(runs.tobytes())).decode("ascii")

    @classmethod
    def from_text(cls, text: str, shape: Shape) -> "Corrections":
        """Return the corrections of a frame of this shape from what `as_text` gave."""
        lengths, values = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").reshape(2, -1)
        if lengths.sum() != np.prod(shape):
            raise ValueError("the corrections are of another shape than the labels")
        codes = np.repeat(values.astype(np.int32), lengths).reshape(shape)
        return cls((codes - 1).clip(0), codes > 0)


def numbered_like(found: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the found objects, of which those that `labels` has too, pixel for pixel, bear its numbers."""
    own, other, overlaps = Overlaps.of(found, labels)
    is_same = (overlaps == np.bincount(found.ravel())[own]) & (overlaps == np.bincount(other, overlaps)[other])
    numbers = int(labels.max()) + 1 + np.arange(found.max() + 1)
    numbers[own[is_same]] = other[is_same]
    numbers[0] = 0
    return np.asarray(numbers[found])


def corrections_in(now: np.ndarray, shown: np.ndarray, earlier: Corrections | None) -> Corrections | None:
    """From labels as they are and as they were shown, which may already have held `earlier` corrections."""
    is_changed = now != shown
    if not is_changed.any():
        return earlier
    touched = np.union1d(now[is_changed], shown[is_changed])
    if earlier is not None:
        touched = np.union1d(touched, now[earlier.pinned > 0])
    touched = touched[touched > 0]
    is_pinned = np.isin(now, touched)
    is_judged = is_pinned | np.isin(shown, touched)
    pinned = np.where(is_pinned, np.searchsorted(touched, now) + 1, 0).astype(np.int32)
    return Corrections(pinned, is_judged if earlier is None else is_judged | earlier.is_judged)
