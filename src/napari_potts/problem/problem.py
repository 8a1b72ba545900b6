"""The minimisation problem in the form that every solver sees."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_potts.kernels.arrays import combine, dot
from napari_potts.model.lattice import Lattice
from napari_potts.operators.base import Operator

LEAST_SHARPNESS = 1e-6  # along one axis; keeps the penalties that follow from it positive


class Problem:
    """Minimise ‖Au − f‖²_W + γ·Σₛ ωₛ‖∇ₛu‖₀ over images u of shape (channels, *lattice.shape).

    The energy is divided by `unit` = ‖A‖²·max W, so that the solvers meet an operator of norm 1: H = AᵀWA/unit
    has no eigenvalue above 1. `gamma` and all energies here are divided likewise.

    Attributes
    ----------
    bounds
        (channels, 2): the lowest and highest value of u.
    target, data_norm
        AᵀWf/unit, and √(⟨f, Wf⟩/unit). They stand in for the data, which is not kept.
    is_pointwise, is_blur
        Whether A is the identity, and whether it is some other operator that keeps constants.
    """

    def __init__(
        self,
        lattice: Lattice,
        operators: Sequence[Operator],
        data: np.ndarray,
        weights: np.ndarray | None,
        bounds: np.ndarray,
    ) -> None:
        self.lattice = lattice
        self.operators = operators
        self.weights = weights
        self.bounds = bounds
        self.dtype = data.dtype
        self.shape = len(data), *lattice.shape
        self.is_pointwise = all(operator.is_identity for operator in operators)
        self.is_blur = not self.is_pointwise and all(operator.keeps_constants for operator in operators)
        squared_norm = max(operator.squared_norm(lattice.shape) for operator in dict.fromkeys(operators))
        if not 0 < squared_norm < np.inf:
            raise ValueError("The operator is zero or not finite, so the data says nothing about the image. Check it.")
        self.squared_norm = squared_norm
        self.unit = squared_norm * (1.0 if weights is None else float(weights.max()))
        self.gamma = 0.0
        weighted = data if weights is None else data * weights
        self.data_norm = (dot(weighted, data) / self.unit) ** 0.5
        self.target = np.stack([operator.adjoint(part) for operator, part in zip(operators, weighted, strict=True)])
        self.target /= self.unit

    def new_image(self) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)

    def normal(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = H·image"""
        for c, operator in enumerate(self.operators):
            if self.weights is None:
                operator.normal(image[c], out[c])
            else:
                out[c] = operator.adjoint(self.weights[c] * operator.forward(image[c]))
        return out if self.unit == 1 else combine(out, 1 / self.unit, out, 0, self.target)

    def gradient(self, image: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = H·image − target, half the gradient of the data term."""
        if self.is_pointwise and self.weights is None:
            return combine(out, 1, image, -1, self.target)
        return combine(out, 1, self.normal(image, out), -1, self.target)

    def misfit(self, image: np.ndarray, gradient: np.ndarray) -> float:
        """The data term, from an image and its `gradient`."""
        return dot(image, gradient) - dot(image, self.target) + self.data_norm**2

    @cached_property
    def response(self) -> np.ndarray:
        """H without its weights applied to the central pixel, on a grid no larger than it takes."""
        shape = self.lattice.shape
        if all(operator.keeps_constants for operator in self.operators):
            reach = np.max([operator.reach(shape) for operator in self.operators], axis=0)
            # H reaches twice as far as A, to either side.
            shape = tuple(np.minimum(shape, 4 * reach + 3).tolist())
        impulse = np.zeros((self.shape[0], *shape), self.dtype)
        for channel in impulse:
            channel[tuple(length // 2 for length in shape)] = 1
        response = self.unweighted_normal(impulse)
        return response if response.any() else impulse

    def unweighted_normal(self, image: np.ndarray) -> np.ndarray:
        """AᵀA·image/‖A‖²"""
        out = np.empty_like(image)
        for operator, part, into in zip(self.operators, image, out, strict=True):
            operator.normal(part, into)
        return out / self.squared_norm

    @cached_property
    def sharpness(self) -> float:
        """How firmly the data holds a border in place: 1 without blur, and about 1/(3.5·σ) under a Gaussian."""
        axes, response = self.lattice.axes, self.response
        if not self.is_blur:
            return float(min(response.max(), 1)) ** (1 / len(axes))
        # A border moves as a whole plane, so the response is summed over the plane across each axis.
        planes = [response.take(response.shape[1 + axis] // 2, 1 + axis).sum() / len(response) for axis in axes]
        return float(np.prod(np.clip(planes, LEAST_SHARPNESS, 1)) ** (1 / len(axes)))

    @property
    def prices(self) -> np.ndarray:
        """γ·ωₛ"""
        return self.gamma * self.lattice.weights
