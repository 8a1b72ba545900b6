"""A segmentation together with its fit to the data."""

from copy import copy

import numpy as np

from napari_potts.kernels.arrays import combine, secant
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.refinement.local_model import LocalModel

NEGLIGIBLE_GAIN = 1e-10  # of the energy; refitting ends there


class Fit:
    """Segments with their values (count, channels), and the image, gradient and energy that follow.

    It never changes. With a fit that is `near`, the energy is found as a difference from that one's, which in
    float32 is far more accurate. A `gradient` that is already known spares applying the operator.
    """

    def __init__(
        self,
        model: LocalModel,
        partition: Partition,
        values: np.ndarray,
        near: "Fit | None" = None,
        gradient: np.ndarray | None = None,
    ) -> None:
        problem = model.problem
        self.model = model
        self.partition = partition
        self.values = values
        self.image = partition.paint(values, np.empty(problem.shape, problem.dtype))
        self.gradient = problem.gradient(self.image, np.empty_like(self.image)) if gradient is None else gradient
        if near is None:
            self.misfit: float = problem.misfit(self.image, self.gradient)
        else:
            self.misfit = near.misfit + secant(self.image, near.image, self.gradient, near.gradient)
        self.energy = self.misfit + problem.gamma * partition.border_length
        self._sums: tuple[np.ndarray, np.ndarray] | None = None
        self._masses: np.ndarray | None = None

    @property
    def segmentation(self) -> Segmentation:
        return Segmentation(self.partition, self.values)

    @property
    def slopes(self) -> np.ndarray:
        """The sums (count, channels) of the gradient over the segments."""
        return self._summed()[0]

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels in each segment."""
        return self._summed()[1]

    def _summed(self) -> tuple[np.ndarray, np.ndarray]:
        if self._sums is None:
            self._sums = self.partition.sums(self.gradient)
        return self._sums

    @property
    def masses(self) -> np.ndarray:
        """(count, channels): about how steeply the data term curves in each segment's value."""
        if self._masses is None:
            self._masses = self.model.masses(self.partition, self.sizes)
        return self._masses

    def changed(self, partition: Partition, values: np.ndarray | None = None) -> "Fit":
        """The fit of other segments, by default with the same values."""
        return Fit(self.model, partition, self.values if values is None else values, near=self)

    def connected(self) -> "Fit":
        """The same image, with each piece of a segment that has fallen apart as a segment of its own."""
        same = copy(self)
        same.partition = self.partition.connected()
        same.values = self.values[self.partition.labels[same.partition.members]]
        same._sums = same._masses = None
        return same

    def refitted(self, steps: int, least_gain: float = 0.0) -> "Fit":
        """The same segments with their least-squares values, as far as so many steps get that promise `least_gain`."""
        problem = self.model.problem
        gradient = None
        if problem.is_pointwise:
            values = (self.values - self.slopes / self.masses).clip(*problem.bounds.T)
        else:
            values, gradient = self._descend(steps, max(least_gain, NEGLIGIBLE_GAIN * abs(self.energy)))
            if values is self.values:
                return self
        fitted = Fit(self.model, self.partition, values, self, gradient)
        fitted._masses = self.masses
        return fitted if fitted.energy <= self.energy else self

    def _descend(self, steps: int, least_gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Conjugate gradients on the values, preconditioned by the masses. Values that press on a bound stay there.

        Returns them with their gradient.
        """
        problem, partition = self.model.problem, self.partition
        low, high = problem.bounds.T
        values, slopes, gradient = self.values, self.slopes, self.gradient
        direction = np.zeros_like(values)
        previous_gain = np.inf
        painted, work = np.empty_like(self.image), np.empty_like(self.image)
        for _ in range(steps):
            is_held = ((values <= low) & (slopes > 0)) | ((values >= high) & (slopes < 0))
            descent = np.where(is_held, 0, -slopes / self.masses)
            gain = -float((descent * slopes).sum())
            if gain <= least_gain:
                break
            direction = descent + gain / previous_gain * np.where(is_held, 0, direction)
            previous_gain = gain
            # Cutting the direction at the bounds keeps every step feasible and lets it lower the energy.
            direction = (values + direction).clip(low, high) - values
            problem.normal(partition.paint(direction, painted), work)
            slope_change = partition.sums(work)[0]
            curvature = float((direction * slope_change).sum())
            if not curvature > 0:
                break
            best_length = -(direction * slopes).sum() / curvature
            length = float(np.clip(best_length, 0, _longest_step(values, direction, low, high)))
            values = (values + length * direction).clip(low, high)
            slopes = slopes + length * slope_change
            into = np.empty_like(gradient) if gradient is self.gradient else gradient
            gradient = combine(into, 1, gradient, length, work)
        return values, gradient


def _longest_step(values: np.ndarray, direction: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The multiple of `direction` at which the first value reaches its bound."""
    room = np.where(direction > 0, high - values, values - low)
    moves = direction != 0
    return float((room[moves] / np.abs(direction[moves])).min())
