"""What Algorithms 1 and 2 share: the majorise-minimise step, and the projection of its iterates onto segments."""

import numpy as np

from napari_potts.kernels.arrays import Comparison, combine, compare, copy_of, dot, mix
from napari_potts.model.coupling import Coupling
from napari_potts.model.partition import Partition, Segmentation, segment_by_region_growing
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.step import DivergenceError, Step

DIVERGED = 1e6  # times the norms of the data and the start together; an iterate with a larger norm has diverged

# With λ < 1 the first steps of each inner loop overshoot wildly, so the last stable iterate is shown meanwhile.
STABLE_FACTOR = 1.25  # an iterate is stable if its energy is at most this many times that of the last stable one
STABLE_DRIFT = 1.01  # the factor by which that bound grows in each step, since the energy rises with ρ anyway
START_JUMPS = 0.1  # the length of border per pixel that is assumed for the energy of the start

# In units of γ. Both are low, since refinement, which uses the data, decides close cases better.
GROWING_TOLERANCE = 0.004
MERGE_PENALTY = 0.15


class Splitting:
    """Holds the copies u₁ … u_S of the image, one for each direction, and updates them.

    Attributes
    ----------
    copies
        (directions, channels, *shape)
    mean, stable_mean
        The mean of the copies, and the last such mean that did not overshoot.
    """

    def __init__(self, problem: QuadraticProblem, coupling: Coupling, start: np.ndarray, beam: int = 0) -> None:
        self._beam = beam
        self.problem = problem
        self.coupling = coupling
        self.copies = np.empty((len(coupling.matrix), *start.shape), start.dtype)
        for split in self.copies:
            copy_of(start, split)
        self.mean = copy_of(start)
        self.stable_mean = copy_of(start)
        self._pairs = coupling.pairs
        self._previous = np.empty_like(self.copies)
        self._base = problem.new_image()
        self._jumps = 0.0
        self._is_relaxed = False
        self._is_at_start = True
        misfit = problem.misfit(start, problem.gradient(start, self._base))
        self._stable_energy = misfit + START_JUMPS * problem.gamma * problem.lattice.size
        self._limit = DIVERGED * (problem.data_norm + dot(start, start) ** 0.5)

    def advance(self, rho: float, n: int, relaxation: float) -> None:
        """Take step n of an inner loop, with the step relaxation λ = `relaxation`:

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
        combine(self._base, step / directions, problem.backprojection, 0, problem.backprojection)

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
        """Write AᵀA·uₛ for each copy to `out`. Before the first step the copies are equal, so one product will do."""
        for s in range(len(copies)):
            if s and self._is_at_start:
                copy_of(out[0], out[s])
            else:
                self.problem.normal(copies[s], out[s])
        self._is_at_start = False

    def change(self, s: int) -> Comparison:
        """Compare uₛ with its value before the last step."""
        return compare(self.copies[s], self._previous[s])

    def is_within(self, tolerance: float) -> bool:
        """Return whether ‖uₛ − uₛ'‖ ≤ tolerance/√cₛₛ' for all coupled pairs."""
        u, c = self.copies, self.coupling.matrix
        return all(compare(u[s], u[other]).distance * c[s, other] ** 0.5 <= tolerance for s, other in self._pairs)

    def disagreement(self) -> float:
        """Return ‖u₁ − u₂‖/(‖u₁‖ + ‖u₂‖) or, with a single direction, the relative change of its copy."""
        if len(self.copies) == 1:
            return self.change(0).relative
        return compare(self.copies[0], self.copies[1]).relative

    def report(self, stage: str, progress: float, rho: float) -> Step:
        """Return the `Step` that describes the current state, and update the last stable mean."""
        problem = self.problem
        energy = problem.misfit(self.mean, problem.gradient(self.mean, self._base)) + problem.gamma * self._jumps
        self._stable_energy *= STABLE_DRIFT
        if not self._is_relaxed or energy <= STABLE_FACTOR * self._stable_energy:
            self._stable_energy = energy
            copy_of(self.mean, self.stable_mean)
        return Step(stage, self.stable_mean, progress, energy, self.disagreement(), rho)


def procedure_1(splitting: Splitting) -> Segmentation:
    """Apply the paper's Procedure 1. One missing jump joins two segments, so the copies must agree closely."""
    partition = Partition.from_splits(splitting.problem.lattice, splitting.copies)
    return Segmentation(partition, partition.means(splitting.mean))


def segment_iterate(problem: QuadraticProblem, image: np.ndarray) -> Segmentation:
    """Return the segments of a nearly piecewise constant iterate, by region growing and merging."""
    gamma = problem.gamma
    partition, values = segment_by_region_growing(
        problem.lattice, image, gamma * GROWING_TOLERANCE, gamma * MERGE_PENALTY
    )
    return Segmentation(partition, values.clip(*problem.bounds.T))
