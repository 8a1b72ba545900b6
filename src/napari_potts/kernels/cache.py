"""Caching compiled kernels on disk, until the source of any kernel changes.

numba itself checks only a kernel's own file, and would run old code after an upgrade of a subroutine in another.
Its index of files is also unsafe when two processes compile at once, so here each signature has a file of its own.

This module uses numba's private names. After any error in it the kernel is compiled afresh, which only costs time.
"""

import hashlib
import logging
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

NAME_DIGITS = 16  # hexadecimal digits of the signature's hash in a file name


@contextmanager
def only_for_speed() -> Iterator[None]:
    """Log and suppress any error in the block. Use this for work that saves time, and on which no result depends."""
    try:
        yield
    except Exception:
        logging.getLogger(__name__).debug("Compiled kernels cannot be kept or shared.", exc_info=True)


@cache
def source_hash() -> bytes:
    """Return a hash of the source of all kernels and of numba's version."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sources])).digest()


class KernelCache:
    """Wraps numba's cache, in numba's folder, around `_Files`. A method that fails returns None, as for a cache miss.

    The constructor raises an error if there is no folder to write to, or if numba's private names have changed.
    """

    def __init__(self, function: Any) -> None:
        from numba.core.caching import FunctionCache

        self._cache = FunctionCache(function)
        if not hasattr(self._cache, "_cache_file"):  # numba would go on with its own files, which can be stale
            raise AttributeError("numba's cache has no _cache_file")
        python = self._cache._impl.filename_base.rpartition(".")[2]
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{python}"
        self._cache._cache_file = _Files(Path(self._cache.cache_path), name)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._cache, name)

        def guarded(*arguments: Any, **keywords: Any) -> Any:
            with only_for_speed():
                return attribute(*arguments, **keywords)
            return None

        return guarded if callable(attribute) else attribute

    def holds(self, signature: tuple[Any, ...], codegen: Any) -> bool:
        return bool(self._cache._cache_file.holds(self._cache._index_key(signature, codegen)))


class _Files:
    """Stores compiled code for numba's cache. Each file begins with `source_hash`, to detect stale files."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._name = name

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor = key[:2]
        digest = hashlib.sha256(repr((tuple(map(str, signature)), processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:NAME_DIGITS]}.nbc"

    def holds(self, key: tuple[Any, ...]) -> bool:
        with suppress(OSError), self._path(key).open("rb") as file:
            return file.read(len(source_hash())) == source_hash()
        return False

    def load(self, key: tuple[Any, ...]) -> Any:
        """Return the compiled code, or None if its file is absent or stale."""
        with suppress(FileNotFoundError), self._path(key).open("rb") as file:
            if file.read(len(source_hash())) == source_hash():
                return pickle.load(file)
        return None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        from numba.core.serialize import dumps

        path = self._path(key)
        temporary = path.with_suffix(f".{os.getpid()}.tmp")
        try:
            temporary.write_bytes(source_hash() + dumps(compiled))
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)
