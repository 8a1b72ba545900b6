"""The `Result` that `solve` returns, and the `Solution` in the solvers' units from which it is computed."""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.model.channels import along_channels
from napari_potts.model.partition import Segmentation, segment_by_region_growing
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem


class Solution:
    """Holds an estimate of the image in the solvers' units, with its problem.

    The `estimate` is a segmentation, or an iterate (channels, *shape) that is segmented with `jump_penalty` on demand.
    It may have the margin that is solved beyond an unknown border, which the `segmentation` lacks.
    """

    def __init__(self, problem: Problem, estimate: np.ndarray | Segmentation, jump_penalty: float = 0.0) -> None:
        self.problem = problem
        self.term, self.observation, self.units = problem.term, problem.observation, problem.estimates.units
        self._estimate = estimate
        self._jump_penalty = jump_penalty

    @classmethod
    def of_restored(cls, problem: Problem, image: np.ndarray) -> "Solution":
        """Return the solution with this restored image (channels, *shape). A smooth background is fitted again."""
        segmentation = Segmentation.of_image(problem.observation.lattice, problem.to_solver(image))
        problem, _ = problem.with_fitted_background(segmentation)  # the values stay as they were saved
        return cls(problem, segmentation)

    @cached_property
    def segmentation(self) -> Segmentation:
        """Return the segments. They are computed on demand, since most states of a run are never looked at."""
        estimate, lattice, inside = self._estimate, self.observation.lattice, self.observation.inside
        if not isinstance(estimate, Segmentation):
            jump_penalty = self._jump_penalty
            return segment_by_region_growing(
                lattice, np.ascontiguousarray(estimate[:, *inside]), jump_penalty, jump_penalty
            )
        if estimate.partition.lattice.shape == lattice.shape:
            return estimate
        return Segmentation.of_image(lattice, np.ascontiguousarray(estimate.image(float)[:, *inside]))

    @property
    def solved_segments(self) -> Segmentation | None:
        """Return the segments of all pixels that are solved, or None if this is an iterate."""
        estimate, lattice = self._estimate, self.term.model.lattice
        if not isinstance(estimate, Segmentation):
            return None
        if estimate.partition.lattice.shape == lattice.shape:
            return estimate
        return Segmentation.of_image(lattice, self.problem.with_margin(estimate.image(float)))

    @property
    def nbytes(self) -> int:
        """Return the memory that the estimate takes. Segments store a label and a bit mask of cuts for each pixel."""
        estimate = self._estimate
        return 2 * estimate.partition.labels.nbytes if isinstance(estimate, Segmentation) else estimate.nbytes

    def _callers_segments(self) -> Segmentation:
        """Return the segments with their values in the data's units and the result's number type."""
        partition, values = self.segmentation
        values = self.problem.estimates.within_user_bounds(self.units.to_data(values))
        return Segmentation(partition, values.astype(self.observation.dtype))

    def restored(self) -> np.ndarray:
        """Return the restored image u in the data's units, with channels first."""
        return self._callers_segments().image(self.observation.dtype)

    def background(self) -> np.ndarray:
        """Return the fitted background b in the data's units, with channels first; zeros if none was fitted."""
        observation = self.observation
        if self.term.background is None:
            return np.zeros((len(observation.raw), *observation.lattice.shape), observation.dtype)
        return self.term.background.scaled(self.units.scale).image().astype(observation.dtype)

    def raw_residual(self) -> np.ndarray:
        """Return f − Au − b for the data as it was given, in its units: channels first, and 0 at ignored pixels."""
        weights = self.observation.weights
        errors = self.term.scaled() - self.term.predict(self.segmentation.image(float))
        errors *= along_channels(self.units.scale, errors.ndim)
        return errors if weights is None else errors * (weights > 0)

    def energy(self) -> float:
        """Return the energy of the image that the caller gets, in float64 and in the caller's units."""
        partition, values = self._callers_segments()
        pairs, lengths = partition.borders()
        is_jump = (values[pairs[:, 0]] != values[pairs[:, 1]]).any(axis=1)
        image = Segmentation(partition, self.units.to_solver(values)).image(float)
        return self.problem.energy(image, float(lengths[is_jump].sum()))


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


def finished_result(solution: Solution, estimates: SharedEstimates, records: list[Record], converged: bool) -> "Result":
    """Return the result at the end of a run, and add its last step to the `records`."""
    energy = solution.energy()
    records.append(Record("done", records[-1].iteration if records else 0, energy, 0.0, 0.0))
    result = Result(solution, estimates, records, 1.0, converged)
    result.energy = energy
    return result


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
    settings : dict
        The solver's keywords, with every automatic choice filled in. With the same data, operator, axes and weights,
        ``solve(data, ..., **settings)`` repeats the run. A setting that had no effect has its default.
    converged : bool
        Whether Algorithm 1 or 2 met its stopping rule, or a signal was solved exactly. ADMM has no such rule, so this
        is False for the preset "fast"; and so it is for a widefield stack, and for a start from an earlier partition.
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
        self, solution: Solution, estimates: SharedEstimates, records: list[Record], progress: float, converged: bool
    ) -> None:
        self._solution = solution
        # The run goes on adding to this list; a copy for each state would take quadratic time.
        self._records = records
        self._steps = len(records)
        self.gamma = estimates.gamma
        self.settings: dict[str, Any] = dict(estimates.settings)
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
        return self._solution.energy()

    def energy_of(self, image: ArrayLike) -> float:
        """Return the energy that the run minimised, for any image.

        Parameters
        ----------
        image : array_like
            An image in the shape and the units of `image`. Under a smooth background, it is what lies above that.

        Returns
        -------
        float
            Its data term under the run's operator, weights and noise model, plus γ times the length of its borders.
            It can be compared with `energy`. Values beyond the run's bounds cost nothing extra.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_potts as potts
        >>> result = potts.solve(np.array([0.0, 0.0, 3.0]), gamma=2, normalize=False)
        >>> round(result.energy, 6), round(result.energy_of([1, 1, 1]), 6)
        (2.0, 6.0)
        """
        problem = self._solution.problem
        checked = problem.checked_image(image, "image")
        return problem.energy(problem.to_solver(checked), problem.observation.lattice.border_length(checked))
