"""A whole run: start, method, projection, refinement, and for "best" further tries."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from napari_potts.model.coupling import Coupling
from napari_potts.model.presets import Plan
from napari_potts.model.segmentation import Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.refinement.search import refine, refit
from napari_potts.solvers.admm import admm
from napari_potts.solvers.penalty import penalty_method
from napari_potts.solvers.projection import fuse, procedure_1
from napari_potts.solvers.relaxed import relaxed_method
from napari_potts.solvers.starts import least_squares_start
from napari_potts.solvers.step import Outcome, Step, Steps
from napari_potts.solvers.surrogate import Splitting

AGREED = 1e-5  # the disagreement below which Procedure 1 is safe


def minimise(
    problem: Problem, plan: Plan, coupling: Coupling, start: np.ndarray | None
) -> Steps[tuple[Segmentation, bool]]:
    """Returns the segmentation, and whether the method met its stopping rule. Progress runs over the whole."""
    share = 0.15 if plan.rivals else 0.7 if plan.refine else 1.0
    segmentation, converged = yield from _part(_iterate(problem, plan, coupling, start), 0, share)
    if plan.refine:
        segmentation = yield from _part(refine(problem, segmentation, plan, _rivals(problem, plan)), share, 1)
    elif plan.refit:
        segmentation = refit(problem, segmentation)
    return segmentation, converged


def _iterate(
    problem: Problem, plan: Plan, coupling: Coupling, image: np.ndarray | None
) -> Steps[tuple[Segmentation, bool]]:
    if plan.refine and problem.is_pointwise and problem.weights is None and len(problem.lattice.steps) == 1:
        return _solve_signal(problem), True
    budget, converged, done = plan.max_iterations, False, 0.0
    uses_admm = plan.method == "admm" or (image is None and plan.init == "admm")
    if image is None:
        image = yield from _part(least_squares_start(problem, "adjoint" if plan.init == "admm" else plan.init), 0, 0)
    yield Step("start", image, 0.0, problem.misfit(image, problem.gradient(image, problem.new_image())))
    if uses_admm:
        done = 1.0 if plan.method == "admm" else 0.8
        image, converged = yield from _part(admm(problem, image, plan, budget), 0, done)
        budget -= plan.admm_steps
    if plan.method != "admm":
        splitting = Splitting(problem, coupling, image)
        method = penalty_method if plan.method == "penalty" else relaxed_method
        converged = yield from _part(method(splitting, plan, budget), done, 1)
        # Algorithm 1 stops with its copies still apart, and refinement could not undo what Procedure 1 then joins.
        if converged and plan.tol <= AGREED and (not plan.refine or splitting.disagreement() <= AGREED):
            return procedure_1(splitting), True
        image = splitting.calm
        del splitting
    return fuse(problem, image), converged


def _solve_signal(problem: Problem) -> Segmentation:
    """A 1-D signal without blur needs no iteration: the dynamic program solves it."""
    splitting = Splitting(problem, Coupling(np.zeros((1, 1)), 0), problem.target)
    splitting.advance(0, 0, 1)
    return procedure_1(splitting)


def _rivals(problem: Problem, plan: Plan) -> Iterator[Steps[Segmentation]]:
    """Other solutions, from schedules that differ enough to end in other local minima."""
    rng = np.random.default_rng(0)
    for _ in count():
        varied = replace(
            plan,
            method="admm",
            init="adjoint",
            mu0=plan.mu0 * rng.uniform(0.6, 4),
            mu_growth=rng.uniform(1.15, 1.4),
            price_factor=rng.uniform(0.8, 2),
            rounds=3,
            annealing_rounds=0,
            rivals=0,
        )
        yield _rival(problem, varied)


def _rival(problem: Problem, plan: Plan) -> Steps[Segmentation]:
    image, _ = yield from admm(problem, problem.target, plan, plan.max_iterations)
    return (yield from refine(problem, fuse(problem, image), plan, iter(())))


def _part(steps: Steps[Outcome], first: float, last: float) -> Steps[Outcome]:
    """Map the progress of a stage onto its part of the whole."""
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            outcome: Outcome = end.value
            return outcome
        yield replace(step, progress=first + step.progress * (last - first))
