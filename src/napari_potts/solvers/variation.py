"""Deconvolution with a reweighted total variation and a lower bound, the floor:

    ½‖Au − f‖²_W + λ·Σ huber(|∇u|)/b,   u ≥ floor

b is the local mean of the gradient magnitude, so that edges and texture cost less where there are some (Candès, Wakin
and Boyd 2008). It comes from the start at first, and then from the estimate. For fixed b the problem is convex. It is
solved by ADMM in the Douglas–Rachford form, with ∇u and u split off. docs/method.md says how the constants were chosen.

See doi:10.1007/s00041-008-9045-x for the reweighting.
"""

from collections.abc import Callable

import numpy as np

from napari_potts.kernels.arrays import combine, copy_of
from napari_potts.kernels.filtering import filter_separably, gaussian_taps, solve_by_dct
from napari_potts.kernels.variation_steps import (
    add_adjoint_gradient,
    add_laplacian,
    apply_floor,
    gradient_magnitude,
    shrink,
)
from napari_potts.operators.base import frequencies
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.linear import conjugate_gradients, data_eigenvalues

USUAL_STEPS = 20  # twice as many gain about 0.1 dB
REWEIGHTING = 3  # steps between two updates of b
RELAXATION = 1.6  # over-relaxation, which about halves the number of steps
CG_STEPS = 2  # of conjugate gradients in each step, where the cosine transform is not exact
# Gradients are in units of the image's range per pixel.
LEAST_GRADIENT = 0.01  # is added to b, so that flat parts can still get an edge
HUBER_DELTA = 1.6  # times b; below it the cost is quadratic, which prevents staircasing
NEIGHBOURHOOD = 1, 0.6  # the σ that b is averaged over: pixels, plus this share of the blur's σ
THRESHOLD = 0.007  # the shrinkage threshold, which is λ divided by ADMM's penalty on ∇u
FLOOR_PENALTY = 0.4  # ADMM's penalty for the floor, divided by its penalty on ∇u


def minimise_total_variation(
    problem: QuadraticProblem,
    start: np.ndarray,
    strength: float,
    floor: float,
    widths: np.ndarray,
    extent: float,
    steps: int,
    listener: Callable[[float], None],
) -> np.ndarray:
    """Return the minimiser u for a problem with one channel, and λ = `strength`. The `start` is overwritten.

    `widths` is the blur's σ along each axis, in pixels, and `extent` the image's range. The `listener` is called with
    the progress, from 0 to 1.
    """
    lattice = problem.lattice
    _, offsets, gains = lattice.along_axes
    grid = lattice.links, offsets, gains
    threshold = THRESHOLD * extent**2
    penalty = strength / threshold
    linear_step = _LinearStep(problem, penalty)
    least, share = NEIGHBOURHOOD
    taps = [gaussian_taps(least + share * width) for width in widths]

    image, state, right_side = start, start.copy(), np.empty_like(start)
    field, kept = np.zeros((len(offsets), lattice.size), np.float32), np.zeros(lattice.size, np.float32)
    for step in range(steps):
        if step % REWEIGHTING == 0:
            scales = filter_separably(gradient_magnitude(image[0], *grid), taps)
            scales += LEAST_GRADIENT * extent
        relaxation = RELAXATION if step else 1.0  # the first step only fills the field
        shrink(image, *grid, field, kept, scales, (relaxation, threshold, HUBER_DELTA))
        apply_floor(image, state, problem.backprojection, (relaxation, floor, FLOOR_PENALTY * penalty), right_side)
        add_adjoint_gradient(right_side, offsets, np.float32(penalty) * gains, field, kept)
        linear_step.solve(right_side, image)
        listener((step + 1) / steps)
    return np.maximum(image, floor, out=image)


class _LinearStep:
    """Solves (H + ρ·∇ᵀ∇ + μ)·u = b by the cosine transform, or by conjugate gradients with that as preconditioner."""

    def __init__(self, problem: QuadraticProblem, penalty: float) -> None:
        self._problem = problem
        self._shift = FLOOR_PENALTY * penalty
        self._weights = np.float32(penalty) * problem.lattice.along_axes.gains**2
        lattice = problem.lattice
        eigenvalues, self._is_direct = data_eigenvalues(problem)
        self._spectrum = eigenvalues[0] if eigenvalues else np.ones(lattice.shape, np.float32)
        omegas = np.ix_(*frequencies(lattice.shape))
        for axis, weight in zip(lattice.along_axes.axes, self._weights, strict=True):
            self._spectrum += (weight * (2 - 2 * np.cos(omegas[axis]))).astype(np.float32)
        self._product: np.ndarray | None = None  # the left-hand side for the last u

    def solve(self, right_side: np.ndarray, image: np.ndarray) -> None:
        """Replace `image` by the solution for b = `right_side`, or by an approximation of it."""
        if self._is_direct:
            self._invert(right_side, image)
            return
        if self._product is None:
            self._product = self._apply(image, np.empty_like(image))
        residual = combine(self._product, -1, self._product, 1, right_side)
        for _ in conjugate_gradients(self._apply, image, residual, CG_STEPS, self._invert):
            pass
        combine(self._product, -1, residual, 1, right_side)

    def _invert(self, right_side: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = copy_of(right_side, out)
        solve_by_dct(out[0], self._spectrum, self._shift)
        return out

    def _apply(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        lattice = self._problem.lattice
        self._problem.normal(image, out)
        add_laplacian(image, lattice.links, lattice.along_axes.offsets, self._weights, out)
        return combine(out, 1, out, self._shift, image)
