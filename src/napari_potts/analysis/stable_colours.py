"""Keeping a region's colour while its label changes from frame to frame."""

import numpy as np

from napari_potts.model.intensity import sample_indices

OVERLAP_SAMPLES = 1 << 17  # few enough to sort for every live frame
_NUMBER_BITS = 32  # a label and a number share one int64, so that pairs can be counted in one sort


class ColourMemory:
    """Gives each region the number that most of it had in the frame before, if no larger part claims that."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._previous = np.empty(0, np.int64)

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """A table from each label to a number of its own; 0 stays 0."""
        sample = labels.flat[sample_indices(labels.shape, OVERLAP_SAMPLES)].astype(np.int64)
        table = np.zeros(int(labels.max()) + 1, np.int64)
        if labels.shape == self._shape:
            heirs, inherited = _matches(sample, self._previous)
            table[heirs] = inherited
        newcomers = np.flatnonzero(table == 0)[1:]
        unused = np.setdiff1d(np.arange(1, len(table) + 1), table)
        table[newcomers] = unused[: len(newcomers)]
        self._shape = labels.shape
        self._previous = table[sample]
        return table


def _matches(labels: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the label and the earlier number of each pixel: labels and the numbers that they keep, one to one."""
    pairs, overlaps = np.unique(labels << _NUMBER_BITS | numbers, return_counts=True)
    largest_first = pairs[np.argsort(-overlaps, kind="stable")]
    labels, numbers = np.divmod(largest_first, 1 << _NUMBER_BITS)
    candidates = np.flatnonzero((labels > 0) & (numbers > 0))
    best_of_label = candidates[_first_occurrences(labels[candidates])]
    winners = best_of_label[_first_occurrences(numbers[best_of_label])]
    return labels[winners], numbers[winners]


def _first_occurrences(values: np.ndarray) -> np.ndarray:
    """The index at which each value first appears, in rising order."""
    _, indices = np.unique(values, return_index=True)
    return np.sort(indices)
