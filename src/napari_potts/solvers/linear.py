"""The linear step of ADMM, and the method of conjugate gradients, which other solvers use too."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_potts.kernels.arrays import combine, copy_of, divide, dot
from napari_potts.kernels.filtering import solve_by_dct
from napari_potts.problem.quadratic import QuadraticProblem

CG_TOLERANCE = 1e-3  # the factor by which the squared residual must fall for conjugate gradients to end early


def conjugate_gradients(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray],
    image: np.ndarray,
    residual: np.ndarray,
    steps: int,
    precondition: Callable[[np.ndarray], np.ndarray] = lambda residual: residual,
    tolerance: float = 1e-10,
) -> Iterator[int]:
    """Improve `image` in place towards M·image = b, by preconditioned conjugate gradients.

    `residual` must be b − M·image, and is kept so. `apply` writes M times its first argument into its second.
    Yield the number of each step, and end early once the squared residual has fallen by the factor `tolerance`.

    See Hestenes and Stiefel 1952, doi:10.6028/jres.049.044.
    """
    direction, product = np.zeros_like(image), np.empty_like(image)
    previous_size = first_size = 0.0
    for step in range(steps):
        descent = precondition(residual)
        size = dot(residual, descent)
        if size <= tolerance * first_size:
            return
        combine(direction, size / previous_size if step else 0, direction, 1, descent)
        apply(direction, product)
        curvature = dot(direction, product)
        if not curvature > 0:
            return
        combine(image, 1, image, size / curvature, direction)
        combine(residual, 1, residual, -size / curvature, product)
        previous_size = size
        first_size = first_size or size
        yield step


def data_eigenvalues(problem: QuadraticProblem) -> tuple[list[np.ndarray], bool]:
    """Return each channel's approximate DCT eigenvalues of H = AᵀWA, if there are any, and whether they are exact."""
    level = (1.0 if problem.weights is None else float(problem.weights.mean())) / problem.hessian_bound
    is_exact = problem.weights is None
    found = {}
    for operator in dict.fromkeys(problem.operators):
        spectrum = operator.spectrum(problem.lattice.shape)
        if spectrum is None:
            return [], False
        found[operator] = np.ascontiguousarray(spectrum.eigenvalues * level, problem.dtype)
        is_exact &= spectrum.is_exact
    return [found[operator] for operator in problem.operators], is_exact


class DataStep:
    """Minimises the data term plus μ·‖v − z‖² over v; directly if its Hessian H is diagonal in pixels or in the DCT."""

    def __init__(self, problem: QuadraticProblem, cg_steps: int) -> None:
        self.problem = problem
        self._cg_steps = cg_steps
        self._is_direct = problem.is_identity
        #: For each channel, the approximate eigenvalues of H; empty if the DCT is not used.
        self._eigenvalues: list[np.ndarray] = []
        if not problem.is_identity:
            self._eigenvalues, self._is_direct = data_eigenvalues(problem)

    def solve(self, mu: float, anchor: np.ndarray, image: np.ndarray, gradient: np.ndarray) -> None:
        """Replace `image` by the minimiser for z = `anchor`, and update its `gradient`."""
        problem = self.problem
        if not self._is_direct:
            self._solve_iteratively(mu, anchor, image, gradient)
            return
        if problem.is_identity and problem.weights is None:
            combine(image, 1 / (1 + mu), problem.backprojection, mu / (1 + mu), anchor)
        else:
            combine(image, 1, problem.backprojection, mu, anchor)
            self._invert(mu, image)
        combine(gradient, mu, anchor, -mu, image)  # at the minimum the two terms' gradients cancel

    def _solve_iteratively(self, mu: float, anchor: np.ndarray, image: np.ndarray, gradient: np.ndarray) -> None:
        """Take a few steps of conjugate gradients. The residual, μ·(z − v) − gradient, reuses the gradient's memory."""

        def precondition(residual: np.ndarray) -> np.ndarray:
            return self._invert(mu, copy_of(residual))

        def apply(direction: np.ndarray, out: np.ndarray) -> np.ndarray:
            return combine(out, 1, self.problem.normal(direction, out), mu, direction)

        residual = combine(gradient, -1, gradient, mu, anchor)
        combine(residual, 1, residual, -mu, image)
        for _ in conjugate_gradients(apply, image, residual, self._cg_steps, precondition, CG_TOLERANCE):
            pass
        combine(gradient, -1, residual, mu, anchor)
        combine(gradient, 1, gradient, -mu, image)

    def _invert(self, mu: float, image: np.ndarray) -> np.ndarray:
        """Apply (H + μ)⁻¹, or an approximation of it, in place."""
        if self.problem.is_identity and self.problem.weights is not None:
            divide(image, self.problem.weights / self.problem.hessian_bound, mu)
        for channel, eigenvalues in zip(image, self._eigenvalues, strict=False):
            solve_by_dct(channel, eigenvalues, mu)
        return image
