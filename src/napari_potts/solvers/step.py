"""What a solver reports after each step."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from napari_potts.model.partition import Segmentation


class DivergenceError(ArithmeticError):
    """The iterates grew without bound."""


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


def within(steps: Steps[Outcome], first: float, last: float, energy_factor: float = 1.0) -> Steps[Outcome]:
    """The same stage, with its progress running from `first` to `last` of a larger whole."""
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            outcome: Outcome = end.value
            return outcome
        yield replace(step, progress=first + step.progress * (last - first), energy=step.energy * energy_factor)
