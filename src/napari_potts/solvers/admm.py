"""ADMM for the Potts problem (Storath, Weinmann, Frikel, Unser 2015, doi:10.1088/0266-5611/31/2/025003), with ν = 0.

Each direction's copy uₛ is tied to one image v, with the penalty μₛ = μ·ωₛ/Σω and the scaled multiplier λₛ:

    uₛ ← argmin μₛ‖u − (v + λₛ)‖² + γωₛ‖∇ₛu‖₀
    v  ← argmin ‖Av − f‖² + Σₛ μₛ‖v − (uₛ − λₛ)‖²
    λₛ ← λₛ + v − uₛ,   and μ grows

Only rₛ = v + λₛ − uₛ is stored, since uₛ − λₛ = v − rₛ and the next λₛ is rₛ plus the change of v.
"""

import numpy as np

from napari_potts.kernels.arrays import combine, compare, copy_of, mix
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.linear import DataStep
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.step import Step, Steps

# The line solver need not be exact here. Pruning candidates whose lengths differ by less than this factor costs about
# 0.04% in energy, and keeps the time per pixel from growing on long, flat, noisy lines.
PRUNING = 1.4


def admm(problem: QuadraticProblem, start: np.ndarray, plan: Plan, budget: int) -> Steps[np.ndarray]:
    """Run the schedule of ADMM from `start`, for at most `budget` steps, and return v."""
    lattice = problem.lattice
    weights = lattice.weights
    residuals = np.zeros((len(weights), *problem.shape), problem.dtype)
    image, base, previous = start.copy(), start.copy(), problem.new_image()
    gradient = problem.gradient(image, problem.new_image())
    data_step = DataStep(problem, plan.cg_steps)
    shrink = 1 / plan.mu_growth  # scaled multipliers shrink as μ grows
    for k in range(min(plan.admm_steps, budget)):
        mu = plan.mu0 * plan.mu_growth**k

        # uₛ, for v + λₛ = base + shrink·rₛ
        jump_penalties = np.full(len(weights), plan.gamma_factor * problem.gamma * weights.sum() / mu)
        jumps = lattice.solve_lines(
            residuals, shrink, base, jump_penalties, problem.bounds, residual=True, length_ratio=PRUNING, beam=plan.beam
        )

        # v, tied to the weighted mean of all uₛ − λₛ
        anchor = copy_of(image, base)
        mix(anchor, 1, -weights[None] / weights.sum(), residuals)
        copy_of(image, previous)
        data_step.solve(mu, anchor, image, gradient)

        # λₛ: the part that all directions share
        combine(base, 1 + shrink, image, -shrink, previous)

        energy = problem.misfit(image, gradient) + problem.gamma * jumps
        yield Step("admm", image, (k + 1) / plan.admm_steps, energy, compare(image, previous).relative, mu)
    return image
