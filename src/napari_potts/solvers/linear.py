"""The linear step of ADMM, and the conjugate gradients that it shares with the starts."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_potts.kernels.arrays import combine, copy_of, divide, dot
from napari_potts.kernels.cosine import solve_by_dct
from napari_potts.problem.problem import Problem

CG_STEPS = 4


def conjugate_gradients(
    problem: Problem,
    shift: float,
    image: np.ndarray,
    residual: np.ndarray,
    steps: int,
    precondition: Callable[[np.ndarray], np.ndarray] = lambda residual: residual,
    enough: float = 1e-10,
) -> Iterator[int]:
    """Improve `image` in place towards (H + shift)·image = b; `residual` is b less the left side, and stays so.

    It ends early once the squared residual has fallen by the factor `enough`.
    """
    direction, product = problem.new_image(), problem.new_image()
    previous = first = 0.0
    for step in range(steps):
        descent = precondition(residual)
        size = dot(residual, descent)
        if size <= enough * first:
            return
        combine(direction, size / previous if step else 0, direction, 1, descent)
        curvature = dot(direction, combine(product, 1, problem.normal(direction, product), shift, direction))
        if not curvature > 0:
            return
        combine(image, 1, image, size / curvature, direction)
        combine(residual, 1, residual, -size / curvature, product)
        previous, first = size, first or size
        yield step


class DataStep:
    """Minimises the data term plus μ·‖v − z‖² over v: directly where H is diagonal in pixels or in the DCT."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._spectra: list[np.ndarray] = []
        self._is_exact = problem.weights is None
        if not problem.is_pointwise:
            spectra = {operator: operator.spectrum(problem.lattice.shape) for operator in problem.operators}
            level = (1.0 if problem.weights is None else float(problem.weights.mean())) / problem.unit
            known = {
                op: np.ascontiguousarray(found[0] * level, problem.dtype) for op, found in spectra.items() if found
            }
            self._is_exact &= all(found and found[1] for found in spectra.values())
            if len(known) == len(spectra):
                self._spectra = [known[operator] for operator in problem.operators]

    def solve(self, mu: float, anchor: np.ndarray, image: np.ndarray, gradient: np.ndarray) -> None:
        """Replace `image` by the minimiser for z = `anchor`, and keep its `gradient` current."""
        problem = self.problem
        if problem.is_pointwise and problem.weights is None:
            combine(image, 1 / (1 + mu), problem.target, mu / (1 + mu), anchor)
        elif problem.is_pointwise or self._is_exact:
            self._invert(mu, combine(image, 1, problem.target, mu, anchor))
        else:
            residual = combine(gradient, -1, gradient, mu, anchor)
            combine(residual, 1, residual, -mu, image)
            for _ in conjugate_gradients(
                problem, mu, image, residual, CG_STEPS, lambda r: self._invert(mu, copy_of(r)), 1e-3
            ):
                pass
            combine(gradient, -1, residual, mu, anchor)
            combine(gradient, 1, gradient, -mu, image)
            return
        combine(gradient, mu, anchor, -mu, image)

    def _invert(self, mu: float, image: np.ndarray) -> np.ndarray:
        """Apply (H + μ)⁻¹, or something near it, in place."""
        if self.problem.is_pointwise and self.problem.weights is not None:
            divide(image, self.problem.weights / self.problem.unit, mu)
        for part, spectrum in zip(image, self._spectra, strict=False):
            solve_by_dct(part, spectrum, mu)
        return image
