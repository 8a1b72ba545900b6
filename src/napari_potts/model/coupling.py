"""The coupling, which ties together the copies u₁ … u_S of the image, one for each direction."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

JUST_ABOVE = 1 + 1e-6  # a factor on the paper's bounds, which are strict inequalities


@dataclass(frozen=True)
class Coupling:
    """Holds the weights c_{s,s'} in `matrix`, and an upper bound on the eigenvalues of CᵀC, as in Lemma 1."""

    matrix: np.ndarray
    eigenvalue_bound: float

    @property
    def laplacian(self) -> np.ndarray:
        """Return CᵀC, the graph Laplacian of the weights."""
        return np.asarray(np.diag(self.matrix.sum(axis=1)) - self.matrix)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Return the coupled directions (s, s'), with s < s'."""
        return [(int(s), int(other)) for s, other in np.argwhere(np.triu(self.matrix))]

    def lipschitz(self, rho: float) -> float:
        """Return the paper's L_ρ, which is just above ‖B‖ for an operator of norm 1."""
        squared_norm = 1 / len(self.matrix) + self.eigenvalue_bound * rho
        return float(squared_norm * JUST_ABOVE) ** 0.5

    def multiplier_bound(self, data_norm: float) -> float:
        """Return the paper's t, just above 2·σ₁^−½·S^−½·‖f‖; σ₁ is the least non-zero eigenvalue of CᵀC."""
        least = np.linalg.eigvalsh(self.laplacian)[1] if self.pairs else 1.0
        return float(2 * data_norm / np.sqrt(least * len(self.matrix)) * JUST_ABOVE)


def make_coupling(choice: str | ArrayLike, directions: int) -> Coupling:
    """Return the coupling that `choice` names: "full", "cyclic", or a symmetric matrix of non-negative weights."""
    if not isinstance(choice, str):
        return _checked(np.array(choice, float), directions)
    if choice == "full" or directions <= 2:  # a ring of two has one pair, not two
        return Coupling(1 - np.eye(directions), eigenvalue_bound=directions if directions > 1 else 0)
    ring = np.roll(np.eye(directions), 1, axis=1)
    # A ring has the eigenvalues 2 − 2·cos(2πk/S), of which k = ⌊S/2⌋ gives the largest.
    angle = 2 * np.pi * (directions // 2) / directions
    return Coupling(ring + ring.T, eigenvalue_bound=2 - 2 * np.cos(angle))


def _checked(matrix: np.ndarray, directions: int) -> Coupling:
    """Check a caller's matrix, of which one triangle may be left empty, and return its coupling."""
    if matrix.shape != (directions, directions):
        raise ValueError(
            f"The coupling matrix has shape {matrix.shape}, but the neighbourhood has {directions} directions. "
            f"Give a {directions} × {directions} matrix."
        )
    if not np.isfinite(matrix).all() or (matrix < 0).any():
        raise ValueError("The coupling matrix has a negative or non-finite weight. Use finite weights from 0 up.")
    np.fill_diagonal(matrix, 0)
    if not np.tril(matrix).any() or not np.triu(matrix).any():
        matrix = matrix + matrix.T
    if not np.allclose(matrix, matrix.T):
        raise ValueError("The coupling matrix is not symmetric. Make it so, or fill one triangle only.")
    groups, _ = connected_components(matrix > 0)
    if groups > 1:
        raise ValueError(
            "The coupling matrix is not connected, so some directions would never agree with the others. "
            "Add positive weights until every direction is linked to every other through some chain."
        )
    return Coupling(matrix, eigenvalue_bound=2 * matrix.sum(axis=1).max())  # Gershgorin's bound
