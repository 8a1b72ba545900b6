"""The objects' typical radius and their polarity, by a vote of all candidates.

A candidate's vote grows with its size, its roundness and the sharpness of its border, and with the range of levels at
which it exists. No single one decides: a frame or a patch of haze has one vote, and a hundred nuclei a hundred.
"""

from math import gamma, pi

import numpy as np
from scipy import ndimage
from scipy.special import erf

from napari_potts.objects import constants
from napari_potts.objects.hierarchy import Candidates, SegmentGraph
from napari_potts.objects.view import BOX_SHARE

BIN = 0.05  # of the logarithm of the radius
EDGES = np.arange(0, 9, BIN)
CENTRES = EDGES[:-1] + BIN / 2
CONTRAST_POWER = 1.5  # with which a vote grows: once by its lifetime, and half by its sharpness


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


def visible_votes(counted: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """The votes at the contrast that is left of each size under a blur with these σ.

    Deblurring turns a faint grain into a very bright speck, and a crowd of those must not outvote the objects.
    """
    half_sides = BOX_SHARE**0.5 * np.exp(CENTRES)[:, None]  # of boxes as large as the balls
    shares = erf(half_sides / (2**0.5 * blur[blur > 0])).prod(axis=1)
    return np.asarray(counted * shares**CONTRAST_POWER)


def winning_radius(counted: np.ndarray, blur: np.ndarray) -> float:
    """The peak of the votes that is most visible, in units of the shortest side of a pixel."""
    is_peak = counted == ndimage.maximum_filter1d(counted, 3)
    winner = (visible_votes(counted, blur) * is_peak).argmax()
    return constants.RADIUS_OVER_THICKNESS * float(np.exp(CENTRES[winner]))


def votes_for(counted: np.ndarray, radius: float | None) -> float:
    """The votes for this radius, or for the winner."""
    if radius is None:
        return float(counted.max())
    return float(np.interp(np.log(radius / constants.RADIUS_OVER_THICKNESS), CENTRES, counted))
