"""Deconvolution by the method of Richardson (1972, doi:10.1364/JOSA.62.000055) and Lucy (1974, doi:10.1086/111605).

Nesterov's momentum on the logarithm makes 40 steps do the work of about 300 plain ones.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from napari_potts.kernels.arrays import in_bands

SHIFT = 0.003  # of the data's range; added to data and prediction, so that noise below the offset stays positive
TINY = 1e-7  # replaces zero, from which a multiplicative update could never recover
MOST_MOMENTUM = 2  # the largest factor by which a pixel is extrapolated from its last change

Map = Callable[[np.ndarray], np.ndarray]


def richardson_lucy(
    forward: Map, adjoint: Map, light: np.ndarray, weights: np.ndarray | None, steps: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the image after each step, and the residual that the step began with. `light` has a range of about 1."""
    data = np.maximum(light + SHIFT, TINY)
    del light
    coverage = adjoint(np.ones_like(data) if weights is None else weights)
    np.maximum(coverage, TINY * coverage.max(), out=coverage)
    weighted = data if weights is None else data * weights
    image = np.full(coverage.shape, weighted.sum() / coverage.sum(), data.dtype)
    momentum = np.ones_like(image)
    for k in range(steps):
        ahead = momentum
        in_bands(partial(_extrapolate, k / (k + 3)), ahead, image)
        blurred = forward(ahead)  # before more is allocated, since a convolution needs much memory of its own
        ratio, residual = np.empty(data.shape, data.dtype), np.empty(data.shape, data.dtype)
        in_bands(_compare, blurred, data, weighted, ratio, residual)
        del blurred
        correction = adjoint(ratio)
        del ratio
        momentum = np.empty_like(image)
        in_bands(_correct, correction, coverage, image, ahead, momentum)
        del correction
        image = ahead
        yield image, residual


def _extrapolate(power: float, momentum: np.ndarray, image: np.ndarray) -> None:
    """Turn the momentum into the image that it leads to."""
    np.power(momentum, power, out=momentum)
    momentum *= image


def _compare(
    blurred: np.ndarray, data: np.ndarray, weighted: np.ndarray, ratio: np.ndarray, residual: np.ndarray
) -> None:
    """Fill in the `ratio` of the weighted data to the prediction, and the `residual`."""
    prediction = np.maximum(blurred, 0)
    prediction += SHIFT
    np.divide(weighted, prediction, out=ratio)
    np.subtract(data, prediction, out=residual)


def _correct(
    correction: np.ndarray, coverage: np.ndarray, previous: np.ndarray, image: np.ndarray, momentum: np.ndarray
) -> None:
    """Apply the correction to the `image`, and fill in the next `momentum`."""
    image *= correction
    image /= coverage
    np.maximum(image, TINY, out=image)
    (image / previous).clip(1 / MOST_MOMENTUM, MOST_MOMENTUM, out=momentum)
