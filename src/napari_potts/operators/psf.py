"""Making a measured point spread function fit for use."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

MEASURED_SIDE = 7  # a smaller array is taken for a kernel, which has no background to remove
MEDIAN_STEP = 0.954  # the median of |a − b| for two unit normal variables
HIGHEST_PEDESTAL = 0.7  # of the peak; a rim that is brighter belongs to a flat kernel
LIGHT = 3.5  # standard errors by which the mean of a pixel's neighbourhood must stand out
CORE = 5  # the core is what is at most this many times fainter than the peak
ON_PIXEL = 0.05  # pixels; a centre this near the grid is not worth the blur of resampling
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


def without_background(psf: np.ndarray) -> np.ndarray:
    """Subtract a flat pedestal, and clear what is only its noise."""
    if any(1 < side < MEASURED_SIDE for side in psf.shape) or psf.size == 1:
        return psf.clip(0)
    is_rim = np.ones(psf.shape, bool)
    is_rim[tuple(slice(1, -1) if side > 1 else slice(None) for side in psf.shape)] = False
    lowest, level = np.percentile(psf[is_rim], [10, 50])
    squeezed = psf.squeeze()
    first_face = squeezed[0] if squeezed.ndim > 1 else squeezed
    noise = np.median(np.abs(np.diff(first_face))) / MEDIAN_STEP
    # The tail of a clean PSF falls steeply along the rim; a pedestal is level there, or as rough as noise.
    is_level = lowest > level / 2 or level - lowest < 2 * noise
    if not (is_level and level < HIGHEST_PEDESTAL * psf.max()):
        return psf.clip(0)
    psf = psf - level
    # Clipping noise at zero would leave half of it behind as a new pedestal.
    is_light = ndimage.uniform_filter(psf, 3) > LIGHT * noise / np.sqrt(3**squeezed.ndim)
    return np.where(is_light | (psf == psf.max()), psf.clip(0), 0)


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
            centre = round(centre)
        radius = int(np.ceil((max(centre, side - 1 - centre) + 0.5) * factor - 0.5))
        # A new pixel holds the difference of the running total of the light between its two edges.
        edges = centre + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / factor
        total = np.insert(psf.cumsum(axis), 0, 0, axis)
        with np.errstate(over="ignore"):  # slopes that are almost zero
            total_at_edges = PchipInterpolator(np.arange(side + 1), total, axis=axis)(edges.clip(0, side))
        psf = np.diff(total_at_edges, axis=axis).clip(0)
    return psf


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop empty planes from both ends of each axis alike."""
    for axis, side in enumerate(psf.shape):
        peaks = np.moveaxis(psf, axis, 0).reshape(side, -1).max(axis=1)
        lit = np.flatnonzero(peaks > EMPTY * psf.max())
        margin = min(lit[0], side - 1 - lit[-1])
        psf = psf.take(range(margin, side - margin), axis)
    return psf
