"""The `Result` that `solve` returns, and the `Solution` in the solvers' units that it is a view of."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.model.channels import along_channels
from napari_potts.model.partition import Segmentation, flattened
from napari_potts.problem.data_term import DataTerm
from napari_potts.problem.observation import Observation
from napari_potts.problem.units import Estimates


class Solution:
    """An estimate of the image, with the data term that it is to explain.

    `estimate` is segments or an iterate (channels, *shape) whose segments are found with `jump_penalty`.
    """

    def __init__(self, term: DataTerm, estimate: np.ndarray | Segmentation, jump_penalty: float) -> None:
        self.term = term
        self.observation = term.observation
        self._estimate = estimate
        self._jump_penalty = jump_penalty

    @cached_property
    def segmentation(self) -> Segmentation:
        """Made on demand, since most states of a run are never looked at."""
        if isinstance(self._estimate, Segmentation):
            return self._estimate
        return flattened(
            self.observation.lattice, self._estimate, tolerance=self._jump_penalty, jump_penalty=self._jump_penalty
        )

    @property
    def nbytes(self) -> int:
        """The memory that the estimate takes. Segments have a label and the bits of their cuts for each pixel."""
        estimate = self._estimate
        return 2 * estimate.partition.labels.nbytes if isinstance(estimate, Segmentation) else estimate.nbytes

    def restored(self) -> np.ndarray:
        """u in the data's units, channels first."""
        partition, values = self.segmentation
        image = np.empty((values.shape[1], *partition.lattice.shape), self.observation.dtype)
        return partition.paint(self.observation.to_caller(values), image)

    def background(self) -> np.ndarray:
        """The fitted field in the data's units, channels first; zeros if none was fitted."""
        observation = self.observation
        if self.term.background is None:
            return np.zeros((len(observation.raw), *observation.lattice.shape), observation.dtype)
        return self.term.background.scaled(observation.units.scale).image().astype(observation.dtype)

    def residual(self) -> np.ndarray:
        """f − Au − b as the solver saw it: float32, channels first, and 0 at ignored pixels."""
        return self.term.residual(self.segmentation)

    def unexplained(self) -> np.ndarray:
        """f − Au − b of the data as it was given, in its units: channels first, and 0 at ignored pixels."""
        observation = self.observation
        errors = observation.scaled(self.term.background) - self.term.predict(self.segmentation, np.dtype(float))
        errors *= along_channels(observation.units.scale, errors.ndim)
        return errors if observation.weights is None else errors * (observation.weights > 0)

    def energy(self, gamma: float) -> float:
        """In float64 and in the caller's units, for the image that the caller gets."""
        units = self.observation.units
        partition, values = self.segmentation
        values = self.observation.to_caller(values)
        misfit = self.term.misfit(Segmentation(partition, (values.astype(float) - units.offset) / units.scale))
        pairs, lengths = partition.borders()
        is_jump = (values[pairs[:, 0]] != values[pairs[:, 1]]).any(axis=1)
        return float(misfit * units.energy + gamma * lengths[is_jump].sum())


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
        self, solution: Solution, estimates: Estimates, records: list[Record], progress: float, converged: bool
    ) -> None:
        self._solution = solution
        # The run goes on adding to this list; a copy for each state would be quadratic.
        self._records = records
        self._steps = len(records)
        self.gamma = estimates.gamma
        self.warnings = tuple(estimates.warnings)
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
