"""Measuring labels on a stack, into a table with the file's channel numbers and names, the frames, and any tracks."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import Region, origin_of
from napari_potts.classes.class_levels import Levels
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job, Related
from napari_potts.measuring.class_table import Interfaces, Pieces, pieces_of, tabulate_classes, with_same_columns
from napari_potts.measuring.overlaps import Overlaps, child_counts
from napari_potts.measuring.sums import Grid, Sums, measure_block
from napari_potts.measuring.table import FRAME_COLUMNS, joined, tabulate
from napari_potts.model.settings import ClassSettings
from napari_potts.tracking.frame_overlaps import FrameLabels
from napari_potts.tracking.manual_links import RowLink
from napari_potts.tracking.tracks import with_tracks


class ExtraChannel(NamedTuple):
    """Is a channel from another layer: the number in its columns' names, its name, and a loader for each frame."""

    number: int
    name: str
    load: Callable[[Frame], np.ndarray]


@dataclass(frozen=True)
class MeasurementSource:
    """Holds what labels are measured on: the `raw` channels of a stack, and the `extras` from other layers."""

    stack: Stack
    grid: Grid
    raw: tuple[int, ...] = ()
    extras: tuple[ExtraChannel, ...] = ()
    is_tracked: bool = False
    track_distance: float | None = None
    class_settings: ClassSettings | None = None  # if the labels are classes

    @classmethod
    def of(cls, job: Job) -> "MeasurementSource":
        stack, recipe = job.stack, job.recipe
        grid = Grid(job.image_shape, stack.measured_spacing)
        raw = stack.measured if job.is_local else ()
        return cls(
            stack, grid, raw, (), recipe.is_tracked, recipe.track_distance, recipe if job.finds_classes else None
        )

    def sums(
        self,
        frame: Frame,
        region: Region,
        labels: np.ndarray,
        restored: Iterable[np.ndarray],
        inner: Region | None = None,
    ) -> Sums:
        """Return the sums of `measure_block` for the labels in a region. One channel is loaded at a time."""
        own = (self.stack.load(frame, region, (channel,))[0] for channel in self.raw)
        extras = (each.load(frame) for each in self.extras)
        return measure_block(self.grid, origin_of(region), labels, restored, chain(own, extras), inner)

    def measure(
        self, frame: Frame, region: Region, labels: np.ndarray, restored: Iterable[np.ndarray], related: Related
    ) -> Table:
        """Return the table of one frame's labels, with their cells and spots."""
        cells = self.sums(frame, region, related["cells"], ()) if "cells" in related else None
        spots = Overlaps.of(related["spots"], related.get("cells", labels)) if "spots" in related else None
        return self.table(frame, self.sums(frame, region, labels, restored), cells, spots)

    def table(self, frame: Frame, sums: Sums, cells: Sums | None = None, spots: Overlaps | None = None) -> Table:
        """Return the table of one frame from its sums, and from the overlaps of the spots with their parents."""
        table = tabulate(sums, self.grid, cells)
        if spots is not None:
            table["child_count"] = child_counts(table["label"], spots)
        return self._in_files_terms(frame, table)

    def measure_classes(
        self, frame: Frame, region: Region, labels: np.ndarray, restored: Iterable[np.ndarray], levels: Levels
    ) -> Table:
        """Return the table of one frame's classes."""
        sums = self.sums(frame, region, labels, restored)
        return self.class_table(frame, sums, pieces_of(labels)[1], [Interfaces.of(self.grid, labels)], levels)

    def class_table(
        self, frame: Frame, sums: Sums, pieces: Pieces, interfaces: Iterable[Interfaces], levels: Levels
    ) -> Table:
        """Return the table of one frame's classes, with their names. Each class of the `levels` has a row."""
        assert self.class_settings is not None
        table = tabulate_classes(sums, pieces, interfaces, self.grid, levels.classes.tolist())
        names = np.array([self.class_settings.class_name(each) for each in table["label"].tolist()], str)
        return self._in_files_terms(frame, {"name": names} | table)

    def _in_files_terms(self, frame: Frame, table: Table) -> Table:
        """Return a frame's table with its place in the file, and with the file's numbers and names of the channels."""
        stack = self.stack
        rows = len(table["label"])
        columns = {"label": table["label"]}
        for letter, index in zip(stack.frame_axes, frame, strict=True):
            columns[FRAME_COLUMNS[letter]] = np.full(rows, index)
        if times := stack.times(frame):
            columns["time_s"] = np.full(rows, times[frame[stack.frame_axes.index("T")]])
        names = {channel: stack.channel(channel).name for channel in self.raw}
        names |= {each.number: each.name for each in self.extras}
        for name, column in table.items():
            of_channel = re.fullmatch(r"(raw|restored|nucleus|cytoplasm|cell)(_\w+_)(\d+)", name)
            kind, statistic, number = of_channel.groups() if of_channel else ("", "", "")
            file_channels = stack.channels if kind == "restored" else tuple(names)
            columns[f"{kind}{statistic}{file_channels[int(number)]}" if kind else name] = column
        columns |= {f"channel_{channel}": np.full(rows, name) for channel, name in names.items() if name}
        if stack.metadata.name or any(stack.metadata.position_names):
            columns["position_name"] = np.full(rows, stack.position_name(frame))
        if stack.folder:
            columns["folder"] = np.full(rows, stack.folder)
        return columns

    def over_frames(
        self, tables: list[Table], labels: FrameLabels, earlier: Table | None = None, by_hand: Sequence[RowLink] = ()
    ) -> Table:
        """Return the tables of the frames as one, with tracks if they are wanted; see `with_tracks`."""
        if not self.is_tracked:
            return joined(with_same_columns(tables) if self.class_settings else tables)
        return with_tracks(tables, labels, self.grid, self.track_distance, earlier, by_hand)


def by_frame(table: Table, tables: list[Table]) -> list[Table]:
    """Split a table from `over_frames` into one for each frame, given the `tables` that were joined in it."""
    ends = np.cumsum([0, *(len(each["label"]) for each in tables)])
    return [{name: column[start:stop] for name, column in table.items()} for start, stop in pairwise(ends)]
