"""A piecewise constant image, and making one from an image that is only nearly so."""

from typing import NamedTuple

import numpy as np

from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition

# Shares of the full price, one for each round of merging: the most alike neighbours go first.
PRICE_RAMP = 2.0 ** np.arange(-4, 1)


class Segmentation(NamedTuple):
    """Segments, and their values (count, channels)."""

    partition: Partition
    values: np.ndarray


def flattened(lattice: Lattice, image: np.ndarray, tolerance: float, price: float) -> Segmentation:
    """Segments of an image (channels, *shape), each with its mean.

    Regions grow while their pixels stay within √tolerance of their mean. They then merge where the squared error
    rises by less than `price` for each unit of border saved.
    """
    regions = Partition.grown(lattice, image, tolerance)
    sums, sizes = regions.sums(image)
    masses = np.broadcast_to(sizes[:, None], sums.shape)
    partition, values, _ = regions.merged(masses, sums / masses, no_bounds(len(image)), price * PRICE_RAMP)
    return Segmentation(partition, values)


def no_bounds(channels: int) -> np.ndarray:
    """Lowest and highest values (channels, 2) that allow anything."""
    return np.tile([-np.inf, np.inf], (channels, 1))
