"""Fitting a smooth background, such as out-of-focus light or uneven illumination, as a cubic spline.

The spline has a difference penalty on its coefficients (P-splines; Eilers and Marx 1996). Given the segments, the
background and the segments' values are one least-squares problem. Segments that approximated a slope by a staircase
then get equal values, since the background explains the slope within each step better, and they merge.

See doi:10.1214/ss/1038425655.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from napari_potts.basics.shapes import Region
from napari_potts.model.channels import along_channels
from napari_potts.model.lattice import Lattice

DEGREE = 3
INTERVALS = 8  # between knots along the longest side; the spline cannot imitate an object of a quarter of that side
KNOT_SPACING = 24, 256  # the least and the most, in pixels
MOST_INTERVALS = 30  # along an axis; the fit solves a dense system
SAMPLES_PER_KNOT = 300
LEAST_SAMPLES = 1 << 14
STIFFNESS = 1e-4  # weight of the roughness penalty, relative to the normal matrix's diagonal; bridges gaps in the data


class Splines:
    """Holds the B-spline basis of the background on a lattice, and the grid of samples that it is fitted to."""

    def __init__(self, lattice: Lattice) -> None:
        spacing = np.ones(len(lattice.shape))
        spacing[lattice.axes] = lattice.spacing
        lengths = np.array(lattice.shape) * spacing
        knot_spacing = np.clip(lengths.max() / INTERVALS, *KNOT_SPACING)
        intervals = np.clip(np.rint(lengths / knot_spacing), 1, MOST_INTERVALS).astype(int)
        #: For each axis (pixels, coefficients).
        self.bases = [_basis(length, count) for length, count in zip(lattice.shape, intervals, strict=True)]
        self.coefficient_shape = tuple(basis.shape[1] for basis in self.bases)
        wanted = max(SAMPLES_PER_KNOT * prod(intervals.tolist()), LEAST_SAMPLES)
        strides = _strides(lattice.shape, spacing, wanted)
        self.grid: Region = tuple(slice(stride // 2, None, stride) for stride in strides)
        self.grid_spacing = tuple((spacing * strides).tolist())

    def design(self) -> sparse.csr_array:
        """Return the design matrix (samples, knots): each basis function at each sample."""
        design = sparse.csr_array([[1.0]])
        for basis, part in zip(self.bases, self.grid, strict=True):
            design = sparse.kron(design, sparse.csr_array(basis[part]), format="csr")
        return design

    def roughness(self) -> np.ndarray:
        """Return the matrix of the roughness penalty: the squared differences of neighbouring coefficients."""
        total = sparse.csr_array((prod(self.coefficient_shape),) * 2)
        for axis, count in enumerate(self.coefficient_shape):
            steps = np.diff(np.eye(count), axis=0)
            before, after = (
                sparse.eye_array(prod(self.coefficient_shape[:axis])),
                sparse.eye_array(prod(self.coefficient_shape[axis + 1 :])),
            )
            total += sparse.kron(sparse.kron(before, steps.T @ steps), after)
        return np.asarray(total.toarray())


@dataclass(frozen=True)
class Background:
    """Represents the smooth background of each channel by its spline `coefficients` (channels, *knots)."""

    splines: Splines
    coefficients: np.ndarray

    @classmethod
    def constant(cls, splines: Splines, levels: np.ndarray) -> "Background":
        """Return a background with one constant level in each channel."""
        return cls(
            splines, along_channels(levels, len(splines.coefficient_shape) + 1) * np.ones(splines.coefficient_shape)
        )

    def image(self, region: Region | None = None) -> np.ndarray:
        """Return the background on a region or the whole image, as (channels, *shape) in float64."""
        field = self.coefficients
        for basis, part in zip(self.splines.bases, region or [slice(None)] * len(self.splines.bases), strict=True):
            field = np.einsum("ck...,pk->c...p", field, basis[part])
        return field

    def refitted(
        self, residual: np.ndarray, weights: np.ndarray, labels: np.ndarray
    ) -> tuple["Background", np.ndarray]:
        """Return the background that also fits the `residual`, if each segment may change its value, and those changes.

        The arguments are on the grid of samples; `labels` has no channels. The changes have the shape
        (labels.max() + 1, channels).
        """
        design, roughness, labels = self.splines.design(), self.splines.roughness(), labels.ravel()
        members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        steps, shifts = [], []
        for c, channel in enumerate(residual):
            step, shift = _joint_step(design, roughness, members, channel.ravel(), weights[c].ravel().astype(float))
            steps.append(step.reshape(self.splines.coefficient_shape))
            shifts.append(shift)
        return Background(self.splines, self.coefficients + steps), np.stack(shifts, axis=1)

    def raised(self, levels: np.ndarray) -> "Background":
        """Return the background with a constant added to each channel."""
        return Background(self.splines, self.coefficients + along_channels(levels, self.coefficients.ndim))

    def scaled(self, factors: np.ndarray) -> "Background":
        return Background(self.splines, self.coefficients * along_channels(factors, self.coefficients.ndim))


def _joint_step(
    design: sparse.csr_array, roughness: np.ndarray, members: sparse.csr_array, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares changes of the coefficients and of the values, by the Schur complement."""
    weighted = sparse.diags_array(weight) @ design
    totals = members @ weight
    inverse_totals = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
    overlaps = members @ weighted
    means = inverse_totals * (members @ (weight * residual))
    gram = (design.T @ weighted).toarray()
    normal = gram - (overlaps.T @ sparse.diags_array(inverse_totals) @ overlaps).toarray()
    # A constant could go to the background or to the values; the ridge term leaves it with the values.
    normal += STIFFNESS * (gram.diagonal().mean() or 1) * (roughness + STIFFNESS * np.eye(len(gram)))
    step = sparse.linalg.spsolve(sparse.csc_array(normal), weighted.T @ residual - overlaps.T @ means)
    return np.atleast_1d(step), means - inverse_totals * (overlaps @ np.atleast_1d(step))


def _basis(length: int, intervals: int) -> np.ndarray:
    """Return the B-splines along one axis, as (pixels, coefficients). An axis too short for a cubic gets a constant."""
    if length <= 2 * DEGREE:
        return np.ones((length, 1))
    knots = np.arange(-DEGREE, intervals + DEGREE + 1) * length / intervals
    return np.asarray(BSpline.design_matrix(np.arange(length) + 0.5, knots, DEGREE).toarray())


def _strides(shape: tuple[int, ...], spacing: np.ndarray, wanted: int) -> np.ndarray:
    """Return strides of about equal physical length that leave no more than `wanted` samples."""
    strides = np.ones(len(shape), int)
    while prod(ceil(length / stride) for length, stride in zip(shape, strides, strict=True)) > wanted:
        has_room = np.array(shape) > 2 * strides
        strides[np.argmin(np.where(has_room, strides * spacing, np.inf))] += 1
    return strides
