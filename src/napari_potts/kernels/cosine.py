"""Filters that the cosine transform diagonalises: those with a symmetric kernel and a mirrored border."""

import numpy as np
from scipy import fft

from napari_potts.kernels.arrays import divide
from napari_potts.kernels.pool import thread_count


def filter_by_dct(image: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Multiply each DCT-II coefficient of an image by its gain."""
    axes = _long_axes(image)
    coefficients = fft.dctn(image, axes=axes, workers=thread_count())
    coefficients *= gains
    return np.asarray(fft.idctn(coefficients, axes=axes, overwrite_x=True, workers=thread_count()))


def solve_by_dct(image: np.ndarray, spectrum: np.ndarray, shift: float) -> None:
    """Divide each DCT-II coefficient by spectrum + shift, in place."""
    axes = _long_axes(image)
    coefficients = fft.dctn(image, axes=axes, overwrite_x=True, workers=thread_count())
    divide(coefficients, spectrum, shift)
    solution = fft.idctn(coefficients, axes=axes, overwrite_x=True, workers=thread_count())
    if not np.may_share_memory(solution, image):  # SciPy may work in place, but does not promise to
        image[...] = solution


def _long_axes(image: np.ndarray) -> list[int]:
    """Transforming an axis of length one would only change the rounding, and set a plane apart from its stack."""
    return [axis for axis, length in enumerate(image.shape) if length > 1] or [0]
