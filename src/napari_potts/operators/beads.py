"""Turning the image of a bead into a PSF: correcting the defects that can be corrected, and warning of all."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.operators.psf import centre_of, centred, cropped

SMALLEST_BEAD_IMAGE = 7  # pixels; a smaller array is treated as a computed kernel, without defects or background
MEDIAN_DIFFERENCE = 0.954  # the median of |a − b| for two unit normal variables
HIGHEST_BACKGROUND = 0.7  # of the peak; a brighter rim belongs to a flat kernel
LEVEL_RIM = 0.05  # without noise, a background varies by at most this share along the rim
SMOOTH_ORDER = 4  # of the differences that are small along a computed kernel, and large in noise
SIGNIFICANCE = 3.5  # standard errors by which the mean of a pixel's neighbourhood must exceed the background
OUT_OF_FOCUS_WINDOW = 7  # pixels; out-of-focus light that noise hides in a mean over 3 shows in this wider one

HOT_THRESHOLD = 8  # standard deviations above the background, which noise does not reach
ISOLATION = 4  # a hot pixel is this many times brighter than any of its neighbours

BEAD_THRESHOLD = 0.1  # of the peak; beads are separate if the light between them falls below this
FAINTEST_BEAD = 0.15  # of the peak; a PSF's own rings are fainter
CUT_OFF = 0.1  # of the peak; a PSF that is brighter on the rim of its array is cut off
LEAST_BEAD_RADIUS = 2.5  # half widths at half maximum that each of several beads needs around it: 3σ of a Gaussian
FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 16)}  # the counts at which cameras saturate
FEWEST_SATURATED = 3  # pixels; two noisy ones can be equal by chance


class Bead(NamedTuple):
    """A bead holds its non-negative intensity above background, and a warning for each defect that was found.

    `position` is its centre in the image that was given, in pixels. Of several beads it is the mean.
    """

    light: np.ndarray
    warnings: list[str]
    position: np.ndarray


def inspect_bead(image: np.ndarray) -> Bead:
    """Remove a bead image's hot pixels and background, and average its beads. Raise if beads are too close."""
    shape = image.shape
    if image.size == 1 or any(1 < side < SMALLEST_BEAD_IMAGE for side in shape):
        return Bead(image.clip(0), [], centre_of(image))
    image = image.squeeze()
    warnings: list[str] = []
    image = _without_hot_pixels(image, warnings)
    image = _unwrapped(image, warnings)
    background = _background(image)
    if _is_saturated(image, has_background=background is not None):
        warnings.append(
            f"The PSF is saturated at {image.max():g}, which makes it too wide. Record the bead with less light."
        )
    light = image.clip(0) if background is None else _above_noise(image - background)
    peaks = _bead_peaks(light)
    position = centre_of(light)
    if len(peaks) > 1:
        position[-2:] = np.mean(peaks, axis=0)
        light = _averaged(light, peaks)
        warnings.append(f"The PSF shows {len(peaks)} beads, which were averaged. Crop it to one to avoid that.")
    elif _is_cut_off(light):
        warnings.append("The PSF is cut off at its border, where it is still bright. Use a larger image of the bead.")
    in_given_axes = np.zeros(len(shape))
    in_given_axes[np.greater(shape, 1)] = position
    return Bead(
        np.expand_dims(light, tuple(axis for axis, side in enumerate(shape) if side == 1)), warnings, in_given_axes
    )


def _noise(image: np.ndarray) -> float:
    """Estimate the noise's standard deviation on the first plane or row, which is far from the bead."""
    face = image[0] if image.ndim > 1 else image
    return float(np.median(np.abs(np.diff(face))) / MEDIAN_DIFFERENCE)


def _rim(image: np.ndarray) -> np.ndarray:
    """Return the values of the outermost pixels."""
    is_rim = np.ones(image.shape, bool)
    is_rim[(slice(1, -1),) * image.ndim] = False
    return np.asarray(image[is_rim])


def _without_hot_pixels(image: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Replace isolated bright pixels by their neighbours' median. In a stack, a hot pixel recurs in every plane."""
    level, noise = float(np.median(image)), _noise(image)
    is_hot = _is_isolated(image - level, noise)
    if image.ndim == 3:
        is_hot |= _is_isolated(np.median(image, axis=0) - level, noise)
    if not is_hot.any():
        return image
    in_plane = (1,) * (image.ndim - 2) + (3,) * min(image.ndim, 2)
    corrected = np.where(is_hot, ndimage.median_filter(image, in_plane, mode="mirror"), image)
    if corrected.max() - level <= HOT_THRESHOLD * noise:  # nothing else is bright, so the isolated pixels are the PSF
        return image
    # The peak of an undersampled PSF is isolated too, but lies in the middle of the remaining light.
    peak = tuple(np.rint(centre_of(corrected - level)).astype(int))[-2:]
    is_hot[(..., *peak)] = False
    if is_hot.any():
        count = np.count_nonzero(is_hot.any(axis=0) if image.ndim == 3 else is_hot)
        warnings.append(f"The PSF had hot pixels ({count}), which were removed.")
    return np.where(is_hot, corrected, image)


def _is_isolated(light: np.ndarray, noise: float) -> np.ndarray:
    """Return the mask of pixels that are far brighter than the noise and than all their neighbours."""
    around = np.ones((3,) * light.ndim, bool)
    around[(1,) * light.ndim] = False
    brightest_neighbour = ndimage.maximum_filter(light, footprint=around, mode="mirror")
    least = max(HOT_THRESHOLD * noise, np.finfo(np.float32).eps * light.max())
    return np.asarray((light > ISOLATION * brightest_neighbour) & (light > least))


def _unwrapped(image: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Centre a PSF that is laid out for an FFT, with its peak at the first pixel and wrapped around each axis."""
    light = image - np.median(image)
    peak = np.unravel_index(light.argmax(), light.shape)
    wrapped = []
    for axis, place in enumerate(peak):
        line = light[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        if place == len(line) - 1:
            line = line[::-1]
        is_at_end = place in (0, len(line) - 1)
        # A bead that is merely cut off by the border leaves the far end dark.
        if is_at_end and line[-1] > max(line[1] / 2, 2 * line[len(line) // 2], 0):
            wrapped.append(axis)
    if not wrapped:
        return image
    warnings.append("The PSF was centred on its corner, and was moved to the middle.")
    return np.fft.fftshift(image, wrapped)


def _background(image: np.ndarray) -> float | None:
    """Return the level of a flat background, or None. A stack's focal plane is used: it has no out-of-focus light."""
    plane = image[np.unravel_index(image.argmax(), image.shape)[0]] if image.ndim == 3 else image
    lowest, level = np.percentile(_rim(plane), [10, 50])
    if _is_computed(plane):  # its rim is its own tail, unless that is level
        is_flat = np.ptp(plane[0] if plane.ndim > 1 else plane[:2]) <= LEVEL_RIM * level
    else:
        is_flat = lowest > level / 2 or level - lowest < 2 * _noise(image)
    return float(level) if is_flat and level < HIGHEST_BACKGROUND * image.max() else None


def _is_computed(plane: np.ndarray) -> bool:
    """Return whether an image has no noise: it is symmetric, or its first row is smooth."""
    row = plane[0] if plane.ndim > 1 else plane
    is_smooth = np.abs(np.diff(row, SMOOTH_ORDER)).mean() < np.abs(np.diff(row)).mean()  # noise has six times as much
    return bool(is_smooth or np.allclose(plane, np.flip(plane), atol=0))


def _above_noise(light: np.ndarray) -> np.ndarray:
    """Set pixels that hold only noise to zero. Clipping at zero would leave half of the noise as a new background."""
    noise = _noise(light)
    is_signal = ndimage.uniform_filter(light, 3) > SIGNIFICANCE * noise / np.sqrt(3**light.ndim)
    out_of_focus = np.zeros(light.shape)
    if light.ndim == 3:
        around = ndimage.uniform_filter(np.where(is_signal, 0, light), OUT_OF_FOCUS_WINDOW)
        out_of_focus = np.where(around > SIGNIFICANCE * noise / np.sqrt(OUT_OF_FOCUS_WINDOW**3), around, 0)
    return np.where(is_signal | (light == light.max()), light.clip(0), out_of_focus)


def _is_saturated(image: np.ndarray, has_background: bool) -> bool:
    """Return whether the peak is clipped. A computed kernel may have a flat top too, but has no noise."""
    top = np.count_nonzero(image == image.max())
    if has_background and np.median(image) != 0 and np.ptp(_rim(image)) > 0 and not _is_symmetric(image):
        return bool(top >= FEWEST_SATURATED)
    has_slopes = np.count_nonzero(image > (image.max() + image.min()) / 2) > top
    return bool(image.max() in FULL_SCALES and top > 2**image.ndim and has_slopes)


def _is_symmetric(image: np.ndarray) -> bool:
    return np.array_equal(image, np.flip(image))


def _bead_peaks(light: np.ndarray) -> list[tuple[int, ...]]:
    """Return the (y, x) position of each bead, found in the maximum projection along z."""
    if light.ndim not in (2, 3):
        return []
    projection = light.max(axis=0) if light.ndim == 3 else light
    spots, _ = ndimage.label(ndimage.binary_fill_holes(projection > BEAD_THRESHOLD * projection.max()), np.ones((3, 3)))
    sizes = np.bincount(spots.ravel())
    labels = [
        label for label in range(1, len(sizes)) if sizes[label] > 1
    ]  # single pixels are a sparse kernel, not beads
    peaks = ndimage.maximum_position(projection, spots, labels) if labels else []
    return [peak for peak in peaks if projection[peak] >= FAINTEST_BEAD * projection.max()]


def _averaged(light: np.ndarray, peaks: list[tuple[int, ...]]) -> np.ndarray:
    """Return the sum of the beads, each cropped halfway to its nearest neighbour and centred."""
    places = np.array(peaks)
    distances = np.abs(places[:, None] - places).max(axis=-1)
    radius = int(distances[distances > 0].min()) // 2
    projection = light.max(axis=0) if light.ndim == 3 else light
    filter_scale = np.sqrt(np.count_nonzero(projection > projection.max() / 2) / len(peaks) / np.pi)
    if radius < LEAST_BEAD_RADIUS * filter_scale:
        raise ValueError(
            f"The PSF shows {len(peaks)} beads that are too close together to be averaged. Use the image of a single "
            "bead; if this is the true shape of the PSF, pass prepare=False in Python."
        )
    depth = [len(light) - 1] if light.ndim == 3 else []
    radii = [*depth, radius, radius]
    padded = np.pad(light, [(0, 0)] * len(depth) + [(radius, radius)] * 2)
    total = np.zeros([2 * each + 1 for each in radii])
    for y, x in peaks:
        bead = centred(padded[..., y : y + 2 * radius + 1, x : x + 2 * radius + 1], np.ones(light.ndim))
        total += cropped(np.pad(bead, [(each, each) for each in radii]), radii)
    return total


def _is_cut_off(light: np.ndarray) -> bool:
    """Return whether a smooth PSF is still bright on the rim. A flat kernel or a motion path may fill its array."""
    rim = _rim(light).max()
    is_bright = light > CUT_OFF * light.max()
    is_flat = np.median(light[is_bright]) > HIGHEST_BACKGROUND * light.max()
    is_path = not ndimage.binary_erosion(is_bright, np.ones((3,) * light.ndim)).any()
    return bool(rim > CUT_OFF * light.max() and not is_flat and not is_path)
