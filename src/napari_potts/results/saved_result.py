"""Reading a saved result, from a batch or the widget, of any release. source_image.py finds its image."""

import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.errors import FileError, reading
from napari_potts.io.read import read_stacks
from napari_potts.io.settings_file import load_settings
from napari_potts.io.spreadsheet import Sheet, parse_number, read_sheet
from napari_potts.io.stack import Stack
from napari_potts.model.recipe import Recipe
from napari_potts.objects.corrections import Corrections
from napari_potts.results import earlier_releases
from napari_potts.results.files import LABELS, SETTINGS, TABLE, ResultFiles
from napari_potts.results.ownership import is_unchanged, read_record
from napari_potts.results.record import Record

_ALWAYS_DECIMAL = "size", "centroid_y", "centroid_x", "perimeter", "surface", "roundness"  # they show the decimal mark


@dataclass(frozen=True)
class SavedTable:
    """Holds a result's table as it is on disk now, where a spreadsheet may have saved it."""

    sheet: Sheet
    own_headings: list[str]
    decimal_mark: str

    @classmethod
    def read(cls, files: ResultFiles, record: Record) -> "SavedTable":
        """Read the table, or raise ValueError or OSError."""
        sheet = read_sheet(files.path(TABLE), "label")
        is_written = earlier_releases.is_written_column if record.columns is None else record.columns.__contains__
        own = [heading for heading in sheet.headings if heading in record.own_columns or not is_written(heading)]
        return cls(sheet, own, sheet.decimal_mark(_ALWAYS_DECIMAL))

    def number(self, cell: str) -> float | None:
        return parse_number(cell, self.decimal_mark)

    def integers(self, *headings: str) -> list[tuple[int | None, ...]]:
        """Return for each row the whole numbers under these headings, with None for anything else."""
        numbers = ([self.number(row.get(heading, "")) for heading in headings] for row in self.sheet.rows())
        return [tuple(int(each) if each is not None and each.is_integer() else None for each in row) for row in numbers]


@dataclass(frozen=True)
class SavedResult:
    """Holds the files of a saved result, with its settings and the record of its run."""

    files: ResultFiles
    recipe: Recipe
    record: Record

    @classmethod
    def beside(cls, labels_file: Path) -> "SavedResult | None":
        """Return the result that a file of labels belongs to, or None unless they come from a run of this package."""
        files = ResultFiles.of_labels(labels_file)
        record = read_record(files) if labels_file.name == files.path(LABELS + labels_file.suffix).name else None
        if record is None or not record.is_solved or labels_file.suffix != record.suffix:
            return None
        return cls(files, load_settings(files.path(SETTINGS)), record)

    @property
    def labels_file(self) -> Path:
        return self.files.path(LABELS + self.record.suffix)

    @property
    def source(self) -> str:
        """The name of the image's file, or of the layer that it was solved in."""
        return self.record.source or self.files.stem

    @property
    def channels(self) -> tuple[int, ...] | None:
        """The channels that were solved, or None for all."""
        return self.record.channels or self.recipe.channels

    @cached_property
    def labels(self) -> Stack:
        return self.image(LABELS)

    @property
    def has_unchanged_labels(self) -> bool:
        return is_unchanged(self.files, self.record, LABELS + self.record.suffix)

    @property
    def region(self) -> Region:
        """The part of each frame that was saved."""
        origin = self.record.origin or (0,) * len(self.labels.shape)
        shape = ((1,) * len(origin) + self.labels.shape)[-len(origin) :]  # a file drops an axis of one plane
        return tuple(slice(start, start + length) for start, length in zip(origin, shape, strict=True))

    def image(self, name: str) -> Stack:
        """Open one of the `image_names`, or raise ValueError unless it has the saved frames.

        Another program may have saved it without the names of its axes. They are then those of the frames and space.
        """
        path = self.files.path(name + self.record.suffix)
        space = "".join(letter for letter in self.record.axes if letter in "ZYX")
        frames = len(self.record.frames)
        for axes in (None, "T" * (frames > 1) + space):
            try:
                stack = read_stacks(path, axes)[0].configured(None, None)
            except ValueError:
                if axes:
                    raise
                continue
            if prod(stack.frame_shape) == frames:
                return stack
        raise ValueError(f"{path.name} no longer has its {frames} frames. Restore it from a copy.")

    def corrections(self, number: int, shape: Shape) -> Corrections | None:
        """Return the corrections of a frame, counted from 0."""
        texts = self.record.corrections
        with reading(self.files.path(SETTINGS).name):
            try:
                text = texts[number] if texts else None
                return Corrections.from_text(text, shape) if text else None
            except (ValueError, IndexError, zlib.error):
                raise FileError("its corrections are damaged") from None

    @cached_property
    def table(self) -> SavedTable | None:
        """The table, or None if it is gone or cannot be read."""
        with suppress(OSError, ValueError):
            return SavedTable.read(self.files, self.record)
        return None

    @property
    def table_warnings(self) -> list[str]:
        """Return what the user should know about how the table was read."""
        name = self.files.path(TABLE).name
        warnings = []
        if self.table is None and self.files.has(TABLE):
            warnings.append(f"{name} has no column “label”, so any columns that you added to it are not shown.")
        if self.table and self.table.sheet.code_page and self.table.own_headings:
            warnings.append(
                f"{name} is not in Unicode, and was read as {self.table.sheet.code_page}. "
                "If letters look wrong, save it again as “CSV UTF-8”."
            )
        has_lineage = self.record.parent_tracks is not None or (
            self.table and "parent_track" in self.table.sheet.headings
        )
        if self.recipe.is_tracked and len(self.record.frames) > 1 and not has_lineage:
            warnings.append(f"{name} is gone or lacks “parent_track”, which was the only record of the divisions.")
        return warnings

    def parent_tracks(self) -> dict[int, int]:
        """Return the parent of each track that has one. An edited row of the table overrules the record."""
        parents = dict(self.record.parent_tracks or {})
        recorded = dict(parents)
        for track, parent in self.table.integers("track", "parent_track") if self.table else ():
            if track is not None and parent is not None and parent != recorded.get(track, 0):
                parents[track] = parent
        return {track: parent for track, parent in parents.items() if parent}

    def object_numbers(self, present: list[tuple[int, int]]) -> np.ndarray:
        """Return a number for each tracked object, which is `present` as its frame's number and its track, in order.

        These are the numbers that the objects had on screen, if the labels still have the recorded objects.
        """
        in_table = [track or 0 for (track,) in self.table.integers("track")] if self.table else []
        tracks = list(map(int, self.record.object_tracks.split())) or in_table
        numbers = list(map(int, self.record.object_numbers.split()))
        if len(set(numbers)) != len(tracks):  # a batch numbers each frame from 1
            numbers = list(range(1, len(tracks) + 1))
        by_object = {(frame, track): each for (frame, _), track, each in zip(present, tracks, numbers, strict=False)}
        if len(tracks) != len(present) or by_object.keys() != set(present):
            return np.arange(1, len(present) + 1)
        return np.array([by_object[each] for each in present], int)
