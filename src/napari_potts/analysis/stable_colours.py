"""Keeping a region's colour while its label changes from one iterate to the next."""

import numpy as np

from napari_potts.model.intensity import sample_indices

OVERLAP_SAMPLES = 1 << 17  # pixels on which overlaps are counted; few enough to sort for every iterate
_NUMBER_BITS = 32  # a label and a number share one int64, so that pairs can be counted in one sort


class ColourMemory:
    """Gives each region the colour number of the previous call's region that it overlaps most, one to one."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._previous = np.empty(0, np.int64)

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """Return a lookup table from each label to a distinct colour number; 0 stays 0."""
        sample = labels.flat[sample_indices(labels.shape, OVERLAP_SAMPLES)].astype(np.int64)
        table = np.zeros(int(labels.max()) + 1, np.int64)
        if labels.shape == self._shape:
            matched, previous_numbers = _matches(sample, self._previous)
            table[matched] = previous_numbers
        unmatched = np.flatnonzero(table == 0)[1:]
        unused = np.setdiff1d(np.arange(1, len(table) + 1), table)
        table[unmatched] = unused[: len(unmatched)]
        self._shape = labels.shape
        self._previous = table[sample]
        return table


def _matches(labels: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Match labels to previous numbers by largest overlap, given both for each pixel. Return the matched pairs."""
    # `Overlaps.of` is slower here: it counts runs of equal pixels, and a sample has few long runs.
    pairs, overlaps = np.unique(labels << _NUMBER_BITS | numbers, return_counts=True)
    largest_first = pairs[np.argsort(-overlaps, kind="stable")]
    labels, numbers = np.divmod(largest_first, 1 << _NUMBER_BITS)
    candidates = np.flatnonzero((labels > 0) & (numbers > 0))
    best_of_label = candidates[_first_occurrences(labels[candidates])]
    best_of_number = best_of_label[_first_occurrences(numbers[best_of_label])]
    return labels[best_of_number], numbers[best_of_number]


def _first_occurrences(values: np.ndarray) -> np.ndarray:
    """Return the index at which each value first appears, in rising order."""
    _, indices = np.unique(values, return_index=True)
    return np.sort(indices)
