"""The minimisation problem in the form that every solver sees."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_potts.kernels.arrays import combine, dot
from napari_potts.model.intensity import sample_indices
from napari_potts.model.lattice import Lattice
from napari_potts.operators.base import Operator

GAP = 0.02  # of the largest weight; a pixel with no more is as good as missing
LOW_WEIGHT_PERCENTILE = 0.5  # under shot noise these are the bright objects, which may be few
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
        AᵀWf/unit, and √(⟨f, Wf⟩/unit). They stand in for the data.
    is_pointwise, is_blur
        Whether A is the identity, and whether it is some other operator that gives an image.
    is_hazy, data
        Whether the start must come from a non-negative deconvolution, and f if so.
    speck_variance
        If segments that noise alone would make are forbidden even where they pay: the noise's variance over `unit`.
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
        self.is_blur = not self.is_pointwise and all(operator.gives_image for operator in operators)
        squared_norm = max(operator.squared_norm(lattice.shape) for operator in dict.fromkeys(operators))
        if not 0 < squared_norm < np.inf:
            raise ValueError("The operator is zero or not finite, so the data says nothing about the image. Check it.")
        self.squared_norm = squared_norm
        self.unit = squared_norm * (1.0 if weights is None else float(weights.max()))
        self.gamma = 0.0
        self.speck_variance: float | None = None
        self.is_widefield = all(each.loses_light for each in operators) and any(each.is_widefield for each in operators)
        self.data = data if self.is_widefield else None
        weighted = data if weights is None else data * weights
        self.data_norm = (dot(weighted, data) / self.unit) ** 0.5
        self.target = self.adjoint(weighted)
        self.target /= self.unit

    def new_image(self) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """A·image"""
        return np.stack([operator.forward(part) for operator, part in zip(self.operators, image, strict=True)])

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """Aᵀ·data"""
        return np.stack([operator.adjoint(part) for operator, part in zip(self.operators, data, strict=True)])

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
        if all(operator.gives_image for operator in self.operators):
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
    def coverage(self) -> np.ndarray | None:
        """H·1, where that tells how much the data says about each pixel and is not the same for all; else None."""
        gives_image = self.is_blur or self.is_pointwise
        if gives_image and self.weights is None:
            return None
        coverage = self.normal(np.ones(self.shape, self.dtype), self.new_image())
        if gives_image:
            return np.asarray(coverage.clip(0))
        skips_pixels = coverage.min() == 0 and coverage.max() > 0 and not self.target[coverage == 0].any()
        return coverage if skips_pixels else None

    @cached_property
    def least_weight(self) -> float:
        """The weight of the least trusted parts of the data, over the largest. Gaps do not count."""
        if self.weights is None:
            return 1.0
        sample = self.weights.flat[sample_indices(self.weights.shape)]
        counted = sample[sample > GAP * self.weights.max()]
        return float(np.percentile(counted, LOW_WEIGHT_PERCENTILE) / self.weights.max()) if counted.size else 1.0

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
    def jump_penalties(self) -> np.ndarray:
        """γ·ωₛ"""
        return self.gamma * self.lattice.weights
