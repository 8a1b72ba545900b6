"""Measuring a Labels layer in the background, again only in the frames that have changed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table, write_table
from napari_potts.jobs.measuring import Extra
from napari_potts.jobs.saving import Saved, save_all
from napari_potts.objects.measurements import parents_of
from napari_potts.shapes import origin_of, shape_of
from napari_potts.widgets.layers.data import LayerArray
from napari_potts.widgets.layers.overlay import Overlay
from napari_potts.widgets.layers.subject import Subject
from napari_potts.widgets.running.messages import Post


class FrameTable(NamedTuple):
    """With the checksum of the labels that it describes, and of their `circumstances`."""

    checksum: int
    table: Table


class Counted(NamedTuple):
    """The `table` is None if it has not changed."""

    frames: dict[Frame, FrameTable]
    table: Table | None


class Parents(NamedTuple):
    """What loads a frame of them, and the track of each if they have tracks."""

    load: Callable[[Frame], np.ndarray]
    tracks: dict[int, int]


def circumstances(subject: Subject, overlays: list[Overlay]) -> int:
    """A checksum of the calibration, and of where the other layers lie."""
    stack = subject.specimen.stack
    places = [(each.origin.tolist(), each.steps.tolist()) for each in overlays]
    return zlib.crc32(repr((stack.measured_spacing, stack.unit, stack.description.time_step, places)).encode())


def checksum(labels: np.ndarray, start: int) -> int:
    return zlib.crc32(np.ascontiguousarray(labels).data, start)


@dataclass(frozen=True)
class Census:
    """All that measuring needs, without the layers. `known` are earlier tables against the same images and parents."""

    subject: Subject
    data: LayerArray
    channel: int
    extras: tuple[Extra, ...]
    parents: Parents | None
    circumstances: int
    known: dict[Frame, FrameTable]

    def _labels(self, frame: Frame) -> np.ndarray:
        return self.subject.labels(self.data, frame, self.channel)

    def _frames(self, post: Post) -> dict[Frame, FrameTable]:
        subject = self.subject
        specimen = replace(subject.specimen, extras=self.extras)
        frames = {}
        for frame in subject.frames:
            post(None)
            labels = self._labels(frame)
            stamp = checksum(labels, self.circumstances)
            known = self.known.get(frame)
            if known is None or known.checksum != stamp:
                table = specimen.table(frame, specimen.sums(frame, subject.region, labels, subject.restored(frame)))
                if self.parents is not None:
                    table["parent"] = parents_of(labels, self.parents.load(frame))
                known = FrameTable(stamp, table)
            frames[frame] = known
        return frames

    def _table(self, frames: dict[Frame, FrameTable]) -> Table:
        return self.subject.specimen.over_frames([each.table for each in frames.values()])

    def take(self, post: Post, is_wanted_anyway: bool) -> Counted:
        frames = self._frames(post)
        is_same = all(each is self.known.get(frame) for frame, each in frames.items())
        return Counted(frames, None if is_same and not is_wanted_anyway else self._table(frames))

    def save_table(self, post: Post, path: Path) -> list[str]:
        """Returns the file's name."""
        write_table(path, self._table(self._frames(post)), self.subject.name, self.subject.specimen.stack.unit)
        return [path.name]

    def save_all(self, post: Post, path: Path) -> list[str]:
        """See `saving.save_all`."""
        subject = self.subject
        stack = subject.specimen.stack
        states = [subject.states[frame] for frame in subject.frames if frame in subject.states]
        run: dict[str, object] = {
            "source": subject.name,
            "axes": stack.axes,
            "spacing": stack.measured_spacing,
            "origin": origin_of(subject.region),
            "frames": subject.frames,
            "gamma": [each.calibration.gamma for each in states],
            "ranges": [each.calibration.ranges for each in states],
            "warnings": next((each.calibration.doubts for each in states if each.calibration.doubts), []),
        }
        table = self._table(self._frames(post))
        if self.parents is not None and self.parents.tracks:  # their own files number them by track
            table = table | {"parent": np.array([self.parents.tracks.get(each, 0) for each in table["parent"]], int)}
        shape = shape_of(subject.region)
        saved = Saved(
            subject.name, stack, shape, subject.frames, table, self._labels, subject.restored, subject.job, run
        )
        return save_all(path, saved)
