"""What the solvers need from a forward model."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.shapes import Shape


def as_float(array: ArrayLike) -> np.ndarray:
    """A writable, contiguous, native array: float32 stays float32, and all else becomes float64."""
    array = np.asarray(array)
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.require(array, np.float32 if single else np.float64, ["C", "W", "A"])


def frequencies(shape: Shape) -> list[np.ndarray]:
    """The angular frequencies of the DCT-II along each axis."""
    return [np.pi * np.arange(length) / length for length in shape]


class Operator(ABC):
    """A linear map from one channel of an image to one channel of data.

    Only `forward` and `adjoint` are required, and only they are public. The other methods tell the
    solvers what they can exploit.
    """

    kind = "matrix"
    #: Data and image share one grid, and A maps a constant to itself.
    keeps_constants = False

    @abstractmethod
    def forward(self, x: ArrayLike) -> np.ndarray:
        """A·x"""

    @abstractmethod
    def adjoint(self, y: ArrayLike) -> np.ndarray:
        """Aᵀ·y"""

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = AᵀA·x"""
        out[...] = self.adjoint(self.forward(x))

    def image_shape(self, data_shape: Shape) -> Shape:
        """The shape of the image behind data of this shape. Raises ValueError if the two do not fit."""
        return data_shape

    def on_grid(self, spacing: tuple[float, ...] | None) -> "Operator":
        """This operator with any physical lengths turned into pixels."""
        return self

    def squared_norm(self, shape: Shape) -> float:
        """‖A‖², by the power method, rounded up a little."""
        x, y = np.random.default_rng(0).random(shape), np.empty(shape)
        estimate = previous = 0.0
        for step in range(100):
            self.normal(x / np.sqrt((x * x).sum()), y)
            x, previous, estimate = y.copy(), estimate, float(np.sqrt((y * y).sum()))
            if not estimate > 0 or (step > 2 and estimate - previous < 1e-4 * estimate):
                break
        return estimate * 1.02

    def spectrum(self, shape: Shape) -> tuple[np.ndarray, bool] | None:
        """Eigenvalues of AᵀA in the DCT-II basis, and whether they are exact; if not, they precondition."""
        return None

    def peak_gain(self, shape: Shape) -> float:
        """How much brighter than its image an object can be that is as small as the blur."""
        return np.inf

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        """For each axis, the σ of a Gaussian that blurs about as much."""
        return (0.0,) * len(shape)

    def reach(self, shape: Shape) -> tuple[int, ...]:
        """For each axis, the margin in pixels that a tile needs so that it sees all its blur."""
        return tuple(int(np.ceil(3 * width)) for width in self.blur_width(shape))
