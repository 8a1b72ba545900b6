"""Writing the files of an overview, without replacing one that the user has edited."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from napari_potts.io.atomic import atomically, temporary_beside
from napari_potts.io.csv_table import Row, write_rows
from napari_potts.io.settings_file import read_document
from napari_potts.io.spreadsheet import read_sheet
from napari_potts.results.checksums import file_checksum
from napari_potts.results.files import OVERVIEW

OBJECTS, SUMMARY = "objects.csv", "summary.csv"
CONDITIONS, PLOT = "conditions.csv", "conditions.png"
_CHECKSUMS = ".checksums.json"  # lists the files as they were written, as a record does for a result


def has_overview(folder: Path) -> bool:
    """Return whether a batch has written into the folder."""
    return (folder / OVERVIEW / _CHECKSUMS).exists() or _is_of_earlier_release(folder / OVERVIEW / SUMMARY)


class OverviewFiles:
    """Writes the files of an overview, and replaces only those that are still as they were written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._checksums: dict[str, object] = {}
        self._has_checksums = (folder / _CHECKSUMS).exists()
        with suppress(ValueError):
            self._checksums = read_document(folder / _CHECKSUMS)

    def write_table(self, name: str, headings: list[str], rows: Iterable[Mapping[str, object]]) -> list[str]:
        return self.write(name, lambda path: write_rows(path, headings, rows))

    def write(self, name: str, fill: Callable[[Path], None]) -> list[str]:
        """Write a file under its name, or if one of the user's has that, under a numbered one with a warning."""
        wanted = self._folder / name
        self._folder.mkdir(exist_ok=True)
        with temporary_beside(wanted) as temporary:
            fill(temporary)
            checksum = file_checksum(temporary)
            if not self._has_checksums and _is_of_earlier_release(wanted) and file_checksum(wanted) != checksum:
                # Nothing tells whether it was edited, so it is kept, but programs must find the new one in its place.
                os.replace(wanted, next(each for each in _numbered(wanted, "_earlier") if not each.exists()))
            path = next(each for each in _numbered(wanted) if self._may_replace(each, checksum))
            os.replace(temporary, path)
        self._checksums[path.name] = checksum
        with atomically(self._folder / _CHECKSUMS) as listing:
            listing.write_text(json.dumps(self._checksums, indent=2))
        if path == wanted:
            return []
        return [f"{name} holds work of yours, and stays as it is. The one that is up to date is {path.name}."]

    def _may_replace(self, path: Path, new_checksum: str) -> bool:
        return not path.exists() or file_checksum(path) in (new_checksum, self._checksums.get(path.name))

    def newest(self, name: str) -> Path:
        """Return the file that was last written for this name. Raise ValueError if there is none."""
        wanted = self._folder / name
        listed = (self._folder / each for each in self._checksums if each.startswith(wanted.stem))
        paths = [path for path in (wanted, *listed) if path.suffix == wanted.suffix and path.exists()]
        return max(paths, key=lambda path: path.stat().st_mtime_ns)

    def summary_rows(self) -> list[Row]:
        """Return the rows of the summary that was written last, as text."""
        with suppress(ValueError):
            return [dict(row) for row in read_sheet(self.newest(SUMMARY), "outcome").rows()]
        return []


def _numbered(path: Path, mark: str = "") -> Iterator[Path]:
    return (path.with_stem(path.stem + mark + (f"_{number}" if number > 1 else "")) for number in count(1))


def _is_of_earlier_release(path: Path) -> bool:
    """Return whether a table begins as the overview of a release without checksums did."""
    with suppress(OSError), path.open("rb") as file:
        return file.readline().startswith((b"result,image,position,outcome,", b"result,label,"))
    return False
