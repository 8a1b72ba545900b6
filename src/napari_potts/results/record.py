"""The record of a run, which a result's settings file holds under "run"."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

import napari_potts
from napari_potts.basics.shapes import Region, full_region, origin_of
from napari_potts.io.metadata import READING_VERSION
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job
from napari_potts.objects.typical_object import Findings
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.results.checksums import ChannelChecksums
from napari_potts.results.files import IMAGE, TIFF, ZARR
from napari_potts.tracking.manual_links import Link

FIRST_READING = 1  # the `READING_VERSION` of the releases that did not record one
#: The fields of `SharedEstimates` that are kept for each frame.
ESTIMATES = "gamma", "ranges", "noise", "padding", "floors", "settings"


class Record(BaseModel):
    """Says which files a result has, and what it was made from. docs/files.md explains each field.

    A default is what a reader must assume where an earlier release did not write the field.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    # The files, by their endings. A checksum is None if an earlier release wrote the file.
    written: dict[str, str | None] = {}
    columns: list[str] | None = None
    version: str = ""
    tile: int | None = None

    # The image, and how it was read.
    source: str = ""
    files: list[str] = []
    location: list[str] = []
    reading: int = FIRST_READING
    position: int | None = None
    positions: int | None = None
    name: str = ""
    folder: str = ""
    axes: str = ""
    channels: tuple[int, ...] = ()
    channel_names: dict[int, str] = {}
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    layers: tuple[str, ...] = ()
    other_layers: tuple[str, ...] = ()

    # The part that was solved.
    frame_axes: str = ""
    frames: list[Frame] = []
    origin: tuple[int, ...] | None = None
    is_preview: bool = False
    iterates: list[bool] = []
    image_checksums: list[ChannelChecksums] = []

    # What the run found out.
    gamma: list[float] = []
    ranges: list[list[list[float]]] = []
    noise: list[list[list[float]]] = []
    padding: list[list[float]] = []
    floors: list[list[float]] = []
    settings: list[dict[str, Any]] = []
    objects: list[dict[str, Any]] = []
    estimated_blur: tuple[float, ...] = ()
    borders: list[str | None] = []
    optics: list[dict[str, float]] = []
    warnings: list[str] = []
    object_warnings: list[str] = []

    # How a batch recognises the image as done.
    fingerprint: str | None = None
    content: str | None = None

    # Work by hand. None means that an earlier release did not record it.
    is_corrected: bool | None = False
    corrections: list[str | None] = []
    own_columns: list[str] = []
    links: list[Link] | None = None

    # Tracks. The two texts list, in the order of the table, the track of each object and its number on screen.
    parent_tracks: dict[int, int] | None = None
    object_tracks: str = ""
    object_numbers: str = ""

    # The weaker checksums of earlier releases.
    image_checksum: int | None = None
    labels_checksum: int | None = None
    table_checksum: int | None = None

    def changed(self, **values: object) -> Self:
        """Return a validated copy with the given values."""
        return self.model_validate(self.model_dump(exclude_unset=True) | values)

    def misreading(self, stack: Stack) -> str:
        """Return how the first readers misread an image, if this record is of those, and else ""."""
        return stack.metadata.earlier_misreading if self.reading == FIRST_READING else ""

    @property
    def suffix(self) -> str:
        """The suffix of the images' format."""
        return TIFF if self.tile is None else ZARR

    @property
    def is_solved(self) -> bool:
        """Whether the labels come from a run, and not from elsewhere."""
        return IMAGE + self.suffix in self.written

    @property
    def position_offsets(self) -> list[int]:
        """For each frame, how many positions it lies after `position`."""
        if "P" not in self.frame_axes:
            return [0] * len(self.frames)
        indices = [frame[self.frame_axes.index("P")] for frame in self.frames]
        return indices if self.position is None else [index - indices[0] for index in indices]


def record_of_run(
    job: Job,
    frames: Sequence[Frame],
    region: Region,
    estimates: Sequence[SharedEstimates],
    findings: Sequence[Findings],
    checksums: Sequence[ChannelChecksums],
    folder: Path,
) -> Record:
    """Return the record of a run on a region of these frames, whose results go into `folder`.

    Only the warnings of the first frame that has any are kept, since later ones differ only in their figures.
    """
    stack = job.stack
    files = stack.metadata.files
    record = Record(
        version=napari_potts.__version__,
        reading=READING_VERSION,
        files=[_relative(path, files[0].parent) for path in files],
        location=_paths_to(files[0].parent, folder) if files else [],
        position=stack.metadata.first_position + stack.position_of(frames[0]),
        name=stack.position_name(frames[0]),
        folder=stack.folder,
        axes=stack.axes,
        channels=stack.channels,
        channel_names={channel: stack.channel(channel).name for channel in stack.measured},
        frame_axes=stack.frame_axes,
        frames=list(frames),
        origin=origin_of(region),
        is_preview=region != full_region(job.image_shape),
        image_checksums=list(checksums),
        estimated_blur=job.estimated_blur.sigmas,
        borders=[operator.border for operator in job.operators],
        optics=job.recipe.choice.optics(job.setup),
        warnings=next((each.warnings for each in estimates if each.warnings), []),
        object_warnings=next((each.warnings for each in findings if each.warnings), []),
        links=[],
    )
    values = {name: [getattr(each, name) for each in estimates] for name in ESTIMATES}
    values["objects"] = [each.settings for each in findings]
    return record.changed(**json.loads(json.dumps(values)))  # as they are read back, with lists in place of tuples


def _paths_to(images: Path, results: Path) -> list[str]:
    """Return two paths to the images: one relative to the results, for when both are moved, and an absolute one."""
    return [_relative(images.resolve(), results.resolve()), Path(os.path.abspath(images)).as_posix()]


def _relative(path: Path, folder: Path) -> str:
    with suppress(ValueError):  # on Windows, there is no relative path to another drive
        return Path(os.path.relpath(path, folder)).as_posix()
    return Path(os.path.abspath(path)).as_posix()
