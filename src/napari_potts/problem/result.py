"""What `solve` returns and `iterate` yields."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.problem.observation import Observation
from napari_potts.problem.solution import Solution
from napari_potts.problem.units import Calibration


class Record(NamedTuple):
    """One entry of `Result.history`. `penalty` is ρ or μ."""

    stage: str
    iteration: int
    energy: float
    disagreement: float
    penalty: float


def solution_of(result: "Result") -> Solution:
    """The package's only way into a result. Users have just its attributes."""
    if not isinstance(result, Result):
        raise ValueError(f"Pass the whole result of solve(), not a {type(result).__name__}.")
    return result._solution


def in_callers_order(image: np.ndarray, observation: Observation) -> np.ndarray:
    """Return an image (channels, *shape) with its channels where the data had them."""
    axis = observation.channel_axis
    return image[0] if axis is None else np.ascontiguousarray(np.moveaxis(image, 0, axis))


def detached(result: "Result") -> "Result":
    """Return a copy that shares the solver's state, but not what is computed from that later, which takes memory."""
    twin = copy(result)
    twin._solution = copy(result._solution)
    return twin


class Result:
    """A piecewise constant image and how it was reached. Later steps never change it.

    Attributes
    ----------
    image
        Exactly constant on each segment, in the data's units and axis order. float32 if the data was, else float64.
    background
        The field that was fitted with ``background="smooth"``, like `image`, which is then what lies above it.
        Otherwise zeros.
    warnings
        A sentence for each reason to doubt the result, such as a blur that does not fit the data.
    labels
        The connected segments, numbered from 1, with no channel axis.
    energy
        Equation (2) for `image`: on the normalised data, or with ``normalize=False`` on the data as given.
    gamma
        The γ that was used.
    converged
        Whether the run is over and met its stopping rule.
    iterations
        Steps of ADMM and inner steps of Algorithm 1 or 2, summed over the run.
    history
        For each step so far: stage, iteration, energy, disagreement and penalty.
    stage, progress
        "start", "admm", "penalty", "relaxed", "refine" or "done", and a rough fraction of the whole run.
    """

    def __init__(
        self, solution: Solution, calibration: Calibration, records: list[Record], progress: float, converged: bool
    ) -> None:
        self._solution = solution
        # The run goes on adding to this list; a copy for each state would be quadratic.
        self._records = records
        self._steps = len(records)
        self.gamma = calibration.gamma
        self.warnings = tuple(calibration.doubts)
        self.progress = progress
        self.converged = converged
        self.stage = records[-1].stage
        self.iterations = records[-1].iteration

    def __repr__(self) -> str:
        return f"<Result: {self.stage} after {self.iterations} steps, γ = {self.gamma:.4g}>"

    @property
    def history(self) -> list[Record]:
        return self._records[: self._steps]

    @cached_property
    def labels(self) -> np.ndarray:
        partition = self._solution.segmentation.partition
        return (partition.labels + 1).reshape(partition.lattice.shape)

    @cached_property
    def image(self) -> np.ndarray:
        return in_callers_order(self._solution.restored(), self._solution.observation)

    @cached_property
    def background(self) -> np.ndarray:
        return in_callers_order(self._solution.background(), self._solution.observation)

    @cached_property
    def energy(self) -> float:
        return self._solution.energy(self.gamma)
