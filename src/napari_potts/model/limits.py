"""How much memory this process may still take: the machine's, a container's, a SLURM job's, or under `ulimit -v`."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from napari_potts.kernels.pool import thread_count

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
THREAD_ADDRESSES = 80 << 20  # bytes that a new thread reserves without using them: its stack, and an arena for malloc
MEBIBYTE = 1 << 20  # SLURM's unit


def available_bytes() -> int:
    """Free memory, or what a limit leaves if that is less."""
    return min(int(psutil.virtual_memory().available), *room_under_limits(), 1 << 62)


def room_under_limits() -> list[int]:
    """For each limit that ends the process if it is passed, what is left of it."""
    return [max(room, 0) for room in (*_cgroup_room(), *_slurm_room(), *_address_room())]


def _cgroup_room() -> Iterator[int]:
    """A limit may be set on the process's own group or on any above it, in either version of the interface."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                yield from _room_along(CGROUPS, group, "memory.max", "anon")
            elif "memory" in controllers.split(","):
                yield from _room_along(CGROUPS / "memory", group, "memory.limit_in_bytes", "total_rss")


def _room_along(root: Path, group: str, limit_file: str, used_key: str) -> Iterator[int]:
    """Cached files do not count as used, since the system gives their pages back."""
    own = Path(group.lstrip("/"))
    for folder in (own, *own.parents):
        with suppress(OSError, ValueError):  # no such group within a container, or "max"
            yield int((root / folder / limit_file).read_text()) - _used(root / folder, used_key)


def _used(group: Path, key: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[key])
    return 0


def _slurm_room() -> Iterator[int]:
    """Some clusters enforce it by watching, and not through a group. 0 stands for the whole node."""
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
            yield limit - psutil.Process().memory_info().vms - thread_count() * THREAD_ADDRESSES
