"""A partition of the lattice into segments, and the piecewise constant image that gives each segment a value."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_potts.kernels import components, segments
from napari_potts.kernels.growing import grow_regions
from napari_potts.kernels.links import BACKWARD
from napari_potts.kernels.merging import merge_segments
from napari_potts.kernels.pool import run
from napari_potts.model.lattice import Lattice

# Shares of the full jump penalty, one for each round of merging, so that the most similar neighbours merge first.
PENALTY_RAMP = 2.0 ** np.arange(-4, 1)


class _CutLinks(NamedTuple):
    """Holds the links that lead from one segment to another."""

    #: (pixels,) A bit for each cut link; see `kernels.links`.
    bits: np.ndarray
    #: (strips, directions) The number of cut links.
    counts: np.ndarray


class Partition:
    """Divides a lattice into segments, by flat int32 `labels` below `count`. It is immutable."""

    def __init__(self, lattice: Lattice, labels: np.ndarray, count: int) -> None:
        self.lattice = lattice
        self.labels = labels
        self.count = count
        self._known_cuts: _CutLinks | None = None

    @classmethod
    def from_cuts(cls, lattice: Lattice, cuts: np.ndarray, of_labels: bool = True) -> "Partition":
        """Return the connected components that remain when the marked links are cut; see `label_components`."""
        labels, count = components.label_components(lattice.flat, cuts, of_labels)
        return cls(lattice, labels, count)

    @classmethod
    def from_splits(cls, lattice: Lattice, splits: np.ndarray) -> "Partition":
        """Do step 1 of Procedure 1: two pixels belong together if uₛ is constant between them along direction s."""
        cuts = np.zeros(lattice.size, np.int32)
        for s, (offset, split) in enumerate(zip(lattice.offsets, splits, strict=True)):
            flat = split.reshape(len(split), -1)
            differs = (flat[:, offset:] != flat[:, :-offset]).any(axis=0)
            cuts[offset:] |= differs.astype(np.int32) << (BACKWARD + s)
        return cls.from_cuts(lattice, cuts, of_labels=False)

    @classmethod
    def grown(cls, lattice: Lattice, image: np.ndarray, tolerance: float) -> "Partition":
        """Return small regions of nearly equal value, by region growing; see `grow_regions`."""
        along_axes = lattice.flat._replace(offsets=lattice.offsets[: len(lattice.axes)])
        labels, count = grow_regions(along_axes, image, tolerance)
        return cls(lattice, labels, count)

    def _cut_links(self) -> _CutLinks:
        """Return the cut links, which are found at the first call and then cached."""
        if self._known_cuts is None:
            flat = self.lattice.flat
            bits = np.empty(self.lattice.size, np.int32)
            counts = np.zeros((flat.strip_count, len(flat.offsets)), np.int64)
            run(components.mark_cuts, flat.strip_count, flat, self.labels, bits, counts)
            self._known_cuts = _CutLinks(bits, counts)
        return self._known_cuts

    @property
    def cuts(self) -> np.ndarray:
        """Return for each pixel the bits of its links that lead to another segment."""
        return self._cut_links().bits

    @property
    def border_length(self) -> float:
        """Return the length of all borders, Σₛ ωₛ·(links cut in direction s)."""
        counts = self._cut_links().counts.sum(axis=0)
        return float(counts @ self.lattice.weights)

    @cached_property
    def first_pixels(self) -> np.ndarray:
        """Return the flat index of the first pixel of each segment."""
        return segments.first_pixels(self.labels, self.count)

    def borders(self) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of touching segments and the lengths of their borders. A pair may be listed more than once."""
        cuts, counts = self._cut_links()
        return segments.list_borders(self.lattice.flat, self.labels, cuts, counts, self.lattice.weights)

    def sums(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums (count, channels) of an image over the segments, and the segments' sizes."""
        return segments.sum_segments(self.labels, self.count, image)

    def means(self, image: np.ndarray) -> np.ndarray:
        """Return the means (count, channels) of an image over the segments; 0 for an empty segment."""
        sums, sizes = self.sums(image)
        return np.asarray(sums / np.maximum(sizes, 1)[:, None])

    def paint(self, values: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Fill an image (channels, *shape), giving each segment its row of `values`."""
        strips = self.lattice.strips
        table = np.ascontiguousarray(values.T, image.dtype)
        if image.dtype == np.float64:  # only final results are float64, which is not worth compiling a kernel for
            np.take(table, self.labels, axis=1, out=image.reshape(len(table), -1), mode="clip")
            return image
        run(segments.paint, len(strips) - 1, strips, self.labels, table, image.reshape(len(table), -1))
        return image

    def renumbered(self, table: np.ndarray, count: int) -> "Partition":
        """Return the partition into `count` segments in which segment i has become segment table[i]."""
        labels = components.renumber(self.lattice.strips, self.labels, table)
        return Partition(self.lattice, labels, count)

    def widened(self, is_chosen: np.ndarray) -> "Partition":
        """Return the partition in which the chosen segments are dilated by one pixel."""
        lattice = self.lattice
        labels = self.labels.copy()
        pixels = np.flatnonzero(components.renumber(lattice.strips, self.labels, is_chosen) != 0)
        for s, offset in enumerate(lattice.offsets):
            for bit, step in ((s, offset), (BACKWARD + s, -offset)):
                has_link = (lattice.links[pixels] & (1 << bit)) != 0
                linked = pixels[has_link]
                labels[linked + step] = self.labels[linked]
        labels[pixels] = self.labels[pixels]
        return Partition(lattice, labels, self.count)

    def connected(self) -> "Partition":
        """Return each connected component as a segment of its own, numbered in the order of their first pixels."""
        pieces = Partition.from_cuts(self.lattice, self.cuts)
        pieces._known_cuts = self._cut_links()  # pieces of one segment do not touch, so the same links are cut
        return pieces

    def merged(
        self, weights: np.ndarray, targets: np.ndarray, bounds: np.ndarray, jump_penalties: np.ndarray
    ) -> tuple["Partition", np.ndarray, np.ndarray]:
        """Merge neighbouring segments greedily; see `kernels.merging`.

        Return the new partition, its targets (count, channels), and each old segment's new number.
        """
        pairs, lengths = self.borders()
        weights = np.array(weights, float, order="C")  # copies, since the kernel writes to them
        targets = np.array(targets, float, order="C")
        table = np.arange(self.count, dtype=np.int32)
        count = merge_segments(pairs, lengths, weights, targets, bounds, jump_penalties, table)
        if count == self.count:
            return self, targets, table
        # New numbers first appear in rising order.
        highest_so_far = np.maximum.accumulate(table)
        first_members = np.flatnonzero(np.diff(highest_so_far, prepend=-1))
        return self.renumbered(table, count), targets[first_members], table


def roots(parents: np.ndarray) -> np.ndarray:
    """Return the root of each node in a forest that is given by the nodes' `parents`. A root is its own parent."""
    while (parents[parents] != parents).any():
        parents = parents[parents]
    return parents


class Segmentation(NamedTuple):
    """Holds segments and their values (count, channels)."""

    partition: Partition
    values: np.ndarray

    def image(self, dtype: DTypeLike) -> np.ndarray:
        """Return the image (channels, *shape) in which each segment has its value."""
        shape = self.values.shape[1], *self.partition.lattice.shape
        return self.partition.paint(self.values, np.empty(shape, dtype))

    @classmethod
    def of_image(cls, lattice: Lattice, image: np.ndarray) -> "Segmentation":
        """Return the connected components of equal value in an image (channels, *shape)."""
        partition = Partition.from_splits(lattice, np.broadcast_to(image, (len(lattice.steps), *image.shape)))
        return cls(partition, partition.means(image))


def segment_by_region_growing(
    lattice: Lattice, image: np.ndarray, tolerance: float, jump_penalty: float
) -> Segmentation:
    """Return the segments of an image (channels, *shape), each with its mean.

    Regions grow while their pixels stay within √tolerance of their mean. They then merge where the squared error
    rises by less than `jump_penalty` for each unit of border saved.
    """
    regions = Partition.grown(lattice, image, tolerance)
    sums, sizes = regions.sums(image)
    weights = np.broadcast_to(sizes[:, None], sums.shape)
    partition, values, _ = regions.merged(weights, sums / weights, no_bounds(len(image)), jump_penalty * PENALTY_RAMP)
    return Segmentation(partition, values)


def no_bounds(channels: int) -> np.ndarray:
    """Return lower and upper bounds (channels, 2) that allow any value."""
    return np.tile([-np.inf, np.inf], (channels, 1))
