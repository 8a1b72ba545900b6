"""Merging fragments into objects, likeliest pairs first, while shape and intensity speak for it.

This is hierarchical agglomeration with a logistic model, as in Nunez-Iglesias et al. (PLoS ONE 8, 2013).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_potts.objects.adjacency import Contacts, Graph, Regions
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.typical_object import Size, ball_pixels

# Bounds on single features, so that none overrules all others.
MOST_STEP = 1.5
MOST_CURVATURE = 0.2
LEAST_NOTCH = 0.3  # pixels
LEAST_MISFIT = 0.01


class PairFeatures(NamedTuple):
    """What tells whether two touching regions are one object. There is an entry for each pair, or one weight.

    Attributes
    ----------
    notch
        The logarithm of how much thinner the foreground is at the contact than in the thinner region.
    step
        The logarithm of the ratio of their intensities.
    line
        The mean curvature along the contact; see `Fragments`.
    misfit
        The logarithm of how far their union is from an ellipsoid.
    length, width
        The logarithms of how much longer and wider than the typical object their union is, or 0 if it is not.
    """

    constant: np.ndarray
    notch: np.ndarray
    step: np.ndarray
    line: np.ndarray
    misfit: np.ndarray
    length: np.ndarray
    width: np.ndarray


class Round(NamedTuple):
    """The graph before a round of merging, its pairs with their features, and which of these the round merges."""

    graph: Graph
    pairs: Contacts
    features: PairFeatures
    is_merged: np.ndarray


def pair_features(regions: Regions, pairs: Contacts, view: FinderImage, size: Size) -> PairFeatures:
    """Return the features of some contacts between two regions."""
    first, second = regions.rows(pairs.first), regions.rows(pairs.second)
    union = first.united(second)
    misfit, elongation = union.ellipsoids(view.spacing)
    area = union.log_areas(ball_pixels(size.radius, view))
    stretch = 0 if size.elongation is None else elongation - np.log(size.elongation)
    notch = (np.minimum(first.depths, second.depths) - pairs.depths) / view.spacing.min()
    return PairFeatures(
        constant=np.ones(len(area)),
        notch=np.log(LEAST_NOTCH + notch.clip(0)),
        step=abs(np.log(first.intensities / second.intensities)).clip(max=MOST_STEP),
        line=(pairs.lines / pairs.areas).clip(-MOST_CURVATURE, MOST_CURVATURE),
        misfit=np.log(LEAST_MISFIT + misfit),
        length=(area + stretch).clip(0) / 2,
        width=(area - stretch).clip(0) / 2,
    )


def merging_rounds(
    graph: Graph, view: FinderImage, size: Size, weights: np.ndarray, least_odds: float
) -> Iterator[Round]:
    """Merge the pairs that are each other's best, until none has log odds above the least. The last round is idle."""
    typical_pixels = ball_pixels(size.radius, view)
    while True:
        pairs = graph.contacts.rows(graph.contacts.first > 0)
        features = pair_features(graph.regions, pairs, view, size)
        odds = np.einsum("f,fp->p", weights, features)
        ranks = np.empty(len(odds), int)
        ranks[np.argsort(odds, kind="stable")] = np.arange(len(odds))
        best = np.full(len(graph.owners), -1)
        np.maximum.at(best, pairs.first, ranks)
        np.maximum.at(best, pairs.second, ranks)
        # A raised bar holds for unions of the typical size. Smaller ones meet a lower one, so that nothing crumbles.
        shares = (graph.regions.sizes[pairs.first] + graph.regions.sizes[pairs.second]) / typical_pixels
        bars = np.minimum(least_odds, least_odds * shares**2)
        is_merged = (odds > bars) & (ranks == best[pairs.first]) & (ranks == best[pairs.second])
        yield Round(graph, pairs, features, is_merged)
        if not is_merged.any():
            return
        graph = graph.merged(pairs.first[is_merged], pairs.second[is_merged])
