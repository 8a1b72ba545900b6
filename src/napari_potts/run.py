"""One run of the solver, from the caller's inputs to results. The package `problem` describes the steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_potts.diagnosis import find_warnings
from napari_potts.kernels.precompile import start_helpers
from napari_potts.model.channels import split_shape
from napari_potts.model.coupling import make_coupling
from napari_potts.model.intensity import sample_indices
from napari_potts.model.memory import needed_bytes, require_memory
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.model.presets import Plan, ProblemTraits, make_plan
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.pipeline import Finish, minimise_in_passes
from napari_potts.problem.building import ProblemBuilder
from napari_potts.problem.data_term import BACKGROUND_STEPS, DataTerm
from napari_potts.problem.inputs import Inputs, checked_spacing
from napari_potts.problem.margin import inside_margin, with_margin
from napari_potts.problem.observation import Observation
from napari_potts.problem.preprocessing import Preprocessed, gamma_for
from napari_potts.problem.result import Record, Result, Solution
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Shape
from napari_potts.solvers.step import Steps

# The stage "relaxed" is Algorithm 1, and "penalty" is Algorithm 2.
_COUNTED_STAGES = "admm", "penalty", "relaxed"  # their steps count as iterations
MISSING_WEIGHT = 0.02  # of the largest weight; a pixel with no more counts as missing
LOW_WEIGHT_PERCENTILE = 0.5  # under shot noise the lowest weights are on the bright objects, which may be few


class Run:
    """Checks the inputs and builds the problem. To solve it, call either `states` or `result`, and only once."""

    def __init__(self, inputs: Inputs, settings: SolverSettings) -> None:
        if isinstance(inputs.data, Sequence):  # convert once, since each call of np.shape converts a list again
            inputs = replace(inputs, data=np.asarray(inputs.data))
        _require_memory(inputs, settings)
        start_helpers()
        observation = Observation(inputs, settings)
        given_coupling = settings.coupling if inputs.coupling is None else inputs.coupling
        coupling = make_coupling(given_coupling, len(observation.lattice.steps))
        preprocessed = Preprocessed(observation)
        self.estimates = estimate(inputs, observation, preprocessed)
        plan = plan_for(preprocessed, self.estimates.gamma)
        if any(observation.margin):
            del preprocessed  # before the larger copy is made
            inputs = with_margin(inputs, observation, self.estimates)
            preprocessed = Preprocessed(Observation(inputs, settings))
        self._builder = ProblemBuilder(preprocessed, self.estimates)
        problem = self._builder.build(preprocessed.first_pass(self.estimates.gamma))
        start = None if inputs.start is None else preprocessed.observation.to_solver(inputs.start).astype(problem.dtype)
        self._observation = observation
        self._has_exact_means = observation.is_identity and (plan.refine or plan.refit) and not self._builder.passes
        self._jump_penalty = problem.gamma
        self._steps: Steps[Finish] = minimise_in_passes(self._builder, problem, plan, coupling, start)

    def states(self) -> Iterator[Result]:
        """Yield a result after each step. The last is the finished one."""
        return self._advance(yields_steps=True)

    def result(self) -> Result:
        """Return the finished result, without the cost of copying the states on the way."""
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
                iterate = step.estimate.copy() if isinstance(step.estimate, np.ndarray) else step.estimate
                yield Result(self._solution(iterate), self.estimates, records, step.progress, converged=False)
        yield self._finished(finish, records, iterations)

    def _solution(self, iterate: np.ndarray | Segmentation, is_last: bool = False) -> Solution:
        """Return the solution for an iterate or a segmentation, with any margin cut off."""
        observation, term = self._observation, self._builder.term
        if not any(observation.margin):
            return Solution(term, iterate, self._jump_penalty)
        if isinstance(iterate, Segmentation):
            shape = len(observation.raw), *term.observation.lattice.shape
            iterate = iterate.partition.paint(iterate.values, np.empty(shape))
        image = np.ascontiguousarray(iterate[:, *inside_margin(observation)])
        if is_last:
            return _solution_of_image(observation, image, self._jump_penalty)
        term = DataTerm(observation, observation.first_background)
        return Solution(term, image.astype(np.float32), self._jump_penalty)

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
    """Raise MemoryError if the run would not fit, before lazy data is loaded or anything is copied."""
    channels, shape = split_shape(tuple(np.shape(inputs.data)), inputs.channel_axis)
    spacing = checked_spacing(inputs.spacing, len(shape)) if inputs.image_shape is None else None
    operators = [operator.on_grid(spacing) for operator in inputs.operators if isinstance(operator, Operator)]
    needed = needed_bytes(shape, channels, settings, operators)
    require_memory(needed, "Crop the image, or let `napari-potts run` solve it in tiles.")


def estimate(
    inputs: Inputs,
    observation: Observation,
    preprocessed: Preprocessed | None = None,
    sample: tuple[np.ndarray, Shape] | None = None,
) -> Estimates:
    """Return the intensity ranges, the noise, γ and the warnings of the `observation` of these `inputs`.

    Pass `preprocessed` if it exists already. Pass a `sample` if the estimates are for solving an image in parts: a
    contiguous window of its data, on which the blur is checked, and the shape of the whole image.
    """
    gamma = gamma_for(observation, preprocessed)
    if inputs.estimates is None:
        window, shape = sample or (observation.raw, observation.lattice.shape)
        warnings = [*inputs.warnings, *find_warnings(observation, window, shape)]
    else:
        warnings = inputs.estimates.warnings
    noise = [[float(field) for field in model] for model in observation.noise]
    # Parts must share their floors even where solving needs none, since `deblur` uses them.
    floors = observation.floors if sample or observation.needs_floor else observation.given_floors
    return Estimates(observation.units.ranges.tolist(), gamma, noise, warnings, observation.padding, floors)


def plan_for(preprocessed: Preprocessed, gamma: float) -> Plan:
    """Return the preset, fitted to the data and with the user's overrides, in the solvers' units."""
    observation, model = preprocessed.observation, preprocessed.model
    operator = min(observation.operators, key=lambda each: each.is_identity)
    least_weight = _least_weight(preprocessed.first_weights(gamma))
    is_volume = len(observation.lattice.axes) > 2
    traits = ProblemTraits(operator, model.sharpness, least_weight, model.is_widefield, is_volume)
    plan = make_plan(observation.settings, traits)
    if plan.epsilon:
        return replace(plan, epsilon=plan.epsilon / observation.units.energy**0.5)
    return plan


def _least_weight(weights: np.ndarray | None) -> float:
    """Return a low percentile of the weights, divided by the largest. Missing pixels do not count."""
    if weights is None:
        return 1.0
    sample = weights.flat[sample_indices(weights.shape)]
    counted = sample[sample > MISSING_WEIGHT * weights.max()]
    return float(np.percentile(counted, LOW_WEIGHT_PERCENTILE) / weights.max()) if counted.size else 1.0


def result_from_image(inputs: Inputs, settings: SolverSettings, image: np.ndarray) -> Result:
    """Return the result that has this restored `image`, without solving. The inputs must hold its estimates.

    The segments are the connected components of equal value. A smooth background is fitted to them again.
    """
    assert inputs.estimates is not None
    observation = Observation(inputs, settings)
    gamma = inputs.estimates.gamma
    solution = _solution_of_image(observation, observation.to_solver(image), gamma / observation.units.energy)
    records = [Record("done", 0, solution.energy(gamma), 0.0, 0.0)]
    return Result(solution, inputs.estimates, records, 1.0, converged=True)


def _solution_of_image(observation: Observation, image: np.ndarray, jump_penalty: float) -> Solution:
    """Return the solution for a piecewise constant `image` in the solvers' units."""
    lattice = observation.lattice
    partition = Partition.from_splits(lattice, np.broadcast_to(image, (len(lattice.steps), *image.shape)))
    segmentation = Segmentation(partition, partition.means(image))
    term = DataTerm(observation, observation.first_background)
    for _ in range(BACKGROUND_STEPS):
        term, _ = term.with_fitted_background(segmentation)
    return Solution(term, segmentation, jump_penalty)
