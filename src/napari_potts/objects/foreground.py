"""Separating foreground from background, with a top-hat filter and a threshold relative to the nearest peak.

The top-hat subtracts an opening as the background (Serra, Image Analysis and Mathematical Morphology, 1982). The
threshold is local, after Bernsen (ICPR 1986), so a dim object is outlined like a bright one. Lengths without a unit are
in filter scales of the typical object (`Size.filter_scale`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.objects.filters import dilated, interpolated, opened, opened_to_the_edge, smoothed
from napari_potts.objects.finder_image import FinderImage

SMOOTHING = 0.055  # σ of a Gaussian that reduces noise and texture, but keeps the dip between two neighbours
MIN_SMOOTHING = 1.0  # σ in pixels, for the smallest objects
GRID_STEP = 0.15  # distance between the samples of the background and of the peaks, which both vary slowly
BACKGROUND_RADIUS = 2.25  # radius of the top-hat; structures wider than twice this radius are background
SPOT_RADIUS = 0.24  # anything of a smaller radius is a spot on an object, and does not count as the object's peak
BACKGROUND_DILATION = 0.2  # radius by which the background is dilated after the opening
SPOT_SHARE = 0.15  # this share of a spot's intensity is kept, so that an isolated spot can be an object
PEAK_RADIUS = 0.6  # a peak sets the threshold within this radius
PEAK_SMOOTHING = 0.25  # σ of a Gaussian that rounds the corners left by the box filters
THRESHOLD = 0.4  # share of the peak intensity; people draw outlines a little outside the half maximum
NOISE_THRESHOLD = 2.5  # standard deviations of the smoothed noise
MIN_THRESHOLD = 0.01  # share of the data's range; replaces the noise threshold in an image without noise
RESIDUAL_WEIGHT = 0.8  # share of the residual that is added back, since it holds soft rims and faint dips
RESIDUAL_NOISE = 0.15  # noise over peak intensity at which the residual's weight is halved
MAX_HOLE_WIDTH = 0.25  # a smaller hole in the foreground is a dark spot on an object, and is filled
QUARTILE_OF_NOISE = 0.3186  # the lower quartile of the absolute value of a standard normal variable
DETAIL_GAIN = 1.8  # makes up for the noise that a difference of Gaussians removes: 1.5 if white, 2.1 in stripes
NOISE_STRIDE = 7  # the noise is estimated from every seventh pixel, for speed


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
    return np.asarray(np.hypot(MIN_SMOOTHING * image.spacing.min(), SMOOTHING * filter_scale) / image.spacing)


def smoothed_residual(image: FinderImage, filter_scale: float) -> np.ndarray:
    """Return the residual after the finder's Gaussian smoothing."""
    return smoothed(image.residual, smoothing_widths(image, filter_scale))


def noise_level(residual: np.ndarray) -> float:
    """Return the noise's standard deviation from the lower quartile of a smoothed residual, which ignores texture.

    Unlike an estimate from differences of neighbouring pixels, this includes a camera's row and column noise.
    """
    samples = abs(residual.ravel()[::NOISE_STRIDE])
    samples = samples[samples > 0]  # the residual is 0 where data is missing
    return float(np.quantile(samples, 0.25)) / QUARTILE_OF_NOISE if samples.size else 0.0


def noise_without_shading(images: Sequence[FinderImage], filter_scale: float) -> float:
    """Return the `noise_level` of an image, capped by the noise level of a difference of Gaussians.

    In tissue with out-of-focus light, most of the residual is smooth shading that the constant segments cannot fit.
    """
    residuals = [smoothed_residual(image, filter_scale) for image in images]
    details = [
        (residual - smoothed(image.residual, 2 * smoothing_widths(image, filter_scale))) * (image.residual != 0)
        for image, residual in zip(images, residuals, strict=True)
    ]
    plain, detailed = (noise_level(np.concatenate(arrays, axis=None)) for arrays in (residuals, details))
    return min(plain, DETAIL_GAIN * detailed)


def find_foreground(image: FinderImage, filter_scale: float, noise: float | None) -> Foreground:
    """Return the foreground of an image with bright objects. The `noise` is estimated unless it is given."""
    residual = smoothed_residual(image, filter_scale)
    restored = smoothed(image.restored, smoothing_widths(image, filter_scale))
    noise = noise_level(residual) if noise is None else noise
    background, peaks = _background_and_peaks(restored + residual, image, filter_scale)
    min_threshold = max(NOISE_THRESHOLD * noise, MIN_THRESHOLD)
    # A brighter object does not raise the threshold of a neighbour if background lies between them.
    peaks = np.minimum(peaks, _component_maxima(image.restored - background, min_threshold))
    peaks = np.maximum(peaks, min_threshold / THRESHOLD)

    residual *= RESIDUAL_WEIGHT / (1 + (noise / RESIDUAL_NOISE / peaks) ** 2)
    residual -= background
    threshold_ratio = (image.restored + residual) / (THRESHOLD * peaks)
    threshold_ratio[_holes(threshold_ratio > 1, MAX_HOLE_WIDTH * filter_scale / image.spacing)] = np.inf
    intensity = restored + residual
    without_spots = opened(intensity, SPOT_RADIUS * filter_scale / image.spacing)
    return Foreground(np.maximum(without_spots, SPOT_SHARE * intensity), without_spots, peaks, threshold_ratio, noise)


def _background_and_peaks(values: np.ndarray, image: FinderImage, filter_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the background of `values`, and the intensity above background of the brightest object nearby."""
    steps = (GRID_STEP * filter_scale / image.spacing).astype(int).clip(1, image.shape)
    grid = tuple(slice(-start % step, None, step) for start, step in zip(image.origin, steps, strict=True))
    unit = filter_scale / (steps * image.spacing)  # a filter scale, in samples along each axis
    samples = values[grid]
    smooth = smoothed(samples, GRID_STEP * unit)
    background = opened_to_the_edge(smooth, BACKGROUND_RADIUS * unit)
    # An opening by a box cuts the rim off wide, round structures, and the top off shading. The dilation restores both.
    background = np.minimum(dilated(background, BACKGROUND_DILATION * unit), smooth)
    background = np.maximum(background, smoothed(background, BACKGROUND_RADIUS * PEAK_SMOOTHING * unit))
    plateaus = opened(samples - background, SPOT_RADIUS * unit)
    peaks = smoothed(dilated(plateaus, PEAK_RADIUS * unit), PEAK_SMOOTHING * unit)
    return interpolated(background, grid, image.shape), interpolated(peaks, grid, image.shape)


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
