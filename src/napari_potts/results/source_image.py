"""Finding the image that a saved result was made from, and telling whether it has changed."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.io.endings import looks_like_image, stem_of
from napari_potts.io.metadata import READING_VERSION
from napari_potts.io.read import Named, in_file, in_files, joined_files, read_set
from napari_potts.io.stack import Frame, Stack, axis_letters
from napari_potts.results.checksums import channel_checksum
from napari_potts.results.earlier_releases import middle_checksum
from napari_potts.results.record import Record
from napari_potts.results.saved_result import SavedResult


def image_files(saved: SavedResult, folder: Path | None = None) -> list[Path]:
    """Return the image's files from `folder`, or by default from their recorded place or near the results."""
    results = saved.files.folder
    recorded = [results / path for path in saved.record.location]
    for place in [folder] if folder else [*recorded, results, results.parent]:
        files = [place / name for name in saved.record.files] or _named_like_source(saved, place)
        if files and all(path.exists() for path in files):
            return [Path(os.path.normpath(path)) for path in files]
    return []


def _named_like_source(saved: SavedResult, folder: Path) -> list[Path]:
    """Return the image in a folder that best matches the recorded name, in a list that is empty if none does.

    Earlier releases of the widget recorded only the layer's name, which begins with the file's stem.
    """
    with suppress(OSError):
        named = [path for path in folder.iterdir() if is_named_like(saved, path) and looks_like_image(path)]
        return sorted(named, key=lambda path: -len(stem_of(path)))[:1]
    return []


def is_named_like(saved: SavedResult, path: Path) -> bool:
    """Return whether a file has the name of one of the image's files."""
    if saved.record.files:
        return path.name in (Path(name).name for name in saved.record.files)
    return path.name == saved.source or f"{saved.source} ".startswith(f"{stem_of(path)} ")


def read_images(saved: SavedResult, files: Sequence[Path]) -> list[Named]:
    """Return the images in these files, joined as they were for the run, or a layer for each if it had that."""
    first = in_file(next((path for path in files if path.suffix.lower() != ".ome"), files[0]))
    if len(files) == 1 or len(first[0][1].metadata.files) > 1:  # any file of an OME set opens the whole set
        return first
    layers = saved.record.layers
    has_one_channel = not set("CS") & set(first[0][1].squeezed().axes)
    if has_one_channel and len(layers) == len(files) and saved.channels == tuple(range(len(files))):
        return [(layer, in_file(path)[0][1]) for layer, path in zip(layers, files, strict=True)]
    joined = joined_files(list(files), axis_letters(saved.recipe.axes or ""))[0]
    if joined.grid:
        name = joined.stem if saved.source in layers else saved.source  # a batch records the name of the whole set
        return [(name, read_set(joined)[0].with_first_axes(joined.letters))]
    return in_files(list(files), keeps_order=False)


def frames_in(record: Record, stack: Stack) -> list[Frame]:
    """Return the stack's frames that were saved. A viewer may have all positions where a batch had one."""
    first = 0 if record.position is None else record.position - stack.metadata.first_position
    places = [
        {"T": 0} | dict(zip(record.frame_axes, frame, strict=True)) | {"P": first + offset}
        for frame, offset in zip(record.frames, record.position_offsets, strict=True)
    ]
    return [tuple(place[letter] for letter in stack.frame_axes) for place in places]


def is_image_of(saved: SavedResult, stack: Stack) -> bool:
    """Return whether a stack can be the solved image: by its checksums, or without any by its position and shape."""
    record = saved.record
    with suppress(ValueError, IndexError):
        stack = stack.configured(None, saved.channels)
        frames = frames_in(record, stack)
        if len(set(frames)) < len(frames) or not set(frames) <= set(stack.frames()):
            return False
        region = saved.region[-len(stack.shape) :]
        if record.image_checksums:
            return has_recorded_pixels(record, stack, region if record.is_preview else None)
        if record.image_checksum is not None:
            return middle_checksum(stack, frames[0]) == record.image_checksum
        position = 0 if record.position is None else record.position - stack.metadata.first_position
        stops = tuple(part.stop for part in region)
        fits = stops == stack.shape if record.origin is None else np.less_equal(stops, stack.shape).all()
        return 0 <= position < stack.length("P") and bool(fits or saved.recipe.operator == "radon")
    return False


def is_read_alike(record: Record, stack: Stack) -> bool:
    """Return whether an unchanged file still gives what the readers of a batch's record got from it."""
    if record.reading == READING_VERSION:
        return True
    if frames_in(record, stack) != list(stack.frames()) or record.channels not in ((), stack.channels):
        return False
    if record.image_checksum is None:
        return has_recorded_pixels(record, stack)
    return middle_checksum(stack, next(stack.frames())) == record.image_checksum


def has_recorded_pixels(record: Record, stack: Stack, region: Region | None = None) -> bool:
    """Return whether each recorded channel that the stack has is unchanged, in all saved frames."""
    return all(
        channel_checksum(stack, frame, channel, region) == checksum
        for frame, checksums in zip(frames_in(record, stack), record.image_checksums, strict=False)
        for channel, checksum in checksums.items()
        if channel in stack.measured
    )
