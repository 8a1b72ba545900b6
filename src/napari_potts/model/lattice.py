"""A pixel grid with its neighbourhood, in the flat form that the kernels use."""

from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.links import BACKWARD, FlatLattice
from napari_potts.kernels.sweep import LineProblems, plan_panels, sweep
from napari_potts.model.neighbourhood import neighbourhood

# A strip is the range of pixels in one task. Strips depend on the image alone, not on the number of threads.
STRIP_PIXELS = 1 << 15  # in a large image
FEWEST_STRIPS = 8  # a smaller image is cut into about so many, to give several threads work ...
LEAST_STRIP_PIXELS = 4096  # ... but not into strips below this size
SPACING_DECIMALS = 6  # spacings that differ only by rounding give the same lattice


class AxisDirections(NamedTuple):
    """Holds for each direction along an axis: the axis, the step in the flat image, and the inverse of the spacing."""

    axes: list[int]
    offsets: np.ndarray
    gains: np.ndarray


class Lattice:
    """Holds the pixels of an image of `shape`, linked in the directions of the neighbourhood `name`.

    Axes of length one carry no direction, so a (1, Y, X) stack behaves as its one slice.
    """

    def __init__(
        self, shape: tuple[int, ...], name: str = "diagonal", spacing: tuple[float, ...] | None = None
    ) -> None:
        self.shape = shape
        self.size = int(np.prod(shape))
        #: The axes that carry directions.
        self.axes = [axis for axis, length in enumerate(shape) if length > 1] or [len(shape) - 1]
        relative = np.array([spacing[axis] if spacing else 1.0 for axis in self.axes])
        #: The spacing along `axes`, in units of the smallest.
        self.spacing = (relative / relative.min()).round(SPACING_DECIMALS)
        #: The same along every axis of the shape, with 1 for those that carry no direction.
        self.axis_spacing = np.ones(len(shape))
        self.axis_spacing[self.axes] = self.spacing
        steps, weights = neighbourhood(name, tuple(self.spacing))
        #: (directions,) ωₛ, the length of border that a cut link stands for.
        self.weights = weights
        #: (directions, len(shape)) The step from a pixel to its neighbour.
        self.steps = np.zeros((len(steps), len(shape)), np.int64)
        self.steps[:, self.axes] = steps
        #: (len(shape),) The stride of each axis, in pixels.
        self.strides = np.array([np.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
        #: The steps in the flat image. One that is longer than the image links nothing; any positive offset serves it.
        self.offsets = np.maximum(self.steps @ self.strides, 1)

    def border_length(self, image: np.ndarray, is_counted: np.ndarray | None = None) -> float:
        """Return Σₛ ωₛ‖∇ₛu‖₀ of an image (channels, *shape), or only its part between pixels that are counted."""
        length = 0.0
        for step, weight in zip(self.steps.tolist(), self.weights.tolist(), strict=True):
            ahead = tuple(slice(each, None) if each >= 0 else slice(None, each) for each in step)
            behind = tuple(slice(None, -each) if each > 0 else slice(-each, None) for each in step)
            is_jump = (image[:, *ahead] != image[:, *behind]).any(axis=0)
            if is_counted is not None:
                is_jump &= is_counted[ahead] & is_counted[behind]
            length += weight * np.count_nonzero(is_jump)
        return float(length)

    @cached_property
    def links(self) -> np.ndarray:
        """Return for each pixel a bit for each neighbour that it has; see `kernels.links`."""
        directions = np.arange(len(self.steps))
        bits = 1 << np.concatenate([directions, BACKWARD + directions])
        steps = np.concatenate([self.steps, -self.steps])
        links = np.array(-1, np.int32)  # all bits; each axis clears those of the steps that leave it
        for axis, length in enumerate(self.shape):
            reached = np.arange(length)[:, None] + steps[:, axis]
            is_inside = (reached >= 0) & (reached < length)
            allowed = (is_inside @ bits).astype(np.int32)
            links = np.bitwise_and.outer(links, allowed)
        return links.reshape(-1)

    @cached_property
    def along_axes(self) -> AxisDirections:
        """Return the first directions, of which each goes along one axis."""
        axes = self.steps[: len(self.axes)].argmax(axis=1).tolist()
        gains = [1 / self.spacing[self.axes.index(axis)] for axis in axes]
        return AxisDirections(axes, self.offsets[: len(axes)], np.array(gains, np.float32))

    @cached_property
    def strips(self) -> np.ndarray:
        """Return the bounds of the strips that threads work on. No link reaches past the middle of the next strip."""
        plane = int(self.strides[self.axes[0]])
        wanted = min(STRIP_PIXELS, self.size // FEWEST_STRIPS)
        longest_link = int(self.offsets.max())
        least = max(wanted, 2 * longest_link, LEAST_STRIP_PIXELS)
        strip_size = ceil(least / plane) * plane
        return np.append(np.arange(0, self.size, strip_size), self.size)

    @cached_property
    def flat(self) -> FlatLattice:
        """Return the lattice in the form that kernels take."""
        return FlatLattice(self.strips, self.links, self.offsets)

    @cached_property
    def _panels(self) -> np.ndarray:
        """Return the lines of all directions, grouped into tasks."""
        return plan_panels(self.shape, self.steps, self.offsets)

    def solve_lines(
        self,
        fields: np.ndarray,
        keep: float,
        base: np.ndarray,
        jump_penalties: np.ndarray,
        bounds: np.ndarray,
        residual: bool = False,
        length_ratio: float = 1.0,
        beam: int = 0,
    ) -> float:
        """For each direction s, solve min ‖u − x‖² + jump_penalties[s]·jumps with x = base + keep·fields[s].

        `fields` is (directions, channels, *shape) and receives u, or x − u if `residual`. u is clipped to `bounds`
        (channels, 2). A `length_ratio` above 1 or a `beam` trades exactness for speed; see `kernels.potts1d`.
        Return Σₛ ωₛ·(jumps in direction s).
        """
        number = fields.dtype.type
        problems = LineProblems(
            fields=fields.reshape(len(fields), -1),
            keep=number(keep),
            base=base.reshape(-1),
            jump_penalties=jump_penalties.astype(number),
            bounds=bounds.astype(number),
            residual=residual,
            length_ratio=number(length_ratio),
            beam=beam,
        )
        jumps = sweep(self._panels, self.links, problems)
        return float(self.weights @ jumps)
