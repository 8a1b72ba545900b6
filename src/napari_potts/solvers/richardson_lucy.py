"""Deconvolution by the method of Richardson (1972) and Lucy (1974).

Nesterov's momentum on the logarithm makes 40 steps do the work of about 300 plain ones.
"""

from collections.abc import Callable, Iterator

import numpy as np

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
        ahead = np.power(momentum, k / (k + 3), out=momentum)
        ahead *= image
        prediction = np.maximum(forward(ahead), 0)
        prediction += SHIFT
        ahead *= adjoint(weighted / prediction)
        ahead /= coverage
        np.maximum(ahead, TINY, out=ahead)
        momentum = (ahead / image).clip(1 / MOST_MOMENTUM, MOST_MOMENTUM)
        image = ahead
        yield image, np.subtract(data, prediction, out=prediction)
