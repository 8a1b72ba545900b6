"""What a background task tells the widget."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.jobs.job import Calibration, Job
from napari_potts.problem.result import Record, Result
from napari_potts.shapes import Region


@dataclass(frozen=True, eq=False)
class Scope:
    """What one run covers: a `region` of these `frames`. Its pictures go onto one set of arrays."""

    job: Job
    frames: list[Frame]
    region: Region
    is_preview: bool = False


@dataclass(frozen=True, eq=False)
class Solved:
    """A state of the solver, whose part `inner` is the scope's region; the rest is margin."""

    scope: Scope
    frame: Frame
    result: Result
    inner: Region
    calibration: Calibration


@dataclass(frozen=True, eq=False)
class Picture:
    """One frame for the layers. Only a finished one has a `table`, and `colours`: the live number of each label."""

    solved: Solved
    labels: np.ndarray
    count: int
    image: np.ndarray
    residual: np.ndarray | None = None
    table: Table | None = None
    colours: np.ndarray | None = None
    #: Other frames, which must appear together with this one or not at all.
    earlier: tuple["Picture", ...] = ()


@dataclass(frozen=True)
class Status:
    """Only the newest counts. `draw` makes the picture of this step, and is called only if the viewer can keep up."""

    text: str
    progress: float
    history: list[Record] = field(default_factory=list)
    draw: Callable[[], Picture] | None = None


@dataclass(frozen=True)
class Sweep:
    pictures: list[Picture]


#: Hands a message to the widget. It waits while the task is paused, and raises `Cancelled` once it is stopped.
Post = Callable[[object], None]
