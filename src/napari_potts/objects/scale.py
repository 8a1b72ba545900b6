"""The objects' typical radius and their polarity, by a vote of all candidates.

A candidate's vote grows with its size, its roundness and the sharpness of its border, and with the range of levels at
which it exists. No single one decides: a frame or a patch of haze has one vote, and a hundred nuclei a hundred.
"""

from math import gamma, pi

import numpy as np
from scipy import ndimage

from napari_potts.objects import constants
from napari_potts.objects.hierarchy import Candidates, SegmentGraph

BIN = 0.05  # of the logarithm of the radius
EDGES = np.arange(0, 9, BIN)


def votes(graph: SegmentGraph, levels: np.ndarray) -> np.ndarray:
    """For bright objects, the votes in each bin of radii. Those of several parts of an image can be added."""
    nodes = Candidates(graph, levels)
    may_vote = (nodes.contrasts > 0) & (nodes.radii > constants.SMALLEST_RADIUS)
    may_vote &= nodes.volumes < constants.LARGEST_SHARE * graph.volumes.sum()
    voters = np.flatnonzero(may_vote)
    radii, steps = nodes.radii[voters], nodes.steps[voters]
    ndim = graph.ndim
    balls = pi ** (ndim / 2) / gamma(ndim / 2 + 1) * radii**ndim
    roundness = np.minimum(balls / nodes.volumes[voters], 1)
    sharpness = np.minimum(steps / nodes.contrasts[voters], 1) * np.sqrt(steps)
    lifetimes = levels[voters] - levels[nodes.parents[voters]]
    objects = (nodes.surfaces[voters] / radii ** (ndim - 1)) ** constants.CLUMP_POWER
    weights = objects * radii**constants.SIZE_POWER * lifetimes * sharpness * roundness
    counted = np.histogram(np.log(radii), EDGES, weights=weights)[0]
    return np.asarray(ndimage.gaussian_filter1d(counted.astype(float), constants.VOTE_WIDTH / BIN, mode="constant"))


def winning_radius(counted: np.ndarray) -> float:
    """In units of the shortest side of a pixel."""
    return constants.RADIUS_OVER_THICKNESS * float(np.exp(EDGES[counted.argmax()] + BIN / 2))


def votes_for(counted: np.ndarray, radius: float | None) -> float:
    """The votes for this radius, or for the winner."""
    if radius is None:
        return float(counted.max())
    return float(np.interp(np.log(radius / constants.RADIUS_OVER_THICKNESS), EDGES[:-1] + BIN / 2, counted))
