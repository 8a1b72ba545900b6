"""Candidate regions and their object score, which is the log odds of a logistic model.

Arteta, Lempitsky, Noble and Zisserman (MICCAI 2012) also score candidate regions, but with a structured SVM.
"""

import json
from copy import copy
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_potts.objects.adjacency import Contacts, RegionGraph, Regions
from napari_potts.objects.agglomeration import PairFeatures, merging_rounds
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import find_foreground
from napari_potts.objects.typical_object import Size, axes_with_border, ball_pixels
from napari_potts.objects.watershed import cut_into_fragments

# The features are clipped, so that no single feature decides whether a region is an object.
MAX_INTENSITY_DEFICIT = 2.4
MAX_DEFICIT_AT_BORDER = 3.0
MAX_MISFIT = 0.15
MAX_LOG_SNR = 2.5
MAX_SHARPNESS = 0.6
MIN_HALF_WIDTH = 4  # pixels; in smaller objects, the smoothing limits how steep an edge can be

MIN_SHARPNESS = 0.17  # a region with a lower edge sharpness is uneven illumination
MIN_BORDER_DISTANCE = 0.5  # in σ of the blur; a region centred nearer to the border is light from outside the image
# In a widefield stack, a region with this share of its voxels on the faces is light from outside.
MAX_BORDER_SHARE = 1 / 3

WEIGHTS_FILE = files(__package__) / "weights.json"  # benchmarks/fit_objects.py writes it


class ObjectFeatures(NamedTuple):
    """Holds the features that predict whether a region is an object: an array each, or a weight each.

    Attributes
    ----------
    snr
        The logarithm of the region's mean intensity over the noise.
    intensity_deficit, area_deficit
        The logarithms of how far the intensity and the cross-section fall short of the typical object's, or 0.
    area_deficit_at_border
        The area deficit of a region that touches the image's border, and 0 for other regions.
    ellipse_misfit
        How far the region is from an ellipsoid; see `Ellipsoids.misfit`.
    background_contact
        The share of the outline that touches the background.
    edge_sharpness
        The gradient summed along the contact with the background, divided by the length of the whole outline. It is
        relative to the region's intensity and to the expected width of an edge.
    """

    intercept: np.ndarray
    snr: np.ndarray
    intensity_deficit: np.ndarray
    area_deficit: np.ndarray
    area_deficit_at_border: np.ndarray
    ellipse_misfit: np.ndarray
    background_contact: np.ndarray
    edge_sharpness: np.ndarray


def object_features(
    graph: RegionGraph, image: FinderImage, size: Size, noise: float, intensity: float | None
) -> ObjectFeatures:
    """Return the features of all regions. The intensity deficit is 0 unless the typical `intensity` is given."""
    regions, contacts = graph.regions, graph.contacts
    count = len(regions.sizes)
    surfaces = contacts.sum_by_region(contacts.areas, count).clip(image.spacing.min() ** (len(image.shape) - 1))
    mean_gradients = graph.at_background(contacts.gradients) / surfaces
    area_deficit = -regions.log_areas(ball_pixels(size.radius, image)).clip(max=0)
    intensities = regions.intensities
    return ObjectFeatures(
        intercept=np.ones(count),
        snr=-np.log((noise / intensities).clip(np.exp(-MAX_LOG_SNR))),
        intensity_deficit=np.log(np.maximum(intensity or 0, intensities) / intensities).clip(max=MAX_INTENSITY_DEFICIT),
        area_deficit=area_deficit,
        area_deficit_at_border=area_deficit.clip(max=MAX_DEFICIT_AT_BORDER) * (regions.border_pixels > 0),
        ellipse_misfit=regions.ellipsoids(image.spacing).misfit.clip(max=MAX_MISFIT),
        background_contact=graph.at_background(contacts.areas) / surfaces,
        edge_sharpness=(mean_gradients * _edge_width(image, size) / intensities).clip(max=MAX_SHARPNESS),
    )


def _edge_width(image: FinderImage, size: Size) -> float:
    """Return the expected width of an object's edge, which grows with the square root of the object's size."""
    min_spacing = image.spacing.min()
    return float(min_spacing * max(size.filter_scale / min_spacing, MIN_HALF_WIDTH) ** 0.5)


def is_candidate(graph: RegionGraph, image: FinderImage, size: Size) -> np.ndarray:
    """Return for each region whether it has a sharp outline, and is not light blurred in from outside the image."""
    regions = graph.regions
    is_sharp = graph.outline_gradients() * _edge_width(image, size) > MIN_SHARPNESS * regions.intensities
    exists = (regions.sizes > 0) & is_sharp
    if image.has_unknown_border:  # the solver has then modelled the light from outside
        return np.asarray(exists)
    centres = regions.centres + 0.5
    to_border = np.minimum(centres, image.shape - centres)
    # Only y and x count, since a stack may be thinner than its blur along z.
    is_near_border = (to_border < MIN_BORDER_DISTANCE * image.blur)[:, -2:].any(axis=1)
    is_outside = image.is_widefield & (regions.border_pixels >= MAX_BORDER_SHARE * regions.sizes)
    return np.asarray(exists & ~is_near_border & ~is_outside)


class Weights(NamedTuple):
    """Holds the weights of the two logistic models, in the order of `PairFeatures` and of `ObjectFeatures`."""

    pairs: np.ndarray
    objects: np.ndarray

    @classmethod
    def fitted(cls) -> "Weights":
        """Return the weights that come with the package."""
        stored = json.loads(WEIGHTS_FILE.read_text())
        return cls(np.array(PairFeatures(**stored["pairs"])), np.array(ObjectFeatures(**stored["objects"])))


WEIGHTS = Weights.fitted()


class Candidates:
    """Cuts an image with bright objects into fragments, and merges and scores the fragments on request.

    Attributes
    ----------
    labels, graph
        The fragments, as a label image and as a region adjacency graph.
    threshold_ratio, noise
        The fields of the same names of the `Foreground`.
    """

    def __init__(self, image: FinderImage, size: Size) -> None:
        foreground = find_foreground(image, size.filter_scale)
        fragments = cut_into_fragments(image, foreground, size.filter_scale)
        border_axes = axes_with_border(image.shape, image.spacing, size.radius)
        regions = Regions.of(fragments.labels, foreground.intensity, fragments.distance, border_axes)
        contacts = Contacts.of(fragments, foreground.intensity, image.spacing)
        self.image = image
        self.size = size
        self.labels = fragments.labels
        self.graph = RegionGraph(regions, contacts, np.arange(len(regions.sizes)))
        self.threshold_ratio = foreground.threshold_ratio
        self.noise = foreground.noise

    def of_shape(self, size: Size) -> "Candidates":
        """Return the same fragments as candidates for objects of another shape, but of the same filter scale."""
        other = copy(self)
        other.size = size
        return other

    def merged(self, min_log_odds: float = 0.0) -> RegionGraph:
        """Return the graph after merging all pairs whose log odds of being one object exceed `min_log_odds`."""
        for last in merging_rounds(self.graph, self.image, self.size, WEIGHTS.pairs, min_log_odds):
            graph = last.graph
        return graph

    def object_scores(self, graph: RegionGraph, features: ObjectFeatures) -> np.ndarray:
        """Return the log odds that each region is an object, or −∞ for a region that is no candidate."""
        scores = np.einsum("f,fr->r", WEIGHTS.objects, features)
        return np.where(is_candidate(graph, self.image, self.size), scores, -np.inf)
