"""The inside of a `Result`, in the solvers' units. The package reaches it through `result.solution_of`."""

from functools import cached_property

import numpy as np

from napari_potts.model.segmentation import Segmentation, flattened
from napari_potts.problem.observation import Observation


class Solution:
    """An estimate of the image, with the observation that it is to explain.

    `estimate` is segments, or an iterate (channels, *shape) whose segments are found with the solvers' γ, `price`.
    """

    def __init__(self, observation: Observation, estimate: np.ndarray | Segmentation, price: float) -> None:
        self.observation = observation
        self._estimate = estimate
        self._price = price

    @cached_property
    def segmentation(self) -> Segmentation:
        """Made on demand, since most states of a run are never looked at."""
        if isinstance(self._estimate, Segmentation):
            return self._estimate
        return flattened(self.observation.lattice, self._estimate, tolerance=self._price, price=self._price)

    def restored(self) -> np.ndarray:
        """u in the data's units, channels first."""
        partition, values = self.segmentation
        image = np.empty((values.shape[1], *partition.lattice.shape), self.observation.dtype)
        return partition.paint(self.observation.to_caller(values), image)

    def residual(self) -> np.ndarray:
        """f − Au as the solver saw it: float32, channels first, and 0 at ignored pixels."""
        observation = self.observation
        partition, values = self.segmentation
        residual = observation.search_data().astype(np.float32, copy=False)
        image = partition.paint(values, np.empty((len(residual), *partition.lattice.shape), np.float32))
        for part, operator, channel in zip(residual, observation.operators, image, strict=True):
            part -= operator.forward(channel)
        return residual if observation.weights is None else residual * (observation.weights > 0)
