"""Why a file cannot be read, and whose fault that is."""

import logging
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

# The libraries that parse bytes. When one of them refuses, the bytes are the likely cause.
_PARSERS = (
    *("tifffile", "czifile", "liffile", "nd2", "mrc", "PIL", "imageio", "imagecodecs", "numcodecs", "zarr.codecs"),
    *("numpy.lib", "numpy._core.memmap", "zipfile", "zlib", "json", "xml"),
)
# These are raised when a library is called in a way that it does not know, whatever the file holds.
_PROGRAMMING_ERRORS = TypeError, AttributeError, NameError, ImportError


class UnreadableFile(ValueError):
    """A whole message for the user, with the file's name, the cause and the remedy."""


class FileFault(ValueError):
    """A cause that a reader has established. Its text goes on from "The file cannot be read:"."""

    remedy = "Copy or export the file again."


class UnsupportedFile(FileFault):
    """The file is sound, but of a kind that is not read."""

    remedy = "Export it as OME-TIFF."


class MissingPart(FileFault):
    """The file is sound, but another one that belongs to its image is not there."""

    remedy = "Put what is missing beside this file."


class MissingLibrary(FileFault):
    """The file may be sound, but the library that reads it is not installed."""

    def __init__(self, cause: str, packages: str) -> None:
        super().__init__(cause)
        self.remedy = f"Run: pip install {packages}"


def library(name: str) -> Any:
    """Import a format's library when its first file is read, since most are slow to load."""
    try:
        return import_module(name)
    except ImportError:
        raise MissingLibrary(f"it needs the library {name}", name) from None


def unexpected(error: BaseException) -> str:
    """Return a message for an error that neither the user's files nor their settings explain."""
    return (
        f"napari-potts met an error that it does not expect ({type(error).__name__}: {str(error).rstrip('.')}). "
        "Update napari-potts, and if it happens again, please report it with this message."
    )


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn any error within the block into an `UnreadableFile` about the file of this name."""
    try:
        yield
    except UnreadableFile:
        raise
    except Exception as error:
        raise UnreadableFile(f"{name} cannot be read: {_explanation(error)}") from error


def _explanation(error: Exception) -> str:
    if isinstance(error, FileFault):
        return f"{error}. {error.remedy}"
    if isinstance(error, MemoryError):
        return str(error) or "there is not enough memory. Close other programs, or crop the image."
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}. Check that it is still there, and that you may read it."
    if _is_refusal_of_parser(error):
        reason = str(error.__cause__ or error).rstrip(".") or type(error).__name__
        return f"{reason}. {FileFault.remedy}"
    return unexpected(error)


def _is_refusal_of_parser(error: Exception) -> bool:
    *_, (innermost, _line) = traceback.walk_tb(error.__traceback__)
    # Compiled decoders leave no module's name in the traceback, but have errors of their own kinds.
    modules = innermost.f_globals.get("__name__"), type(error).__module__
    is_from_parser = any(f"{module}.".startswith(f"{parser}.") for module in modules for parser in _PARSERS)
    return is_from_parser and not isinstance(error, _PROGRAMMING_ERRORS)


@contextmanager
def captured_log(library_name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs in this thread, and keep it from the console. Some only log that data is missing."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger = logging.getLogger(library_name)
    logger.addFilter(note)
    try:
        yield records
    finally:
        logger.removeFilter(note)
