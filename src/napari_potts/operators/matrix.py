"""A matrix or a SciPy LinearOperator as the forward model."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from napari_potts.basics.shapes import Shape
from napari_potts.operators.base import Operator, as_float

Matrix: TypeAlias = np.ndarray | sparray | spmatrix | LinearOperator


class MatrixOperator(Operator):
    """This operator multiplies the image, flattened in C order, by `matrix`."""

    def __init__(self, matrix: Matrix, data_shape: Shape, image_shape: Shape | None) -> None:
        try:
            self._matrix = aslinearoperator(matrix)
        except (TypeError, ValueError):
            raise ValueError(
                f"The operator is a {type(matrix).__name__}. Use an instance of Identity, GaussianBlur, Convolution, "
                "MotionBlur, Radon or your own Operator, or a matrix or a SciPy LinearOperator."
            ) from None
        rows, columns = self._matrix.shape
        if np.dtype(self._matrix.dtype).kind == "c":
            raise ValueError("The operator is complex. Stack its real and imaginary parts, and those of the data.")
        if rows != np.prod(data_shape):
            raise ValueError(
                f"The operator has {rows} rows, but a channel of the data has {np.prod(data_shape)} values. "
                "Give a matrix that acts on the flattened image; for a PSF, use Convolution(psf)."
            )
        if image_shape is None:
            own_shape = tuple(getattr(matrix, "dims", ()))  # PyLops operators store the image's shape
            image_shape = own_shape if len(own_shape) > 1 else data_shape
        if np.prod(image_shape) != columns:
            raise ValueError(f"The operator has {columns} columns. Give image_shape, a shape with that many pixels.")
        self._data_shape = data_shape
        self._image_shape = tuple(int(length) for length in image_shape)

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
