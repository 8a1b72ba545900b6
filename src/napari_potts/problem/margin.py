"""The light that comes from beyond an unknown border.

A run solves that margin too, but a result lacks it. So where a result is compared with the data, the light is fitted
again by least squares.
"""

import numpy as np

from napari_potts.kernels.arrays import dot
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.observation import Observation

FITTING_STEPS = 6  # of conjugate gradients; more would fit the noise along the edges


def is_lit_from_beyond(observation: Observation) -> np.ndarray:
    """Return which pixels lie within a margin's width of the image's edge."""
    is_near = np.ones(observation.lattice.shape, bool)
    is_near[tuple(slice(width, -width or None) for width in observation.margin)] = False
    return is_near


def light_from_beyond(model: ForwardModel, observation: Observation, residual: np.ndarray) -> np.ndarray:
    """Return the part of a `residual` (channels, *shape) that light from beyond the image explains.

    The operator assumes a mirror image there. This fits a correction to those pixels, and blurs it into the image.
    """
    light = np.zeros_like(residual)
    for c, operator in enumerate(model.operators):
        is_used = np.float32(1) if observation.weights is None else observation.weights[c] > 0
        remaining = (residual[c] * is_used).astype(np.float32)
        direction, last_squared_length = np.float32(0), np.inf
        for _ in range(FITTING_STEPS):
            descent = operator.adjoint(remaining)
            descent[observation.inside] = 0
            squared_length = dot(descent, descent)
            direction = descent + squared_length / last_squared_length * direction
            change = operator.forward(direction) * is_used
            curvature = dot(change, change)
            if not curvature > 0:
                break
            change *= squared_length / curvature
            light[c] += change
            remaining -= change
            last_squared_length = squared_length
    return light
