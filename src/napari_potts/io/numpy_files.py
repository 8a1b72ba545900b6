"""NumPy's .npy and .npz, which hold only arrays."""

from pathlib import Path

import numpy as np

from napari_potts.io.lazy import LazyArray
from napari_potts.io.series import Series, bare


def read_numpy(path: Path) -> list[Series]:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        # Mapped anew for each read, since pages that were touched count as the process's memory.
        return [bare(LazyArray(loaded.shape, loaded.dtype, 0, lambda _, window: np.load(path, mmap_mode="r")[window]))]
    with loaded:
        return [bare(array) for array in loaded.values()]
