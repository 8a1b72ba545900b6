"""Running the stages of the solver in their order: start, method, projection, refinement, and for "best" restarts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_potts.model.coupling import Coupling
from napari_potts.model.partition import Segmentation, no_bounds
from napari_potts.model.presets import QUICKEST, Plan
from napari_potts.operators.identity import Identity
from napari_potts.problem.building import ProblemBuilder
from napari_potts.problem.problem import ForwardModel, Problem
from napari_potts.refinement.search import refine, refit
from napari_potts.refinement.widefield import segment_widefield
from napari_potts.solvers.admm import admm
from napari_potts.solvers.coarse import coarse_to_fine, halved_axes
from napari_potts.solvers.penalty import penalty_method
from napari_potts.solvers.relaxed import relaxed_method
from napari_potts.solvers.starts import filled, least_squares_start, richardson_lucy
from napari_potts.solvers.step import Step, Steps, within
from napari_potts.solvers.surrogate import Splitting, procedure_1, segment_iterate

AGREED = 1e-5  # the relative difference between the directions' copies below which Procedure 1 is safe

# For the progress bar: the share of a run that comes before refinement, and ADMM's share of that.
BEFORE_REFINEMENT = 0.7
BEFORE_RESTARTS = 0.15
ADMM_SHARE = 0.8
DECONVOLUTION_SHARE = 0.5  # of the start for a widefield stack
PASS_SHARE = 0.15  # of each pass after the first, which counts as 1

# A restart's schedule is drawn from these ranges: wide enough to end in other local minima.
RESTART_MU0_FACTORS = 0.6, 4
RESTART_MU_GROWTHS = 1.15, 1.4
RESTART_GAMMA_FACTORS = 0.8, 2
RESTART_ROUNDS = 3


class Finish(NamedTuple):
    """Holds the outcome of a run. `converged` says whether its method met the stopping rule."""

    segmentation: Segmentation
    converged: bool


def minimise_in_passes(
    builder: ProblemBuilder, first_problem: Problem, plan: Plan, coupling: Coupling, start: np.ndarray | None
) -> Steps[Finish]:
    """Solve the first problem, then refine briefly in each further pass. Energies include `hessian_bound`."""
    ends = np.cumsum([1, *[PASS_SHARE] * builder.passes])
    ends = (ends / ends[-1]).tolist()
    steps = within(
        minimise(first_problem, plan, coupling, start), 0, ends[0], energy_factor=first_problem.hessian_bound
    )
    del first_problem
    segmentation, converged = yield from steps
    short = replace(plan, rounds=plan.pass_rounds, restarts=0, annealing_rounds=0)
    for first, last in pairwise(ends):
        problem, segmentation = builder.next_pass(segmentation)
        if plan.refine and not builder.keeps_borders:
            segmentation = yield from within(
                refine(problem, segmentation, short, iter(())), first, last, problem.hessian_bound
            )
        else:
            segmentation = refit(problem, segmentation)
    return Finish(segmentation, converged)


def minimise(problem: Problem, plan: Plan, coupling: Coupling, start: np.ndarray | None) -> Steps[Finish]:
    """Run all stages on one problem, from the given start or else the plan's. Progress runs from 0 to 1."""
    share = BEFORE_REFINEMENT if plan.refine else 1.0
    if plan.restarts:
        share = BEFORE_RESTARTS
    segmentation, converged = yield from within(_iterate(problem, plan, coupling, start), 0, share)
    if plan.refine:
        segmentation = yield from within(refine(problem, segmentation, plan, _restarts(problem, plan)), share, 1)
    elif plan.refit:
        segmentation = refit(problem, segmentation)
    return Finish(segmentation, converged)


def _iterate(problem: Problem, plan: Plan, coupling: Coupling, image: np.ndarray | None) -> Steps[Finish]:
    """Run the stages before refinement."""
    is_unblurred_signal = problem.is_identity and problem.weights is None and len(problem.lattice.steps) == 1
    if is_unblurred_signal and plan.refine:
        return Finish(_solve_signal(problem), converged=True)

    starts_with_admm = image is None and plan.init == "admm"
    if image is None and plan.init == "widefield":
        deconvolved = yield from within(_widefield_start(problem, plan), 0, 1 if plan.method == "none" else 0)
        if plan.method == "none":
            return Finish(deconvolved, converged=True)
        image = deconvolved.partition.paint(deconvolved.values, problem.new_image())
    if image is None:
        name = "filled" if starts_with_admm else plan.init
        image = yield from within(least_squares_start(problem, name), 0, 0)
    yield Step("start", image, 0.0, problem.misfit(image, problem.gradient(image, problem.new_image())))

    budget, progress = plan.max_iterations, 0.0
    if plan.method in ("admm", "none"):
        image, converged = yield from admm(problem, image, plan, budget)
        return Finish(segment_iterate(problem, image), converged)
    if starts_with_admm:
        image, budget = yield from within(_admm_start(problem, image, plan), 0, ADMM_SHARE)
        progress = ADMM_SHARE

    splitting = Splitting(problem, coupling, image, plan.beam if starts_with_admm else 0)
    method = penalty_method if plan.method == "penalty" else relaxed_method
    converged = yield from within(method(splitting, plan, budget), progress, 1)
    if converged and _suits_procedure_1(splitting, plan):
        return Finish(procedure_1(splitting), converged)
    image = splitting.stable_mean
    del splitting  # its copies are most of a run's memory
    return Finish(segment_iterate(problem, image), converged)


def _admm_start(problem: Problem, image: np.ndarray, plan: Plan) -> Steps[tuple[np.ndarray, int]]:
    """Return the start that ADMM gives, and the number of steps that are left for the method."""
    if plan.starts_coarsely and halved_axes(problem):
        return (yield from coarse_to_fine(problem, plan, plan.max_iterations))
    image, _ = yield from admm(problem, image, plan, plan.max_iterations)
    return image, plan.max_iterations - plan.admm_steps


def _widefield_start(problem: Problem, plan: Plan) -> Steps[Segmentation]:
    """Return the start for a widefield stack: a segmentation of its Richardson–Lucy deconvolution."""

    def partition_at(image: np.ndarray, jump_penalty: float) -> Steps[Segmentation]:
        model = ForwardModel(problem.lattice, [Identity()] * len(image), image.dtype)
        return solve_by_admm(Problem(model, image, None, no_bounds(len(image)), jump_penalty), QUICKEST)

    deconvolved = yield from within(richardson_lucy(problem, plan.deconvolution_steps), 0, DECONVOLUTION_SHARE)
    return (yield from within(segment_widefield(problem, deconvolved, partition_at), DECONVOLUTION_SHARE, 1))


def _suits_procedure_1(splitting: Splitting, plan: Plan) -> bool:
    """Return whether the directions' copies agree well enough for Procedure 1.

    Algorithm 1 stops with its copies still apart, and refinement could not undo what Procedure 1 then joins.
    """
    return plan.tol <= AGREED and (not plan.refine or splitting.disagreement() <= AGREED)


def _solve_signal(problem: Problem) -> Segmentation:
    """Solve a 1-D signal without blur exactly, by one call of the dynamic program."""
    splitting = Splitting(problem, Coupling(np.zeros((1, 1)), 0), problem.backprojection)
    splitting.advance(rho=0, n=0, relaxation=1)
    return procedure_1(splitting)


def _restarts(problem: Problem, plan: Plan) -> Iterator[Steps[Segmentation]]:
    """Yield further solutions without end, each from a random ADMM schedule."""
    rng = np.random.default_rng(0)
    while True:
        varied = replace(
            plan,
            mu0=plan.mu0 * rng.uniform(*RESTART_MU0_FACTORS),
            mu_growth=rng.uniform(*RESTART_MU_GROWTHS),
            gamma_factor=rng.uniform(*RESTART_GAMMA_FACTORS),
            rounds=RESTART_ROUNDS,
            annealing_rounds=0,
            restarts=0,
        )
        yield solve_by_admm(problem, varied)


def solve_by_admm(problem: Problem, plan: Plan) -> Steps[Segmentation]:
    """Solve a problem by ADMM and refinement alone."""
    image, _ = yield from admm(problem, filled(problem), plan, plan.max_iterations)
    return (yield from refine(problem, segment_iterate(problem, image), plan, iter(())))
