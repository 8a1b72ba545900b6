"""A segmentation together with its fit to the data."""

from copy import copy
from functools import cached_property

import numpy as np

from napari_potts.kernels.arrays import secant
from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.refinement.local_model import LocalModel


class Fit:
    """Segments with their values, and the image, gradient and energy that follow. It never changes."""

    def __init__(self, model: LocalModel, partition: Partition, values: np.ndarray, near: "Fit | None" = None) -> None:
        problem: Problem = model.problem
        self.model, self.partition, self.values = model, partition, values
        self.image = partition.paint(values, np.empty(problem.shape, problem.dtype))
        self.gradient = problem.gradient(self.image, np.empty_like(self.image))
        if near is None:
            self.misfit: float = problem.misfit(self.image, self.gradient)
        else:  # the difference of two energies is far more accurate in float32 than either of them
            self.misfit = near.misfit + secant(self.image, near.image, self.gradient, near.gradient)
        self.energy = self.misfit + problem.gamma * partition.border_length

    @property
    def segmentation(self) -> Segmentation:
        return Segmentation(self.partition, self.values)

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the gradient over the segments, and their sizes."""
        return self.partition.sums(self.gradient)

    @cached_property
    def masses(self) -> np.ndarray:
        return self.model.masses(self.partition, self.slopes[1])

    def connected(self) -> "Fit":
        """The same image, with each piece of a segment that has fallen apart as a segment of its own."""
        same, pieces = copy(self), self.partition.connected()
        same.partition, same.values = pieces, self.values[self.partition.labels[pieces.members]]
        same.__dict__.pop("slopes", None)
        same.__dict__.pop("masses", None)
        return same

    def refitted(self, steps: int) -> "Fit":
        """The least-squares values of these segments under A, by preconditioned conjugate gradients.

        Values that press against a bound stay there; one that reaches a bound restarts the iteration.
        """
        problem, partition, masses = self.model.problem, self.partition, self.masses
        low, high = problem.bounds.T
        values, slopes = self.values, self.slopes[0]
        if problem.is_pointwise:
            values, steps = (values - slopes / masses).clip(low, high), 0
        direction, previous = np.zeros_like(values), np.inf
        painted, work = np.empty_like(self.image), np.empty_like(self.image)
        for _ in range(steps):
            is_held = ((values <= low) & (slopes > 0)) | ((values >= high) & (slopes < 0))
            descent = np.where(is_held, 0, -slopes / masses)
            size = -float((descent * slopes).sum())
            if size <= 1e-10 * abs(self.energy):
                break
            direction = descent + size / previous * np.where(is_held, 0, direction)
            # Cutting the direction at the bounds keeps every step feasible and lets it lower the energy.
            direction, previous = (values + direction).clip(low, high) - values, size
            product = partition.sums(problem.normal(partition.paint(direction, painted), work))[0]
            curvature = float((direction * product).sum())
            if not curvature > 0:
                break
            room = np.where(direction > 0, high - values, values - low)[direction != 0] / np.abs(
                direction[direction != 0]
            )
            length = float(np.clip(-(direction * slopes).sum() / curvature, 0, room.min()))
            values, slopes = (values + length * direction).clip(low, high), slopes + length * product
        del painted, work
        fitted = Fit(self.model, partition, values, self)
        fitted.__dict__["masses"] = masses
        return fitted if fitted.energy <= self.energy else self
