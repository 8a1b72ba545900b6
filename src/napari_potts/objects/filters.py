"""The image filters of the object finder. All work in float32, with a filter size for each axis."""

from itertools import product
from math import ceil

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.arrays import BAND
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.kernels.morphology import maximum_filter
from napari_potts.kernels.pool import for_each

RADIUS_ROUNDING = 0.25  # pixels; a radius is rounded down, unless it is this close to the next integer


def smoothed(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the image filtered with a Gaussian. `widths` has the σ along each axis, in pixels."""
    return filter_separably(np.ascontiguousarray(image, np.float32), [gaussian_taps(width) for width in widths])


def dilated(image: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the grey-scale dilation by a box with radii in pixels. This is a faster `scipy.ndimage.maximum_filter`."""
    return maximum_filter(image, np.minimum((radii + RADIUS_ROUNDING).astype(int), image.shape))


def opened(image: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the grey-scale opening by a box, which removes the peaks that are narrower than twice its radii."""
    return dilated(-dilated(-image, radii), radii)


def opened_to_the_edge(image: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the grey-scale opening, extrapolated linearly near the border, where `opened` flattens a rising slope."""
    result = opened(image, radii)
    bands = (radii + RADIUS_ROUNDING).astype(int)
    axes = [axis for axis, band in enumerate(bands) if 0 < 2 * band < image.shape[axis]]
    # All sides are extrapolated at once, so that their order does not matter. Further passes reach the corners.
    for _ in axes:
        sides = []
        for axis, direction in product(axes, (1, -1)):
            band = bands[axis]
            lines, highest = (np.moveaxis(each, axis, 0)[::direction] for each in (result, image))
            continued = 2 * lines[band] - lines[2 * band : band : -1]
            sides.append((lines[:band], np.minimum(continued, highest[:band])))
        for side, continued in sides:
            np.maximum(side, continued, out=side)
    return result


def block_means(image: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the image binned by a factor along each axis. Incomplete blocks at the end are left out."""
    for axis, factor in enumerate(factors):
        lines = np.moveaxis(image, axis, 0)
        end = len(lines) // factor * factor
        total = lines[:end:factor].astype(np.float32)
        for start in range(1, factor):
            total += lines[start:end:factor]
        image = np.moveaxis(total / np.float32(factor), 0, axis)
    return image


def sampling_grid(steps: np.ndarray, shape: Shape, origin: np.ndarray) -> tuple[slice, ...]:
    """Return slices with about these steps in pixels. Parts of one image, at their `origin`, get the same samples."""
    whole_steps = steps.astype(int).clip(1, shape)
    return tuple(slice(-start % step, None, step) for start, step in zip(origin, whole_steps, strict=True))


def interpolated(samples: np.ndarray, grid: tuple[slice, ...], shape: Shape) -> np.ndarray:
    """Return an image of the given shape, by linear interpolation between its samples at ``image[grid]``."""
    for axis in reversed(range(len(shape))):
        if grid[axis].step == 1:
            continue
        positions = ((np.arange(shape[axis]) - grid[axis].start) / grid[axis].step).clip(0)
        before = positions.astype(int)
        shares = (positions - before).astype(np.float32).reshape((-1,) + (1,) * (len(shape) - axis - 1))
        slopes = np.diff(samples, axis=axis, append=samples.take([-1], axis))
        samples = samples.take(before, axis) + shares * slopes.take(before, axis)
    return samples


def larger_curvature(image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the larger of the Hessian's eigenvalues in the plane, which is positive on a dark line.

    This is the ridge measure of Sato et al. (1998, doi:10.1016/S1361-8415(98)80009-1).
    """
    planes = np.atleast_2d(image)
    height, width = np.resize(spacing[-2:], 2).astype(np.float32)
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, mode="edge")
    larger = np.empty(planes.shape, np.float32)
    rows = max(BAND * planes.shape[-2] // planes.size, 1)

    def fill_band(number: int) -> None:
        band = padded[..., number * rows : (number + 1) * rows + 2, :]
        half_yy = np.diff(band[..., 1:-1], 2, axis=-2) / (2 * height**2)
        half_xx = np.diff(band[..., 1:-1, :], 2, axis=-1) / (2 * width**2)
        across = band[..., 2:] - band[..., :-2]
        xy = (across[..., 2:, :] - across[..., :-2, :]) / (4 * height * width)
        spread = np.sqrt((half_yy - half_xx) ** 2 + xy**2)
        larger[..., number * rows : (number + 1) * rows, :] = half_yy + half_xx + spread

    for_each(fill_band, ceil(planes.shape[-2] / rows))
    return larger.reshape(image.shape)
