"""What a solver reports after each step, and the error that it raises if it diverges."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from napari_potts.model.partition import Segmentation


class DivergenceError(ArithmeticError):
    """Raised by `solve` and `iterate` if the iterates grow without bound.

    The usual causes are a `step_relaxation` that is too low, and an operator of your own whose adjoint is wrong. The
    message says what to change.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> image = np.random.default_rng(0).normal(np.pad(np.ones((16, 16)), 8), 0.1)
    >>> try:
    ...     potts.solve(image, 0.01, preset="paper", step_relaxation=0.05, max_inner_steps=1)
    ... except potts.DivergenceError as error:
    ...     print("Raise step_relaxation" in str(error))
    True
    """


@dataclass(frozen=True)
class Step:
    """Holds the state of a solver after one step.

    `estimate` is either segments, or an image that the solver will overwrite in its next step. `progress` runs from
    0 to 1 within the stage. While the directions still disagree, `energy` takes each direction's jumps from its copy.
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
    """Yield the `steps` with their progress mapped to the range from `first` to `last`, and their energy scaled."""
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            outcome: Outcome = end.value
            return outcome
        yield replace(step, progress=first + step.progress * (last - first), energy=step.energy * energy_factor)
