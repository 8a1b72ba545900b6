"""Manual corrections: adding or splitting an object, and keeping the user's edits when objects are found again."""

import base64
import zlib
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from napari_potts.basics.shapes import Region, Shape, expand_region
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.objects.foreground import THRESHOLD

WINDOW_RADII = 4  # object radii around a click, within which a missed object is sought
BACKGROUND_PERCENTILE = 20  # this percentile of the window's unlabelled pixels is the background
CORE_RADII = 0.3  # object radii around a click, within which the object's intensity is measured
SMOOTHING_RADII = 0.15  # σ in object radii, for smoothing the raw data where the partition has missed the object
MIN_CONTRAST = 4  # standard deviations of the smoothed data's noise, by which an object must exceed the background
MAX_WINDOW_SHARE = 0.6  # a region that covers a larger share of the window is background
UNCUT_SHARE = 0.85  # a segment with this share of its pixels on one side of a stroke is not cut
NECK_RADII = 0.15  # object radii by which a neck must be thinner than the objects that it joins

MAX_EDITED_SHARE = 0.5  # a found object with a larger share of its pixels in edited areas is dropped


class Surroundings(NamedTuple):
    """Holds the window around a click, with bright objects. Lengths are in units of the smallest pixel spacing."""

    labels: np.ndarray
    restored: np.ndarray
    raw: np.ndarray
    spacing: np.ndarray
    radius: float


def window_around(pixel: tuple[int, ...], radius: float, spacing: np.ndarray, shape: tuple[int, ...]) -> Region:
    """Return the window around a clicked pixel in which `missed_object` searches."""
    margin = tuple(np.ceil(WINDOW_RADII * radius / spacing).astype(int).tolist())
    return expand_region(tuple(slice(each, each + 1) for each in pixel), margin, shape)[0]


def missed_object(window: Surroundings, pixel: tuple[int, ...]) -> np.ndarray:
    """Return the mask of the object at a pixel, from the restored image, or failing that from the smoothed data."""
    if window.labels[pixel]:
        raise ValueError("There is an object here already. Click on one that was missed.")
    widths = np.maximum(SMOOTHING_RADII * window.radius, 1) / window.spacing
    raw = np.where(np.isnan(window.raw), window.restored, window.raw)
    smooth = ndimage.gaussian_filter(raw, widths)
    noise = np.std((raw - smooth)[window.labels == 0]) / np.sqrt(np.maximum(2 * np.pi**0.5 * widths, 1).prod())
    for image in (window.restored, smooth):
        mask = _bright_component(image, window, pixel, MIN_CONTRAST * noise)
        if mask is not None:
            return mask
    raise ValueError("Nothing stands out here. Click on the middle of the object, or paint it with napari's brush.")


def _bright_component(
    image: np.ndarray, window: Surroundings, pixel: tuple[int, ...], min_contrast: float
) -> np.ndarray | None:
    """Return the thresholded connected component at a pixel, cut at its necks, or None if it is no plausible object."""
    is_free = window.labels == 0
    margin = tuple((CORE_RADII * window.radius / window.spacing).astype(int).tolist())
    core = expand_region(tuple(slice(each, each + 1) for each in pixel), margin, image.shape)[0]
    background = np.percentile(image[is_free], BACKGROUND_PERCENTILE)
    contrast = np.median(image[core][is_free[core]]) - background
    if not contrast > min_contrast:
        return None
    components, _ = ndimage.label(is_free & (image > background + THRESHOLD * contrast))
    mask = ndimage.binary_fill_holes(components == components[pixel]) & is_free
    if not components[pixel] or mask.mean() > MAX_WINDOW_SHARE:
        return None
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask, window.spacing), 1 / window.spacing)
    peaks, count = ndimage.label(h_maxima(distance, max(NECK_RADII * window.radius, 1)), np.ones((3,) * mask.ndim))
    if count > 1:
        basins = watershed(-distance, peaks, mask=mask)
        mask &= basins == basins[pixel]
    return np.asarray(mask)


def cut_off(points: np.ndarray, stroke: np.ndarray, segments: np.ndarray | None) -> np.ndarray:
    """Return which of an object's pixels lie on the smaller side of a stroke.

    `points` and `stroke` are screen coordinates of shape (n, 2), so that a volume is cut along the line of sight.
    A segment that lies mostly on one side is not cut, unless nothing would then be cut off.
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
        snapped = np.where(np.maximum(shares, 1 - shares) > UNCUT_SHARE, shares > 0.5, is_left)
        is_left = snapped if snapped.any() and not snapped.all() else is_left
    return np.asarray(is_left if is_left.mean() < 0.5 else ~is_left)


class Corrections(NamedTuple):
    """Holds a frame's edits: the labels of the edited objects, and a mask of those and of what they replaced."""

    edited_labels: np.ndarray
    is_edited: np.ndarray

    @property
    def removed_count(self) -> int:
        """The number of connected areas in which objects were deleted, and none took their place."""
        areas, count = ndimage.label(self.is_edited)
        return int(count) - len(np.unique(areas[self.edited_labels > 0]))

    def applied(self, found: np.ndarray) -> np.ndarray:
        """Return the found objects outside the edited areas with their numbers, and after them the edited ones."""
        covered = np.bincount(found[self.is_edited], minlength=found.max() + 1)
        is_replaced = covered > MAX_EDITED_SHARE * np.bincount(found.ravel())
        kept = np.where(is_replaced[found], 0, found)
        return np.where(self.edited_labels > 0, self.edited_labels + found.max(), kept)

    def painted_over(self, classes: np.ndarray) -> np.ndarray:
        """Return the classes with the edited pixels, which keep the numbers that the user gave them."""
        return np.where(self.is_edited, self.edited_labels, classes)

    def as_text(self) -> str:
        """Return the corrections in the run-length encoding in which they are saved; see docs/files.md."""
        codes = np.where(self.is_edited, self.edited_labels + 1, 0).ravel()
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        runs = np.array([np.diff(starts, append=codes.size), codes[starts]], "<i8")
        return base64.b64encode(zlib.compress(runs.tobytes())).decode("ascii")

    @classmethod
    def from_text(cls, text: str, shape: Shape) -> "Corrections":
        """Return the corrections that `as_text` encoded, for a frame of the given shape."""
        lengths, values = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").reshape(2, -1)
        if lengths.sum() != np.prod(shape):
            raise ValueError("the corrections are of another shape than the labels")
        codes = np.repeat(values.astype(np.int32), lengths).reshape(shape)
        return cls((codes - 1).clip(0), codes > 0)


def numbered_like(found: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return `found` renumbered: an object identical to one in `labels` gets its number, and others get new numbers."""
    own, other, overlaps = Overlaps.of(found, labels)
    is_same = (overlaps == np.bincount(found.ravel())[own]) & (overlaps == np.bincount(other, overlaps)[other])
    numbers = int(labels.max()) + 1 + np.arange(found.max() + 1)
    numbers[own[is_same]] = other[is_same]
    numbers[0] = 0
    return np.asarray(numbers[found])


def changed_classes(now: np.ndarray, shown: np.ndarray, earlier: Corrections | None) -> Corrections | None:
    """Return the pixels whose class differs from that `shown`, together with any `earlier` corrections."""
    is_changed = now != shown
    if not is_changed.any():
        return earlier
    is_edited = is_changed if earlier is None else is_changed | earlier.is_edited
    return Corrections(np.where(is_edited, now, 0).astype(np.int32), is_edited)


def corrections_in(now: np.ndarray, shown: np.ndarray, earlier: Corrections | None) -> Corrections | None:
    """Return the edits that turned the labels `shown` into `now`, together with any `earlier` corrections."""
    is_changed = now != shown
    if not is_changed.any():
        return earlier
    touched = np.union1d(now[is_changed], shown[is_changed])
    if earlier is not None:
        touched = np.union1d(touched, now[earlier.edited_labels > 0])
    touched = touched[touched > 0]
    is_pinned = np.isin(now, touched)
    is_edited = is_pinned | np.isin(shown, touched)
    edited_labels = np.where(is_pinned, np.searchsorted(touched, now) + 1, 0).astype(np.int32)
    return Corrections(edited_labels, is_edited if earlier is None else is_edited | earlier.is_edited)
