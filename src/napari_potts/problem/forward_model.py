"""The operators of all channels on one lattice, and what follows from them alone."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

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
        """Return ‖A‖²·max W, by which a `QuadraticProblem` with the weights W divides its energy."""
        return self.squared_norm * (1.0 if weights is None else float(weights.max()))

    def interior_normal(self, image: np.ndarray) -> np.ndarray:
        """Return AᵀA·image/‖A‖², as it is far from the edges; see `Operator.interior`."""
        out = np.empty_like(image)
        for operator, part, into in zip(self.operators, image, out, strict=True):
            operator.interior.normal(part, into)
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
        response = self.interior_normal(impulse)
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
