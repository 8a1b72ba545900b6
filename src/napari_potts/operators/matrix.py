"""A matrix or a SciPy LinearOperator as the forward model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from napari_potts.operators.base import Operator, as_float
from napari_potts.shapes import Shape


class MatrixOperator(Operator):
    """`matrix` acts on the image flattened in C order. PyLops operators bring the image's shape along."""

    def __init__(self, matrix: Any, data_shape: Shape, image_shape: Shape | None) -> None:
        try:
            self._matrix = aslinearoperator(matrix)
        except (TypeError, ValueError):
            raise ValueError(
                f"The operator is a {type(matrix).__name__}. Use an instance of Identity, GaussianBlur, Convolution, "
                "MotionBlur or Radon, or a matrix or a SciPy LinearOperator."
            ) from None
        rows, columns = self._matrix.shape
        if np.dtype(self._matrix.dtype).kind == "c":
            raise ValueError("The operator is complex. Stack its real and imaginary parts, and those of the data.")
        if rows != np.prod(data_shape):
            raise ValueError(
                f"The operator has {rows} rows, but a channel of the data has {np.prod(data_shape)} values. "
                "Give a matrix that acts on the flattened image; for a PSF, use Convolution(psf)."
            )
        dims = tuple(getattr(matrix, "dims", ()))
        guess = dims if len(dims) > 1 else data_shape if rows == columns else None
        shape = guess if image_shape is None else tuple(image_shape)
        if shape is None or np.prod(shape) != columns:
            raise ValueError(f"The operator has {columns} columns. Give image_shape, a shape with that many pixels.")
        self._data_shape, self._image_shape = data_shape, tuple(int(length) for length in shape)

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        return np.array(self._matrix.matvec(x.ravel()), x.dtype).reshape(self._data_shape)

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        y = as_float(y)
        try:
            return np.array(self._matrix.rmatvec(y.ravel()), y.dtype).reshape(self._image_shape)
        except NotImplementedError:
            raise ValueError("The operator has no adjoint. Give the LinearOperator an rmatvec.") from None

    def image_shape(self, data_shape: Shape) -> Shape:
        return self._image_shape
