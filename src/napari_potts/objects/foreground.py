"""Which segments belong to objects: the best disjoint candidates, their rims, and the holes in them."""

import numpy as np
from scipy import ndimage, sparse

from napari_potts.kernels.nesting import NO_NODE
from napari_potts.objects import constants
from napari_potts.objects.hierarchy import TINY, Candidates, SegmentGraph
from napari_potts.objects.view import View, smoothed

COARSE_STEP = 0.35  # radii between the samples of the background
FEWEST_SAMPLES = 24  # along an axis, so that some fall beside an object that nearly fills the image
BACKGROUND_SMOOTHING = 1 / 8  # of the window; it rounds off the corners that the window leaves
RIM_LAYERS = 4  # of shells round an object


def heights_above_background(view: View, radius: float) -> np.ndarray:
    """For each segment, its level above what lies round and under it. An opening follows slopes and steps alike."""
    strides = np.minimum(COARSE_STEP * radius / view.sides, np.divide(view.shape, FEWEST_SAMPLES)).clip(1).astype(int)
    grid = tuple(slice(min(stride, n) // 2, None, stride) for stride, n in zip(strides, view.shape, strict=True))
    sampled = view.segments[grid]
    window = 2 * (constants.BACKGROUND_WIDTH / 2 * radius / (strides * view.sides)).astype(int) + 1
    window = np.minimum(window, 2 * np.array(sampled.shape) + 1)
    filled = ndimage.median_filter(view.levels[sampled].astype(np.float32), 3)  # a dark speck must not pull all down
    opened = ndimage.grey_opening(filled, window)
    opened = np.maximum(opened, smoothed(opened, window * BACKGROUND_SMOOTHING))
    hits = np.bincount(sampled.ravel(), minlength=len(view.levels))
    means = np.bincount(sampled.ravel(), opened.ravel(), len(view.levels)) / hits.clip(1)
    # Segments that no sample falls on are small, and take the nearest.
    first_pixels = np.column_stack(np.unravel_index(view.graph.partition.members, view.shape))
    nearest = opened[tuple(np.minimum(first_pixels // strides, np.array(opened.shape) - 1).T)]
    return np.asarray(view.levels - np.where(hits > 0, means, nearest))


def foreground(view: View, heights: np.ndarray, radius: float, rim: float) -> np.ndarray:
    """Whether each segment belongs to an object. Bright objects are chosen first, and then dim ones beside them."""
    graph = view.graph
    nodes = Candidates(graph, view.levels)
    taken = _with_rims(graph, heights, nodes.best(_scores(nodes, radius)), radius, rim)
    clumps = _pieces(graph, taken)
    outlines = np.bincount(clumps, graph.over_borders(~taken[graph.other]))[clumps].clip(TINY) * taken
    nodes = Candidates(graph, view.levels, outlines)
    taken |= _with_rims(graph, heights, nodes.best(_scores(nodes, radius)), radius, rim)
    return taken | _holes(graph, heights, taken, radius)


def _scores(nodes: Candidates, radius: float) -> np.ndarray:
    """The fall across a candidate's border, summed along it, if it is about as thick as an object."""
    thickness = nodes.radii / radius
    limits = 0, constants.THIN, constants.THICK, constants.TOO_THICK
    fitness = np.interp(thickness, limits, [0, 1, 1, 0])
    is_shell = nodes.contacts > constants.MOST_CONTACT * (nodes.contacts + nodes.surfaces)
    is_shell |= (nodes.contacts > 0) & (thickness < constants.THINNEST_NEIGHBOUR)
    is_shell |= nodes.wraps > constants.MOST_WRAP
    return np.asarray(nodes.surfaces * nodes.steps * fitness * ~is_shell)


def _with_rims(graph: SegmentGraph, heights: np.ndarray, owners: np.ndarray, radius: float, rim: float) -> np.ndarray:
    """The segments that have an owner, and the thin ones round them that reach a share of the owner's height."""
    is_in = owners != NO_NODE
    volumes = np.bincount(owners[is_in], graph.volumes[is_in], graph.count)
    tops = np.bincount(owners[is_in], (graph.volumes * heights)[is_in], graph.count) / volumes.clip(TINY)
    tops = np.where(is_in, tops[owners], 0)
    for _ in range(RIM_LAYERS):
        contacts = graph.over_borders(is_in[graph.other])
        beside = graph.over_borders(tops[graph.other]) / contacts.clip(TINY)
        # A segment is a rim if it is nowhere far from the objects that it touches.
        is_rim = ~is_in & (graph.volumes < constants.RIM_WIDTH * radius * contacts) & (heights > rim * beside)
        tops = np.where(is_rim, beside, tops)
        is_in |= is_rim
    return np.asarray(is_in)


def _pieces(graph: SegmentGraph, is_in: np.ndarray) -> np.ndarray:
    """A number for each connected set of these segments. Any other segment has one of its own."""
    is_link = is_in[graph.own] & is_in[graph.other]
    ends = graph.own[is_link], graph.other[is_link]
    links = sparse.coo_array((graph.lengths[is_link], ends), shape=(graph.count,) * 2)
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1])


def _holes(graph: SegmentGraph, heights: np.ndarray, is_in: np.ndarray, radius: float) -> np.ndarray:
    """The segments in small gaps of the foreground. A gap between objects falls to the background; a nucleolus not."""
    gaps = _pieces(graph, ~is_in)
    volumes = np.bincount(gaps, graph.volumes)
    inside = np.bincount(gaps, graph.volumes * heights) / volumes.clip(TINY)
    around = np.bincount(gaps, graph.over_borders(is_in[graph.other] * heights[graph.other]))
    around = around / np.bincount(gaps, graph.over_borders(is_in[graph.other])).clip(TINY)
    widths = volumes ** (1 / graph.ndim) / radius
    is_hole = (around > 0) & (
        widths < np.where(inside > constants.HOLE_HEIGHT * around, constants.HOLE, constants.DARK_HOLE)
    )
    return np.asarray(is_hole[gaps])
