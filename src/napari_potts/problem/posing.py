"""From an observation to the problem that the solvers see, with its γ."""

import numpy as np

from napari_potts.estimation.gamma import Evidence, choose_gamma
from napari_potts.estimation.noise import noise_variance
from napari_potts.problem.bounds import value_bounds
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem

LARGEST_GAMMA = 1e20  # more would overflow float32, and changes nothing
WEIGHT_SAMPLES = 9973  # a prime, so that the samples seldom fall into columns


def pose(observation: Observation) -> tuple[Problem, float]:
    """The problem, and γ in the caller's units: as set, or else chosen from the data to three digits."""
    data = observation.search_data()
    weights = None if observation.weights is None else observation.weights.astype(data.dtype)
    problem = Problem(observation.lattice, observation.operators, data, weights, value_bounds(observation, data))
    gamma = observation.settings.gamma
    if gamma is None:
        chosen = choose_gamma(_evidence(observation, data, problem)) * observation.units.energy
        gamma = float(f"{chosen:.3g}")
    problem.gamma = min(gamma / (observation.units.energy * problem.unit), LARGEST_GAMMA)
    return problem, gamma


def _evidence(observation: Observation, data: np.ndarray, problem: Problem) -> Evidence:
    units = observation.units
    weights = [None] * len(data) if observation.weights is None else observation.weights
    return Evidence(
        lattice=observation.lattice,
        variances=np.array([noise_variance(*pair) for pair in zip(data, weights, strict=True)]),
        extent=float((units.extent / units.scale).max()),
        lively_channels=int(np.count_nonzero(np.diff(units.ranges))),
        typical_weight=_typical_weight(observation.weights),
        squared_norm=problem.squared_norm,
        sharpness=problem.sharpness,
        peak_gain=max(operator.peak_gain(observation.lattice.shape) for operator in observation.operators),
    )


def _typical_weight(weights: np.ndarray | None) -> float:
    """The median, or the largest if most pixels are ignored."""
    if weights is None:
        return 1.0
    sample = weights.flat[:: max(weights.size // WEIGHT_SAMPLES, 1)]
    return float(np.median(sample) or weights.max())
