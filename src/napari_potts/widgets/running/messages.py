"""What a background task tells the widget."""

from collections.abc import Callable
from dataclasses import dataclass, field

from napari_potts.problem.result import Record
from napari_potts.widgets.layers.picture import Picture


@dataclass(frozen=True)
class Status:
    """Only the newest counts. `draw` makes the picture of this step, and is called only if the viewer can keep up.

    The next picture then waits for `rest` seconds at least.
    """

    text: str
    progress: float
    history: list[Record] = field(default_factory=list)
    draw: Callable[[], Picture] | None = None
    rest: float = 0.0


@dataclass(frozen=True)
class Sweep:
    """A finished picture for each γ, in rising order."""

    pictures: list[Picture]


#: Hands a message to the widget. It waits while the task is paused, and raises `Cancelled` once it is stopped.
Post = Callable[[object], None]
#: Runs in the background, and touches neither Qt nor any layer.
Task = Callable[[Post], None]
