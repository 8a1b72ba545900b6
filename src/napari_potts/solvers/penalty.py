"""Algorithm 2 of Kiefer, Storath and Weinmann: majorise-minimise steps under a growing quadratic penalty ρ."""

from itertools import count

import numpy as np

from napari_potts.solvers.presets import Plan
from napari_potts.solvers.step import Steps
from napari_potts.solvers.surrogate import Splitting

LARGEST_RHO = 1e15  # beyond this, the data term is lost in the rounding of float64


def penalty_method(splitting: Splitting, plan: Plan, budget: int) -> Steps[bool]:
    """Run Algorithm 2. Return whether the copies came to agree within `budget` steps."""
    coupling, directions = splitting.coupling, range(len(splitting.copies))
    t = coupling.multiplier_bound(splitting.problem.data_norm)
    # Steps shorter than this are rounding errors. Without this limit, a smaller δ would never be reached.
    resolution = 4 * np.finfo(splitting.problem.dtype).eps * splitting.problem.data_norm
    rho, progress = plan.rho0, 0.0
    while rho < LARGEST_RHO:
        longest_step = max(1 / (plan.eta * rho) / coupling.lipschitz(rho), resolution)  # δ/L_ρ
        for n in count():  # step A
            if budget <= 0:
                return False
            budget -= 1
            splitting.advance(rho, n, plan.step_relaxation)
            step = splitting.report("penalty", progress, rho)
            yield step
            if n + 1 == plan.max_inner_steps or (
                all(splitting.change(s).distance <= longest_step for s in directions)
                and splitting.is_within(max(t / rho, resolution))
            ):
                break
        if step.disagreement < plan.tol:
            return True
        progress = max(progress, float(np.log(step.disagreement) / np.log(plan.tol)))
        rho *= plan.tau  # step B
    return False
