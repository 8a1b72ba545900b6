"""From iterates, whose directions need not agree, to segments."""

import numpy as np

from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation, flattened
from napari_potts.problem.problem import Problem
from napari_potts.solvers.surrogate import Splitting

# In units of γ. Both are low, since refinement, which sees the data, decides doubtful cases better.
GROWING_TOLERANCE = 0.004
FUSION_PRICE = 0.15


def procedure_1(splitting: Splitting) -> Segmentation:
    """The paper's projection. One missing jump joins two segments, so it needs copies that agree closely."""
    partition = Partition.from_splits(splitting.problem.lattice, splitting.copies)
    return Segmentation(partition, partition.means(splitting.mean))


def fuse(problem: Problem, image: np.ndarray) -> Segmentation:
    """Segments of a last iterate, by region growing."""
    gamma = problem.gamma
    partition, values = flattened(problem.lattice, image, gamma * GROWING_TOLERANCE, gamma * FUSION_PRICE)
    return Segmentation(partition, values.clip(*problem.bounds.T))
