"""Counting the pixels that the regions of two label images share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Overlaps(NamedTuple):
    """Holds a sorted row for each pair of labels that share pixels: a sparse contingency table. 0 counts as a label."""

    first: np.ndarray
    second: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Overlaps":
        """Return the overlaps of two label images of the same shape. Counting runs of equal pixels keeps this fast."""
        first, second = first.ravel(), second.ravel()
        is_start = np.ones(first.size, bool)
        is_start[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
        starts = np.flatnonzero(is_start)
        return cls.summed([cls(first[starts], second[starts], np.diff(starts, append=first.size))])

    @classmethod
    def summed(cls, blocks: Iterable["Overlaps"]) -> "Overlaps":
        """Return the overlaps in a full image, given the overlaps in its blocks."""
        first, second, pixels = (np.concatenate(columns).astype(np.int64) for columns in zip(*blocks, strict=True))
        width = int(second.max(initial=0)) + 1
        fits_one_key = int(first.max(initial=0)) * width < 1 << 62  # which sorts several times as fast
        order = np.argsort(first * width + second) if fits_one_key else np.lexsort((second, first))
        first, second = first[order], second[order]
        starts = np.flatnonzero(np.diff(first, prepend=-1) | np.diff(second, prepend=-1))
        return cls(first[starts], second[starts], np.add.reduceat(pixels[order], starts))

    def largest(self) -> "Overlaps":
        """Return the row with the largest overlap for each nonzero label in `first`."""
        order = np.lexsort((self.pixels, self.first))
        is_last = np.diff(self.first[order], append=-1) != 0
        rows = order[is_last & (self.first[order] > 0)]
        return Overlaps(*(column[rows] for column in self))


def parents_of(labels: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return for each label, in ascending order, the most common value of `parents` in its pixels, which may be 0."""
    return Overlaps.of(labels, parents).largest().second


def child_counts(labels: np.ndarray, children: Overlaps) -> np.ndarray:
    """Return how many children (`children.first`) lie mostly in each of the sorted `labels` (`children.second`)."""
    parents = children.largest().second
    return np.bincount(np.searchsorted(labels, parents[parents > 0]), minlength=len(labels))
