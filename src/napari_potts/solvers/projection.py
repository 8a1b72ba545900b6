"""From iterates, whose directions need not agree, to segments."""

import numpy as np

from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.solvers.problem import Problem
from napari_potts.solvers.step import Segmentation
from napari_potts.solvers.surrogate import Splitting

PRICE_RAMP = 2.0 ** np.arange(-4, 1)
GROW, FUSION_PRICE = 0.004, 0.15  # in units of γ


def procedure_1(splitting: Splitting) -> Segmentation:
    """The paper's projection. One missing jump joins two segments, so it needs copies that agree closely."""
    partition = Partition.from_splits(splitting.problem.lattice, splitting.copies)
    return Segmentation(partition, partition.means(splitting.mean))


def fuse(problem: Problem, image: np.ndarray) -> Segmentation:
    """Segments of a last iterate. It merges little: refinement, which sees the data, decides doubtful cases."""
    partition, values = _grow_and_merge(problem.lattice, image, problem.gamma * GROW, problem.gamma * FUSION_PRICE)
    return Segmentation(partition, values.clip(*problem.bounds.T))


def preview(lattice: Lattice, image: np.ndarray, price: float) -> Segmentation:
    """Segments of any iterate, even the first, quickly."""
    return _grow_and_merge(lattice, image, price, price)


def _grow_and_merge(lattice: Lattice, image: np.ndarray, tolerance: float, price: float) -> Segmentation:
    regions = Partition.grown(lattice, image, tolerance)
    sums, sizes = regions.sums(image)
    masses, unbounded = np.broadcast_to(sizes[:, None], sums.shape), np.tile([-np.inf, np.inf], (len(image), 1))
    return Segmentation(*regions.merged(masses, sums / masses, unbounded, price * PRICE_RAMP)[:2])
