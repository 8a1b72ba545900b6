"""Estimating the memory that a run needs, and what the machine, a container, SLURM or `ulimit -v` leaves to it."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from math import log, prod
from pathlib import Path

import psutil

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.pool import thread_count
from napari_potts.model.lattice import Lattice
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator, widest_margin

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
THREAD_RESERVED_BYTES = 80 << 20  # address space that a new thread reserves for its stack and a malloc arena
# For each version of Linux's control groups: its subfolder, the file with the limit, and the key for used memory.
_VERSION_1 = "memory", "memory.limit_in_bytes", "total_rss"
_VERSION_2 = "", "memory.max", "anon"
MEBIBYTE = 1 << 20  # SLURM's unit

# Both are fitted to `benchmarks/scaling.py`.
PIXEL_BYTES = 48  # per pixel for labels, links and borders, whatever the number of channels
WORKING_IMAGES = 10  # images held at once, besides two for each direction
# Bytes per border. Under a low γ nearly every pixel is a segment, with a border in each direction.
BORDER_BYTES = 150
# In units of the automatic γ: where noise begins to make segments, and where nearly every pixel is one.
FEW_SEGMENTS_GAMMA, ALL_SEGMENTS_GAMMA = 1 / 2, 1 / 128


def available_bytes() -> int:
    """Return the free memory in bytes, or what a limit leaves if that is less."""
    return min(int(psutil.virtual_memory().available), *room_under_limits(), 1 << 62)


def room_under_limits() -> list[int]:
    """Return the bytes that are left under each limit that ends the process if it is exceeded."""
    return [max(room, 0) for room in (*_cgroup_room(), *_slurm_room(), *_address_room())]


def _cgroup_room() -> Iterator[int]:
    """Yield the bytes left in each control group. Cached files do not count as used, as the system frees them."""
    for group, limit, used_key in _limited_groups(CGROUPS, MEMBERSHIP):
        yield limit - _used(group, used_key)


@cache
def _limited_groups(root: Path, membership: Path) -> list[tuple[Path, int, str]]:
    """Return each control group with a limit, from the process's own upwards, with the limit and the key for its use.

    The limits are read once, since each file that a background task opens makes it wait for the viewer's thread.
    """
    found = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            subfolder, limit_file, used_key = _VERSION_1 if controllers else _VERSION_2
            own = Path(group.lstrip("/"))
            for folder in (root / subfolder / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group within a container, or "max"
                    found.append((folder, int((folder / limit_file).read_text()), used_key))
    return found


def _used(group: Path, key: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[key])
    return 0


def _slurm_room() -> Iterator[int]:
    """Yield the bytes left in a SLURM job, which some clusters enforce without a control group. 0 means no limit."""
    with suppress(ValueError):
        per_core = int(os.environ.get("SLURM_MEM_PER_CPU", 0))
        cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or 1)
        limit = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) or per_core * cores
        if limit:
            yield limit * MEBIBYTE - psutil.Process().memory_info().rss


def _address_room() -> Iterator[int]:
    """Yield what is left of a limit on the address space, in which all that is reserved counts as used."""
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - psutil.Process().memory_info().vms - thread_count() * THREAD_RESERVED_BYTES


def segment_density(gamma: float, automatic: float) -> float:
    """Return an upper estimate of the number of segments per pixel, from γ and the `automatic` γ."""
    share = min(max(gamma / automatic if automatic else 1, ALL_SEGMENTS_GAMMA), FEW_SEGMENTS_GAMMA)
    return log(share / FEW_SEGMENTS_GAMMA) / log(ALL_SEGMENTS_GAMMA / FEW_SEGMENTS_GAMMA)


def border_bytes(shape: Shape, settings: SolverSettings, segments_per_pixel: float) -> int:
    """Return the bytes that the borders of so many segments take, in addition to `needed_bytes`."""
    return int(prod(shape) * segments_per_pixel * _directions(shape, settings) * BORDER_BYTES)


def _directions(shape: Shape, settings: SolverSettings) -> int:
    return len(Lattice(tuple(min(length, 3) for length in shape), settings.neighbourhood).steps)


def needed_bytes(shape: Shape, channels: int, settings: SolverSettings, operators: Sequence[Operator]) -> int:
    """Return an upper estimate of a run's peak memory in bytes, if its segments are few."""
    margin = widest_margin(operators, shape)
    shape = tuple(length + 2 * more for length, more in zip(shape, margin, strict=True))
    images = 2 * _directions(shape, settings) + WORKING_IMAGES
    value_bytes = 8 if settings.of_problem().is_exact else 4
    operator_bytes = max((operator.working_bytes(shape) for operator in operators), default=0)
    return prod(shape) * (PIXEL_BYTES + images * channels * value_bytes) + operator_bytes


def require_memory(needed: int, remedy: str, available: int | None = None) -> None:
    """Raise a MemoryError that names the `remedy` if the `needed` bytes are not available."""
    available = available_bytes() if available is None else available
    if needed > available:
        raise MemoryError(
            f"This needs about {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}"
        )
