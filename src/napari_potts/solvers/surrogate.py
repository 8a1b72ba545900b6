"""What Algorithms 1 and 2 share: the majorise-minimise step, and the projection of its iterates onto segments."""

import numpy as np

from napari_potts.kernels.arrays import Comparison, combine, compare, copy_of, dot, mix
from napari_potts.model.coupling import Coupling
from napari_potts.model.partition import Partition, Segmentation, flattened
from napari_potts.problem.problem import Problem
from napari_potts.solvers.step import DivergenceError, Step

DIVERGED = 1e6  # times the size of the data and of the start

# Relaxed steps overshoot wildly at the start of each inner loop, so the last calm iterate is shown meanwhile.
CALM = 1.25  # times the energy of the last calm one
CALM_DRIFT = 1.01  # by which that bound grows in each step, since the energy rises with ρ anyway
START_JUMPS = 0.1  # the border that the start is credited with, for each pixel

# In units of γ. Both are low, since refinement, which sees the data, decides doubtful cases better.
GROWING_TOLERANCE = 0.004
FUSION_PRICE = 0.15


class Splitting:
    """The copies u₁ … u_S of the image, one for each direction.

    Attributes
    ----------
    copies
        (directions, channels, *shape)
    mean, calm
        The mean of the copies, and the last mean that was fit to be shown.
    """

    def __init__(self, problem: Problem, coupling: Coupling, start: np.ndarray, beam: int = 0) -> None:
        self._beam = beam
        self.problem = problem
        self.coupling = coupling
        self.copies = np.empty((len(coupling.matrix), *start.shape), start.dtype)
        for split in self.copies:
            copy_of(start, split)
        self.mean = copy_of(start)
        self.calm = copy_of(start)
        self._pairs = coupling.pairs
        self._previous = np.empty_like(self.copies)
        self._base = problem.new_image()
        self._jumps = 0.0
        self._is_relaxed = False
        self._is_at_start = True
        misfit = problem.misfit(start, problem.gradient(start, self._base))
        self._calm_energy = misfit + START_JUMPS * problem.gamma * problem.lattice.size
        self._limit = DIVERGED * (problem.data_norm + dot(start, start) ** 0.5)

    def advance(self, rho: float, n: int, relaxation: float) -> None:
        """Step n of an inner loop:

        1. hₛ = uₛ + (Aᵀf − AᵀA·uₛ)/(S·L²) − Σₛ' ρₛₛ'·(uₛ − uₛ')/L²
        2. uₛ = argmin ‖u − hₛ‖² + (γ·ωₛ/L²)·‖∇ₛu‖₀
        """
        problem = self.problem
        u, h = self.copies, self._previous
        directions = len(u)
        self._is_relaxed = relaxation < 1
        relaxed = self.coupling.lipschitz(rho) * (relaxation + (1 - (n + 1) ** -0.5) * (1 - relaxation))
        step = 1 / relaxed**2

        self._apply_normal(u, h)
        mix(h, -step / directions, np.eye(directions) - step * rho * self.coupling.laplacian, u)
        combine(self._base, step / directions, problem.target, 0, problem.target)

        self._jumps = problem.lattice.solve_lines(
            h, 1, self._base, step * problem.jump_penalties, problem.bounds, beam=self._beam
        )
        self.copies, self._previous = h, u
        mix(self.mean, 0, np.full((1, directions), 1 / directions), h)
        size = max(dot(self.mean, self.mean), dot(h[0], h[0])) ** 0.5
        if not size <= self._limit:
            raise DivergenceError(
                f"The iteration diverged at ρ = {rho:.3g}: its steps were too long. Raise step_relaxation (λ, now "
                f"{relaxation:g}) towards 1, or allow more steps in a round (max_inner_steps). "
                "With an operator of your own, check that its adjoint is right."
            )

    def _apply_normal(self, copies: np.ndarray, out: np.ndarray) -> None:
        """AᵀA·uₛ for each copy. Before the first step they are all the same."""
        for s in range(len(copies)):
            if s and self._is_at_start:
                copy_of(out[0], out[s])
            else:
                self.problem.normal(copies[s], out[s])
        self._is_at_start = False

    def change(self, s: int) -> Comparison:
        """uₛ against its value one step ago."""
        return compare(self.copies[s], self._previous[s])

    def is_within(self, tolerance: float) -> bool:
        """Whether ‖uₛ − uₛ'‖ ≤ tolerance/√cₛₛ' for all coupled pairs."""
        u, c = self.copies, self.coupling.matrix
        return all(compare(u[s], u[other]).distance * c[s, other] ** 0.5 <= tolerance for s, other in self._pairs)

    def disagreement(self) -> float:
        """‖u₁ − u₂‖/(‖u₁‖ + ‖u₂‖); with a single direction, the relative change of its copy."""
        if len(self.copies) == 1:
            return self.change(0).relative
        return compare(self.copies[0], self.copies[1]).relative

    def report(self, stage: str, progress: float, rho: float) -> Step:
        """The step that was just taken."""
        problem = self.problem
        energy = problem.misfit(self.mean, problem.gradient(self.mean, self._base)) + problem.gamma * self._jumps
        self._calm_energy *= CALM_DRIFT
        if not self._is_relaxed or energy <= CALM * self._calm_energy:
            self._calm_energy = energy
            copy_of(self.mean, self.calm)
        return Step(stage, self.calm, progress, energy, self.disagreement(), rho)


def procedure_1(splitting: Splitting) -> Segmentation:
    """The paper's projection. One missing jump joins two segments, so it needs copies that agree closely."""
    partition = Partition.from_splits(splitting.problem.lattice, splitting.copies)
    return Segmentation(partition, partition.means(splitting.mean))


def fuse(problem: Problem, image: np.ndarray) -> Segmentation:
    """Segments of a last iterate, by region growing."""
    gamma = problem.gamma
    partition, values = flattened(problem.lattice, image, gamma * GROWING_TOLERANCE, gamma * FUSION_PRICE)
    return Segmentation(partition, values.clip(*problem.bounds.T))
