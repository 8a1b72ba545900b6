"""Whether a run will fit in memory."""

from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path

import psutil

from napari_potts.model.lattice import Lattice
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.shapes import Shape

# Both are fitted to `benchmarks/scaling.py`.
PIXEL_BYTES = 48  # labels, links and borders, whatever the number of channels
WORKING_IMAGES = 10  # besides two for each direction


def needed_bytes(shape: Shape, channels: int, settings: SolverSettings, operators: Sequence[Operator]) -> int:
    """An upper estimate of a run's peak."""
    miniature = Lattice(tuple(min(length, 3) for length in shape), settings.neighbourhood)
    images = 2 * len(miniature.steps) + WORKING_IMAGES
    value_bytes = 8 if settings.preset == "paper" else 4
    operator_bytes = max((operator.working_bytes(shape) for operator in operators), default=0)
    return prod(shape) * (PIXEL_BYTES + images * channels * value_bytes) + operator_bytes


def available_bytes() -> int:
    """Free memory, or the container's limit if that is lower."""
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: int, remedy: str, available: int | None = None) -> None:
    """Raise a MemoryError that names the `remedy` if these bytes are not available."""
    available = available_bytes() if available is None else available
    if needed > available:
        raise MemoryError(
            f"This needs about {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}"
        )
