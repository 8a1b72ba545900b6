"""Adding an object and splitting one by hand, along the partition's borders. Each works in a small window."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from napari_potts.objects.foreground import THRESHOLD
from napari_potts.shapes import Region, grown

WINDOW_RADII = 4  # round a click
BACKGROUND_PERCENTILE = 20  # of the unlabelled pixels there
CORE_RADII = 0.3  # round a click lie the pixels that tell the object's level
SMOOTHING_RADII = 0.15  # of the data, where the partition has missed the object
LEAST_CONTRAST = 4  # standard deviations of that smoothed data's noise
LARGEST_SHARE = 0.6  # of the window; anything larger is its background
WHOLE_SEGMENT = 0.85  # a segment that lies this much on one side of a stroke is not cut
NECK_RADII = 0.15  # by so much a neck is thinner than the objects that it joins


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
