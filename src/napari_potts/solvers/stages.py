"""The stages that a plan can name, and running them in their order on one least-squares problem."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_potts.model.coupling import Coupling
from napari_potts.model.partition import Segmentation, no_bounds
from napari_potts.operators.identity import Identity
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.admm import admm
from napari_potts.solvers.coarse import coarse_to_fine, halved_axes
from napari_potts.solvers.convex import convex_start
from napari_potts.solvers.penalty import penalty_method
from napari_potts.solvers.presets import Plan, row
from napari_potts.solvers.refinement.search import refine, refit
from napari_potts.solvers.refinement.widefield import segment_widefield
from napari_potts.solvers.relaxed import relaxed_method
from napari_potts.solvers.starts import deconvolved, filled, least_squares_start
from napari_potts.solvers.step import Step, Steps, within
from napari_potts.solvers.surrogate import Splitting, procedure_1, segment_iterate

AGREED = 1e-5  # the relative difference between the directions' copies below which Procedure 1 is safe
DECONVOLUTION_SHARE = 0.5  # of the progress of the start for a widefield stack
RESTART_COST = 0.25  # added to the cost of refinement by each restart

# A restart's schedule is drawn from these ranges: wide enough to end in other local minima.
RESTART_MU0_FACTORS = 0.6, 4
RESTART_MU_GROWTHS = 1.15, 1.4
RESTART_GAMMA_FACTORS = 0.8, 2
RESTART_ROUNDS = 3


@dataclass
class State:
    """Is handed from stage to stage. Each replaces the `estimate`, and takes it as an image or as segments.

    `budget` is the number of steps that are left, and `converged` says whether a method has met its stopping rule.
    """

    problem: QuadraticProblem
    plan: Plan
    coupling: Coupling
    estimate: np.ndarray | Segmentation | None
    budget: int
    converged: bool = False

    def take_image(self) -> np.ndarray:
        """Return the estimate as an image, and let go of it, so that the stage can free it."""
        estimate, self.estimate = self.estimate, None
        assert estimate is not None
        return estimate.image(self.problem.dtype) if isinstance(estimate, Segmentation) else estimate

    def take_segments(self) -> Segmentation:
        """Return the estimate as segments, and let go of it."""
        estimate, self.estimate = self.estimate, None
        assert estimate is not None
        return estimate if isinstance(estimate, Segmentation) else segment_iterate(self.problem, estimate)


def _least_squares(name: str, state: State) -> Steps[None]:
    state.estimate = yield from least_squares_start(state.problem, name)


def _convex(state: State) -> Steps[None]:
    state.estimate = yield from convex_start(state.problem, state.take_image(), state.plan.convex_steps)


def _widefield(state: State) -> Steps[None]:
    """Start from a segmentation of the Richardson–Lucy deconvolution."""
    problem = state.problem

    def partition_at(image: np.ndarray, jump_penalty: float) -> Steps[Segmentation]:
        model = ForwardModel(problem.lattice, [Identity()] * len(image), image.dtype)
        sharp = QuadraticProblem(model, image, None, no_bounds(len(image)), jump_penalty)
        return solve_by_admm(sharp, row("fast", "sharp"))

    image = yield from within(deconvolved(problem, state.plan.deconvolution_steps), 0, DECONVOLUTION_SHARE)
    state.estimate = yield from within(segment_widefield(problem, image, partition_at), DECONVOLUTION_SHARE, 1)


def _exact(state: State) -> Steps[None]:
    """Solve a 1-D signal without blur, by one call of the dynamic program."""
    splitting = Splitting(state.problem, Coupling(np.zeros((1, 1)), 0), state.problem.backprojection)
    splitting.advance(rho=0, n=0, relaxation=1)
    state.estimate, state.converged = procedure_1(splitting), True
    yield from ()


def _admm(state: State) -> Steps[None]:
    """Run ADMM through its schedule. It has no stopping rule."""
    problem, plan = state.problem, state.plan
    image = state.take_image()
    if plan.starts_coarsely and halved_axes(problem):
        state.estimate, state.budget = yield from coarse_to_fine(problem, plan, state.budget)
    else:
        state.estimate = yield from admm(problem, image, plan, state.budget)
        state.budget -= plan.admm_steps


def _majorise_minimise(method: Callable[[Splitting, Plan, int], Steps[bool]], state: State) -> Steps[None]:
    """Run Algorithm 1 or 2, and then Procedure 1 if the directions' copies agree well enough for it."""
    plan = state.plan
    splitting = Splitting(state.problem, state.coupling, state.take_image(), plan.beam)
    state.converged = yield from method(splitting, plan, state.budget)
    # Algorithm 1 stops with its copies still apart, and refinement could not undo what Procedure 1 then joins.
    if state.converged and plan.tol <= AGREED and (not plan.refine or splitting.disagreement() <= AGREED):
        state.estimate = procedure_1(splitting)
    else:
        state.estimate = splitting.stable_mean


def _refine(state: State) -> Steps[None]:
    problem, plan = state.problem, state.plan
    state.estimate = yield from refine(problem, state.take_segments(), plan, _restarts(problem, plan))


def _refit(state: State) -> Steps[None]:
    state.estimate = refit(state.problem, state.take_segments())
    yield from ()


class Stage(NamedTuple):
    """Holds a stage's function, its rough cost for the progress bar, and whether it iterates on an image."""

    run: Callable[[State], Steps[None]]
    cost: float = 0.0
    is_iterative: bool = False


STAGES = {
    **{name: Stage(partial(_least_squares, name)) for name in ("zero", "adjoint", "filled", "landweber", "cg")},
    "convex": Stage(_convex, 0.6),
    "widefield": Stage(_widefield, 0.7),
    "exact": Stage(_exact),
    "admm": Stage(_admm, 0.55, is_iterative=True),
    "penalty": Stage(partial(_majorise_minimise, penalty_method), 0.7, is_iterative=True),
    "relaxed": Stage(partial(_majorise_minimise, relaxed_method), 0.7, is_iterative=True),
    "refine": Stage(_refine, 0.3),
    "refit": Stage(_refit),
}
AFTER_ADMM = 0.2  # the factor on a method's cost if ADMM has done most of its work


def run_stages(state: State) -> Steps[None]:
    """Run the stages of the state's plan. Progress runs from 0 to 1, and energies are the problem's."""
    problem, names = state.problem, state.plan.stages
    ends = np.cumsum([0.0, *(_cost(name, names[:place], state.plan) for place, name in enumerate(names))])
    has_shown_start = False
    for name, (first, last) in zip(names, pairwise((ends / (ends[-1] or 1)).tolist()), strict=True):
        if STAGES[name].is_iterative and not has_shown_start:
            has_shown_start = True
            yield _start_step(state, first)
        yield from within(STAGES[name].run(state), first, last, problem.hessian_bound)


def _cost(name: str, earlier: tuple[str, ...], plan: Plan) -> float:
    stage = STAGES[name]
    if name == "refine":
        return stage.cost + RESTART_COST * plan.restarts
    return stage.cost * (AFTER_ADMM if "admm" in earlier else 1)


def _start_step(state: State, progress: float) -> Step:
    problem = state.problem
    state.estimate = image = state.take_image()
    misfit = problem.misfit(image, problem.gradient(image, problem.new_image()))
    return Step("start", image, progress, misfit * problem.hessian_bound)


def _restarts(problem: QuadraticProblem, plan: Plan) -> Iterator[Steps[Segmentation]]:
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


def solve_by_admm(problem: QuadraticProblem, plan: Plan) -> Steps[Segmentation]:
    """Solve an auxiliary problem by ADMM and refinement alone."""
    image = yield from admm(problem, filled(problem), plan, plan.max_iterations)
    return (yield from refine(problem, segment_iterate(problem, image), plan, iter(())))
