"""Keeping a region's colour while its label changes from frame to frame."""

import numpy as np

from napari_potts.model.intensity import sample_indices


class ColourMemory:
    """Gives each region the number that most of it had in the frame before, if no larger part claims that."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._previous = np.empty(0, np.int64)

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """A table from each label to a number of its own; 0 stays 0."""
        sample = labels.flat[sample_indices(labels.shape, 1 << 17)].astype(np.int64)
        table = np.zeros(int(labels.max()) + 1, np.int64)
        if labels.shape == self._shape:
            keys, overlaps = np.unique(sample << 32 | self._previous, return_counts=True)
            keys = keys[np.argsort(-overlaps, kind="stable")]
            keys = keys[(keys >> 32 > 0) & (keys & 0xFFFFFFFF > 0)]
            keys = keys[np.sort(np.unique(keys >> 32, return_index=True)[1])]
            keys = keys[np.unique(keys & 0xFFFFFFFF, return_index=True)[1]]
            table[keys >> 32] = keys & 0xFFFFFFFF
        new = np.flatnonzero(table == 0)[1:]
        table[new] = np.setdiff1d(np.arange(1, len(table) + 1), table)[: len(new)]
        self._shape, self._previous = labels.shape, table[sample]
        return table
