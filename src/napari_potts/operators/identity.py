"""The identity operator, for images without blur."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.arrays import copy_of
from napari_potts.operators.base import Operator, Spectrum, as_float


class Identity(Operator):
    """Leave the image unchanged (A = I), to partition a sharp but noisy image.

    This operator has no parameters. `solve` uses it if no other is given.

    Examples
    --------
    A noisy square is split into two segments, the square and its background:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> square = np.pad(np.ones((16, 16)), 12)
    >>> data = np.random.default_rng(0).normal(square, 0.1)
    >>> result = potts.solve(data, operator=potts.Identity())
    >>> len(np.unique(result.labels))
    2
    """

    is_identity = True
    keeps_constants = True
    is_local = True
    published_relaxation = 0.55

    def __repr__(self) -> str:
        return "Identity()"

    def forward(self, x: ArrayLike) -> np.ndarray:
        return copy_of(as_float(x))

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        return self.forward(y)

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        copy_of(x, out)

    def squared_norm(self, shape: Shape) -> float:
        return 1.0

    def spectrum(self, shape: Shape) -> Spectrum:
        return Spectrum(np.ones(shape, np.float32), is_exact=True)
