"""The point spread function of an ideal microscope, by scalar diffraction theory."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import j0

Microscope = Literal["widefield", "confocal"]
LARGEST_RADIUS = 128  # pixels
SMALLEST_AIRY_RADIUS = 1e-2  # pixels; less is taken for a mix-up of units
AIRY_FACTOR = 0.61  # the radius of the Airy disc, in units of λ/NA
ANGLES = 128  # nodes of the quadrature over the aperture
RADII = 32  # samples of the radial profile in an Airy radius
SAMPLES = 4  # within a pixel, for each Airy radius or focal depth


def theoretical_psf(
    numerical_aperture: float,
    wavelength: float,
    spacing: Sequence[float],
    *,
    refractive_index: float = 1.0,
    microscope: Microscope = "widefield",
) -> np.ndarray:
    """The PSF of an objective without aberrations, for `Convolution`.

    The amplitude is the Debye integral ∫ √cos θ · J₀(k·r·sin θ) · exp(i·k·z·cos θ) · sin θ dθ over the
    aperture, and the intensity is averaged over each pixel. "confocal" squares the intensity: a closed
    pinhole, and one wavelength for excitation and emission.

    Parameters
    ----------
    wavelength
        In vacuum, and in the unit of `spacing`.
    spacing
        The pixel size (y, x) for the focal plane alone, or (z, y, x) for a volume.
    refractive_index
        Of the immersion medium: 1.0 for air, 1.33 for water, 1.515 for oil.

    Returns
    -------
    numpy.ndarray
        Odd-sized, centred, and of sum 1.
    """
    sides = np.array(spacing, float)
    if microscope not in ("widefield", "confocal"):
        raise ValueError(f"microscope is {microscope!r}. Choose 'widefield' or 'confocal'.")
    if not 0 < numerical_aperture < refractive_index < np.inf:
        raise ValueError(
            f"The numerical aperture {numerical_aperture} must lie between 0 and the refractive index "
            f"{refractive_index}. Check the immersion medium: air is 1.0, water 1.33 and oil 1.515."
        )
    if sides.shape not in ((2,), (3,)) or not (
        np.isfinite(sides).all() and sides.min() > 0 and 0 < wavelength < np.inf
    ):
        raise ValueError("A theoretical PSF needs a positive wavelength and a pixel size (y, x) or (z, y, x).")
    aperture = np.arcsin(numerical_aperture / refractive_index)
    airy_radius = AIRY_FACTOR * wavelength / numerical_aperture
    focal_depth = wavelength / (refractive_index * (1 - np.cos(aperture)))  # to the first dark point on the axis
    if not SMALLEST_AIRY_RADIUS < airy_radius / sides[-1] < LARGEST_RADIUS / 2:
        raise ValueError(
            f"The Airy disc would have a radius of {airy_radius / sides[-1]:.3g} pixels. "
            "Check the pixel size, and give it in the unit of the wavelength."
        )
    is_volume = len(sides) == 3
    if microscope == "confocal":
        depth = 2 * focal_depth if is_volume else 0.0
        width = 3 * airy_radius
    else:
        depth = 4 * focal_depth if is_volume else 0.0
        width = 6 * airy_radius + depth * np.tan(min(aperture, 1.0))  # the cone of light opens with depth
    z = _subsamples(sides[0], depth, focal_depth)
    y = _subsamples(sides[-2], width, airy_radius)
    x = _subsamples(sides[-1], width, airy_radius)
    distance = np.hypot(y.reshape(-1, 1), x.ravel())
    radial_step = airy_radius / RADII
    radii = np.arange(0, min(distance.max(), 1.5 * width) + 2 * radial_step, radial_step)

    nodes, weights = np.polynomial.legendre.leggauss(ANGLES)
    theta = (nodes + 1) * aperture / 2
    k = 2 * np.pi * refractive_index / wavelength
    rings = j0(k * np.outer(np.sin(theta), radii)) * (weights * np.sqrt(np.cos(theta)) * np.sin(theta))[:, None]
    planes = []
    for heights in z:
        amplitude = np.einsum("zt,tr->zr", np.exp(1j * k * np.outer(heights, np.cos(theta))), rings)
        profile = (np.abs(amplitude) ** (4 if microscope == "confocal" else 2)).mean(axis=0)
        fine = np.interp(distance, radii, profile, right=0)
        planes.append(fine.reshape(*y.shape, *x.shape).mean(axis=(1, 3)))
    psf = np.array(planes) if is_volume else planes[0]
    return np.asarray(psf / psf.sum())


def _subsamples(side: float, extent: float, detail: float) -> np.ndarray:
    """Positions (pixels, samples in a pixel) that cover ±extent and resolve features of size `detail`."""
    if extent == 0:
        return np.zeros((1, 1))
    radius = min(int(np.ceil(extent / side)), LARGEST_RADIUS)
    samples = int(np.ceil(SAMPLES * side / detail)) | 1  # odd, so that one lies in the middle
    return side * (np.arange(-radius, radius + 1)[:, None] + (np.arange(samples) - samples // 2) / samples)
