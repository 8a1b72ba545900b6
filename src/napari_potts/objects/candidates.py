"""Candidate regions and their object score, which is a logistic model as in Arteta et al. (MICCAI 2012)."""

import json
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_potts.objects.adjacency import Contacts, Graph, Regions
from napari_potts.objects.agglomeration import PairFeatures, merging_rounds
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import find_foreground
from napari_potts.objects.typical_object import Size, ball_pixels, has_edge
from napari_potts.objects.watershed import cut_into_fragments

# Bounds on single features, so that none alone rules out an object, or makes one.
MOST_DIMNESS = 2.4
MOST_CUT_OFF = 3.0
MOST_MISFIT = 0.15
MOST_SIGNAL = 2.5
MOST_SHARPNESS = 0.6
SMALLEST_HALF_WIDTH = 4  # pixels; an edge of a smaller object is no steeper than the smoothing allows

LEAST_SHARPNESS = 0.17  # a region with a softer outline is uneven light
SLIVER = 0.5  # of the blur's σ; a region with its centre so near the image's edge is light from beyond it
OUTSIDE = 1 / 3  # of its voxels; the same holds in a widefield stack for a region with more on the stack's faces

WEIGHTS_FILE = files(__package__) / "weights.json"  # benchmarks/fit_objects.py writes it


class ObjectFeatures(NamedTuple):
    """What tells whether a region is an object. There is an entry for each region, or one weight.

    Attributes
    ----------
    signal
        The logarithm of its intensity over the noise.
    dimness, smallness
        The logarithms of how far its intensity and its cross-section fall short of the typical ones, or 0.
    cut_off
        Its smallness again, if it reaches the image's edge.
    misfit
        How far it is from an ellipsoid.
    freedom
        The share of its outline that meets the background.
    sharpness
        The slope across that part of its outline, relative to its intensity and to the objects' size.
    """

    constant: np.ndarray
    signal: np.ndarray
    dimness: np.ndarray
    smallness: np.ndarray
    cut_off: np.ndarray
    misfit: np.ndarray
    freedom: np.ndarray
    sharpness: np.ndarray


def object_features(
    graph: Graph, view: FinderImage, size: Size, noise: float, intensity: float | None
) -> ObjectFeatures:
    """Return the features of all regions. No region is dim unless the typical `intensity` is given."""
    regions, contacts = graph.regions, graph.contacts
    count = len(regions.sizes)
    surfaces = contacts.round_regions(contacts.areas, count).clip(view.spacing.min() ** (len(view.shape) - 1))
    slopes = graph.free_total(contacts.steps) / surfaces
    smallness = -regions.log_areas(ball_pixels(size.radius, view)).clip(max=0)
    own = regions.intensities
    return ObjectFeatures(
        constant=np.ones(count),
        signal=-np.log((noise / own).clip(np.exp(-MOST_SIGNAL))),
        dimness=np.log(np.maximum(intensity or 0, own) / own).clip(max=MOST_DIMNESS),
        smallness=smallness,
        cut_off=smallness.clip(max=MOST_CUT_OFF) * (regions.on_edge > 0),
        misfit=regions.ellipsoids(view.spacing).misfit.clip(max=MOST_MISFIT),
        freedom=graph.free_total(contacts.areas) / surfaces,
        sharpness=(slopes * _edge_width(view, size) / own).clip(max=MOST_SHARPNESS),
    )


def _edge_width(view: FinderImage, size: Size) -> float:
    """Return the length over which an edge is expected to rise. It grows more slowly than the objects."""
    pixel = view.spacing.min()
    return float(pixel * max(size.half_width / pixel, SMALLEST_HALF_WIDTH) ** 0.5)


def is_candidate(graph: Graph, view: FinderImage, size: Size) -> np.ndarray:
    """Return whether each region has an edge, and is no stand-in for light that the blur carries in from outside."""
    regions = graph.regions
    is_sharp = graph.free_slopes() * _edge_width(view, size) > LEAST_SHARPNESS * regions.intensities
    exists = (regions.sizes > 0) & is_sharp
    if view.has_unknown_border:  # then that light has been put where it came from
        return np.asarray(exists)
    centres = regions.centres + 0.5
    to_edge = np.minimum(centres, view.shape - centres)
    is_sliver = (to_edge < SLIVER * view.blur)[:, -2:].any(axis=1)  # a stack may be thinner than its blur along z
    is_outside = view.is_widefield & (regions.on_edge >= OUTSIDE * regions.sizes)
    return np.asarray(exists & ~is_sliver & ~is_outside)


class Weights(NamedTuple):
    """The weights of `PairFeatures` and of `ObjectFeatures` in their log odds."""

    pairs: np.ndarray
    objects: np.ndarray

    @classmethod
    def fitted(cls) -> "Weights":
        """Return the weights that come with the package."""
        stored = json.loads(WEIGHTS_FILE.read_text())
        return cls(np.array(PairFeatures(**stored["pairs"])), np.array(ObjectFeatures(**stored["objects"])))


WEIGHTS = Weights.fitted()


class Candidates:
    """The fragments of a view with bright objects. No slider changes them, so they can be kept.

    Attributes
    ----------
    labels, graph
        The fragments, as an image and with their sums.
    excess, noise
        See `Foreground`.
    """

    def __init__(self, view: FinderImage, size: Size, noise: float | None = None) -> None:
        foreground = find_foreground(view, size.half_width, noise)
        fragments = cut_into_fragments(view, foreground, size.half_width)
        edges = has_edge(view.shape, view.spacing, size.radius)
        regions = Regions.of(fragments.labels, foreground.light, fragments.depth, edges)
        contacts = Contacts.of(fragments, foreground.light, view.spacing)
        self.view = view
        self.size = size
        self.labels = fragments.labels
        self.graph = Graph(regions, contacts, np.arange(len(regions.sizes)))
        self.excess = foreground.excess
        self.noise = foreground.noise

    def merged(self, least_odds: float = 0.0) -> Graph:
        """Return the regions that are left when no pair has higher log odds of being one object."""
        for last in merging_rounds(self.graph, self.view, self.size, WEIGHTS.pairs, least_odds):
            graph = last.graph
        return graph

    def odds(self, graph: Graph, features: ObjectFeatures) -> np.ndarray:
        """Return the log odds that each region is an object."""
        odds = np.einsum("f,fr->r", WEIGHTS.objects, features)
        return np.where(is_candidate(graph, self.view, self.size), odds, -np.inf)
