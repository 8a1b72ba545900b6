"""The Potts problem of one image, and the least-squares problems by which the solvers approach it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.model.channels import channels_first
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.data_term import DataTerm, Quadratic
from napari_potts.problem.estimates import Estimates
from napari_potts.problem.observation import Observation
from napari_potts.problem.quadratic import QuadraticProblem

LARGEST_GAMMA = 1e20  # more would overflow float32, and changes nothing


def build_problem(observation: Observation, estimates: Estimates) -> "Problem":
    return Problem(DataTerm(observation.without_padding(estimates.padding), estimates), estimates)


@dataclass(frozen=True, eq=False)
class Problem:
    """Is the energy `term` + γ·Σₛ ωₛ‖∇ₛu‖₀, within bounds. It holds no copy of the data, and is never changed."""

    term: DataTerm
    estimates: Estimates

    @property
    def observation(self) -> Observation:
        return self.term.observation

    def with_gamma(self, gamma: float) -> "Problem":
        """Return the same problem under another γ, in the caller's units."""
        return replace(self, estimates=self.estimates.with_gamma(gamma))

    @property
    def passes(self) -> int:
        """The number of passes after the first. After one on smoothed data, the values have to be fitted."""
        return max(self.term.passes, int(self.estimates.is_smoothed))

    @property
    def keeps_borders(self) -> bool:
        """Whether the only further pass just fits the values, since noise would fray the borders of the first."""
        return self.estimates.is_smoothed and self.passes == 1

    def first_pass(self) -> QuadraticProblem:
        """Return the least-squares problem that stands for this one before anything is solved."""
        return self._of(self.term.denoised() if self.estimates.is_smoothed else self.term.initial())

    def pass_at(self, segmentation: Segmentation) -> QuadraticProblem:
        """Return the least-squares problem that has the slope of this one at these segments."""
        return self._of(self.term.approximation_at(self.term.predict(segmentation.image(self.term.model.dtype))))

    def with_fitted_background(self, segmentation: Segmentation) -> tuple["Problem", Segmentation]:
        """Return the problem with a background that fits these segments, and those with their values above it."""
        term, segmentation = self.term.with_fitted_background(segmentation)
        return replace(self, term=term), segmentation

    def _of(self, quadratic: Quadratic) -> QuadraticProblem:
        estimates, model = self.estimates, self.term.model
        unit = model.hessian_bound(quadratic.weights)
        gamma = min(estimates.gamma / (estimates.units.energy * unit), LARGEST_GAMMA)
        forbids_specks = estimates.is_smoothed or any(noise.has_outliers for noise in estimates.noise)
        speck_variance = max(estimates.noise_variances) / unit if forbids_specks else None
        return QuadraticProblem(model, quadratic.data, quadratic.weights, estimates.bounds, gamma, speck_variance)

    def energy(self, image: np.ndarray, border_length: float) -> float:
        """Return the energy in the caller's units, of an image in the solvers' whose borders have this length."""
        return self.term.misfit(image) * self.estimates.units.energy + self.estimates.gamma * border_length

    def checked_image(self, image: ArrayLike, name: str) -> np.ndarray:
        """Return an image of the caller's with channels first, or raise unless it has the result's shape."""
        observation = self.observation
        expected = len(observation.raw), *observation.lattice.shape
        ndim = len(expected) - 1 if observation.channel_axis is None else len(expected)
        array = channels_first(image, observation.channel_axis, name) if np.ndim(image) == ndim else None
        if array is None or array.shape != expected or np.isnan(array).any():
            raise ValueError(
                f"The {name} has shape {np.shape(image)}, or NaN. Give a finite image of the result's shape."
            )
        return array

    def to_solver(self, image: np.ndarray) -> np.ndarray:
        """Return an image (channels, *shape) of the data's units in the solvers', as float64."""
        return np.ascontiguousarray(self.estimates.units.to_solver(image.T).T)

    def with_margin(self, image: np.ndarray) -> np.ndarray:
        """Return an image of the caller's shape with its mirror image in the margin that is solved."""
        return np.pad(image, [(0, 0), *((width, width) for width in self.observation.margin)], "symmetric")

    def exact_means(self, partition: Partition, fallback: np.ndarray) -> np.ndarray:
        """Return the segments' weighted means in full precision, and `fallback` where a segment has no data."""
        data, weights = self.term.scaled(), self.observation.weights
        if weights is None:
            return partition.means(data)
        total_weights = partition.sums(weights)[0]
        return np.divide(partition.sums(data * weights)[0], total_weights, out=fallback.copy(), where=total_weights > 0)
