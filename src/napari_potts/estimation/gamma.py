"""Choosing γ from the data."""

import numpy as np

from napari_potts.estimation.noise import noise_variance
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem

NOISE_FACTOR = 3.0
SPECK_FACTOR = 4.0  # without blur, single noisy pixels must not pay for their borders either
TEXTURE = 0.02
HAZY = 3.5  # a peak gain above that of any Gaussian


def choose_gamma(observation: Observation, data: np.ndarray, problem: Problem) -> float:
    """γ in the caller's units, to three digits: enough to suppress the noise, plus a part for texture.

    Noise alone gains about its variance for each pixel of border that it is given.
    Real objects are not flat either; that part is a share of the intensity range, and keeps γ from
    vanishing on clean images.
    """
    weights = [None] * len(data) if observation.weights is None else observation.weights
    variances = np.array([noise_variance(*pair) for pair in zip(data, weights, strict=True)])
    lattice = observation.lattice
    # In long voxels a face of a voxel costs several γ.
    face = float(np.prod(lattice.sides)) ** (1 - 1 / len(lattice.sides))
    noise = (NOISE_FACTOR + SPECK_FACTOR * problem.sharpness**2) * float(np.sqrt(variances.max() * variances.sum()))
    if len(lattice.axes) == 1:  # a jump in a signal is a point, and must pay for being placed anywhere
        noise *= max(np.log(lattice.size), 1)
    texture = (
        TEXTURE * problem.squared_norm * problem.sharpness * float((observation.extent / observation.scale).max()) ** 2
    )
    texture *= int(np.count_nonzero(np.diff(observation.ranges))) or 1
    gain = max(operator.peak_gain(lattice.shape) for operator in observation.operators)
    if HAZY < gain < np.inf:  # much haze: objects are far brighter than their images
        texture *= (gain / HAZY) ** 2
    if observation.weights is not None:
        texture *= float(
            np.median(observation.weights.flat[:: max(observation.weights.size // 9973, 1)])
            or observation.weights.max()
        )
    return float(f"{(noise + texture) / face * observation.energy_unit:.3g}")
