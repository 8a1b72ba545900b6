"""The segments of a result as a graph, and the unions of them that could be objects."""

from functools import cached_property

import numpy as np
from scipy import sparse

from napari_potts.kernels.nesting import NO_NODE, choose, nest
from napari_potts.model.partition import Partition

TINY = 1e-9  # keeps a node without a border from dividing by zero


class SegmentGraph:
    """Segments with their sizes and shared borders. Lengths are in units of the shortest side of a pixel.

    The image's own edge is no border, so half an object there is as thick as a whole one.

    Attributes
    ----------
    own, other, lengths
        Each border twice, once from either side, ordered by `own`.
    """

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.count = partition.count
        self.ndim = len(partition.lattice.sides)
        self.volumes = np.bincount(partition.labels, minlength=self.count) * partition.lattice.sides.prod()
        pairs, lengths = partition.borders()
        one_way = sparse.csr_array((lengths, tuple(pairs.T)), shape=(self.count,) * 2)
        borders = one_way + one_way.T
        self.starts = borders.indptr.astype(np.int64)
        self.own = np.repeat(np.arange(self.count), np.diff(self.starts))
        self.other = borders.indices.astype(np.int32)
        self.lengths = borders.data

    def over_borders(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """For each segment, the integral over its borders of what has one value for each."""
        return np.bincount(self.own, self.lengths * values, self.count)

    @cached_property
    def radii(self) -> np.ndarray:
        """Each segment's thickness, as the radius of a ball with its ratio of volume to surface."""
        return np.asarray(self.ndim * self.volumes / self.over_borders().clip(TINY))


class Candidates:
    """The nodes of the hierarchy by brightness; see `kernels.nesting`. Each array has an entry for each segment.

    Segments that an object has taken belong to no node. For those, `outlines` holds the length of that object's border.

    Attributes
    ----------
    volumes, levels
        A node's size and mean level.
    surfaces, surroundings, steps
        Its border with darker segments, their mean level along it, and the mean fall across it.
    contacts, wraps
        Its border with taken segments: as a length, and as the sum of the shares that it covers of their objects'.
    radii
        Its thickness; see `SegmentGraph.radii`.
    """

    def __init__(self, graph: SegmentGraph, levels: np.ndarray, outlines: np.ndarray | None = None) -> None:
        outlines = np.zeros(graph.count) if outlines is None else outlines
        taken = outlines > 0
        order = np.argsort(-levels, kind="stable").astype(np.int32)
        ranks = np.empty(graph.count, np.int32)
        ranks[order] = np.arange(graph.count)
        self.order = order[~taken[order]]
        own, other = graph.own, graph.other
        # A border joins a node's surface with its brighter side, and leaves it again with its darker one.
        signs = np.where(ranks[own] < ranks[other], 1.0, -1.0) * ~taken[other]
        darker = np.minimum(levels[own], levels[other])
        sums = np.column_stack(
            [
                graph.volumes,
                graph.volumes * levels,
                graph.over_borders(signs),
                graph.over_borders(signs * darker),
                graph.over_borders(signs * np.abs(levels[own] - levels[other])),
                graph.over_borders(taken[other]),
                graph.over_borders(taken[other] / outlines[other].clip(TINY)),
            ]
        )
        self.parents = np.full(graph.count, NO_NODE, np.int32)
        nest(self.order, graph.starts, graph.other, sums, self.parents)
        self.volumes, light, surfaces, around, falls, self.contacts, self.wraps = sums.T
        has_surface = surfaces > TINY * graph.lengths.sum()  # what is left of the root's is rounding
        self.surfaces = np.where(has_surface, surfaces, 0)
        self.levels = light / self.volumes.clip(TINY)
        self.surroundings = np.where(has_surface, around / surfaces.clip(TINY), self.levels)
        self.steps = np.where(has_surface, falls / surfaces.clip(TINY), 0).clip(0)
        self.radii = graph.ndim * self.volumes / (self.surfaces + self.contacts).clip(TINY)

    @property
    def contrasts(self) -> np.ndarray:
        return np.asarray((self.levels - self.surroundings).clip(0))

    def best(self, scores: np.ndarray) -> np.ndarray:
        """For each segment its node in the best disjoint choice, or NO_NODE. Only positive scores are chosen."""
        owners = np.full(len(scores), NO_NODE, np.int32)
        choose(self.order, self.parents, np.ascontiguousarray(scores, float), owners)
        return owners
