"""One run of the solver, from the caller's inputs to results. `api` and `jobs` both start here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_potts.model.channels import split_shape
from napari_potts.model.coupling import make_coupling
from napari_potts.model.memory import needed_bytes, require_memory
from napari_potts.model.presets import Plan, make_plan
from napari_potts.model.segmentation import Segmentation
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.pipeline import Finish, minimise
from napari_potts.problem.inputs import Inputs
from napari_potts.problem.observation import Observation
from napari_potts.problem.posing import pose
from napari_potts.problem.result import Record, Result
from napari_potts.problem.solution import Solution
from napari_potts.problem.units import Calibration
from napari_potts.solvers.step import Steps

_COUNTED_STAGES = "admm", "penalty", "relaxed"


class Run:
    """Making one checks everything and chooses γ. Nothing is solved until `states` or `result` is called, once."""

    def __init__(self, inputs: Inputs, settings: SolverSettings) -> None:
        if isinstance(inputs.data, Sequence):  # once, since a list is converted by each look at its shape
            inputs = replace(inputs, data=np.asarray(inputs.data))
        _require_memory(inputs, settings)
        observation = Observation(inputs, settings)
        tie = settings.coupling if inputs.coupling is None else inputs.coupling
        coupling = make_coupling(tie, len(observation.lattice.steps))
        problem, gamma = pose(observation)
        plan = _plan(observation, problem.sharpness)
        start = None if inputs.start is None else observation.to_solver(inputs.start).astype(problem.dtype)
        self.calibration = Calibration(observation.units.ranges.tolist(), gamma)
        self._observation = observation
        self._has_exact_means = observation.is_pointwise and (plan.refine or plan.refit)
        self._price = problem.gamma
        self._energy_unit = observation.units.energy * problem.unit
        self._steps: Steps[Finish] = minimise(problem, plan, coupling, start)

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
            energy = step.energy * self._energy_unit
            records.append(Record(step.stage, iterations, energy, step.disagreement, step.penalty))
            if yields_steps:
                estimate = step.estimate.copy() if isinstance(step.estimate, np.ndarray) else step.estimate
                solution = Solution(self._observation, estimate, self._price)
                yield Result(solution, self.calibration.gamma, records, step.progress, converged=False)
        yield self._finished(finish, records, iterations)

    def _finished(self, finish: Finish, records: list[Record], iterations: int) -> Result:
        observation, gamma = self._observation, self.calibration.gamma
        partition, values = finish.segmentation
        if self._has_exact_means:
            values = observation.exact_means(partition, values)
        segmentation = Segmentation(partition, values)
        energy = observation.energy(segmentation, gamma)
        records.append(Record("done", iterations, energy, 0.0, 0.0))
        result = Result(Solution(observation, segmentation, self._price), gamma, records, 1.0, finish.converged)
        result.energy = energy
        return result


def _require_memory(inputs: Inputs, settings: SolverSettings) -> None:
    """Refuse before lazy data is loaded, or anything is copied."""
    channels, shape = split_shape(tuple(np.shape(inputs.data)), inputs.channel_axis)
    operators = [operator for operator in inputs.operators if isinstance(operator, Operator)]
    needed = needed_bytes(shape, channels, settings, operators)
    require_memory(needed, "Crop the image, or let `napari-potts run` solve it in tiles.")


def _plan(observation: Observation, sharpness: float) -> Plan:
    """The preset with the user's overrides, in the solvers' units."""
    plan = make_plan(observation.settings, observation.operators[0], sharpness)
    if plan.epsilon:
        return replace(plan, epsilon=plan.epsilon / observation.units.energy**0.5)
    return plan
