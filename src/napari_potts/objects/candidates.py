"""The steps from a view to scored regions, for objects of a given size."""

import json
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_potts.objects.foreground import find_foreground
from napari_potts.objects.merging import PairFeatures, merging_rounds
from napari_potts.objects.regions import Contacts, Graph, Regions
from napari_potts.objects.scoring import ObjectFeatures, is_candidate
from napari_potts.objects.size import Size, has_edge
from napari_potts.objects.view import View
from napari_potts.objects.watershed import cut_into_fragments

WEIGHTS_FILE = files(__package__) / "weights.json"  # benchmarks/fit_objects.py writes it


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

    def __init__(self, view: View, size: Size, noise: float | None = None) -> None:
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
