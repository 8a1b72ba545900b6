"""The Radon transform, for parallel-beam tomography."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.pool import run
from napari_potts.kernels.ray_projection import MARGIN, back_project, project
from napari_potts.operators.base import Operator, Spectrum, as_float, frequencies


class Radon(Operator):
    """Project a square image along parallel rays, to give a sinogram of angles × detector bins.

    The geometry is that of ``skimage.transform.radon(circle=True)``, whose sinogram is the transpose.

    Parameters
    ----------
    angles : array_like
        The projection angles in degrees, one for each row of the sinogram, in any order.
    size : int
        The number of detector bins, which is also the side of the square image.
    centre : float, optional
        The detector position of the axis of rotation. Default: ``size // 2``.

    Attributes
    ----------
    angles : numpy.ndarray
        The projection angles in degrees.
    size : int
        The number of detector bins.
    centre : float
        The detector position of the axis of rotation.

    Examples
    --------
    Each projection of a square of 8 × 8 pixels sums to its area:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> square = np.pad(np.ones((8, 8)), 12)
    >>> sinogram = potts.Radon([0, 30, 90], size=32).forward(square)
    >>> sinogram.shape
    (3, 32)
    >>> sinogram.sum(axis=1).round().tolist()
    [64.0, 64.0, 64.0]
    """

    sums_density = True
    published_relaxation = 0.11

    def __init__(self, angles: ArrayLike, size: int, *, centre: float | None = None) -> None:
        self.angles = np.array(angles, float)
        if self.angles.ndim != 1 or not self.angles.size or not np.isfinite(self.angles).all():
            raise ValueError("The angles must be a non-empty list of finite numbers, in degrees.")
        if not size >= 2 or size % 1:
            raise ValueError(f"size is {size!r}. Give the number of detector bins, at least 2.")
        self.size = int(size)
        self.centre = float(size // 2 if centre is None else centre)
        if not 0 <= self.centre <= size - 1:
            raise ValueError(f"The rotation centre {centre} is off the detector. Give a column from 0 to {size - 1}.")

    def __repr__(self) -> str:
        return f"Radon(<{len(self.angles)} angles>, {self.size}, centre={self.centre})"

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        if x.shape != (self.size, self.size):
            raise ValueError(f"The image has shape {x.shape}, but this operator takes {self.size} × {self.size}.")
        padded = np.zeros((len(self.angles), self.size + 2 * MARGIN), x.dtype)
        run(project, len(padded), x, np.radians(self.angles), self.centre, padded)
        return padded[:, MARGIN:-MARGIN].copy()

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        y = as_float(y)
        image = np.zeros(self.image_shape(y.shape), y.dtype)
        padded = np.pad(y, ((0, 0), (MARGIN, MARGIN)))
        run(back_project, len(image), padded, np.radians(self.angles), self.centre, image)
        return image

    def image_shape(self, data_shape: Shape) -> Shape:
        expected = len(self.angles), self.size
        if tuple(data_shape) != expected:
            remedy = "Transpose it" if tuple(data_shape) == expected[::-1] else "Give one angle for each of its rows"
            raise ValueError(
                f"The sinogram has shape {tuple(data_shape)}, but {expected[0]} angles and {expected[1]} detector bins "
                f"were given. {remedy}: a sinogram is angles × detector."
            )
        return self.size, self.size

    def spectrum(self, shape: Shape) -> Spectrum:
        # With many angles AᵀA is the filter 2·angles/|ω|. With few, it peaks at about `size` along each angle.
        omega = np.hypot(*np.ix_(*frequencies(shape)))
        ramp = 2 * len(self.angles) / np.maximum(omega, 2 / self.size)
        return Spectrum(np.maximum(ramp, self.size / 4), is_exact=False)
