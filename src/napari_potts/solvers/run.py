"""One run of the solver: the stages of a preset on a problem, the further passes, and the results on the way."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.model.coupling import make_coupling
from napari_potts.model.partition import Segmentation
from napari_potts.model.settings import SolverSettings
from napari_potts.problem.problem import Problem
from napari_potts.problem.result import Record, Result, Solution, detached, finished_result
from napari_potts.solvers.presets import Given, Plan, make_plan
from napari_potts.solvers.relaxed import usual_epsilon
from napari_potts.solvers.stages import State, run_stages
from napari_potts.solvers.step import Steps, within

# The stage "relaxed" is Algorithm 1, and "penalty" is Algorithm 2.
_COUNTED_STAGES = "admm", "penalty", "relaxed"  # their steps count as iterations
PASS_SHARE = 0.15  # of the progress, for each pass after the first, which counts as 1
COARSE_RATIO = 1.5  # a partition is coarse if its γ was more than this many times the present one


class Run:
    """Plans the stages for a problem. To run them, call either `states` or `result`, and only once.

    `start` is the caller's image or result, and `partition` its segments, if they are of this very problem under some
    γ. A `coupling` matrix replaces the setting.

    Attributes
    ----------
    plan
        The preset's row, fitted to the problem.
    estimates
        What parts of the image would share, with all settings and warnings of this run.
    """

    def __init__(
        self,
        problem: Problem,
        settings: SolverSettings,
        start: ArrayLike | Result | None = None,
        coupling: ArrayLike | None = None,
        partition: Segmentation | None = None,
    ) -> None:
        self._problem = problem
        is_near = partition is not None and problem.passes > 0 and not problem.estimates.is_smoothed
        first = problem.pass_at(partition) if partition and is_near else problem.first_pass()
        plan = make_plan(first, settings, _kind_of_start(problem, start, partition))
        # From the segments of an earlier run, the first pass already has nearly the true data term.
        self._passes = 0 if is_near and plan.method == "none" else problem.passes
        couplings = make_coupling(settings.coupling if coupling is None else coupling, len(first.lattice.steps))
        to_caller = problem.estimates.units.energy**0.5
        if plan.method == "relaxed" and plan.epsilon is None:
            plan = replace(plan, epsilon=usual_epsilon(first, couplings) * to_caller)
        self.plan = plan
        self._jump_penalty = first.gamma

        if isinstance(start, Result):  # or each of a row of results would keep all earlier ones in memory
            start = detached(start)
            start.settings = {}
        numbers = {name: value for name, value in (("init", start), ("coupling", coupling)) if value is not None}
        self.estimates = problem.estimates.shared(
            _stated(problem, plan, settings, numbers), _about_unused(plan, settings, set(numbers))
        )
        estimate = partition if partition or start is None else self._checked_start(start)
        in_solver_units = replace(plan, epsilon=plan.epsilon and plan.epsilon / to_caller)
        self._steps = self._all_passes(State(first, in_solver_units, couplings, estimate, plan.max_iterations))

    def _checked_start(self, start: ArrayLike | Result) -> np.ndarray:
        problem = self._problem
        image = problem.checked_image(start.image if isinstance(start, Result) else start, "start")
        return problem.with_margin(problem.to_solver(image)).astype(problem.term.model.dtype)

    def states(self) -> Iterator[Result]:
        """Yield a result after each step. The last is the finished one."""
        return self._advance(yields_steps=True)

    def result(self) -> Result:
        """Return the finished result, without the cost of copying the states on the way."""
        return next(self._advance(yields_steps=False))

    def skip_stages(self) -> None:
        """Make the run end at once with a single segment, unless the data term needs the true ones."""
        if not self._problem.term.needs_segments:
            self._steps = self._one_segment()

    def _one_segment(self) -> Steps[tuple[Segmentation, bool]]:
        yield from ()
        observation = self._problem.observation
        image = np.zeros((len(observation.raw), *observation.lattice.shape), np.float32)
        return Segmentation.of_image(observation.lattice, image), False

    def _all_passes(self, state: State) -> Steps[tuple[Segmentation, bool]]:
        """Run the stages, and then briefly refine in each further pass. Return the segments, and `converged`."""
        ends = np.cumsum([1, *[PASS_SHARE] * self._passes])
        ends = (ends / ends[-1]).tolist()
        yield from within(run_stages(state), 0, ends[0])
        segmentation, plan, converged = state.take_segments(), state.plan, state.converged
        refines = plan.refine and not self._problem.keeps_borders
        short = replace(plan, init="given", method="none", refine=refines, refit=True)
        short = replace(short, rounds=plan.pass_rounds, restarts=0, annealing_rounds=0)
        for first, last in pairwise(ends):
            del state.problem  # before the next is built
            self._problem, segmentation = self._problem.with_fitted_background(segmentation)
            segmentation = segmentation._replace(values=segmentation.values.clip(*self._problem.estimates.bounds.T))
            state = State(self._problem.pass_at(segmentation), short, state.coupling, segmentation, 0)
            yield from within(run_stages(state), first, last)
            segmentation = state.take_segments()
        return segmentation, converged

    def _advance(self, yields_steps: bool) -> Iterator[Result]:
        records: list[Record] = []
        iterations = 0
        while True:
            try:
                step = next(self._steps)
            except StopIteration as end:
                segmentation, converged = end.value
                break
            if step.stage in _COUNTED_STAGES:
                iterations += 1
            energy = step.energy * self._problem.estimates.units.energy
            records.append(Record(step.stage, iterations, energy, step.disagreement, step.penalty))
            if yields_steps:
                iterate = step.estimate.copy() if isinstance(step.estimate, np.ndarray) else step.estimate
                yield Result(
                    Solution(self._problem, iterate, self._jump_penalty),
                    self.estimates,
                    records,
                    step.progress,
                    converged=False,
                )
        problem = self._problem
        if problem.observation.is_identity and (self.plan.refine or self.plan.refit) and not problem.passes:
            segmentation = segmentation._replace(values=problem.exact_means(*segmentation))
        yield finished_result(Solution(problem, segmentation), self.estimates, records, converged)


def _kind_of_start(problem: Problem, start: ArrayLike | Result | None, partition: Segmentation | None) -> Given:
    if start is None:
        return None
    if partition is None or not isinstance(start, Result):
        return "image"
    return "coarse partition" if start.gamma > COARSE_RATIO * problem.estimates.gamma else "partition"


def _stated(problem: Problem, plan: Plan, settings: SolverSettings, numbers: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that repeat the run. Those without an effect on it keep their defaults."""
    chosen = {name: getattr(plan, name, value) for name, value in settings} | numbers
    chosen |= {name: SolverSettings.setting(name).default for name in plan.unused}
    return chosen | problem.estimates.stated.keywords()


def _about_unused(plan: Plan, settings: SolverSettings, numbers: set[str]) -> list[str]:
    """Return a warning if any setting that was given has no effect."""
    given = numbers | set(settings.model_dump(exclude_defaults=True))
    unused = [
        f"{name} ({field.title})" for name, field in SolverSettings.model_fields.items() if name in given & plan.unused
    ]
    if not unused:
        return []
    return [
        f"These settings have no effect on this run: {', '.join(unused)}. "
        "Leave them empty, or choose another preset (--preset) or method (--method)."
    ]
