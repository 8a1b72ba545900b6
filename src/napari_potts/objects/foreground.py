"""Separating foreground from background, with a top-hat filter and a threshold relative to the nearest peak.

The top-hat subtracts an opening as the background (Serra, Image Analysis and Mathematical Morphology, 1982). The
threshold is local, after Bernsen (ICPR 1986), so a dim object is outlined like a bright one. Lengths without a unit are
in filter scales of the typical object (`Size.filter_scale`).
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.objects.filters import dilated, opened, opened_to_the_edge, smoothed
from napari_potts.objects.finder_image import FinderImage

SMOOTHING = 0.04  # σ of a Gaussian that reduces noise and texture, but keeps the dip between two neighbours
MIN_SMOOTHING = 1.0  # σ in pixels, for the smallest objects
OUTLINE_SMOOTHING = 0.06  # σ for the outlines; it has no minimum in pixels, which would swell small objects
WANTED_SNR = 8  # a noisy image is smoothed until its objects stand out by so many standard deviations
MAX_SMOOTHING = 0.25  # but with no greater σ than this
BACKGROUND_SMOOTHING = 0.15  # σ of a Gaussian before the top-hat, whose opening would follow the dips of the noise
BACKGROUND_RADIUS = 2.25  # radius of the top-hat; structures wider than twice this radius are background
# Objects with a radius of fewer pixels mostly lie on something else, whose texture a closer background follows better.
TINY_PIXELS, TINY_BACKGROUND_RADIUS = 3, 1.55
SPOT_RADIUS = 0.23  # anything of a smaller radius is a spot on an object, and does not count as the object's peak
BACKGROUND_DILATION = 0.2  # radius by which the background is dilated after the opening
SPOT_SHARE = 0.15  # this share of a spot's intensity is kept, so that an isolated spot can be an object
PEAK_RADIUS = 0.65  # a peak sets the threshold within this radius
PEAK_SMOOTHING = 0.25  # σ of a Gaussian that rounds the corners left by the box filters
THRESHOLD = 0.4  # share of the peak intensity; people draw outlines a little outside the half maximum
NOISE_THRESHOLD = 3.0  # standard deviations of the smoothed noise
MIN_THRESHOLD = 0.01  # share of the data's range; replaces the noise threshold in an image without noise
MAX_HOLE_WIDTH = 0.25  # a smaller hole in the foreground is a dark spot on an object, and is filled


class Foreground(NamedTuple):
    """Holds the images from which the foreground follows, and the standard deviation of the noise in `intensity`.

    Attributes
    ----------
    intensity, without_spots
        The smoothed intensity above background, with small bright spots attenuated, and with such spots removed.
    peaks
        The peak intensity of the object nearby.
    threshold_ratio
        The unsmoothed intensity divided by the local threshold. The foreground is where this ratio exceeds 1.
    """

    intensity: np.ndarray
    without_spots: np.ndarray
    peaks: np.ndarray
    threshold_ratio: np.ndarray
    noise: float


def smoothing_widths(image: FinderImage, filter_scale: float) -> np.ndarray:
    """Return the σ of the finder's Gaussian smoothing along each axis, in pixels."""
    least = max(MIN_SMOOTHING * image.spacing.min(), _denoising_width(image, filter_scale))
    return np.asarray(np.hypot(least, SMOOTHING * filter_scale) / image.spacing)


def _denoising_width(image: FinderImage, filter_scale: float) -> float:
    """Return the σ that the noise calls for, in the unit of length. Deblurring has already removed the noise."""
    if image.blur.any():
        return 0.0
    if image.contrast is None:
        return float(MIN_SMOOTHING * image.spacing.min())
    return min(WANTED_SNR * image.noise / image.contrast, MAX_SMOOTHING * filter_scale)


def smoothed_noise(image: FinderImage, filter_scale: float) -> float:
    """Return the noise's standard deviation after the finder's smoothing. It falls with the width, as if white."""
    return float(image.noise / (smoothing_widths(image, filter_scale)[-1] * image.spacing[-1]))


def find_foreground(image: FinderImage, filter_scale: float) -> Foreground:
    """Return the foreground of an image with bright objects."""
    values = smoothed(image.picture, smoothing_widths(image, filter_scale))
    background, peaks = _background_and_peaks(values, image, filter_scale)
    noise = smoothed_noise(image, filter_scale)
    intensity = values - background
    min_threshold = max(NOISE_THRESHOLD * noise, MIN_THRESHOLD)
    # A brighter object does not raise the threshold of a neighbour if background lies between them.
    peaks = np.minimum(peaks, _component_maxima(intensity, min_threshold))
    peaks = np.maximum(peaks, min_threshold / THRESHOLD)

    outline_width = np.hypot(_denoising_width(image, filter_scale), OUTLINE_SMOOTHING * filter_scale)
    threshold_ratio = (smoothed(image.picture, outline_width / image.spacing) - background) / (THRESHOLD * peaks)
    threshold_ratio[_holes(threshold_ratio > 1, MAX_HOLE_WIDTH * filter_scale / image.spacing)] = np.inf
    without_spots = opened(intensity, SPOT_RADIUS * filter_scale / image.spacing)
    return Foreground(np.maximum(without_spots, SPOT_SHARE * intensity), without_spots, peaks, threshold_ratio, noise)


def _background_and_peaks(values: np.ndarray, image: FinderImage, filter_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the background of `values`, and the intensity above background of the brightest object nearby."""
    unit = filter_scale / image.spacing  # a filter scale, in pixels along each axis
    smooth = smoothed(values, BACKGROUND_SMOOTHING * unit)
    is_tiny = filter_scale < TINY_PIXELS * image.spacing.min()
    radius = TINY_BACKGROUND_RADIUS if is_tiny else BACKGROUND_RADIUS
    background = opened_to_the_edge(smooth, radius * unit)
    # An opening by a box cuts the rim off wide, round structures, and the top off shading. The dilation restores both.
    background = np.minimum(dilated(background, BACKGROUND_DILATION * unit), smooth)
    background = np.maximum(background, smoothed(background, BACKGROUND_RADIUS * PEAK_SMOOTHING * unit))
    plateaus = opened(values - background, SPOT_RADIUS * unit)
    peaks = smoothed(dilated(plateaus, PEAK_RADIUS * unit), PEAK_SMOOTHING * unit)
    return background, peaks


def _component_maxima(image: np.ndarray, level: float) -> np.ndarray:
    """Return an image of the maximum of each connected component above `level`, and of infinity elsewhere."""
    components, count = ndimage.label(image > level)
    maxima = np.zeros(count + 1, np.float32)
    np.maximum.at(maxima, components.ravel(), image.ravel())
    maxima[0] = np.inf
    return np.asarray(maxima[components])


def _holes(mask: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the holes in a mask that have fewer pixels than a box of the given widths."""
    gaps, _ = ndimage.label(~mask)
    is_small = np.bincount(gaps.ravel()) < widths.clip(max=mask.shape).prod()
    is_small[0] = False
    return np.asarray(is_small[gaps])
