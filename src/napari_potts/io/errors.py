"""Explaining why a file cannot be read: because of the file, a missing library, or a bug."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

# The libraries that parse bytes. When one of them raises an error, the file is the likely cause.
_PARSERS = (
    *("tifffile", "czifile", "liffile", "nd2", "mrc", "PIL", "imageio", "imagecodecs", "numcodecs", "zarr.codecs"),
    *("numpy.lib", "numpy._core.memmap", "zipfile", "zlib", "json", "xml"),
)
# Errors that come from calling a library wrongly, whatever the file holds.
PROGRAMMING_ERRORS = TypeError, AttributeError, NameError, ImportError
MOST_NAMED = 5  # the number of missing files or planes that one message lists


class UnreadableFile(ValueError):
    """This error has a complete message for the user, with the file's name, the cause and the remedy."""


class FileError(ValueError):
    """A reader has found what is wrong with a file. The message continues "The file cannot be read:"."""

    remedy = "Copy or export the file again."


class UnsupportedFile(FileError):
    """The file is intact, but of a kind that is not supported."""

    remedy = "Export it as OME-TIFF."


class MissingPart(FileError):
    """The file is intact, but another file that belongs to its image is missing."""

    remedy = "Put what is missing beside this file."


class MissingLibrary(FileError):
    """The file may be intact, but the library that reads it is not installed."""

    def __init__(self, cause: str, packages: str) -> None:
        super().__init__(cause)
        self.remedy = f"Run: pip install {packages}"


def library(name: str) -> Any:
    """Import a format's library when its first file is read, since most are slow to load."""
    try:
        return import_module(name)
    except ImportError:
        raise MissingLibrary(f"it needs the library {name}", name) from None


def listed(names: list[str], separator: str = ", ") -> str:
    """Join the first few names for a message, and count the rest."""
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return separator.join(names[:MOST_NAMED]) + more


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
    if isinstance(error, FileError):
        return f"{error}. {error.remedy}"
    if isinstance(error, MemoryError):
        return str(error) or "there is not enough memory. Close other programs, or crop the image."
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}. Check that it is still there, and that you may read it."
    if _is_raised_by_parser(error):
        reason = str(error.__cause__ or error).rstrip(".") or type(error).__name__
        return f"{reason}. {FileError.remedy}"
    return unexpected(error)


def _is_raised_by_parser(error: Exception) -> bool:
    *_, (innermost, _line) = traceback.walk_tb(error.__traceback__)
    # Compiled decoders leave no module's name in the traceback, but have errors of their own kinds.
    modules = innermost.f_globals.get("__name__"), type(error).__module__
    is_from_parser = any(f"{module}.".startswith(f"{parser}.") for module in modules for parser in _PARSERS)
    return is_from_parser and not isinstance(error, PROGRAMMING_ERRORS)


_captured: ContextVar[list[logging.LogRecord] | None] = ContextVar("captured", default=None)


@contextmanager
def captured_log(library_name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect, and hide, what a library logs in this thread. Some libraries report missing data only in their log."""
    # The filter stays, since removing one while another thread logs can make that thread skip its own.
    logging.getLogger(library_name).addFilter(_is_shown)
    records: list[logging.LogRecord] = []
    token = _captured.set(records)
    try:
        yield records
    finally:
        _captured.reset(token)


def _is_shown(record: logging.LogRecord) -> bool:
    records = _captured.get()
    if records is not None:
        records.append(record)
    return records is None
