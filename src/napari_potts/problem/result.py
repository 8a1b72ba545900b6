"""The `Result` that `solve` returns, and the `Solution` in the solvers' units from which it is computed."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.model.channels import along_channels
from napari_potts.model.partition import Segmentation, segment_by_region_growing
from napari_potts.problem.data_term import DataTerm
from napari_potts.problem.observation import Observation
from napari_potts.problem.units import Estimates


class Solution:
    """Holds an estimate of the image in the solvers' units, with its data term.

    The `estimate` is a segmentation, or an iterate (channels, *shape) that is segmented with `jump_penalty` on demand.
    """

    def __init__(self, term: DataTerm, estimate: np.ndarray | Segmentation, jump_penalty: float) -> None:
        self.term = term
        self.observation = term.observation
        self._estimate = estimate
        self._jump_penalty = jump_penalty

    @cached_property
    def segmentation(self) -> Segmentation:
        """Return the segments. They are computed on demand, since most states of a run are never looked at."""
        if isinstance(self._estimate, Segmentation):
            return self._estimate
        return segment_by_region_growing(
            self.observation.lattice, self._estimate, tolerance=self._jump_penalty, jump_penalty=self._jump_penalty
        )

    @property
    def nbytes(self) -> int:
        """Return the memory that the estimate takes. Segments store a label and a bit mask of cuts for each pixel."""
        estimate = self._estimate
        return 2 * estimate.partition.labels.nbytes if isinstance(estimate, Segmentation) else estimate.nbytes

    def restored(self) -> np.ndarray:
        """Return the restored image u in the data's units, with channels first."""
        partition, values = self.segmentation
        image = np.empty((values.shape[1], *partition.lattice.shape), self.observation.dtype)
        return partition.paint(self.observation.to_caller(values), image)

    def background(self) -> np.ndarray:
        """Return the fitted background b in the data's units, with channels first; zeros if none was fitted."""
        observation = self.observation
        if self.term.background is None:
            return np.zeros((len(observation.raw), *observation.lattice.shape), observation.dtype)
        return self.term.background.scaled(observation.units.scale).image().astype(observation.dtype)

    def residual(self) -> np.ndarray:
        """Return f − Au − b in the solvers' units: float32, channels first, no outliers, and 0 at ignored pixels."""
        return self.term.residual(self.segmentation)

    def raw_residual(self) -> np.ndarray:
        """Return f − Au − b for the data as it was given, in its units: channels first, and 0 at ignored pixels."""
        observation = self.observation
        errors = observation.scaled(self.term.background) - self.term.predict(self.segmentation, np.dtype(float))
        errors *= along_channels(observation.units.scale, errors.ndim)
        return errors if observation.weights is None else errors * (observation.weights > 0)

    def energy(self, gamma: float) -> float:
        """Return the Potts energy of the image that the caller gets, in float64 and in the caller's units."""
        units = self.observation.units
        partition, values = self.segmentation
        values = self.observation.to_caller(values)
        misfit = self.term.misfit(Segmentation(partition, (values.astype(float) - units.offset) / units.scale))
        pairs, lengths = partition.borders()
        is_jump = (values[pairs[:, 0]] != values[pairs[:, 1]]).any(axis=1)
        return float(misfit * units.energy + gamma * lengths[is_jump].sum())


class Record(NamedTuple):
    """Describes one step in `Result.history`. `penalty` is ρ or μ."""

    stage: str
    iteration: int
    energy: float
    disagreement: float
    penalty: float


def solution_of(result: "Result") -> Solution:
    """Return the solution behind a result. No other code of the package reads a result's private attributes."""
    if not isinstance(result, Result):
        raise ValueError(f"Pass the whole result of solve(), not a {type(result).__name__}.")
    return result._solution


def in_callers_order(image: np.ndarray, observation: Observation) -> np.ndarray:
    """Return an image (channels, *shape) with its channels where the data had them."""
    axis = observation.channel_axis
    return image[0] if axis is None else np.ascontiguousarray(np.moveaxis(image, 0, axis))


def detached(result: "Result") -> "Result":
    """Return a shallow copy of a result and its solution, so that arrays cached later on one do not burden both."""
    duplicate = copy(result)
    duplicate._solution = copy(result._solution)
    return duplicate


class Result:
    """Holds a piecewise constant image, its segments, and how the solver reached them.

    `solve` and `iterate` make results. Later steps of a run never change an earlier result.

    Attributes
    ----------
    image : numpy.ndarray
        The restored image, exactly constant on each segment, in the data's units and axis order. It is float32 if the
        data was, and otherwise float64.
    labels : numpy.ndarray
        The connected segments, numbered from 1, with no channel axis.
    background : numpy.ndarray
        The background that was fitted with ``background="smooth"``, in the shape of `image`, which is then the
        intensity above it. Otherwise zeros.
    warnings : tuple of str
        The warnings about the result, such as that the blur does not fit the data.
    energy : float
        The Potts energy of `image`: on the normalised data, or with ``normalize=False`` on the data as given.
    gamma : float
        The jump penalty γ that was used.
    converged : bool
        Whether the run is over and met its stopping rule.
    iterations : int
        The steps of ADMM and the inner steps of Algorithm 1 or 2, summed over the run.
    history : list of named tuples
        For each step so far: `stage`, `iteration`, `energy`, `disagreement` (between the directions' copies of the
        image, or between ADMM's iterates) and `penalty` (ρ or μ).
    stage : str
        "start", "admm", "penalty", "relaxed", "refine" or "done".
    progress : float
        The rough fraction of the run that is done.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> result = potts.solve(np.array([1.0, 1.2, 0.8, 5.1, 4.9]), gamma=0.1)
    >>> result.labels.tolist()
    [1, 1, 1, 2, 2]
    >>> result.image.round(2).tolist()
    [1.0, 1.0, 1.0, 5.0, 5.0]
    """

    def __init__(
        self, solution: Solution, estimates: Estimates, records: list[Record], progress: float, converged: bool
    ) -> None:
        self._solution = solution
        # The run goes on adding to this list; a copy for each state would take quadratic time.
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
