"""A non-negative deconvolution, as the start under haze.

A widefield stack says nothing about a cone of frequencies round the z axis. Only positivity fills them in, and least
squares do not know of it.
"""

import numpy as np

from napari_potts.problem.problem import Problem
from napari_potts.solvers.step import Step, Steps

PEDESTAL = 0.003  # of the data's range, added to data and prediction; noise below the offset stays positive
TINY = 1e-7  # stands for zero, which a product could never leave
MOST_MOMENTUM = 2  # the largest factor by which a pixel is carried on from its last change


def richardson_lucy(problem: Problem, steps: int) -> Steps[np.ndarray]:
    """Richardson–Lucy steps with Nesterov's momentum on the logarithm: 40 do the work of some 300 plain ones."""
    assert problem.data is not None
    data = np.maximum(problem.data + PEDESTAL, TINY)
    weights = np.ones_like(data) if problem.weights is None else problem.weights
    coverage = problem.adjoint(weights)
    np.maximum(coverage, TINY * coverage.max(), out=coverage)
    image = np.full(problem.shape, (data * weights).sum() / coverage.sum(), problem.dtype)
    momentum = np.ones_like(image)
    for k in range(steps):
        ahead = image * momentum ** (k / (k + 3))
        prediction = np.maximum(problem.forward(ahead), 0) + PEDESTAL
        misfit = float((weights * (prediction - data) ** 2).sum(dtype=float)) / problem.unit
        ahead *= problem.adjoint(weights * data / prediction) / coverage
        np.maximum(ahead, TINY, out=ahead)
        momentum = (ahead / image).clip(1 / MOST_MOMENTUM, MOST_MOMENTUM)
        image = ahead
        yield Step("start", image, (k + 1) / steps, misfit)
    return image
