"""One run of the solver, from the caller's inputs to results. `api` and `jobs` both start here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_potts.diagnosis import find_warnings
from napari_potts.kernels.precompile import start_helpers
from napari_potts.model.channels import split_shape
from napari_potts.model.coupling import make_coupling
from napari_potts.model.memory import needed_bytes, require_memory
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.model.presets import Character, Plan, make_plan
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.pipeline import Finish, minimise_in_passes
from napari_potts.problem.building import BACKGROUND_STEPS, ProblemBuilder
from napari_potts.problem.data_term import DataTerm
from napari_potts.problem.inputs import Inputs, checked_spacing
from napari_potts.problem.margin import inside_margin, with_margin
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem
from napari_potts.problem.result import Record, Result, Solution
from napari_potts.solvers.step import Steps

_COUNTED_STAGES = "admm", "penalty", "relaxed"


class Run:
    """Making one checks everything and chooses γ. Nothing is solved until `states` or `result` is called, once."""

    def __init__(self, inputs: Inputs, settings: SolverSettings) -> None:
        if isinstance(inputs.data, Sequence):  # once, since a list is converted by each look at its shape
            inputs = replace(inputs, data=np.asarray(inputs.data))
        _require_memory(inputs, settings)
        start_helpers()
        observation = Observation(inputs, settings)
        tie = settings.coupling if inputs.coupling is None else inputs.coupling
        coupling = make_coupling(tie, len(observation.lattice.steps))
        self._builder = ProblemBuilder(observation)
        problem = self._builder.take_draft()
        plan = plan_for(observation, problem)
        if inputs.estimates is None:
            warnings = [*inputs.warnings, *find_warnings(observation, observation.raw, observation.lattice.shape)]
        else:
            warnings = inputs.estimates.warnings
        self.estimates = observation.estimates(self._builder.gamma, warnings)
        self._observation = solved = observation
        if any(observation.margin):
            del problem
            inputs = with_margin(inputs, observation, self.estimates)
            solved = Observation(inputs, settings.model_copy(update={"gamma": self.estimates.gamma}))
            self._builder = ProblemBuilder(solved)
            problem = self._builder.take_draft()
        start = None if inputs.start is None else solved.to_solver(inputs.start).astype(problem.dtype)
        self._has_exact_means = observation.is_pointwise and (plan.refine or plan.refit) and not self._builder.passes
        self._jump_penalty = problem.gamma
        self._steps: Steps[Finish] = minimise_in_passes(self._builder, problem, plan, coupling, start)

    def states(self) -> Iterator[Result]:
        """A result after each step. The last is the finished one."""
        return self._advance(yields_steps=True)

    def result(self) -> Result:
        """The finished result, without the cost of keeping the states on the way."""
        return next(self._advance(yields_steps=False))

    def _advance(self, yields_steps: bool) -> Iterator[Result]:
        records: list[Record] = []
        iterations = 0
        while True:
            try:
                step = next(self._steps)
            except StopIteration as end:
                finish: Finish = end.value
                break
            if step.stage in _COUNTED_STAGES:
                iterations += 1
            energy = step.energy * self._observation.units.energy
            records.append(Record(step.stage, iterations, energy, step.disagreement, step.penalty))
            if yields_steps:
                estimate = step.estimate.copy() if isinstance(step.estimate, np.ndarray) else step.estimate
                yield Result(self._solution(estimate), self.estimates, records, step.progress, converged=False)
        yield self._finished(finish, records, iterations)

    def _solution(self, estimate: np.ndarray | Segmentation, is_last: bool = False) -> Solution:
        """Return the estimate without any margin."""
        observation, term = self._observation, self._builder.term
        if not any(observation.margin):
            return Solution(term, estimate, self._jump_penalty)
        if isinstance(estimate, Segmentation):
            shape = len(observation.raw), *term.observation.lattice.shape
            estimate = estimate.partition.paint(estimate.values, np.empty(shape))
        image = np.ascontiguousarray(estimate[:, *inside_margin(observation)])
        if is_last:
            return _solution_of_image(observation, image, self._jump_penalty)
        return Solution(
            DataTerm(observation, observation.first_background), image.astype(np.float32), self._jump_penalty
        )

    def _finished(self, finish: Finish, records: list[Record], iterations: int) -> Result:
        partition, values = finish.segmentation
        if self._has_exact_means:
            values = self._observation.exact_means(partition, values)
        solution = self._solution(Segmentation(partition, values), is_last=True)
        energy = solution.energy(self.estimates.gamma)
        records.append(Record("done", iterations, energy, 0.0, 0.0))
        result = Result(solution, self.estimates, records, 1.0, finish.converged)
        result.energy = energy
        return result


def _require_memory(inputs: Inputs, settings: SolverSettings) -> None:
    """Refuse before lazy data is loaded, or anything is copied."""
    channels, shape = split_shape(tuple(np.shape(inputs.data)), inputs.channel_axis)
    spacing = checked_spacing(inputs.spacing, len(shape)) if inputs.image_shape is None else None
    operators = [operator.on_grid(spacing) for operator in inputs.operators if isinstance(operator, Operator)]
    needed = needed_bytes(shape, channels, settings, operators)
    require_memory(needed, "Crop the image, or let `napari-potts run` solve it in tiles.")


def plan_for(observation: Observation, problem: Problem) -> Plan:
    """The preset with the user's overrides, in the solvers' units."""
    operator = min(observation.operators, key=lambda each: each.is_identity)
    character = Character(operator, problem.sharpness, problem.least_weight, problem.is_widefield)
    plan = make_plan(observation.settings, character)
    if plan.epsilon:
        return replace(plan, epsilon=plan.epsilon / observation.units.energy**0.5)
    return plan


def result_from_image(inputs: Inputs, settings: SolverSettings, image: np.ndarray) -> Result:
    """Return the result whose restored image this is, without solving. The inputs must hold its calibration.

    The segments are the connected regions of one value. A smooth background is fitted to them again.
    """
    assert inputs.estimates is not None
    observation = Observation(inputs, settings)
    gamma = inputs.estimates.gamma
    solution = _solution_of_image(observation, observation.to_solver(image), gamma / observation.units.energy)
    records = [Record("done", 0, solution.energy(gamma), 0.0, 0.0)]
    return Result(solution, inputs.estimates, records, 1.0, converged=True)


def _solution_of_image(observation: Observation, image: np.ndarray, jump_penalty: float) -> Solution:
    """Return the solution that is this piecewise constant image, which is in the solvers' units."""
    lattice = observation.lattice
    partition = Partition.from_splits(lattice, np.broadcast_to(image, (len(lattice.steps), *image.shape)))
    segmentation = Segmentation(partition, partition.means(image))
    term = DataTerm(observation, observation.first_background)
    for _ in range(BACKGROUND_STEPS):
        term, _ = term.with_fitted_background(segmentation)
    return Solution(term, segmentation, jump_penalty)
