"""The problem as the solvers see it: with a data term of weighted squares, and in their units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.arrays import combine, dot
from napari_potts.problem.forward_model import ForwardModel


class Backprojection(NamedTuple):
    """Holds all that the energy needs of the data f: a problem's `backprojection` and `data_norm`."""

    image: np.ndarray
    data_norm: float


class QuadraticProblem:
    """Describes the minimisation of ‖Au − f‖²_W + γ·Σₛ ωₛ‖∇ₛu‖₀ over images u of shape (channels, *lattice.shape).

    The energy is divided by `hessian_bound` = ‖A‖²·max W. So H = AᵀWA/hessian_bound, which is half the Hessian of the
    data term, has no eigenvalue above 1. `gamma` and `speck_variance` are given already divided by that bound.
    A problem is never changed.

    Attributes
    ----------
    bounds
        (channels, 2): the lowest and highest value of u.
    backprojection, data_norm
        AᵀWf/hessian_bound, and √(⟨f, Wf⟩/hessian_bound). They replace f, which is kept as `data` only for a widefield
        start.
    is_uniform
        Whether all pixels have data of equal weight.
    speck_variance
        The variance of the noise, if segments so small that noise explains them are forbidden even where they
        lower the energy. Otherwise None.
    """

    def __init__(
        self,
        model: ForwardModel,
        data: np.ndarray | Backprojection,
        weights: np.ndarray | None,
        bounds: np.ndarray,
        gamma: float,
        speck_variance: float | None = None,
    ) -> None:
        self.model = model
        self.weights = weights
        self.bounds = bounds
        self.gamma = gamma
        self.speck_variance = speck_variance
        self.lattice, self.operators, self.dtype = model.lattice, model.operators, model.dtype
        self.is_identity, self.is_blur, self.is_widefield = model.is_identity, model.is_blur, model.is_widefield
        self.is_uniform = weights is None and all(operator.sees_whole_image for operator in model.operators)
        self.shape = len(model.operators), *model.lattice.shape
        self.hessian_bound = model.hessian_bound(weights)
        self.data = data if self.is_widefield and isinstance(data, np.ndarray) else None
        self.backprojection, self.data_norm = data if isinstance(data, Backprojection) else self._backproject(data)

    def _backproject(self, data: np.ndarray) -> Backprojection:
        weighted = data if self.weights is None else data * self.weights
        target = self.adjoint(weighted)
        target /= self.hessian_bound
        return Backprojection(target, (dot(weighted, data) / self.hessian_bound) ** 0.5)

    @property
    def response(self) -> np.ndarray:
        return self.model.response

    @property
    def sharpness(self) -> float:
        return self.model.sharpness

    def new_image(self) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return A·image."""
        return np.stack([operator.forward(part) for operator, part in zip(self.operators, image, strict=True)])

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """Return Aᵀ·data."""
        return np.stack([operator.adjoint(part) for operator, part in zip(self.operators, data, strict=True)])

    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write H·image to `out`, and return `out`."""
        for c, operator in enumerate(self.operators):
            if self.weights is None:
                operator.normal(image[c], out[c])
            else:
                out[c] = operator.adjoint(self.weights[c] * operator.forward(image[c]))
        return out if self.hessian_bound == 1 else combine(out, 1 / self.hessian_bound, out, 0, self.backprojection)

    def gradient(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write H·image − backprojection, half the gradient of the data term, to `out`, and return `out`."""
        if self.is_identity and self.weights is None:
            return combine(out, 1, image, -1, self.backprojection)
        return combine(out, 1, self.normal(image, out), -1, self.backprojection)

    def misfit(self, image: np.ndarray, gradient: np.ndarray) -> float:
        """Return the value of the data term, from an image and its `gradient`."""
        return dot(image, gradient) - dot(image, self.backprojection) + self.data_norm**2

    @cached_property
    def coverage(self) -> np.ndarray | None:
        """Return H·1, which measures how well the data determines each pixel. None if that is uniform or unknown."""
        gives_image = self.is_blur or self.is_identity
        if gives_image and self.is_uniform:
            return None
        coverage = self.normal(np.ones(self.shape, self.dtype), self.new_image())
        if gives_image:
            return np.asarray(coverage.clip(0))
        skips_pixels = coverage.min() == 0 and coverage.max() > 0 and not self.backprojection[coverage == 0].any()
        return coverage if skips_pixels else None

    @property
    def jump_penalties(self) -> np.ndarray:
        """Return γ·ωₛ for each direction s."""
        return self.gamma * self.lattice.weights
