"""The inside of a `Result`, in the solvers' units. The package reaches it through `result.solution_of`."""

from functools import cached_property

import numpy as np

from napari_potts.model.channels import along_channels
from napari_potts.model.segmentation import Segmentation, flattened
from napari_potts.problem.data_term import DataTerm


class Solution:
    """An estimate of the image, with the data term that it is to explain.

    `estimate` is segments, or an iterate (channels, *shape) whose segments are found with the solvers' γ, `price`.
    """

    def __init__(self, term: DataTerm, estimate: np.ndarray | Segmentation, price: float) -> None:
        self.term = term
        self.observation = term.observation
        self._estimate = estimate
        self._price = price

    @cached_property
    def segmentation(self) -> Segmentation:
        """Made on demand, since most states of a run are never looked at."""
        if isinstance(self._estimate, Segmentation):
            return self._estimate
        return flattened(self.observation.lattice, self._estimate, tolerance=self._price, price=self._price)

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
