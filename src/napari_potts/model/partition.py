"""A division of the lattice into segments."""

from functools import cached_property

import numpy as np

from napari_potts.kernels import components, segments
from napari_potts.kernels.growing import grow_regions
from napari_potts.kernels.merging import merge_segments
from napari_potts.kernels.pool import run
from napari_potts.kernels.sweep import BACKWARD
from napari_potts.model.lattice import Lattice


class Partition:
    """Flat int32 `labels` below `count`. It never changes; its methods return new partitions."""

    def __init__(self, lattice: Lattice, labels: np.ndarray, count: int) -> None:
        self.lattice, self.labels, self.count = lattice, labels, count

    @classmethod
    def from_cuts(cls, lattice: Lattice, cuts: np.ndarray) -> "Partition":
        """The connected components that remain when the marked links are cut."""
        return cls(lattice, *components.label_components(lattice.strips, lattice.links, cuts, lattice.offsets))

    @classmethod
    def from_splits(cls, lattice: Lattice, splits: np.ndarray) -> "Partition":
        """Step 1 of Procedure 1: two pixels belong together if uₛ is constant between them along direction s."""
        cuts = np.zeros(lattice.size, np.int32)
        for s, (offset, split) in enumerate(zip(lattice.offsets, splits, strict=True)):
            flat = split.reshape(len(split), -1)
            cuts[offset:] |= (flat[:, offset:] != flat[:, :-offset]).any(axis=0).astype(np.int32) << (BACKWARD + s)
        return cls.from_cuts(lattice, cuts)

    @classmethod
    def grown(cls, lattice: Lattice, image: np.ndarray, tolerance: float) -> "Partition":
        """Small regions of nearly equal value; see `grow_regions`."""
        along_axes = lattice.offsets[: len(lattice.axes)]
        return cls(lattice, *grow_regions(lattice.strips, image, lattice.links, along_axes, tolerance))

    @cached_property
    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        lattice, strips = self.lattice, self.lattice.strips
        cuts, counts = np.empty(lattice.size, np.int32), np.zeros((len(strips) - 1, len(lattice.steps)), np.int64)
        run(components.mark_cuts, len(counts), strips, self.labels, lattice.links, lattice.offsets, cuts, counts)
        return cuts, counts

    @property
    def cuts(self) -> np.ndarray:
        """For each pixel, the bits of its links that lead to another segment."""
        return self._cuts[0]

    @property
    def border_length(self) -> float:
        """Σₛ ωₛ·(links cut in direction s)"""
        return float(self._cuts[1].sum(axis=0) @ self.lattice.weights)

    @cached_property
    def members(self) -> np.ndarray:
        """The first pixel of each segment."""
        return segments.first_pixels(self.labels, self.count)

    def borders(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of touching segments and the lengths of their borders; a pair may be listed more than once."""
        lattice = self.lattice
        return segments.list_borders(lattice.strips, self.labels, *self._cuts, lattice.offsets, lattice.weights)

    def sums(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums (count, channels) of an image over the segments, and their sizes."""
        return segments.sum_segments(self.labels, self.count, image)

    def means(self, image: np.ndarray) -> np.ndarray:
        sums, sizes = self.sums(image)
        return np.asarray(sums / np.maximum(sizes, 1)[:, None])

    def paint(self, values: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Fill an image (channels, *shape), giving each segment its row of `values`."""
        strips, table = self.lattice.strips, np.ascontiguousarray(values.T, image.dtype)
        run(segments.paint, len(strips) - 1, strips, self.labels, table, image.reshape(len(table), -1))
        return image

    def renumbered(self, table: np.ndarray, count: int) -> "Partition":
        return Partition(self.lattice, components.renumber(self.lattice.strips, self.labels, table), count)

    def widened(self, is_chosen: np.ndarray) -> "Partition":
        """The chosen segments take over all their neighbouring pixels."""
        lattice, labels = self.lattice, self.labels.copy()
        pixels = np.flatnonzero(is_chosen[self.labels])
        for s, offset in enumerate(lattice.offsets):
            for bit, step in ((s, offset), (BACKWARD + s, -offset)):
                linked = pixels[lattice.links[pixels] >> bit & 1 == 1]
                labels[linked + step] = self.labels[linked]
        labels[pixels] = self.labels[pixels]
        return Partition(lattice, labels, self.count)

    def connected(self) -> "Partition":
        """Each connected piece as a segment of its own, numbered in the order of first pixels."""
        pieces = Partition.from_cuts(self.lattice, self.cuts)
        pieces.__dict__["_cuts"] = self._cuts
        return pieces

    def merged(
        self, masses: np.ndarray, targets: np.ndarray, bounds: np.ndarray, prices: np.ndarray
    ) -> tuple["Partition", np.ndarray, np.ndarray]:
        """Merge greedily (see `kernels.merging`). Returns the result, its targets, and each old segment's new
        number.
        """
        table, targets = np.arange(self.count, dtype=np.int32), np.array(targets, float, order="C")
        count = merge_segments(*self.borders(), np.array(masses, float, order="C"), targets, bounds, prices, table)
        if count == self.count:
            return self, targets, table
        first_members = np.flatnonzero(np.diff(np.maximum.accumulate(table), prepend=-1))
        return self.renumbered(table, count), targets[first_members], table
