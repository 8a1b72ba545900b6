"""A pixel grid with its neighbourhood, in the flat form that the kernels use."""

from functools import cached_property

import numpy as np

from napari_potts.kernels.sweep import BACKWARD, plan_panels, sweep
from napari_potts.model.neighbourhood import neighbourhood

STRIP_PIXELS = 1 << 15


class Lattice:
    """Axes of length one carry no direction, so a (1, Y, X) stack behaves as its one slice."""

    def __init__(
        self, shape: tuple[int, ...], name: str = "diagonal", spacing: tuple[float, ...] | None = None
    ) -> None:
        self.shape, self.size = shape, int(np.prod(shape))
        self.axes = [axis for axis, length in enumerate(shape) if length > 1] or [len(shape) - 1]
        sides = np.array([spacing[axis] if spacing else 1.0 for axis in self.axes])
        #: The sides of a pixel along `axes`, in units of the shortest.
        self.sides = (sides / sides.min()).round(6)
        steps, self.weights = neighbourhood(name, tuple(self.sides))
        self.steps = np.zeros((len(steps), len(shape)), np.int64)
        self.steps[:, self.axes] = steps
        self.strides = np.array([np.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
        # A step that is longer than the image links nothing; any positive offset serves it.
        self.offsets = np.maximum(self.steps @ self.strides, 1)

    @cached_property
    def links(self) -> np.ndarray:
        """For each pixel, a bit for each neighbour that it has."""
        links = np.int32(-1)
        bits = np.concatenate([1 << np.arange(len(self.steps)), 1 << BACKWARD + np.arange(len(self.steps))])
        for axis, length in enumerate(self.shape):
            reached = np.arange(length)[:, None] + np.concatenate([self.steps[:, axis], -self.steps[:, axis]])
            links = np.bitwise_and.outer(links, (((reached >= 0) & (reached < length)) @ bits).astype(np.int32))
        return np.asarray(links).reshape(-1)

    @cached_property
    def strips(self) -> np.ndarray:
        """Bounds of the pieces that threads work on. No link reaches past the middle of the next one."""
        plane = int(self.strides[self.axes[0]])
        least = max(min(STRIP_PIXELS, self.size // 8), 2 * int(self.offsets.max()), 4096)
        return np.append(np.arange(0, self.size, -(-least // plane) * plane), self.size)

    @cached_property
    def _panels(self) -> np.ndarray:
        return plan_panels(self.shape, self.steps, self.offsets)

    def solve_lines(
        self,
        fields: np.ndarray,
        keep: float,
        base: np.ndarray,
        prices: np.ndarray,
        bounds: np.ndarray,
        residual: bool = False,
        spacing: float = 1.0,
    ) -> float:
        """Run `kernels.sweep.sweep` and return the weighted number of jumps."""
        return float(
            self.weights @ sweep(self._panels, self.links, fields, keep, base, prices, bounds, residual, spacing)
        )
