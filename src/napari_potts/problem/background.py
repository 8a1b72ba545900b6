"""A slowly varying field under the image, such as haze or uneven light, as a cubic spline.

Given the segments, the field and the segments' values are one least-squares problem. A staircase that stood for a
slope then gets equal steps, since the field explains the slope within each step better; and they merge.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline

from napari_potts.model.channels import along_channels
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import flattened
from napari_potts.shapes import Region

DEGREE = 3
INTERVALS = 8  # between knots along the longest side; the field cannot imitate an object of a quarter of that side
KNOT_SPACING = 24, 256  # the least and the most, in pixels
MOST_INTERVALS = 30  # along an axis; the fit solves a dense system
SAMPLES_PER_KNOT = 300
LEAST_SAMPLES = 1 << 14
STIFFNESS = 1e-4  # of the mean curvature of the fit; it bridges places without data
# The first guess divides the samples at these prices in turn, in squares of their range. The first leaves even a
# steep slope few steps; the last sets dim objects apart from the field.
FIRST_PRICES = 0.04, 0.02, 0.01, 0.005
STEEP = 3  # times the median slope; the flanks of blurred objects must not pass for slopes of the field
RANGE_PERCENTILES = 0.5, 99.5


class Splines:
    """The basis of the field on a lattice, and the grid of samples that it is fitted to."""

    def __init__(self, lattice: Lattice) -> None:
        sides = np.ones(len(lattice.shape))
        sides[lattice.axes] = lattice.sides
        lengths = np.array(lattice.shape) * sides
        spacing = np.clip(lengths.max() / INTERVALS, *KNOT_SPACING)
        intervals = np.clip(np.rint(lengths / spacing), 1, MOST_INTERVALS).astype(int)
        #: For each axis (pixels, knots).
        self.bases = [_basis(length, count) for length, count in zip(lattice.shape, intervals, strict=True)]
        self.knots = tuple(basis.shape[1] for basis in self.bases)
        wanted = max(SAMPLES_PER_KNOT * prod(intervals.tolist()), LEAST_SAMPLES)
        strides = _strides(lattice.shape, sides, wanted)
        self.grid: Region = tuple(slice(stride // 2, None, stride) for stride in strides)
        self.grid_spacing = tuple((sides * strides).tolist())

    def design(self) -> sparse.csr_array:
        """(samples, knots): each basis function at each sample."""
        design = sparse.csr_array([[1.0]])
        for basis, part in zip(self.bases, self.grid, strict=True):
            design = sparse.kron(design, sparse.csr_array(basis[part]), format="csr")
        return design

    def bending(self) -> np.ndarray:
        """The quadratic form of the squared steps between neighbouring knots."""
        total = sparse.csr_array((prod(self.knots),) * 2)
        for axis, count in enumerate(self.knots):
            steps = np.diff(np.eye(count), axis=0)
            before, after = sparse.eye_array(prod(self.knots[:axis])), sparse.eye_array(prod(self.knots[axis + 1 :]))
            total += sparse.kron(sparse.kron(before, steps.T @ steps), after)
        return np.asarray(total.toarray())


@dataclass(frozen=True)
class Background:
    """The field of each channel, by its `coefficients` (channels, *knots)."""

    splines: Splines
    coefficients: np.ndarray

    @classmethod
    def constant(cls, splines: Splines, levels: np.ndarray) -> "Background":
        """A constant for each channel."""
        return cls(splines, along_channels(levels, len(splines.knots) + 1) * np.ones(splines.knots))

    def image(self, region: Region | None = None) -> np.ndarray:
        """(channels, *shape), in float64."""
        field = self.coefficients
        for basis, part in zip(self.splines.bases, region or [slice(None)] * len(self.splines.bases), strict=True):
            field = np.einsum("ck...,pk->c...p", field, basis[part])
        return field

    def refitted(
        self, residual: np.ndarray, weights: np.ndarray, labels: np.ndarray
    ) -> tuple["Background", np.ndarray]:
        """The field that best explains the `residual` too, if each segment may change its value.

        All three are on the grid of samples; `labels` has no channels. Also returns those changes (segments, channels),
        as far as the highest label.
        """
        design, bending, labels = self.splines.design(), self.splines.bending(), labels.ravel()
        members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        steps, shifts = [], []
        for c, channel in enumerate(residual):
            step, shift = _joint_step(design, bending, members, channel.ravel(), weights[c].ravel().astype(float))
            steps.append(step.reshape(self.splines.knots))
            shifts.append(shift)
        return Background(self.splines, self.coefficients + steps), np.stack(shifts, axis=1)

    def raised(self, levels: np.ndarray) -> "Background":
        """With a constant added to each channel."""
        return Background(self.splines, self.coefficients + along_channels(levels, self.coefficients.ndim))

    def scaled(self, factors: np.ndarray) -> "Background":
        return Background(self.splines, self.coefficients * along_channels(factors, self.coefficients.ndim))


def first_background(lattice: Lattice, raw: np.ndarray, weights: np.ndarray | None) -> Background:
    """A guess before there are segments, from quick partitions of the samples. The commonest level becomes 0."""
    splines = Splines(lattice)
    samples = raw[:, *splines.grid].astype(float)
    used = None if weights is None else weights[:, *splines.grid]
    for channel in samples:
        is_missing = np.isnan(channel)
        channel[is_missing] = 0 if is_missing.all() else np.median(channel[~is_missing])
        channel[...] = ndimage.median_filter(channel, 3)  # against noise and outliers
    coarse = Lattice(samples.shape[1:], "axes", splines.grid_spacing)
    background = Background.constant(splines, np.zeros(len(raw)))
    for jump_penalty in FIRST_PRICES:
        rest = samples - background.image(splines.grid)
        extents = np.ptp(np.percentile(rest.reshape(len(rest), -1), RANGE_PERCENTILES, axis=1), axis=0)
        normalised = rest / along_channels(np.where(extents > 0, extents, 1), rest.ndim)
        partition, _ = flattened(coarse, normalised.astype(np.float32), jump_penalty / 4, jump_penalty)
        flatness = np.stack([_flatness(channel) for channel in rest])
        background, values = background.refitted(rest, flatness if used is None else flatness * used, partition.labels)
        background = background.raised(values[np.bincount(partition.labels).argmax()])
    return background


def _flatness(samples: np.ndarray) -> np.ndarray:
    """A weight near 1 where the image is about as flat as usual, and near 0 on its edges."""
    slopes = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(samples, 1), 3)
    usual = np.median(slopes)
    return np.asarray(1 / (1 + (slopes / (STEEP * usual)) ** 4)) if usual > 0 else np.ones(samples.shape)


def _joint_step(
    design: sparse.csr_array, bending: np.ndarray, members: sparse.csr_array, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares changes of the coefficients and of the values. The values are eliminated first."""
    weighted = sparse.diags_array(weight) @ design
    masses = members @ weight
    inverse_masses = np.divide(1, masses, out=np.zeros(len(masses)), where=masses > 0)
    overlaps = members @ weighted
    means = inverse_masses * (members @ (weight * residual))
    plain = (design.T @ weighted).toarray()
    normal = plain - (overlaps.T @ sparse.diags_array(inverse_masses) @ overlaps).toarray()
    # A constant could go to the field or to the values; the identity leaves it with the values.
    normal += STIFFNESS * (plain.diagonal().mean() or 1) * (bending + STIFFNESS * np.eye(len(plain)))
    step = sparse.linalg.spsolve(sparse.csc_array(normal), weighted.T @ residual - overlaps.T @ means)
    return np.atleast_1d(step), means - inverse_masses * (overlaps @ np.atleast_1d(step))


def _basis(length: int, intervals: int) -> np.ndarray:
    """(pixels, knots). Across an axis too short for a cubic, the field is constant."""
    if length <= 2 * DEGREE:
        return np.ones((length, 1))
    knots = np.arange(-DEGREE, intervals + DEGREE + 1) * length / intervals
    return np.asarray(BSpline.design_matrix(np.arange(length) + 0.5, knots, DEGREE).toarray())


def _strides(shape: tuple[int, ...], sides: np.ndarray, wanted: int) -> np.ndarray:
    """Steps along each axis, about equally long, that leave no more than `wanted` samples."""
    strides = np.ones(len(shape), int)
    while prod(ceil(length / stride) for length, stride in zip(shape, strides, strict=True)) > wanted:
        has_room = np.array(shape) > 2 * strides
        strides[np.argmin(np.where(has_room, strides * sides, np.inf))] += 1
    return strides
