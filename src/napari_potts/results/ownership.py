"""Telling our files from the user's. A file is ours only if a record lists it, and it has not changed since."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from napari_potts.io.settings_file import load_settings, read_document, version_of
from napari_potts.model.recipe import Recipe
from napari_potts.results import earlier_releases
from napari_potts.results.checksums import file_checksum, settings_checksum
from napari_potts.results.files import (
    BATCH,
    DEBLURRED,
    IMAGE,
    LABELS,
    OUTLINES,
    SETTINGS,
    TABLE,
    ResultFiles,
    is_auxiliary,
)
from napari_potts.results.record import Record


class Loss(NamedTuple):
    """Describes work of the user's that new results would replace. An agreement holds only for this `checksum`."""

    file_name: str
    description: str
    checksum: str


class WouldLose(ValueError):
    """Is raised if results would replace something that the user has not agreed to lose."""

    def __init__(self, message: str, losses: Sequence[Loss] = ()) -> None:
        super().__init__(message)
        self.losses = losses


def in_words(losses: Iterable[Loss]) -> str:
    return ", and ".join(loss.description for loss in losses)


def read_record(files: ResultFiles, path: Path | None = None) -> Record | None:
    """Return the record in a result's settings file, or None if it has none. Raise ValueError if it is damaged."""
    path = path or files.path(SETTINGS)
    document = read_document(path) if path.is_file() else {}
    if "run" not in document:
        return None
    try:
        if version_of(document) == 1:
            return earlier_releases.migrated(document, files)
        return Record.model_validate(document["run"])
    except (ValidationError, IndexError):
        raise ValueError(f"The record of the run in {path.name} is damaged. Restore that file from a copy.") from None


def record_if_any(files: ResultFiles, path: Path | None = None) -> Record | None:
    """Return a result's record, or None if there is none that can be read. Then no file is ours."""
    with suppress(ValueError, OSError):
        return read_record(files, path)
    return None


def is_complete(files: ResultFiles, record: Record) -> bool:
    """Return whether the labels, the restored image and the table of a run are all there, or its only picture."""
    if LABELS + record.suffix not in record.written:
        return DEBLURRED + record.suffix in record.written and files.has(DEBLURRED + record.suffix)
    return record.is_solved and all(map(files.has, (LABELS + record.suffix, IMAGE + record.suffix, TABLE)))


def is_listed(path: Path) -> bool:
    """Return whether the record of some result lists this file, if only one that a killed batch was publishing."""
    for underscore in re.finditer("_", path.name):
        stem, ending = path.name[: underscore.start()], path.name[underscore.end() :]
        files = ResultFiles(path.absolute().parent.parent if ending == OUTLINES else path.parent, stem)
        record = record_if_any(files) or record_if_any(files, files.work_folder(BATCH) / SETTINGS)
        if record and ending in record.written and files.path(ending).absolute() == path.absolute():
            return True
    return False


def checksum_of(path: Path, ending: str) -> str:
    """Return the checksum under which a record lists a file."""
    return settings_checksum(read_document(path)) if ending == SETTINGS else file_checksum(path)


def is_unchanged(files: ResultFiles, record: Record, ending: str) -> bool:
    """Return whether a listed file is there, and as it was written."""
    if not files.path(ending).exists():
        return False
    if record.written[ending] is None:
        return earlier_releases.is_unchanged(files, record, ending)
    return checksum_of(files.path(ending), ending) == record.written[ending]


def replaced_endings(files: ResultFiles, new_endings: Iterable[str]) -> list[str]:
    """Return the endings of the files that make way for a new result: those in its way, and the rest of the old one.

    A saved PSF or mask always stays, since other settings may name it. The settings come last.
    """
    record = record_if_any(files)
    old_endings = [ending for ending in (record.written if record else ()) if not is_auxiliary(ending)]
    endings = [ending for ending in dict.fromkeys((*old_endings, *new_endings)) if files.has(ending)]
    return sorted(endings, key=lambda ending: ending == SETTINGS)


def losses(files: ResultFiles, new_endings: Iterable[str], recipe: Recipe | None, known: Record | None) -> list[Loss]:
    """Return what the user would lose to a new result with these endings and settings.

    If the new result continues the one with the record `known`, it has all the work by hand that is recorded there.
    """
    record = record_if_any(files)
    found = []
    for ending in replaced_endings(files, new_endings):
        path = files.path(ending)
        if record is None or ending not in record.written:
            description = f"{path.name}, which is no file of this result"
        elif not is_unchanged(files, record, ending) and not (ending == SETTINGS and _holds(path, recipe)):
            description = f"{path.name}, which was edited by hand after it was saved"
        else:
            description = "" if record == known else _recorded_work(record, ending, path.name)
        if description:
            found.append(Loss(path.name, description, file_checksum(path)))
    return found


def _holds(path: Path, recipe: Recipe | None) -> bool:
    with suppress(ValueError):
        return load_settings(path) == recipe
    return False


def _recorded_work(record: Record, ending: str, name: str) -> str:
    """Describe the work by hand that the widget has saved in a file, or return "" if there is none."""
    if ending == LABELS + record.suffix and record.is_corrected:
        return f"the corrections made by hand in {name}"
    if ending == LABELS + record.suffix and record.is_corrected is None:
        return f"the labels in {name}, which may have been corrected by hand"
    return f"the columns added by hand to {name}" if ending == TABLE and record.own_columns else ""


class InputFiles:
    """Holds the files that are being read, by identity, since one file can have several paths."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._identities: set[tuple[int, int] | str] = set()
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            stores = [parent for parent in path.resolve().parents if parent.suffix == ".zarr"]
            self._identities.update(map(_identity, (path, *stores)))

    def check_spared(self, targets: Collection[Path], remedy: str) -> None:
        """Raise if one of the targets is an input, or a Zarr store that holds one."""
        for target in targets:
            if _identity(target) in self._identities:
                raise ValueError(f"This would replace {target.name}, which is an input. {remedy}")


def _identity(path: Path) -> tuple[int, int] | str:
    """Return a file's device and number, or its full path if it is absent or its file system has no numbers."""
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(path.resolve())
