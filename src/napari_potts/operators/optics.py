"""The point spread function of a microscope, by scalar diffraction theory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.special import j0, roots_legendre

from napari_potts.operators.psf import cropped

Microscope = Literal["widefield", "confocal"]
AIRY_FACTOR = 0.61  # the radius of the Airy disc, in units of λ/NA
LARGEST_AIRY_RADIUS = 64  # pixels
SMALLEST_AIRY_RADIUS = 1e-2  # pixels; a radius outside these two suggests a mix-up of units
LARGEST_PINHOLE = 20  # Airy units; the microscope is then as good as a widefield one
LARGEST_RADIUS = 128  # pixels, unless the stack's shape is known
LARGEST_PSF = 1 << 29  # voxels, or 4 GB

# The extent of the PSF: its depth in focal depths, and its width in Airy radii.
WIDEFIELD_DEPTH, WIDEFIELD_WIDTH = 4, 6
CONFOCAL_DEPTH, CONFOCAL_WIDTH = 3, 3
USUAL_EXCITATION = 0.94  # of the emitted wavelength: the Stokes shift of common dyes, as from 488 to 520 nm
FAINT_MARGIN = 0.005  # of a confocal PSF's light; so much is cut from each side

# How finely the PSF is sampled.
LEAST_ANGLES = 128  # nodes of the quadrature over the aperture
NODES_PER_RADIAN = 0.6  # of phase across the aperture; Gauss–Legendre quadrature needs 0.5
RADII = 32  # samples of the radial profile in an Airy radius, near the axis
FAR_RADII = 8  # samples in an Airy radius beyond WIDEFIELD_WIDTH, where all light is out of focus
SAMPLES = 4  # within a pixel, for each Airy radius or focal depth
PINHOLE_ANGLES = 64  # points on a half circle, for the light that passes the pinhole
FOCUS_STEPS = 16  # samples in a focal depth, when the best focus is looked for


@dataclass(frozen=True)
class _Objective:
    """This objective images a point `depth` below the coverslip. Lengths are in the unit of the wavelength."""

    aperture: float
    wavelength: float
    index: float
    specimen_index: float
    depth: float

    @property
    def airy_radius(self) -> float:
        return AIRY_FACTOR * self.wavelength / self.aperture

    @property
    def angle(self) -> float:
        """Return the steepest ray's angle in the immersion medium. The specimen's index limits the aperture."""
        aperture = min(self.aperture, self.specimen_index) if self.depth else self.aperture
        return float(np.arcsin(aperture / self.index))

    @property
    def focal_depth(self) -> float:
        """Return the distance from the focus to the first minimum on the optical axis."""
        return self.wavelength / (self.index * (1 - float(np.cos(self.angle))))

    @property
    def aberration(self) -> float:
        """Return the approximate distance between the foci of the flattest and the steepest rays."""
        return 2 * self.depth * abs(1 - self.index / self.specimen_index)

    def intensities(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the intensity as an array (z, radii). z = 0 is the nominal focus, and larger z lies deeper."""
        k = 2 * np.pi / self.wavelength
        path = np.abs(z).max() + 2 * self.depth + radii.max()
        nodes, weights = roots_legendre(max(LEAST_ANGLES, ceil(NODES_PER_RADIAN * k * self.aperture * path)))
        theta = (nodes + 1) * self.angle / 2
        across, along = self.index * np.sin(theta), self.index * np.cos(theta)
        along_in_specimen = np.sqrt((self.specimen_index**2 - across**2).clip(0))
        # Gibson and Lanni (1992): the path through the specimen replaces as much of that through the immersion medium.
        phases = k * (np.outer(z, along) - self.depth * (along_in_specimen - along))
        rings = j0(k * np.outer(across, radii)) * (weights * np.cos(theta) * np.sin(theta))[:, None]
        return np.asarray((np.cos(phases) @ rings) ** 2 + (np.sin(phases) @ rings) ** 2)

    def best_focus(self) -> float:
        """Return the z position of the brightest point on the optical axis."""
        if not self.aberration:
            return 0.0
        reach = self.aberration + self.focal_depth
        z = np.arange(-reach, reach, self.focal_depth / FOCUS_STEPS)
        return float(z[self.intensities(z, np.zeros(1)).argmax()])


def theoretical_psf(
    numerical_aperture: float,
    wavelength: float,
    spacing: Sequence[float],
    *,
    refractive_index: float = 1.0,
    microscope: Microscope = "widefield",
    shape: Sequence[int] | None = None,
    pinhole: float = 1.0,
    specimen_index: float | None = None,
    specimen_depth: float | None = None,
    excitation_wavelength: float | None = None,
) -> np.ndarray:
    """Compute the point spread function (PSF) of a widefield or confocal microscope, for use with `Convolution`.

    The amplitude is the scalar Debye integral ∫ J₀(k·r·sin θ) · exp(i·k·z·cos θ) · cos θ · sin θ dθ over an evenly lit
    pupil, and the intensity is averaged over each pixel. A mismatch of refractive indices follows Gibson and Lanni
    (1992, doi:10.1364/JOSAA.9.000154).
    A confocal PSF is that intensity for the exciting light, times the share of the emitted light that passes
    the pinhole.

    Parameters
    ----------
    numerical_aperture : float
        The objective's numerical aperture, which must be below `refractive_index`.
    wavelength : float
        The emitted wavelength in vacuum, in the unit of `spacing`.
    spacing : sequence of float
        The pixel size (y, x) for the focal plane alone, or (z, y, x) for a volume.
    refractive_index : float, default 1.0
        The refractive index of the immersion medium: 1.0 for air, 1.33 for water, 1.515 for oil.
    microscope : {"widefield", "confocal"}, default "widefield"
        The kind of microscope.
    shape : sequence of int, optional
        The shape of the stack. Every plane of a widefield PSF holds the same light, so the PSF must reach from one end
        of the stack to the other. Without a shape it ends a few focal depths from the focus.
    pinhole : float, default 1.0
        The pinhole's diameter in Airy units; 0 is a closed pinhole. For "confocal" only.
    specimen_index : float, optional
        The specimen's refractive index, if it is not the immersion medium's. The PSF is then asymmetric along z, which
        is taken to lead into the specimen.
    specimen_depth : float, optional
        How far the objects lie below the coverslip, in the unit of `spacing`. Default: half of the stack's depth.
    excitation_wavelength : float, optional
        The laser's wavelength, in the unit of `spacing`. Default: 0.94 times the emitted one. For "confocal" only.

    Returns
    -------
    numpy.ndarray
        The PSF, of odd length along each axis, centred on its best focus, and of sum 1.

    Examples
    --------
    The PSF of a water objective for a stack of 8 planes reaches 7 planes to each side of the focus:

    >>> import napari_potts as potts
    >>> psf = potts.theoretical_psf(1.2, 0.52, (0.3, 0.1, 0.1), refractive_index=1.33, shape=(8, 32, 32))
    >>> psf.shape
    (15, 63, 63)
    >>> round(float(psf.sum()), 6)
    1.0
    >>> blur = potts.Convolution(psf, prepare=False, border="empty")
    """
    sizes = _checked_optics(numerical_aperture, wavelength, spacing, refractive_index)
    if microscope not in ("widefield", "confocal"):
        raise ValueError(f"microscope is {microscope!r}. Choose 'widefield' or 'confocal'.")
    if not 0 <= pinhole <= LARGEST_PINHOLE:
        raise ValueError(f"pinhole is {pinhole!r}. Give its diameter in Airy units, from 0 to {LARGEST_PINHOLE}.")
    excitation = USUAL_EXCITATION * wavelength if excitation_wavelength is None else excitation_wavelength
    _checked_optics(numerical_aperture, excitation, spacing, refractive_index)
    lengths = None if shape is None else _checked_shape(shape, len(sizes))
    depth = _checked_depth(specimen_index, specimen_depth, sizes, lengths)
    objective = _Objective(numerical_aperture, wavelength, refractive_index, specimen_index or refractive_index, depth)
    if microscope == "confocal":
        radii = _pixel_radii(objective, sizes, None, pinhole)
        psf = _without_faint_margin(_sampled(objective, sizes, radii, pinhole, excitation))
    else:
        radii = _pixel_radii(objective, sizes, lengths, None)
        psf = _sampled(objective, sizes, radii, None, excitation)
    return np.asarray(psf / psf.sum())


def _checked_optics(aperture: float, wavelength: float, spacing: Sequence[float], index: float) -> np.ndarray:
    """Return the spacing as an array. Raise ValueError unless it and the optical parameters are plausible."""
    sizes = np.array(spacing, float)
    if not 0 < aperture < index < np.inf:
        raise ValueError(
            f"The numerical aperture {aperture} must lie between 0 and the refractive index {index}. "
            "Check the immersion medium: air is 1.0, water 1.33 and oil 1.515."
        )
    is_positive = np.isfinite(sizes).all() and sizes.size > 0 and sizes.min() > 0 and 0 < wavelength < np.inf
    if sizes.shape not in ((2,), (3,)) or not is_positive:
        raise ValueError("A theoretical PSF needs a positive wavelength and a pixel size (y, x) or (z, y, x).")
    airy_pixels = AIRY_FACTOR * wavelength / aperture / sizes[-1]
    if not SMALLEST_AIRY_RADIUS < airy_pixels < LARGEST_AIRY_RADIUS:
        raise ValueError(
            f"The Airy disc would have a radius of {airy_pixels:.3g} pixels. "
            "Check the pixel size, and give it in the unit of the wavelength."
        )
    return sizes


def _checked_shape(shape: Sequence[int], ndim: int) -> np.ndarray:
    lengths = np.array(shape)
    if lengths.shape != (ndim,) or lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(f"shape is {shape!r}. Give the stack's length along each of the {ndim} axes of the spacing.")
    return lengths.astype(int)


def _checked_depth(index: float | None, depth: float | None, sizes: np.ndarray, lengths: np.ndarray | None) -> float:
    """Return the thickness of specimen with another refractive index that the light passes through."""
    if depth is not None and not 0 <= depth < np.inf:
        raise ValueError(f"specimen_depth is {depth!r}. Give the distance from the coverslip, from 0 up.")
    if index is None:
        return 0.0
    if not 1 <= index < np.inf:
        raise ValueError(f"specimen_index is {index!r}. Give a refractive index from 1 up, such as 1.33 for water.")
    if depth is not None:
        return depth
    if lengths is None or len(sizes) < 3:
        raise ValueError(
            "The specimen's index matters by how deep the objects lie. Give their distance from the coverslip "
            "(specimen_depth)."
        )
    return float(lengths[0] * sizes[0] / 2)


def _pixel_radii(
    objective: _Objective, sizes: np.ndarray, lengths: np.ndarray | None, pinhole: float | None
) -> list[int]:
    """Return the PSF's radius along each axis, in pixels. It spans a stack with these `lengths`, if given."""
    is_volume = len(sizes) == 3
    if pinhole is None:
        axial_radius = WIDEFIELD_DEPTH * objective.focal_depth
        lateral_radius = WIDEFIELD_WIDTH * objective.airy_radius
    else:  # a wider pinhole lets in more out-of-focus light
        axial_radius = CONFOCAL_DEPTH * max(pinhole, 1) * objective.focal_depth
        lateral_radius = (CONFOCAL_WIDTH + pinhole) * objective.airy_radius
    axial_radius += objective.aberration
    if not is_volume:
        axial_radius = objective.aberration
    elif lengths is not None:
        axial_radius = (lengths[0] - 1) * sizes[0]
    # The cone of light widens with the distance from the focus; a pinhole hides most of it.
    lateral_radius += axial_radius * np.tan(objective.angle) / (1 if pinhole is None else 2)
    extents = np.array([axial_radius, lateral_radius, lateral_radius][-len(sizes) :])
    radii = np.ceil((extents / sizes).round(6)).astype(int)
    radii = np.minimum(radii, lengths - 1 if lengths is not None else LARGEST_RADIUS)
    if prod((2 * radii + 1).tolist()) > LARGEST_PSF:
        raise MemoryError(f"A PSF that spans this stack would have {2 * radii + 1} voxels. Crop or bin the stack.")
    return list(radii.tolist())


def _sampled(
    objective: _Objective, sizes: np.ndarray, reach: list[int], pinhole: float | None, excitation: float
) -> np.ndarray:
    """Return the light in each pixel. It is computed along a radius, spread over a quadrant, and mirrored."""
    airy_radius = objective.airy_radius
    y = _subsamples(np.arange(reach[-2] + 1), sizes[-2], airy_radius)
    x = _subsamples(np.arange(reach[-1] + 1), sizes[-1], airy_radius)
    pinhole_radius = (pinhole or 0) * airy_radius
    radii = _radial_grid(np.hypot(y.max(), x.max()) + pinhole_radius, airy_radius)
    z = np.zeros((1, 1))
    if len(sizes) == 3:
        z = _subsamples(np.arange(-reach[0], reach[0] + 1), sizes[0], objective.focal_depth)
    planes = z.ravel() + objective.best_focus()
    profiles = objective.intensities(planes, radii)
    if pinhole_radius:
        profiles = profiles @ _disc_weights(radii, pinhole_radius)
    if pinhole is not None:
        profiles *= replace(objective, wavelength=excitation).intensities(planes, radii)
    profiles = profiles.reshape(*z.shape, -1).mean(axis=1)
    quarter = np.stack([(_pixel_weights(row, x, radii) @ profiles.T).T for row in y], axis=1)
    psf = np.pad(quarter, [(0, 0), (reach[-2], 0), (reach[-1], 0)], "reflect")
    return np.asarray(psf if len(sizes) == 3 else psf[0])


def _without_faint_margin(psf: np.ndarray) -> np.ndarray:
    """Crop the faint margin of a confocal PSF, which is not worth the time of convolving with it."""
    radii = []
    for axis, side in enumerate(psf.shape):
        light = np.moveaxis(psf, axis, 0).reshape(side, -1).sum(axis=1) / psf.sum()
        margin = min(np.searchsorted(end.cumsum(), FAINT_MARGIN) for end in (light, light[::-1]))
        radii.append(side // 2 - int(margin))
    return cropped(psf, radii)


def _subsamples(pixels: np.ndarray, pixel_size: float, detail: float) -> np.ndarray:
    """Return positions (pixels, samples in a pixel) that resolve features of size `detail`."""
    samples = ceil(SAMPLES * pixel_size / detail) | 1  # odd, so that one lies in the middle
    return np.asarray(pixel_size * (pixels[:, None] + (np.arange(samples) - samples // 2) / samples))


def _radial_grid(largest: float, airy_radius: float) -> np.ndarray:
    near = np.arange(WIDEFIELD_WIDTH * RADII) / RADII
    far = np.arange(WIDEFIELD_WIDTH, max(largest / airy_radius, WIDEFIELD_WIDTH) + 1, 1 / FAR_RADII)
    return np.concatenate([near, far]) * airy_radius


def _interpolation(distances: np.ndarray, weights: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """Return the matrix that maps a profile on `radii` to its weighted sum at each row of `distances`."""
    places = np.interp(distances, radii, np.arange(len(radii))).clip(max=len(radii) - 1.5)
    below = places.astype(int)
    share = places - below
    rows = np.broadcast_to(np.arange(len(distances))[:, None], distances.shape).ravel()
    entries = np.concatenate([(weights * (1 - share)).ravel(), (weights * share).ravel()])
    columns = np.concatenate([below.ravel(), below.ravel() + 1])
    return sparse.csr_array((entries, (np.tile(rows, 2), columns)), shape=(len(distances), len(radii)))


def _pixel_weights(y: np.ndarray, x: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """Return the matrix that maps a radial profile to its mean in each pixel of a row, sampled at `y` and `x`."""
    distances = np.hypot(y[None, :, None], x[:, None, :]).reshape(len(x), -1)
    return _interpolation(distances, np.full(distances.shape[1], 1 / distances.shape[1]), radii)


def _disc_weights(radii: np.ndarray, disc_radius: float) -> sparse.csc_array:
    """Return the matrix that maps a radial profile to its integral over a disc at each radius, up to a factor."""
    nodes, weights = roots_legendre(RADII)
    rings = (nodes + 1) * disc_radius / 2
    angles = (np.arange(PINHOLE_ANGLES) + 0.5) * np.pi / PINHOLE_ANGLES
    points = np.outer(rings, np.exp(1j * angles)).ravel()
    distances = np.abs(radii[:, None] + points)
    return _interpolation(distances, np.repeat(weights * rings, PINHOLE_ANGLES), radii).T
