"""Merging fragments into objects, most probable pairs first, based on shape and intensity.

This is hierarchical agglomeration with a learned score, as in Nunez-Iglesias et al. (2013,
doi:10.1371/journal.pone.0071715). Here the score is that of a logistic model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_potts.objects.adjacency import Contacts, RegionGraph, Regions
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.typical_object import Size, ball_pixels

# The features are clipped, so that no single feature outweighs all others.
MAX_LOG_INTENSITY_RATIO = 1.5
MAX_CURVATURE = 0.2
MIN_NECK_DEPTH = 0.3  # pixels
MIN_MISFIT = 0.01


class PairFeatures(NamedTuple):
    """Holds the features that predict whether two touching regions are one object: an array each, or a weight each.

    Attributes
    ----------
    neck_depth
        The logarithm of how much thinner the foreground is at the contact than in the thinner region.
    intensity_ratio
        The absolute logarithm of the ratio of the two mean intensities.
    curvature
        The mean of `Fragments.curvature` along the contact, which is high on a dark line.
    ellipse_misfit
        The logarithm of `Ellipsoids.misfit` for the union of the two regions.
    excess_length, excess_width
        The logarithms of how much longer and wider than the typical object the union is, or 0 if it is not.
    """

    intercept: np.ndarray
    neck_depth: np.ndarray
    intensity_ratio: np.ndarray
    curvature: np.ndarray
    ellipse_misfit: np.ndarray
    excess_length: np.ndarray
    excess_width: np.ndarray


class MergeRound(NamedTuple):
    """Holds the graph before a round of merging, its pairs with their features, and which pairs the round merges."""

    graph: RegionGraph
    pairs: Contacts
    features: PairFeatures
    is_merged: np.ndarray


def pair_features(regions: Regions, pairs: Contacts, image: FinderImage, size: Size) -> PairFeatures:
    """Return the features of the given pairs of touching regions."""
    first, second = regions.rows(pairs.first), regions.rows(pairs.second)
    union = first.united(second)
    misfit, elongation = union.ellipsoids(image.spacing)
    area = union.log_areas(ball_pixels(size.radius, image))
    stretch = 0 if size.elongation is None else elongation - np.log(size.elongation)
    neck_depth = (np.minimum(first.max_distances, second.max_distances) - pairs.max_distances) / image.spacing.min()
    return PairFeatures(
        intercept=np.ones(len(area)),
        neck_depth=np.log(MIN_NECK_DEPTH + neck_depth.clip(0)),
        intensity_ratio=abs(np.log(first.intensities / second.intensities)).clip(max=MAX_LOG_INTENSITY_RATIO),
        curvature=(pairs.curvatures / pairs.areas).clip(-MAX_CURVATURE, MAX_CURVATURE),
        ellipse_misfit=np.log(MIN_MISFIT + misfit),
        excess_length=(area + stretch).clip(0) / 2,
        excess_width=(area - stretch).clip(0) / 2,
    )


def merging_rounds(
    graph: RegionGraph, image: FinderImage, size: Size, weights: np.ndarray, min_log_odds: float
) -> Iterator[MergeRound]:
    """Yield rounds that merge mutually best pairs with log odds above `min_log_odds`. The last round merges nothing."""
    typical_pixels = ball_pixels(size.radius, image)
    while True:
        pairs = graph.contacts.rows(graph.contacts.first > 0)
        features = pair_features(graph.regions, pairs, image, size)
        log_odds = np.einsum("f,fp->p", weights, features)
        ranks = np.empty(len(log_odds), int)
        ranks[np.argsort(log_odds, kind="stable")] = np.arange(len(log_odds))
        best = np.full(len(graph.fragment_regions), -1)
        np.maximum.at(best, pairs.first, ranks)
        np.maximum.at(best, pairs.second, ranks)
        # A positive threshold is lowered for unions below the typical size, so that small fragments still merge.
        relative_sizes = (graph.regions.sizes[pairs.first] + graph.regions.sizes[pairs.second]) / typical_pixels
        thresholds = np.minimum(min_log_odds, min_log_odds * relative_sizes**2)
        is_merged = (log_odds > thresholds) & (ranks == best[pairs.first]) & (ranks == best[pairs.second])
        yield MergeRound(graph, pairs, features, is_merged)
        if not is_merged.any():
            return
        graph = graph.merged(pairs.first[is_merged], pairs.second[is_merged])
