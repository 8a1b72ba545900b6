"""The point spread function of an ideal microscope, by scalar diffraction theory."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.special import j0

Microscope = Literal["widefield", "confocal"]
LARGEST_RADIUS = 128  # pixels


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
    airy_radius = 0.61 * wavelength / numerical_aperture
    focal_depth = wavelength / (refractive_index * (1 - np.cos(aperture)))  # to the first dark point on the axis
    if not 1e-2 < airy_radius / sides[-1] < LARGEST_RADIUS / 2:
        raise ValueError(
            f"The Airy disc would have a radius of {airy_radius / sides[-1]:.3g} pixels. "
            "Check the pixel size, and give it in the unit of the wavelength."
        )
    depth = (2 if microscope == "confocal" else 4) * focal_depth if len(sides) == 3 else 0.0
    width = 3 * airy_radius if microscope == "confocal" else 6 * airy_radius + depth * np.tan(min(aperture, 1.0))
    z, y, x = (
        _subsamples(side, extent, detail)
        for side, extent, detail in zip(
            (sides[0], *sides[-2:]), (depth, width, width), (focal_depth, airy_radius, airy_radius), strict=True
        )
    )
    distance = np.hypot(y.reshape(-1, 1), x.ravel())
    radii = np.arange(0, min(distance.max(), 1.5 * width) + airy_radius / 16, airy_radius / 32)
    nodes, weights = np.polynomial.legendre.leggauss(128)
    theta, k = (nodes + 1) * aperture / 2, 2 * np.pi * refractive_index / wavelength
    rings = j0(k * np.outer(np.sin(theta), radii)) * (weights * np.sqrt(np.cos(theta)) * np.sin(theta))[:, None]
    planes = []
    for heights in z:
        amplitude = np.einsum("zt,tr->zr", np.exp(1j * k * np.outer(heights, np.cos(theta))), rings)
        profile = (np.abs(amplitude) ** (4 if microscope == "confocal" else 2)).mean(axis=0)
        planes.append(np.interp(distance, radii, profile, right=0).reshape(*y.shape, *x.shape).mean(axis=(1, 3)))
    psf = np.array(planes) if len(sides) == 3 else planes[0]
    return np.asarray(psf / psf.sum())


def _subsamples(side: float, extent: float, detail: float) -> np.ndarray:
    """Positions (pixels, samples in a pixel) that cover ±extent and resolve features of size `detail`."""
    if extent == 0:
        return np.zeros((1, 1))
    radius, samples = min(int(np.ceil(extent / side)), LARGEST_RADIUS), int(np.ceil(4 * side / detail)) | 1
    return side * (np.arange(-radius, radius + 1)[:, None] + (np.arange(samples) - samples // 2) / samples)
