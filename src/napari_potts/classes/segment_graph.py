"""The segments of an image as a region adjacency graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_potts.basics.shapes import full_region
from napari_potts.classes.illumination import Samples, illumination
from napari_potts.model.partition import Partition
from napari_potts.problem.result import Result, solution_of

SHELL_WIDTH = 3.5  # pixels; a blur that is taken too narrow leaves shells up to this thick between two classes
SHELL_SIDE = 0.3  # a shell has at least this share of its border with brighter segments, and with darker ones
LARGEST_SHELL = 0.02  # of the image; a larger thin layer, such as a brain's grey matter, is a class
RELIABLE_SIZE = 16  # pixels; undoing a blur can give a smaller segment any value


class SegmentGraph(NamedTuple):
    """Holds segments and the borders between them. Masked pixels have no size and no border.

    Attributes
    ----------
    values
        (segments, channels), in the data's units and as under even illumination.
    scales
        The range of each channel, in which differences between values are measured.
    sizes, lengths
        The size of each segment, and the length of each border, in units of the smallest pixel spacing.
    pairs
        (borders, 2): the segments on the two sides. A pair may be listed more than once.
    """

    values: np.ndarray
    scales: np.ndarray
    sizes: np.ndarray
    pairs: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, result: Result) -> "SegmentGraph":
        """Return the graph of a result. Its label k has the row k − 1."""
        solution = solution_of(result)
        partition, values = solution.segmentation
        observation = solution.observation
        is_ignored, shape = observation.is_ignored, observation.lattice.shape
        sizes, pairs, lengths = measure_segments(partition, is_ignored)
        values = solution.units.to_data(values)
        if observation.is_image and solution.term.background is None:
            values -= illumination(Samples.of(partition, observation.raw, is_ignored, full_region(shape), shape), sizes)
        return cls(values, solution.units.scale, sizes, pairs, lengths)

    @classmethod
    def joined(cls, graphs: Sequence["SegmentGraph"]) -> "SegmentGraph":
        """Return the graphs of several frames as one."""
        firsts = np.cumsum([0, *(len(each.sizes) for each in graphs)])
        return cls(
            np.concatenate([each.values for each in graphs]),
            np.max([each.scales for each in graphs], axis=0),
            np.concatenate([each.sizes for each in graphs]),
            np.concatenate([each.pairs + first for each, first in zip(graphs, firsts, strict=False)]),
            np.concatenate([each.lengths for each in graphs]),
        )

    def adjacency(self) -> sparse.csr_array:
        """Return the symmetric matrix of the lengths of the borders."""
        count = len(self.sizes)
        one_way = sparse.csr_array((self.lengths, tuple(self.pairs.T)), (count, count))
        return one_way + one_way.T

    def perimeters(self) -> np.ndarray:
        return np.bincount(self.pairs.ravel(), self.lengths.repeat(2), len(self.sizes))

    def principal_axis(self) -> np.ndarray:
        """Return the unit vector along which the scaled values vary most, pointing to the brighter ones."""
        covariance = np.cov((self.values / self.scales).T, aweights=self.sizes, ddof=0)
        axis = np.linalg.eigh(np.atleast_2d(covariance))[1][:, -1]
        return np.asarray(-axis if axis.sum() < 0 else axis)

    def without_outliers(self) -> "SegmentGraph":
        """Return the graph with the values of tiny segments clipped to the range of the others."""
        reliable = self.values[self.sizes >= RELIABLE_SIZE]
        if len(reliable) < np.count_nonzero(self.sizes) ** 0.5:  # the tiny ones are then what the image shows
            return self
        return self._replace(values=self.values.clip(reliable.min(axis=0), reliable.max(axis=0)))

    def without_shells(self) -> tuple["SegmentGraph", np.ndarray]:
        """Merge each shell into the side that it is most like. Return the graph, and the host of each segment.

        A shell is a thin segment between a darker and a brighter one. It would pass for a class between theirs.
        """
        count = len(self.sizes)
        brightness = self.values / self.scales @ self.principal_axis()
        own, other = np.concatenate([self.pairs, self.pairs[:, ::-1]]).T
        lengths = np.tile(self.lengths, 2)
        jumps = brightness[other] - brightness[own]
        upper, lower = (np.bincount(own, lengths * is_side, count) for is_side in (jumps > 0, jumps <= 0))
        perimeters = upper + lower
        is_shell = 2 * self.sizes < SHELL_WIDTH * perimeters
        is_shell &= np.minimum(upper, lower) > SHELL_SIDE * perimeters
        is_shell &= self.sizes < LARGEST_SHELL * self.sizes.sum()

        rise, fall = (np.bincount(own, lengths * each.clip(0), count) for each in (jumps, -jumps))
        is_like_upper = rise * lower < fall * upper
        candidates = np.flatnonzero(is_shell[own] & ~is_shell[other] & ((jumps > 0) == is_like_upper[own]))
        longest_last = candidates[np.argsort(lengths[candidates], kind="stable")]
        hosts = np.arange(count)
        hosts[own[longest_last]] = other[longest_last]
        pairs = hosts[self.pairs]
        is_border = pairs[:, 0] != pairs[:, 1]
        sizes = np.bincount(hosts, self.sizes, count)
        return self._replace(sizes=sizes, pairs=pairs[is_border], lengths=self.lengths[is_border]), hosts


def measure_segments(partition: Partition, is_ignored: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `sizes`, the `pairs` and the `lengths` of a `SegmentGraph`, with each pair once."""
    lattice, count = partition.lattice, partition.count
    if is_ignored.any():  # those pixels become one more segment, which is then left out
        partition = Partition(lattice, np.where(is_ignored.ravel(), np.int32(count), partition.labels), count + 1)
    sizes = np.bincount(partition.labels, minlength=count)[:count] * lattice.spacing.prod()
    pairs, lengths = partition.borders()
    borders = sparse.coo_array((lengths, (pairs.min(axis=1), pairs.max(axis=1))), (count + 1, count + 1))
    borders = borders.tocsr()[:count, :count].tocoo()
    return sizes, np.column_stack([borders.row, borders.col]).astype(np.int64), borders.data.astype(float)
