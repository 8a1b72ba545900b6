"""Compiled code on disk, valid for one state of all the kernels' source.

numba itself looks only at a kernel's own file, and would run old code after an upgrade of a subroutine in another.
Its index of files is also unsafe when two processes compile at once, so here each signature has a file of its own.
"""

import hashlib
import os
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

NAME_DIGITS = 16


@cache
def source_stamp() -> bytes:
    """Of all kernels, and of the compiler."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sources])).digest()


class KernelCache(FunctionCache):
    """It lies where numba would put its own. Making one raises RuntimeError if no such folder can be written to."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        python = self._impl.filename_base.rpartition(".")[2]
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{python}"
        self._cache_file = _Files(Path(self._cache_path), name)

    def holds(self, signature: tuple[Any, ...], codegen: Any) -> bool:
        return self._cache_file.holds(self._index_key(signature, codegen))


class _Files:
    """What numba's cache asks of its store. A file begins with the stamp, so that a newer one replaces it."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._name = name

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor = key[:2]
        digest = hashlib.sha256(repr((tuple(map(str, signature)), processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:NAME_DIGITS]}.nbc"

    def holds(self, key: tuple[Any, ...]) -> bool:
        with suppress(OSError), self._path(key).open("rb") as file:
            return file.read(len(source_stamp())) == source_stamp()
        return False

    def load(self, key: tuple[Any, ...]) -> Any:
        """None if the file is absent, stale or cut short."""
        with suppress(OSError, EOFError, pickle.UnpicklingError), self._path(key).open("rb") as file:
            if file.read(len(source_stamp())) == source_stamp():
                return pickle.load(file)
        return None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        """A full disk only costs time."""
        path = self._path(key)
        temporary = path.with_suffix(f".{os.getpid()}.tmp")
        with suppress(OSError):
            try:
                temporary.write_bytes(source_stamp() + dumps(compiled))
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)
