"""The start for a blurred volume: ADMM on blocks of voxels, and only its last steps on the voxels themselves.

The early steps only find where the objects are, and the blur has removed whatever is finer than a block. Planes are
solved whole, since their outlines came out measurably worse this way.
"""

from dataclasses import replace
from functools import reduce
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.filtering import filter_by_dct, filter_separably, gaussian_taps
from napari_potts.model.lattice import Lattice
from napari_potts.operators.base import Operator, Spectrum, as_float, frequencies
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import Backprojection, QuadraticProblem
from napari_potts.solvers.admm import admm
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.step import Steps, within

LEAST_BLUR = 1.25  # σ in pixels along an axis that is halved; less leaves detail that blocks would lose
LEAST_LENGTH = 16  # voxels; a shorter axis is not halved
FEWEST_HALVED_AXES = 2  # with fewer, little time is saved
SOFTENING = 1.0  # σ in pixels; a border that is soft can settle within a block, and a sharp one stays at its face
FINE_MUS = 0.44, 0.72  # shares of the last μ between which the steps on the voxels run; there borders still move
COARSE_SHARE = 0.4  # of the progress bar


def halved_axes(problem: QuadraticProblem) -> list[int]:
    """Return the axes along which pairs of voxels are binned. There are none if this start does not suit."""
    shape = problem.lattice.shape
    is_plain_blur = problem.is_uniform and all(operator.keeps_constants for operator in problem.operators)
    if len(problem.lattice.axes) != 3 or not is_plain_blur:
        return []
    widths = np.min([operator.blur_width(shape) for operator in problem.operators], axis=0)
    axes = [axis for axis, length in enumerate(shape) if length >= LEAST_LENGTH and widths[axis] >= LEAST_BLUR]
    return axes if len(axes) >= FEWEST_HALVED_AXES else []


def coarse_to_fine(problem: QuadraticProblem, plan: Plan, budget: int) -> Steps[tuple[np.ndarray, int]]:
    """Run ADMM on blocks and then on voxels. Return the image, and what is left of the `budget` of steps."""
    shape, axes = problem.lattice.shape, halved_axes(problem)
    blocks = on_blocks(problem, axes)
    steps = within(admm(blocks, blocks.backprojection, plan, budget), 0, COARSE_SHARE, energy_factor=2 ** len(axes))
    image = problem.backprojection
    for step in steps:
        assert isinstance(step.estimate, np.ndarray)
        image = enlarged(step.estimate, shape, axes)
        yield replace(step, estimate=image)
    budget -= plan.admm_steps

    taps = [gaussian_taps(SOFTENING if axis in axes else 0) for axis in range(len(shape))]
    image = np.stack([filter_separably(channel, taps) for channel in image])
    fine = replace(plan, mu0=FINE_MUS[0] * plan.mu_end, mu_end=FINE_MUS[1] * plan.mu_end)
    image = yield from within(admm(problem, image, fine, budget), COARSE_SHARE, 1)
    return image, budget - fine.admm_steps


def on_blocks(problem: QuadraticProblem, axes: list[int]) -> QuadraticProblem:
    """Return the problem for images that are constant on blocks. Its energy counts one voxel of each block."""
    lattice, voxels = problem.lattice, 2 ** len(axes)
    target = _block_means(problem.backprojection, axes)
    spacing = np.ones(len(lattice.shape))
    spacing[lattice.axes] = lattice.spacing
    spacing[axes] *= 2
    name = "axes" if len(lattice.steps) == len(lattice.axes) else "diagonal"
    coarse = Lattice(target.shape[1:], name, tuple(spacing))
    blurs = {
        each: _BlockBlur(each, lattice.shape, axes, problem.hessian_bound) for each in dict.fromkeys(problem.operators)
    }
    model = ForwardModel(coarse, [blurs[each] for each in problem.operators], target.dtype)
    data_norm = problem.data_norm * (target.size / problem.backprojection.size) ** 0.5
    gamma = problem.gamma * spacing[lattice.axes].min() ** 2 / voxels  # areas are in units of the finest spacing
    return QuadraticProblem(model, Backprojection(target, data_norm), None, problem.bounds, gamma)


def enlarged(image: np.ndarray, shape: Shape, axes: list[int]) -> np.ndarray:
    """Return an image (channels, *shape) in which each voxel has the value of its block."""
    for axis in reversed(axes):
        image = image.take(np.arange(shape[axis]) // 2, 1 + axis)
    return image


def _block_means(image: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return the mean of each block. At the end of an axis of odd length, a block is one voxel thick."""
    for axis in axes:
        length = image.shape[1 + axis]
        firsts = np.arange(0, length, 2)
        seconds = np.minimum(firsts + 1, length - 1)
        image = (image.take(firsts, 1 + axis) + image.take(seconds, 1 + axis)) / 2
    return image


class _BlockBlur(Operator):
    """Blurs blocks as `operator` blurs their voxels, by applying the low half of its spectrum."""

    keeps_constants = True

    def __init__(self, operator: Operator, shape: Shape, axes: list[int], unit: float) -> None:
        spectrum = operator.spectrum(shape)
        assert spectrum is not None  # every blur has one
        kept = [ceil(length / 2) if axis in axes else length for axis, length in enumerate(shape)]
        # Spreading a value over its block, and averaging over that again, each blur a little more.
        boxes = [
            np.cos(omega[:count] / 2) ** 2 if axis in axes else np.ones(count)
            for axis, (omega, count) in enumerate(zip(frequencies(shape), kept, strict=True))
        ]
        self._eigenvalues = spectrum.eigenvalues[*map(slice, kept)] * reduce(np.multiply.outer, boxes) / unit

    def forward(self, x: ArrayLike) -> np.ndarray:
        return filter_by_dct(as_float(x), np.sqrt(self._eigenvalues))

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        return self.forward(y)

    def squared_norm(self, shape: Shape) -> float:
        return 1.0

    def spectrum(self, shape: Shape) -> Spectrum:
        return Spectrum(self._eigenvalues, is_exact=True)
