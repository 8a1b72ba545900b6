"""Whether a run will fit in memory."""

from contextlib import suppress
from math import prod
from pathlib import Path

import psutil

from napari_potts.model.lattice import Lattice
from napari_potts.model.settings import SolverSettings


def needed_bytes(shape: tuple[int, ...], channels: int, settings: SolverSettings, uses_fft: bool = False) -> int:
    """An upper estimate of the peak, fitted to `benchmarks/scaling.py`."""
    directions = len(Lattice(tuple(min(length, 3) for length in shape), settings.neighbourhood).steps)
    number = 8 if settings.preset == "paper" else 4
    return prod(shape) * (48 + channels * number * (2 * directions + 10 + 16 * uses_fft))


def available_bytes() -> int:
    """Free memory, or the container's limit if that is lower."""
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: int, remedy: str, available: int | None = None) -> None:
    available = available_bytes() if available is None else available
    if needed > available:
        raise MemoryError(f"This needs about {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}")
