"""Inspecting the image of a bead: mending what can be mended, and naming the rest."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.operators.psf import centre_of, centred, cropped

MEASURED_SIDE = 7  # a smaller array is taken for a kernel, which has no faults and no background
MEDIAN_STEP = 0.954  # the median of |a − b| for two unit normal variables
HIGHEST_PEDESTAL = 0.7  # of the peak; a rim that is brighter belongs to a flat kernel
LIGHT = 3.5  # standard errors by which the mean of a pixel's neighbourhood must stand out
HAZE_WINDOW = 7  # pixels; haze that is lost in the noise of three pixels shows in the mean of so many

HOT = 8  # standard deviations of the noise; chance does not get there
ISOLATION = 4  # a hot pixel is this many times brighter than any of its neighbours

# Shares of the peak.
FOOT = 0.1  # beads are apart if the light between them falls below this
FAINTEST_BEAD = 0.15  # a PSF's own rings are fainter
CUT_OFF = 0.1  # on the rim of the array
ROOM = 2.5  # half widths at half maximum that each of several beads needs to itself: three σ of a Gaussian
FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 16)}
FEWEST_SATURATED = 3  # two noisy pixels can be equal by chance


class Bead(NamedTuple):
    """The light of one bead, nowhere negative, and a sentence for each fault that was found."""

    light: np.ndarray
    faults: list[str]


def inspect_bead(image: np.ndarray) -> Bead:
    """Raises ValueError for beads that are too close to be averaged."""
    shape = image.shape
    if image.size == 1 or any(1 < side < MEASURED_SIDE for side in shape):
        return Bead(image.clip(0), [])
    image = image.squeeze()
    faults: list[str] = []
    image = _without_hot_pixels(image, faults)
    image = _unwrapped(image, faults)
    pedestal = _pedestal(image)
    if _is_saturated(image, has_pedestal=pedestal is not None):
        faults.append(
            f"The PSF is saturated at {image.max():g}, which makes it too wide. Record the bead with less light."
        )
    light = image.clip(0) if pedestal is None else _above_noise(image - pedestal)
    peaks = _bead_peaks(light)
    if len(peaks) > 1:
        light = _averaged(light, peaks)
        faults.append(f"The PSF shows {len(peaks)} beads, which were averaged. Crop it to one to avoid that.")
    elif _is_cut_off(light):
        faults.append("The PSF is cut off at its border, where it is still bright. Use a larger image of the bead.")
    return Bead(np.expand_dims(light, tuple(axis for axis, side in enumerate(shape) if side == 1)), faults)


def _noise(image: np.ndarray) -> float:
    """Its standard deviation on the first face, which is far from the bead."""
    face = image[0] if image.ndim > 1 else image
    return float(np.median(np.abs(np.diff(face))) / MEDIAN_STEP)


def _rim(image: np.ndarray) -> np.ndarray:
    """The values of the outermost pixels."""
    is_rim = np.ones(image.shape, bool)
    is_rim[(slice(1, -1),) * image.ndim] = False
    return np.asarray(image[is_rim])


def _without_hot_pixels(image: np.ndarray, faults: list[str]) -> np.ndarray:
    """Lone bright pixels take their neighbours' median. In a stack, a camera's hot pixel is one in every plane."""
    level, noise = float(np.median(image)), _noise(image)
    is_hot = _is_lone(image - level, noise)
    if image.ndim == 3:
        is_hot |= _is_lone(np.median(image, axis=0) - level, noise)
    if not is_hot.any():
        return image
    in_plane = (1,) * (image.ndim - 2) + (3,) * min(image.ndim, 2)
    mended = np.where(is_hot, ndimage.median_filter(image, in_plane, mode="mirror"), image)
    if mended.max() - level <= HOT * noise:  # nothing else is there, so they are the PSF
        return image
    # The peak of an undersampled PSF stands alone too, but in the middle of the remaining light.
    peak = tuple(np.rint(centre_of(mended - level)).astype(int))[-2:]
    is_hot[(..., *peak)] = False
    if is_hot.any():
        count = np.count_nonzero(is_hot.any(axis=0) if image.ndim == 3 else is_hot)
        faults.append(f"The PSF had hot pixels ({count}), which were removed.")
    return np.where(is_hot, mended, image)


def _is_lone(light: np.ndarray, noise: float) -> np.ndarray:
    """Which pixels are far brighter than the noise and than all their neighbours."""
    around = np.ones((3,) * light.ndim, bool)
    around[(1,) * light.ndim] = False
    brightest_neighbour = ndimage.maximum_filter(light, footprint=around, mode="mirror")
    least = max(HOT * noise, np.finfo(np.float32).eps * light.max())
    return np.asarray((light > ISOLATION * brightest_neighbour) & (light > least))


def _unwrapped(image: np.ndarray, faults: list[str]) -> np.ndarray:
    """A PSF that is laid out for an FFT has its peak at the first pixel, and goes on at the far end of each axis."""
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
    faults.append("The PSF was centred on its corner, and was moved to the middle.")
    return np.fft.fftshift(image, wrapped)


def _pedestal(image: np.ndarray) -> float | None:
    """The level of a flat background, if there is one. In a stack, the focal plane is the one without haze."""
    plane = image[np.unravel_index(image.argmax(), image.shape)[0]] if image.ndim == 3 else image
    lowest, level = np.percentile(_rim(plane), [10, 50])
    # The tail of a clean PSF falls steeply along the rim; a pedestal is level there, or as rough as noise.
    is_level = lowest > level / 2 or level - lowest < 2 * _noise(image)
    return float(level) if is_level and level < HIGHEST_PEDESTAL * image.max() else None


def _above_noise(light: np.ndarray) -> np.ndarray:
    """Clear what is only noise: clipping it at zero would leave half of it behind as a new pedestal."""
    noise = _noise(light)
    is_light = ndimage.uniform_filter(light, 3) > LIGHT * noise / np.sqrt(3**light.ndim)
    haze = np.zeros(light.shape)
    if light.ndim == 3:
        around = ndimage.uniform_filter(np.where(is_light, 0, light), HAZE_WINDOW)
        haze = np.where(around > LIGHT * noise / np.sqrt(HAZE_WINDOW**3), around, 0)
    return np.where(is_light | (light == light.max()), light.clip(0), haze)


def _is_saturated(image: np.ndarray, has_pedestal: bool) -> bool:
    """Whether the top is flat. A computed kernel may have a flat top, but has no noise."""
    top = np.count_nonzero(image == image.max())
    if has_pedestal and np.median(image) != 0 and np.ptp(_rim(image)) > 0 and not _is_symmetric(image):
        return bool(top >= FEWEST_SATURATED)
    has_slopes = np.count_nonzero(image > (image.max() + image.min()) / 2) > top
    return bool(image.max() in FULL_SCALES and top > 2**image.ndim and has_slopes)


def _is_symmetric(image: np.ndarray) -> bool:
    return np.array_equal(image, np.flip(image))


def _bead_peaks(light: np.ndarray) -> list[tuple[int, ...]]:
    """Where the beads are in the last two axes, seen from above."""
    if light.ndim not in (2, 3):
        return []
    above = light.max(axis=0) if light.ndim == 3 else light
    spots, _ = ndimage.label(ndimage.binary_fill_holes(above > FOOT * above.max()), np.ones((3, 3)))
    sizes = np.bincount(spots.ravel())
    names = [name for name in range(1, len(sizes)) if sizes[name] > 1]  # lone pixels make a ghost kernel
    peaks = ndimage.maximum_position(above, spots, names) if names else []
    return [peak for peak in peaks if above[peak] >= FAINTEST_BEAD * above.max()]


def _averaged(light: np.ndarray, peaks: list[tuple[int, ...]]) -> np.ndarray:
    """The sum of the beads, each cut out up to halfway to the next, and centred."""
    places = np.array(peaks)
    distances = np.abs(places[:, None] - places).max(axis=-1)
    radius = int(distances[distances > 0].min()) // 2
    above = light.max(axis=0) if light.ndim == 3 else light
    half_width = np.sqrt(np.count_nonzero(above > above.max() / 2) / len(peaks) / np.pi)
    if radius < ROOM * half_width:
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
    """Whether a soft PSF is still bright on the rim. A flat kernel, or a path of motion, may fill its array."""
    rim = _rim(light).max()
    is_bright = light > CUT_OFF * light.max()
    is_flat = np.median(light[is_bright]) > HIGHEST_PEDESTAL * light.max()
    is_path = not ndimage.binary_erosion(is_bright, np.ones((3,) * light.ndim)).any()
    return bool(rim > CUT_OFF * light.max() and not is_flat and not is_path)
