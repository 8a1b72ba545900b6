"""What `solve` returns and `iterate` yields."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.model.segmentation import Segmentation, flattened
from napari_potts.problem.observation import Observation


class Record(NamedTuple):
    """One entry of `Result.history`. `penalty` is ρ or μ."""

    stage: str
    iteration: int
    energy: float
    disagreement: float
    penalty: float


def observation_of(result: "Result") -> Observation:
    if not isinstance(result, Result):
        raise ValueError(f"Pass the whole result of solve(), not a {type(result).__name__}.")
    return result._observation


class Result:
    """A piecewise constant image and how it was reached. Later steps never change it.

    Attributes
    ----------
    image
        Exactly constant on each segment, in the data's units and axis order. float32 if the data was, else float64.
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
        self,
        observation: Observation,
        estimate: np.ndarray | Segmentation,
        gamma: float,
        price: float,
        records: list[Record],
        progress: float,
        converged: bool,
    ) -> None:
        self._observation, self._estimate, self._price = observation, estimate, price
        self._records, self._steps = records, len(records)
        self.gamma, self.progress, self.converged = gamma, progress, converged
        self.stage, self.iterations = records[-1].stage, records[-1].iteration

    def __repr__(self) -> str:
        return f"<Result: {self.stage} after {self.iterations} steps, γ = {self.gamma:.4g}>"

    @cached_property
    def _segmentation(self) -> Segmentation:
        # Made on demand, since most states of a run are never looked at.
        if isinstance(self._estimate, Segmentation):
            return self._estimate
        return flattened(self._observation.lattice, self._estimate, self._price, self._price)

    def _residual(self) -> np.ndarray:
        """f − Au as the solver saw it, channels first, and 0 at ignored pixels."""
        observation, (partition, values) = self._observation, self._segmentation
        residual = observation.search_data().astype(np.float32, copy=False)
        image = partition.paint(values, np.empty((len(residual), *partition.lattice.shape), np.float32))
        for part, operator, channel in zip(residual, observation.operators, image, strict=True):
            part -= operator.forward(channel)
        return residual if observation.weights is None else residual * (observation.weights > 0)

    @property
    def history(self) -> list[Record]:
        return self._records[: self._steps]

    @cached_property
    def labels(self) -> np.ndarray:
        partition = self._segmentation.partition
        return (partition.labels + 1).reshape(partition.lattice.shape)

    @cached_property
    def image(self) -> np.ndarray:
        observation, (partition, values) = self._observation, self._segmentation
        image = np.empty((values.shape[1], *partition.lattice.shape), observation.dtype)
        partition.paint(observation.to_caller(values), image)
        axis = observation.channel_axis
        return image[0] if axis is None else np.ascontiguousarray(np.moveaxis(image, 0, axis))

    @cached_property
    def energy(self) -> float:
        return self._observation.energy(self._segmentation, self.gamma)
