"""The point spread function of a microscope, by scalar diffraction theory."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.special import j0, roots_legendre

from napari_potts.operators.psf import cropped

Microscope = Literal["widefield", "confocal"]
AIRY_FACTOR = 0.61  # the radius of the Airy disc, in units of λ/NA
LARGEST_AIRY_RADIUS = 64  # pixels
SMALLEST_AIRY_RADIUS = 1e-2  # pixels; beyond either, units are taken to be mixed up
LARGEST_PINHOLE = 20  # Airy units; the microscope is then as good as a widefield one
LARGEST_RADIUS = 128  # pixels, unless the stack's shape is known
LARGEST_PSF = 1 << 29  # voxels, or 4 GB

# How far the PSF goes: in focal depths and in Airy radii.
WIDEFIELD_DEPTH, WIDEFIELD_WIDTH = 4, 6
CONFOCAL_DEPTH, CONFOCAL_WIDTH = 3, 3
FAINT_MARGIN = 0.005  # of a confocal PSF's light; so much is cut from each side

# How finely it is sampled.
LEAST_ANGLES = 128  # nodes of the quadrature over the aperture
NODES_PER_RADIAN = 0.6  # of phase across the aperture; Gauss's rule needs a half
RADII = 32  # of the radial profile in an Airy radius, near the axis
FAR_RADII = 8  # beyond WIDEFIELD_WIDTH, where there is only haze
SAMPLES = 4  # within a pixel, for each Airy radius or focal depth
PINHOLE_TURNS = 64  # points on a half circle, for the light that passes the pinhole
FOCUS_STEPS = 16  # in a focal depth, when the best focus is looked for


@dataclass(frozen=True)
class _Objective:
    """An objective that looks at a point `depth` below the coverslip. Lengths are in the unit of the wavelength."""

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
        """Of the steepest ray in the immersion medium. None leaves a specimen at more than its own index."""
        aperture = min(self.aperture, self.specimen_index) if self.depth else self.aperture
        return float(np.arcsin(aperture / self.index))

    @property
    def focal_depth(self) -> float:
        """From the focus to the first dark point on the axis."""
        return self.wavelength / (self.index * (1 - float(np.cos(self.angle))))

    @property
    def aberration(self) -> float:
        """How far apart the foci of the flattest and the steepest rays are, roughly."""
        return 2 * self.depth * abs(1 - self.index / self.specimen_index)

    def intensities(self, heights: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(heights, radii), where height 0 is the nominal focus and larger ones lie deeper in the specimen."""
        k = 2 * np.pi / self.wavelength
        path = np.abs(heights).max() + 2 * self.depth + radii.max()
        nodes, weights = roots_legendre(max(LEAST_ANGLES, ceil(NODES_PER_RADIAN * k * self.aperture * path)))
        theta = (nodes + 1) * self.angle / 2
        across, along = self.index * np.sin(theta), self.index * np.cos(theta)
        along_in_specimen = np.sqrt((self.specimen_index**2 - across**2).clip(0))
        # Gibson and Lanni: the way through the specimen replaces as much of the way through the immersion medium.
        phases = k * (np.outer(heights, along) - self.depth * (along_in_specimen - along))
        rings = j0(k * np.outer(across, radii)) * (weights * np.cos(theta) * np.sin(theta))[:, None]
        return np.asarray((np.cos(phases) @ rings) ** 2 + (np.sin(phases) @ rings) ** 2)

    def best_focus(self) -> float:
        """The height of the brightest point on the axis."""
        if not self.aberration:
            return 0.0
        reach = self.aberration + self.focal_depth
        heights = np.arange(-reach, reach, self.focal_depth / FOCUS_STEPS)
        return float(heights[self.intensities(heights, np.zeros(1)).argmax()])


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
) -> np.ndarray:
    """The PSF of an objective, for `Convolution`.

    The amplitude is ∫ J₀(k·r·sin θ) · exp(i·k·z·cos θ) · cos θ · sin θ dθ over an evenly lit pupil, and the intensity
    is averaged over each pixel. A confocal PSF is that intensity times the share of it that passes the pinhole,
    with one wavelength for excitation and emission.

    Parameters
    ----------
    wavelength
        In vacuum, and in the unit of `spacing`.
    spacing
        The pixel size (y, x) for the focal plane alone, or (z, y, x) for a volume.
    refractive_index
        Of the immersion medium: 1.0 for air, 1.33 for water, 1.515 for oil.
    shape
        Of the stack. Every plane of a widefield PSF holds the same light, so it must reach from one end of the stack
        to the other. Without a shape it ends a few focal depths from the focus.
    pinhole
        Its diameter in Airy units; 0 is a closed one. For "confocal" only.
    specimen_index
        The specimen's refractive index, if it is not the immersion medium's. The PSF is then lopsided along z, which
        is taken to lead into the specimen.
    specimen_depth
        How far the objects lie below the coverslip. Default: half of the stack's depth.

    Returns
    -------
    numpy.ndarray
        Odd-sized, centred on its best focus, and of sum 1.
    """
    sides = _checked_sides(numerical_aperture, wavelength, spacing, refractive_index)
    if microscope not in ("widefield", "confocal"):
        raise ValueError(f"microscope is {microscope!r}. Choose 'widefield' or 'confocal'.")
    if not 0 <= pinhole <= LARGEST_PINHOLE:
        raise ValueError(f"pinhole is {pinhole!r}. Give its diameter in Airy units, from 0 to {LARGEST_PINHOLE}.")
    lengths = None if shape is None else _checked_shape(shape, len(sides))
    depth = _checked_depth(specimen_index, specimen_depth, sides, lengths)
    objective = _Objective(numerical_aperture, wavelength, refractive_index, specimen_index or refractive_index, depth)
    if microscope == "confocal":
        psf = _without_faint_margin(_sampled(objective, sides, _pixel_radii(objective, sides, None, pinhole), pinhole))
    else:
        psf = _sampled(objective, sides, _pixel_radii(objective, sides, lengths, None), None)
    return np.asarray(psf / psf.sum())


def _checked_sides(aperture: float, wavelength: float, spacing: Sequence[float], index: float) -> np.ndarray:
    """The pixel size, if it goes with these optics."""
    sides = np.array(spacing, float)
    if not 0 < aperture < index < np.inf:
        raise ValueError(
            f"The numerical aperture {aperture} must lie between 0 and the refractive index {index}. "
            "Check the immersion medium: air is 1.0, water 1.33 and oil 1.515."
        )
    is_positive = np.isfinite(sides).all() and sides.size > 0 and sides.min() > 0 and 0 < wavelength < np.inf
    if sides.shape not in ((2,), (3,)) or not is_positive:
        raise ValueError("A theoretical PSF needs a positive wavelength and a pixel size (y, x) or (z, y, x).")
    airy_pixels = AIRY_FACTOR * wavelength / aperture / sides[-1]
    if not SMALLEST_AIRY_RADIUS < airy_pixels < LARGEST_AIRY_RADIUS:
        raise ValueError(
            f"The Airy disc would have a radius of {airy_pixels:.3g} pixels. "
            "Check the pixel size, and give it in the unit of the wavelength."
        )
    return sides


def _checked_shape(shape: Sequence[int], ndim: int) -> np.ndarray:
    lengths = np.array(shape)
    if lengths.shape != (ndim,) or lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(f"shape is {shape!r}. Give the stack's length along each of the {ndim} axes of the spacing.")
    return lengths.astype(int)


def _checked_depth(index: float | None, depth: float | None, sides: np.ndarray, lengths: np.ndarray | None) -> float:
    """How much specimen of another index the light passes through."""
    if depth is not None and not 0 <= depth < np.inf:
        raise ValueError(f"specimen_depth is {depth!r}. Give the distance from the coverslip, from 0 up.")
    if index is None:
        return 0.0
    if not 1 <= index < np.inf:
        raise ValueError(f"specimen_index is {index!r}. Give a refractive index from 1 up, such as 1.33 for water.")
    if depth is not None:
        return depth
    if lengths is None or len(sides) < 3:
        raise ValueError(
            "The specimen's index matters by how deep the objects lie. Give their distance from the coverslip "
            "(specimen_depth)."
        )
    return float(lengths[0] * sides[0] / 2)


def _pixel_radii(
    objective: _Objective, sides: np.ndarray, lengths: np.ndarray | None, pinhole: float | None
) -> list[int]:
    """How many pixels the PSF reaches along each axis."""
    is_volume = len(sides) == 3
    spans_stack = pinhole is None and lengths is not None
    if pinhole is None:
        height, width = WIDEFIELD_DEPTH * objective.focal_depth, WIDEFIELD_WIDTH * objective.airy_radius
    else:  # a wider pinhole lets in more of the haze
        height = CONFOCAL_DEPTH * max(pinhole, 1) * objective.focal_depth
        width = (CONFOCAL_WIDTH + pinhole) * objective.airy_radius
    height += objective.aberration
    if not is_volume:
        height = objective.aberration
    elif spans_stack and lengths is not None:
        height = (lengths[0] - 1) * sides[0]
    # The cone of light opens with the height; a pinhole hides most of it.
    width += height * np.tan(objective.angle) / (1 if pinhole is None else 2)
    extents = np.array([height, width, width][-len(sides) :])
    radii = np.ceil((extents / sides).round(6)).astype(int)
    radii = np.minimum(radii, lengths - 1 if spans_stack and lengths is not None else LARGEST_RADIUS)
    if prod((2 * radii + 1).tolist()) > LARGEST_PSF:
        raise MemoryError(f"A PSF that spans this stack would have {2 * radii + 1} voxels. Crop or bin the stack.")
    return list(radii.tolist())


def _sampled(objective: _Objective, sides: np.ndarray, reach: list[int], pinhole: float | None) -> np.ndarray:
    """The light in each pixel. It is computed along a radius, spread over a quarter of a plane, and mirrored."""
    airy_radius = objective.airy_radius
    y = _subsamples(np.arange(reach[-2] + 1), sides[-2], airy_radius)
    x = _subsamples(np.arange(reach[-1] + 1), sides[-1], airy_radius)
    pinhole_radius = (pinhole or 0) * airy_radius
    radii = _radial_grid(np.hypot(y.max(), x.max()) + pinhole_radius, airy_radius)
    z = np.zeros((1, 1))
    if len(sides) == 3:
        z = _subsamples(np.arange(-reach[0], reach[0] + 1), sides[0], objective.focal_depth)
    profiles = objective.intensities(z.ravel() + objective.best_focus(), radii)
    if pinhole_radius:
        profiles *= profiles @ _disc_weights(radii, pinhole_radius)
    elif pinhole is not None:
        profiles **= 2
    profiles = profiles.reshape(*z.shape, -1).mean(axis=1)
    quarter = np.stack([(_pixel_weights(row, x, radii) @ profiles.T).T for row in y], axis=1)
    psf = np.pad(quarter, [(0, 0), (reach[-2], 0), (reach[-1], 0)], "reflect")
    return np.asarray(psf if len(sides) == 3 else psf[0])


def _without_faint_margin(psf: np.ndarray) -> np.ndarray:
    """Most of the cone that a pinhole hides is not worth the time of convolving with it."""
    radii = []
    for axis, side in enumerate(psf.shape):
        light = np.moveaxis(psf, axis, 0).reshape(side, -1).sum(axis=1) / psf.sum()
        margin = min(np.searchsorted(end.cumsum(), FAINT_MARGIN) for end in (light, light[::-1]))
        radii.append(side // 2 - int(margin))
    return cropped(psf, radii)


def _subsamples(pixels: np.ndarray, side: float, detail: float) -> np.ndarray:
    """Positions (pixels, samples in a pixel) that resolve features of size `detail`."""
    samples = ceil(SAMPLES * side / detail) | 1  # odd, so that one lies in the middle
    return np.asarray(side * (pixels[:, None] + (np.arange(samples) - samples // 2) / samples))


def _radial_grid(largest: float, airy_radius: float) -> np.ndarray:
    near = np.arange(WIDEFIELD_WIDTH * RADII) / RADII
    far = np.arange(WIDEFIELD_WIDTH, max(largest / airy_radius, WIDEFIELD_WIDTH) + 1, 1 / FAR_RADII)
    return np.concatenate([near, far]) * airy_radius


def _interpolation(distances: np.ndarray, weights: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """The matrix that takes a profile on `radii` to its weighted sum at each row of `distances`."""
    places = np.interp(distances, radii, np.arange(len(radii))).clip(max=len(radii) - 1.5)
    below = places.astype(int)
    share = places - below
    rows = np.broadcast_to(np.arange(len(distances))[:, None], distances.shape).ravel()
    entries = np.concatenate([(weights * (1 - share)).ravel(), (weights * share).ravel()])
    columns = np.concatenate([below.ravel(), below.ravel() + 1])
    return sparse.csr_array((entries, (np.tile(rows, 2), columns)), shape=(len(distances), len(radii)))


def _pixel_weights(y: np.ndarray, x: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """From a radial profile to its mean in each pixel of a row, whose samples lie at `y` and `x`."""
    distances = np.hypot(y[None, :, None], x[:, None, :]).reshape(len(x), -1)
    return _interpolation(distances, np.full(distances.shape[1], 1 / distances.shape[1]), radii)


def _disc_weights(radii: np.ndarray, disc_radius: float) -> sparse.csc_array:
    """From a radial profile to its integral over a disc that is centred at each radius, up to a factor."""
    nodes, weights = roots_legendre(RADII)
    rings = (nodes + 1) * disc_radius / 2
    turns = (np.arange(PINHOLE_TURNS) + 0.5) * np.pi / PINHOLE_TURNS
    points = np.outer(rings, np.exp(1j * turns)).ravel()
    distances = np.abs(radii[:, None] + points)
    return _interpolation(distances, np.repeat(weights * rings, PINHOLE_TURNS), radii).T
