"""Checking, centring and resampling a point spread function, and measuring its width and its haze."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

CORE = 5  # the core is what is at most this many times fainter than the peak
HALO = 20  # what is this many times fainter than the peak does not count towards the width
HAZY = 0.4  # of the focal plane's light, in a plane that is all halo; a widefield PSF has all of it there
FEWEST_HAZY_PLANES = 2
CORE_GROWTH = 3  # pixels round the half maximum; no object that we resolve is as small as a widefield PSF's core
LEAST_PEAK_GAIN = 2.0
ON_PIXEL = 0.05  # pixels; a centre this near the grid is not worth the blur of resampling
LINES_AT_ONCE = 256  # interpolating takes a dozen times their memory
EMPTY = 1e-9  # of the peak


def checked_psf(psf: ArrayLike) -> np.ndarray:
    """A copy in float64."""
    array = np.asarray(psf)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise ValueError("The PSF must be a non-empty array of real numbers, such as the image of a bead.")
    if not np.isfinite(array).all():
        raise ValueError("The PSF contains NaN or infinity. Replace these values, for instance by its background.")
    if not array.max() > 0:
        raise ValueError("The PSF is all zero or negative. Choose an image of a bead, or a positive kernel.")
    return np.array(array, float)


def centre_of(psf: np.ndarray) -> np.ndarray:
    """The centre of the bright core; the halo of a real PSF is lopsided and would pull it aside."""
    return np.array(ndimage.center_of_mass((psf - psf.max() / CORE).clip(0)))


def centred(psf: np.ndarray, zoom: np.ndarray) -> np.ndarray:
    """An odd-sized copy with the centre in its middle, on pixels `zoom` times as many. Light is conserved."""
    for axis, (centre, factor) in enumerate(zip(centre_of(psf), zoom, strict=True)):
        side = psf.shape[axis]
        if side == 1:
            continue
        if factor == 1 and abs(centre - round(centre)) < ON_PIXEL:
            excess = 2 * round(centre) - (side - 1)  # of the pixels before the centre over those after it
            padding = [(max(-excess, 0), max(excess, 0)) if each == axis else (0, 0) for each in range(psf.ndim)]
            psf = np.pad(psf.clip(0), padding)
            continue
        radius = int(np.ceil((max(centre, side - 1 - centre) + 0.5) * factor - 0.5))
        edges = centre + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / factor
        psf = _rebinned(psf, axis, edges.clip(0, side))
    return psf


def _rebinned(psf: np.ndarray, axis: int, edges: np.ndarray) -> np.ndarray:
    """A new pixel holds the difference of the running total of the light between its two `edges`."""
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
    """Drop empty planes from both ends of each axis alike."""
    for axis, side in enumerate(psf.shape):
        peaks = np.moveaxis(psf, axis, 0).reshape(side, -1).max(axis=1)
        lit = np.flatnonzero(peaks > EMPTY * psf.max())
        margin = min(lit[0], side - 1 - lit[-1])
        psf = psf.take(range(margin, side - margin), axis)
    return psf


def cropped(psf: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """The middle of an odd-sized PSF, out to at most these radii."""
    margins = [max(side // 2 - radius, 0) for side, radius in zip(psf.shape, radii, strict=True)]
    return psf[tuple(slice(margin, side - margin) for side, margin in zip(psf.shape, margins, strict=True))]


def has_haze(psf: np.ndarray) -> bool:
    """Whether planes far from the focus hold much of the light, as in a widefield stack."""
    if psf.ndim != 3:
        return False
    is_far = psf.max(axis=(1, 2)) < psf.max() / HALO
    light = psf.sum(axis=(1, 2))
    return bool(np.count_nonzero(is_far & (light > HAZY * light.max())) >= FEWEST_HAZY_PLANES)


def peak_gain(psf: np.ndarray) -> float:
    """All of the light over that in and near the core."""
    is_bright = psf >= psf.max() / 2
    (box,) = ndimage.find_objects(is_bright.view(np.uint8))
    box = tuple(slice(max(part.start - CORE_GROWTH, 0), part.stop + CORE_GROWTH) for part in box)
    is_core = ndimage.binary_dilation(is_bright[box], iterations=CORE_GROWTH)
    return max(float(np.abs(psf).sum() / psf[box][is_core].clip(0).sum()), LEAST_PEAK_GAIN)


def core_widths(psf: np.ndarray) -> tuple[float, ...]:
    """The standard deviation along each axis, in pixels, of the light that is no halo."""
    places = np.nonzero(psf >= psf.max() / HALO)
    return tuple(float(np.sqrt(np.cov(place, aweights=psf[places], ddof=0))) for place in places)
