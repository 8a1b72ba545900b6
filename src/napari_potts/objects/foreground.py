"""Which pixels may belong to objects: a top-hat filter, and a threshold at a share of the nearest peak.

The top-hat subtracts an opening as the background (Serra, Image Analysis and Mathematical Morphology, 1982). The
threshold is local, after Bernsen (ICPR 1986), so a dim object is outlined like a bright one. Lengths are in half widths
of the typical object.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.objects.filters import dilated, interpolated, opened, opened_to_the_edge, smoothed
from napari_potts.objects.finder_image import FinderImage

SMOOTHING = 0.055  # calms noise and texture, and leaves the dip between two neighbours
LEAST_SMOOTHING = 1.0  # pixels
GRID_STEP = 0.15  # between the samples of the background and the peaks, which both vary slowly
BACKGROUND_REACH = 2.25  # what is wider than twice this is background
SPOT_REACH = 0.24  # what is narrower than twice this is a spot on an object, and does not count as its peak
OVERHANG = 0.2  # by so much the background reaches beyond its boxes
SPOT_SHARE = 0.15  # of its light counts all the same, so that a spot on its own can be an object
PEAK_REACH = 0.6  # a peak sets the threshold so far round it
PEAK_SMOOTHING = 0.25  # rounds the corners that boxes leave
THRESHOLD = 0.4  # of the peak; people outline a little beyond half of it
NOISE_THRESHOLD = 2.5  # standard deviations of the smoothed noise
LEAST_THRESHOLD = 0.01  # of the data's range; this takes the place of the noise in an image that has none
RESIDUAL_WEIGHT = 0.8  # the residual holds the soft rims and faint dips that the partition has left out
RESIDUAL_NOISE = 0.15  # of the peak; with so much noise, that weight is halved
LARGEST_HOLE = 0.25  # a smaller gap in the foreground is a dark spot on an object
QUARTILE_OF_NOISE = 0.3186  # a quarter of the values of a unit normal variable lie so near to 0
DETAIL_GAIN = 1.8  # makes up for the noise that a difference of Gaussians loses: 1.5 if white, 2.1 in stripes
NOISE_STRIDE = 7  # between the pixels that the noise is estimated from


class Foreground(NamedTuple):
    """Images of the view's shape, and the standard deviation of the noise in `light`.

    Attributes
    ----------
    light, intensity
        Both are smoothed and above the background. The first has only a share of any spots, and the second none.
    peaks
        The intensity of the object nearby.
    excess
        The unsmoothed intensity over the threshold, so that the foreground is where this exceeds 1.
    """

    light: np.ndarray
    intensity: np.ndarray
    peaks: np.ndarray
    excess: np.ndarray
    noise: float


def smoothing_widths(view: FinderImage, half_width: float) -> np.ndarray:
    """Return the σ in pixels, along each axis, with which the finder smooths."""
    return np.asarray(np.hypot(LEAST_SMOOTHING * view.spacing.min(), SMOOTHING * half_width) / view.spacing)


def smoothed_residual(view: FinderImage, half_width: float) -> np.ndarray:
    """Return the residual without its finest noise."""
    return smoothed(view.residual, smoothing_widths(view, half_width))


def noise_level(residual: np.ndarray) -> float:
    """Return the standard deviation of a smoothed residual, going by its quiet pixels, which have no texture.

    Unlike an estimate from neighbouring pixels, this also sees the noise of a camera's rows and columns.
    """
    samples = abs(residual.ravel()[::NOISE_STRIDE])
    samples = samples[samples > 0]  # the residual is 0 where data is missing
    return float(np.quantile(samples, 0.25)) / QUARTILE_OF_NOISE if samples.size else 0.0


def noise_without_shading(views: Sequence[FinderImage], half_width: float) -> float:
    """Return the `noise_level` of an image, but no more than a difference of Gaussians finds.

    In hazy tissue no pixel is quiet: the residual is mostly smooth shading that the flat segments have left out.
    """
    residuals = [smoothed_residual(view, half_width) for view in views]
    details = [
        (residual - smoothed(view.residual, 2 * smoothing_widths(view, half_width))) * (view.residual != 0)
        for view, residual in zip(views, residuals, strict=True)
    ]
    plain, detailed = (noise_level(np.concatenate(images, axis=None)) for images in (residuals, details))
    return min(plain, DETAIL_GAIN * detailed)


def find_foreground(view: FinderImage, half_width: float, noise: float | None) -> Foreground:
    """Return the foreground of a view with bright objects. The `noise` is estimated unless it is given."""
    residual = smoothed_residual(view, half_width)
    restored = smoothed(view.restored, smoothing_widths(view, half_width))
    noise = noise_level(residual) if noise is None else noise
    background, peaks = _background_and_peaks(restored + residual, view, half_width)
    least_threshold = max(NOISE_THRESHOLD * noise, LEAST_THRESHOLD)
    # A brighter neighbour does not count across plain background.
    peaks = np.minimum(peaks, _island_peaks(view.restored - background, least_threshold))
    peaks = np.maximum(peaks, least_threshold / THRESHOLD)

    residual *= RESIDUAL_WEIGHT / (1 + (noise / RESIDUAL_NOISE / peaks) ** 2)
    residual -= background
    excess = (view.restored + residual) / (THRESHOLD * peaks)
    excess[_holes(excess > 1, LARGEST_HOLE * half_width / view.spacing)] = np.inf
    light = restored + residual
    intensity = opened(light, SPOT_REACH * half_width / view.spacing)
    return Foreground(np.maximum(intensity, SPOT_SHARE * light), intensity, peaks, excess, noise)


def _background_and_peaks(image: np.ndarray, view: FinderImage, half_width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the background, and the height above it of the highest object nearby."""
    steps = (GRID_STEP * half_width / view.spacing).astype(int).clip(1, view.shape)
    grid = tuple(slice(-start % step, None, step) for start, step in zip(view.origin, steps, strict=True))
    unit = half_width / (steps * view.spacing)  # a half width, in samples along each axis
    samples = image[grid]
    calm = smoothed(samples, GRID_STEP * unit)
    background = opened_to_the_edge(calm, BACKGROUND_REACH * unit)
    # Boxes do not quite fill a round body or the top of a glow. What they leave is background too.
    background = np.minimum(dilated(background, OVERHANG * unit), calm)
    background = np.maximum(background, smoothed(background, BACKGROUND_REACH * PEAK_SMOOTHING * unit))
    plateaus = opened(samples - background, SPOT_REACH * unit)
    peaks = smoothed(dilated(plateaus, PEAK_REACH * unit), PEAK_SMOOTHING * unit)
    return interpolated(background, grid, view.shape), interpolated(peaks, grid, view.shape)


def _island_peaks(image: np.ndarray, level: float) -> np.ndarray:
    """Return an image of the highest value in each connected part above a level, and of infinity elsewhere."""
    islands, count = ndimage.label(image > level)
    highest = np.zeros(count + 1, np.float32)
    np.maximum.at(highest, islands.ravel(), image.ravel())
    highest[0] = np.inf
    return np.asarray(highest[islands])


def _holes(mask: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the gaps in a mask that are smaller than a box of these widths."""
    gaps, _ = ndimage.label(~mask)
    is_small = np.bincount(gaps.ravel()) < widths.clip(max=mask.shape).prod()
    is_small[0] = False
    return np.asarray(is_small[gaps])
