"""Padding the image for operators with an unknown border, beyond which the specimen continues unseen.

A run solves a larger image, whose margin has the weight zero, and then cuts the margin off. Where the result is later
compared with the data, the light from beyond the border is fitted again by least squares.
"""

from dataclasses import replace

import numpy as np

from napari_potts.kernels.arrays import dot
from napari_potts.problem.inputs import Inputs
from napari_potts.problem.observation import Observation
from napari_potts.problem.units import Estimates
from napari_potts.shapes import Region

FITTING_STEPS = 6  # of conjugate gradients; more would fit the noise along the edges


def inside_margin(observation: Observation) -> Region:
    """Return the region that the image takes in the padded image."""
    axes = zip(observation.margin, observation.lattice.shape, strict=True)
    return tuple(slice(width, width + length) for width, length in axes)


def is_lit_from_beyond(observation: Observation) -> np.ndarray:
    """Return which pixels lie within a margin's width of the image's edge."""
    is_near = np.ones(observation.lattice.shape, bool)
    is_near[tuple(slice(width, -width or None) for width in observation.margin)] = False
    return is_near


def with_margin(inputs: Inputs, observation: Observation, estimates: Estimates) -> Inputs:
    """Return the inputs of the padded image, with channels first."""
    pads = [(0, 0), *((width, width) for width in observation.margin)]
    weights = np.ones(observation.raw.shape, np.float32) if observation.weights is None else observation.weights
    start = None
    if inputs.start is not None:
        scaled = np.pad(observation.to_solver(inputs.start), pads, "symmetric")
        start = (scaled.T * observation.units.scale + observation.units.offset).T
    return replace(
        inputs,
        data=np.pad(observation.raw, pads, "symmetric"),
        weights=np.pad(weights, pads),
        operator=observation.operators,
        channel_axis=0,
        image_shape=None,
        start=start,
        estimates=estimates,
        has_margin=True,
    )


def light_from_beyond(observation: Observation, residual: np.ndarray) -> np.ndarray:
    """Return the part of a `residual` (channels, *shape) that light from beyond the image explains.

    The operator assumes a mirror image there. This fits a correction to those pixels, and blurs it into the image.
    """
    inner, pads = inside_margin(observation), [(width, width) for width in observation.margin]
    light = np.zeros_like(residual)
    for c, operator in enumerate(observation.operators):
        is_used = np.float32(1) if observation.weights is None else observation.weights[c] > 0
        remaining = (residual[c] * is_used).astype(np.float32)
        direction, last_squared_length = np.float32(0), np.inf
        for _ in range(FITTING_STEPS):
            descent = operator.adjoint(np.pad(remaining, pads))
            descent[inner] = 0
            squared_length = dot(descent, descent)
            direction = descent + squared_length / last_squared_length * direction
            change = operator.forward(direction)[inner] * is_used
            curvature = dot(change, change)
            if not curvature > 0:
                break
            change *= squared_length / curvature
            light[c] += change
            remaining -= change
            last_squared_length = squared_length
    return light
