"""Checking, centring and resampling a point spread function, and measuring its width and out-of-focus light."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

CORE = 5  # the PSF's core is the pixels that are at most this many times fainter than the peak
HALO = 20  # the PSF's halo is the pixels that are over this many times fainter; they do not count towards the width
OUT_OF_FOCUS_SHARE = 0.4  # of the focal plane's light, in a plane that is all halo; an ideal widefield PSF has 1
FEWEST_OUT_OF_FOCUS_PLANES = 2  # a PSF with so many such planes counts as widefield
CORE_GROWTH = 3  # pixels around the half maximum; no resolved object is as small as a widefield PSF's core
LEAST_PEAK_GAIN = 2.0
ON_PIXEL = 0.05  # pixels; a centre this near the grid is not worth the blur of resampling
LINES_AT_ONCE = 256  # interpolating takes a dozen times the memory of the lines
EMPTY = 1e-9  # of the peak; a plane that is fainter everywhere counts as empty


def checked_psf(psf: ArrayLike) -> np.ndarray:
    """Return a float64 copy of a PSF. Raise ValueError unless it is finite, real and somewhere positive."""
    array = np.asarray(psf)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise ValueError("The PSF must be a non-empty array of real numbers, such as the image of a bead.")
    if not np.isfinite(array).all():
        raise ValueError("The PSF contains NaN or infinity. Replace these values, for instance by its background.")
    if not array.max() > 0:
        raise ValueError("The PSF is all zero or negative. Choose an image of a bead, or a positive kernel.")
    return np.array(array, float)


def centre_of(psf: np.ndarray) -> np.ndarray:
    """Return the centroid of the PSF's bright core. The halo of a real PSF is asymmetric, and would bias it."""
    return np.array(ndimage.center_of_mass((psf - psf.max() / CORE).clip(0)))


def centred(psf: np.ndarray, zoom: np.ndarray) -> np.ndarray:
    """Return an odd-sized, centred PSF on `zoom` times as many pixels along each axis. The total light is kept."""
    for axis, (centre, factor) in enumerate(zip(centre_of(psf), zoom, strict=True)):
        length = psf.shape[axis]
        if length == 1:
            continue
        if factor == 1 and abs(centre - round(centre)) < ON_PIXEL:
            excess = 2 * round(centre) - (length - 1)  # of the pixels before the centre over those after it
            padding = [(max(-excess, 0), max(excess, 0)) if each == axis else (0, 0) for each in range(psf.ndim)]
            psf = np.pad(psf.clip(0), padding)
            continue
        radius = int(np.ceil((max(centre, length - 1 - centre) + 0.5) * factor - 0.5))
        edges = centre + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / factor
        psf = _rebinned(psf, axis, edges.clip(0, length))
    return psf


def _rebinned(psf: np.ndarray, axis: int, edges: np.ndarray) -> np.ndarray:
    """Resample an axis to pixels between `edges`, by monotone cubic (PCHIP) interpolation of the cumulative sum."""
    along = np.moveaxis(psf, axis, -1)
    lines = along.reshape(-1, along.shape[-1])
    rebinned = np.empty((len(lines), len(edges) - 1))
    for first in range(0, len(lines), LINES_AT_ONCE):
        part = slice(first, first + LINES_AT_ONCE)
        total = np.insert(lines[part].cumsum(axis=1), 0, 0, axis=1)
        with np.errstate(over="ignore"):  # slopes that are almost zero
            total_at_edges = PchipInterpolator(np.arange(total.shape[1]), total, axis=1)(edges)
        rebinned[part] = np.diff(total_at_edges).clip(0)
    return np.moveaxis(rebinned.reshape(*along.shape[:-1], -1), -1, axis)


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop equally many empty planes from both ends of each axis."""
    for axis, length in enumerate(psf.shape):
        peaks = np.moveaxis(psf, axis, 0).reshape(length, -1).max(axis=1)
        lit = np.flatnonzero(peaks > EMPTY * psf.max())
        margin = min(lit[0], length - 1 - lit[-1])
        psf = psf.take(range(margin, length - margin), axis)
    return psf


def cropped(psf: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """Return the middle of an odd-sized PSF, out to at most the given radii."""
    margins = [max(length // 2 - radius, 0) for length, radius in zip(psf.shape, radii, strict=True)]
    return psf[tuple(slice(margin, length - margin) for length, margin in zip(psf.shape, margins, strict=True))]


def is_widefield(psf: np.ndarray) -> bool:
    """Return whether planes far from the focus hold much of the light, as in a widefield stack."""
    if psf.ndim != 3:
        return False
    is_far = psf.max(axis=(1, 2)) < psf.max() / HALO
    light = psf.sum(axis=(1, 2))
    return bool(np.count_nonzero(is_far & (light > OUT_OF_FOCUS_SHARE * light.max())) >= FEWEST_OUT_OF_FOCUS_PLANES)


def peak_gain(psf: np.ndarray) -> float:
    """Return the ratio of a PSF's total light to the light in and near its core."""
    is_bright = psf >= psf.max() / 2
    (box,) = ndimage.find_objects(is_bright.view(np.uint8))
    box = tuple(slice(max(part.start - CORE_GROWTH, 0), part.stop + CORE_GROWTH) for part in box)
    is_core = ndimage.binary_dilation(is_bright[box], iterations=CORE_GROWTH)
    return max(float(np.abs(psf).sum() / psf[box][is_core].clip(0).sum()), LEAST_PEAK_GAIN)


def core_widths(psf: np.ndarray) -> tuple[float, ...]:
    """Return the standard deviation of a PSF without its halo along each axis, in pixels."""
    places = np.nonzero(psf >= psf.max() / HALO)
    return tuple(float(np.sqrt(np.cov(place, aweights=psf[places], ddof=0))) for place in places)
