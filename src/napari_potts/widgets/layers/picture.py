"""One frame of a result as the layers are given it, and the run that it came from."""

from dataclasses import dataclass

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.jobs.job import Job
from napari_potts.objects.corrections import Corrections
from napari_potts.objects.scene import Scene
from napari_potts.problem.result import Result
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Region


@dataclass(frozen=True, eq=False)
class Scope:
    """What one run covers: a `region` of these `frames`. Its pictures go onto one set of arrays."""

    job: Job
    frames: list[Frame]
    region: Region
    is_preview: bool = False

    @property
    def is_series(self) -> bool:
        """Whether there are several frames."""
        return len(self.frames) > 1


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
    """One frame for the layers. `labels` has the shape of the scope's region; `image` has channels before that."""

    solved: Solved
    labels: np.ndarray
    count: int
    image: np.ndarray
    residual: np.ndarray | None = None
    background: np.ndarray | None = None
    #: Only a finished picture has measurements, and `colours`: the number that each label had while it was live.
    table: Table | None = None
    colours: np.ndarray | None = None
    #: What the finder took for typical of the objects.
    scene: Scene | None = None
    #: The user's, which are already in the labels if these are objects.
    corrections: Corrections | None = None
    #: Other frames, which must appear together with this one or not at all.
    earlier: tuple["Picture", ...] = ()

    @property
    def is_finished(self) -> bool:
        """False for a live picture of a step on the way."""
        return self.table is not None


def label_dtype(labels: np.ndarray) -> np.dtype:
    """uint16 if the labels fit, since napari draws it twice as fast as int32."""
    fits = labels.max() <= np.iinfo(np.uint16).max
    return np.dtype(np.uint16 if fits else np.int32)
