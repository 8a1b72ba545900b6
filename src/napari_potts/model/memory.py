"""Whether a run will fit in memory."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from math import prod
from pathlib import Path

import psutil

from napari_potts.model.lattice import Lattice
from napari_potts.model.settings import SolverSettings


def needed_bytes(shape: tuple[int, ...], channels: int, settings: SolverSettings, operators: Sequence[object]) -> int:
    """An upper estimate of the peak, fitted to `benchmarks/scaling.py`."""
    directions = len(Lattice(tuple(min(length, 3) for length in shape), settings.neighbourhood).steps)
    number = 8 if settings.preset == "paper" else 4
    # A convolution works on the image with the PSF's size added, in several arrays at once.
    kernels = [getattr(operator, "psf").shape[-len(shape) :] for operator in operators if hasattr(operator, "psf")]  # noqa: B009
    padded = max(
        (prod(a + b for a, b in zip_longest(shape[::-1], kernel[::-1], fillvalue=0)) for kernel in kernels), default=0
    )
    return prod(shape) * (48 + channels * number * (2 * directions + 10)) + 48 * padded


def available_bytes() -> int:
    """Free memory, or the container's limit if that is lower."""
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: int, remedy: str, available: int | None = None) -> None:
    available = available_bytes() if available is None else available
    if needed > available:
        raise MemoryError(
            f"This needs about {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}"
        )
