"""A segmentation together with its fit to the data, and the comparison of two such fits place by place."""

from copy import copy

import numpy as np

from napari_potts.kernels.arrays import combine, quadratic_difference
from napari_potts.kernels.links import BACKWARD
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.solvers.refinement.local_model import LocalModel

NEGLIGIBLE_GAIN = 1e-10  # of the energy; refitting ends when a step would gain less


class Fit:
    """Holds segments with their values (count, channels), and the image, gradient and energy that follow.

    A fit is immutable. Given a similar fit as `near`, the energy is computed as a difference from that fit's, which in
    float32 is far more accurate. Passing a known `gradient` saves applying the operator.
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
            self.misfit = near.misfit + quadratic_difference(self.image, near.image, self.gradient, near.gradient)
        self.energy = self.misfit + problem.gamma * partition.border_length
        self._sums: tuple[np.ndarray, np.ndarray] | None = None
        self._curvatures: np.ndarray | None = None

    @property
    def segmentation(self) -> Segmentation:
        return Segmentation(self.partition, self.values)

    @property
    def gradient_sums(self) -> np.ndarray:
        """Return the sums (count, channels) of the gradient over the segments."""
        return self._summed()[0]

    @property
    def sizes(self) -> np.ndarray:
        """Return the number of pixels in each segment."""
        return self._summed()[1]

    def _summed(self) -> tuple[np.ndarray, np.ndarray]:
        if self._sums is None:
            self._sums = self.partition.sums(self.gradient)
        return self._sums

    @property
    def curvatures(self) -> np.ndarray:
        """Return the approximate diagonal (count, channels) of the data term's Hessian in the segments' values."""
        if self._curvatures is None:
            self._curvatures = self.model.curvatures(self.partition, self.sizes)
        return self._curvatures

    def changed(self, partition: Partition, values: np.ndarray | None = None) -> "Fit":
        """Return the fit of other segments, by default with the same values."""
        return Fit(self.model, partition, self.values if values is None else values, near=self)

    def connected(self) -> "Fit":
        """Return the same image, with each connected component of a segment as a segment of its own."""
        same = copy(self)
        same.partition = self.partition.connected()
        same.values = self.values[self.partition.labels[same.partition.first_pixels]]
        same._sums = same._curvatures = None
        return same

    def refitted(self, steps: int, least_gain: float = 0.0) -> "Fit":
        """Return the same segments with their least-squares values.

        Unless A is the identity, these are approximated by at most `steps` steps, each expected to gain `least_gain`.
        """
        problem = self.model.problem
        gradient = None
        if problem.is_identity:
            values = (self.values - self.gradient_sums / self.curvatures).clip(*problem.bounds.T)
        else:
            values, gradient = self._descend(steps, max(least_gain, NEGLIGIBLE_GAIN * abs(self.energy)))
            if values is self.values:
                return self
        fitted = Fit(self.model, self.partition, values, self, gradient)
        fitted._curvatures = self.curvatures
        return fitted if fitted.energy <= self.energy else self

    def _descend(self, steps: int, least_gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Return better values and their gradient, by projected conjugate gradients with a diagonal preconditioner.

        A value at a bound stays there while its gradient points outwards.
        """
        problem, partition = self.model.problem, self.partition
        low, high = problem.bounds.T
        values, gradient_sums, gradient = self.values, self.gradient_sums, self.gradient
        direction = np.zeros_like(values)
        previous_gain = np.inf
        painted, work = np.empty_like(self.image), np.empty_like(self.image)
        for _ in range(steps):
            is_held = ((values <= low) & (gradient_sums > 0)) | ((values >= high) & (gradient_sums < 0))
            descent = np.where(is_held, 0, -gradient_sums / self.curvatures)
            gain = -float((descent * gradient_sums).sum())
            if gain <= least_gain:
                break
            direction = descent + gain / previous_gain * np.where(is_held, 0, direction)
            previous_gain = gain
            # Clipping the direction at the bounds keeps every step feasible and lets it lower the energy.
            direction = (values + direction).clip(low, high) - values
            problem.normal(partition.paint(direction, painted), work)
            sums_change = partition.sums(work)[0]
            curvature = float((direction * sums_change).sum())
            if not curvature > 0:
                break
            best_length = -(direction * gradient_sums).sum() / curvature
            length = float(np.clip(best_length, 0, _longest_step(values, direction, low, high)))
            values = (values + length * direction).clip(low, high)
            gradient_sums = gradient_sums + length * sums_change
            into = np.empty_like(gradient) if gradient is self.gradient else gradient
            gradient = combine(into, 1, gradient, length, work)
        return values, gradient


def _longest_step(values: np.ndarray, direction: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Return the multiple of `direction` at which the first value reaches its bound."""
    room = np.where(direction > 0, high - values, values - low)
    moves = direction != 0
    return float((room[moves] / np.abs(direction[moves])).min())


def better_patches(fit: Fit, trial: Fit) -> Partition:
    """Return the fit's partition, with the trial's labels in each connected patch of change that lowered the energy."""
    old, new = fit.partition, trial.partition
    improved = improved_pixels(fit, trial, old.labels != new.labels)
    labels = old.labels.copy()
    labels[improved] = new.labels[improved]
    return Partition(old.lattice, labels, old.count)


def improved_pixels(fit: Fit, trial: Fit, is_changed: np.ndarray) -> np.ndarray:
    """Return the flat indices of the connected components of `is_changed` in which the trial has the lower energy."""
    pixels = np.flatnonzero(is_changed)
    components = Partition(fit.partition.lattice, is_changed.astype(np.int32), 2).connected().labels[pixels]
    costs = np.bincount(components, _pixel_costs(fit, trial, is_changed, pixels), 1)
    return pixels[costs[components] < 0]


def _pixel_costs(fit: Fit, trial: Fit, is_changed: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the trial's energy minus the fit's, divided among the `pixels` that changed."""
    lattice = fit.partition.lattice

    def at_pixels(image: np.ndarray) -> np.ndarray:
        return image.reshape(len(image), -1)[:, pixels]

    change = at_pixels(trial.image) - at_pixels(fit.image)
    costs = (change * (at_pixels(fit.gradient) + at_pixels(trial.gradient))).sum(axis=0, dtype=float)
    old_cuts, new_cuts = fit.partition.cuts[pixels], trial.partition.cuts[pixels]
    for s, (offset, jump_penalty) in enumerate(zip(lattice.offsets, fit.model.problem.jump_penalties, strict=True)):
        for bit, step in ((s, offset), (BACKWARD + s, -offset)):
            # A link between two changed pixels is counted from both ends.
            changed_ends = 1 + is_changed[(pixels + step).clip(0, lattice.size - 1)]
            added_cuts = (new_cuts >> bit & 1) - (old_cuts >> bit & 1)
            costs += jump_penalty * added_cuts / changed_ends
    return np.asarray(costs)
