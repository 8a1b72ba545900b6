"""What a solver reports after each step."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from napari_potts.model.partition import Partition


class DivergenceError(ArithmeticError):
    """The iterates grew without bound."""


class Segmentation(NamedTuple):
    """A piecewise constant image: segments and their values (count, channels)."""

    partition: Partition
    values: np.ndarray


@dataclass(frozen=True)
class Step:
    """`estimate` is either segments, or an image that the solver will overwrite in its next step.

    `progress` runs from 0 to 1 within the stage. While the directions still disagree, `energy` takes each
    direction's jumps from its own copy.
    """

    stage: str
    estimate: np.ndarray | Segmentation
    progress: float
    energy: float
    disagreement: float = 0.0
    penalty: float = 0.0


Outcome = TypeVar("Outcome")
Steps = Generator[Step, None, Outcome]
