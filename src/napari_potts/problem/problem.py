"""The minimisation problem as the solvers see it, and its forward model."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_potts.kernels.arrays import combine, dot
from napari_potts.model.lattice import Lattice
from napari_potts.operators.base import Operator

LEAST_SHARPNESS = 1e-6  # along one axis; keeps the penalties that are derived from the sharpness positive


class ForwardModel:
    """Holds the operator A of each channel on a lattice, and the properties of A that do not depend on the data.

    Attributes
    ----------
    dtype
        The number type in which A is applied.
    squared_norm
        ‖A‖², the largest among the channels.
    is_identity, is_blur
        Whether A is the identity, and whether A is some other operator that gives an image.
    is_widefield
        Whether most of the light is out of focus, so that the start must come from a non-negative deconvolution.
    """

    def __init__(self, lattice: Lattice, operators: Sequence[Operator], dtype: np.dtype) -> None:
        self.lattice = lattice
        self.operators = operators
        self.dtype = dtype
        self.is_identity = all(operator.is_identity for operator in operators)
        self.is_blur = not self.is_identity and all(operator.gives_image for operator in operators)
        self.is_widefield = all(each.loses_light for each in operators) and any(each.is_widefield for each in operators)
        self.squared_norm = max(operator.squared_norm(lattice.shape) for operator in dict.fromkeys(operators))
        if not 0 < self.squared_norm < np.inf:
            raise ValueError("The operator is zero or not finite, so the data says nothing about the image. Check it.")

    def hessian_bound(self, weights: np.ndarray | None) -> float:
        """Return ‖A‖²·max W, by which a `Problem` with the weights W divides its energy."""
        return self.squared_norm * (1.0 if weights is None else float(weights.max()))

    def normal(self, image: np.ndarray) -> np.ndarray:
        """Return AᵀA·image/‖A‖²."""
        out = np.empty_like(image)
        for operator, part, into in zip(self.operators, image, out, strict=True):
            operator.normal(part, into)
        return out / self.squared_norm

    @cached_property
    def response(self) -> np.ndarray:
        """Return the impulse response of AᵀA/‖A‖² at the central pixel, on the smallest grid that holds it."""
        shape = self.lattice.shape
        if all(operator.gives_image for operator in self.operators):
            reach = np.max([operator.reach(shape) for operator in self.operators], axis=0)
            # AᵀA reaches twice as far as A, to either side.
            shape = tuple(np.minimum(shape, 4 * reach + 3).tolist())
        impulse = np.zeros((len(self.operators), *shape), self.dtype)
        for channel in impulse:
            channel[tuple(length // 2 for length in shape)] = 1
        response = self.normal(impulse)
        return response if response.any() else impulse

    @cached_property
    def sharpness(self) -> float:
        """Return how firmly the data fixes a border's position: 1 without blur, about 1/(3.5·σ) under a Gaussian."""
        axes, response = self.lattice.axes, self.response
        if not self.is_blur:
            return float(min(response.max(), 1)) ** (1 / len(axes))
        # A border moves as a whole plane, so the response is summed over the plane across each axis.
        planes = [response.take(response.shape[1 + axis] // 2, 1 + axis).sum() / len(response) for axis in axes]
        return float(np.prod(np.clip(planes, LEAST_SHARPNESS, 1)) ** (1 / len(axes)))


class Backprojection(NamedTuple):
    """Holds all that the energy needs of the data f: the `backprojection` and the `data_norm` of a `Problem`."""

    image: np.ndarray
    data_norm: float


class Problem:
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
        self.unweighted_normal = model.normal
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
        if gives_image and self.weights is None:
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
