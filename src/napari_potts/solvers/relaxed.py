"""Algorithm 1 of Kiefer, Storath and Weinmann: majorise-minimise steps at one ρ, which follows from a tolerance ε."""

import numpy as np

from napari_potts.model.coupling import Coupling
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.step import Steps
from napari_potts.solvers.surrogate import Splitting

# ρ/sharpness if no ε is given. With much more the image hardly moves; with much less Procedure 1 joins everything.
DEFAULT_PENALTY = 5


def usual_epsilon(problem: QuadraticProblem, coupling: Coupling) -> float:
    """Return the ε that suits the blur."""
    return coupling.multiplier_bound(problem.data_norm or 1.0) / (DEFAULT_PENALTY * problem.sharpness)


def relaxed_method(splitting: Splitting, plan: Plan, budget: int) -> Steps[bool]:
    """Run Algorithm 1. Return whether the copies converged, to within ε of each other, in `budget` steps."""
    t = splitting.coupling.multiplier_bound(splitting.problem.data_norm or 1.0)
    epsilon = plan.epsilon or usual_epsilon(splitting.problem, splitting.coupling)
    rho = t / epsilon
    progress = 0.0
    for n in range(budget):
        splitting.advance(rho, n, plan.step_relaxation)
        yield splitting.report("relaxed", progress, rho)
        change = max(splitting.change(s).relative for s in range(min(2, len(splitting.copies))))
        if change < plan.tol and splitting.is_within(epsilon):
            return True
        digits_gained = float(np.log(max(change, plan.tol)) / np.log(plan.tol))
        progress = min(max(progress, digits_gained), 1.0)
    return False
