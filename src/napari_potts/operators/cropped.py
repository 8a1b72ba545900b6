"""An operator with an unknown border, as the map from a larger image to the data."""

from math import prod

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.operators.base import NearlyConvolution, Operator, Spectrum, as_float


class Cropped(NearlyConvolution):
    """Applies an operator to an image with a `margin` beyond each end, and then cuts the margin off.

    So the specimen in the margin is solved too, from the light that it sheds into the image.
    """

    sees_whole_image = False

    def __init__(self, operator: Operator, margin: tuple[int, ...]) -> None:
        super().__init__(operator)
        self._margin = margin
        self._inside = tuple(slice(width, -width or None) for width in margin)

    def forward(self, x: ArrayLike) -> np.ndarray:
        return np.ascontiguousarray(self._convolution.forward(x)[self._inside])

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        return self._convolution.adjoint(np.pad(as_float(y), [(width, width) for width in self._margin]))

    def image_shape(self, data_shape: Shape) -> Shape:
        return tuple(length + 2 * width for length, width in zip(data_shape, self._margin, strict=True))

    def squared_norm(self, shape: Shape) -> float:
        return self._convolution.squared_norm(shape)

    def spectrum(self, shape: Shape) -> Spectrum | None:
        whole = super().spectrum(shape)
        seen = prod(1 - 2 * width / length for length, width in zip(shape, self._margin, strict=True))
        return whole and whole._replace(eigenvalues=seen * whole.eigenvalues)
