"""Opening an image of any supported format, in one file or in many."""

import warnings
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from itertools import accumulate
from math import prod
from pathlib import Path

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.io.endings import OTHER_READER, READERS, ending_of, names_labels, stem_of
from napari_potts.io.errors import FileError, reading
from napari_potts.io.file_sets import FileSet, file_sets, marked_axes
from napari_potts.io.lazy import Index, LazyArray
from napari_potts.io.metadata import Channel
from napari_potts.io.series import Series, are_alike, conflict_among, in_one_series
from napari_potts.io.stack import Stack, axis_letters, checked_axes
from napari_potts.io.timestamps import read_timestamps

LARGEST = 1 << 40  # values; no real image is larger
MOST_WARNINGS = 5  # about the files of one set, which may all have the same fault

Named = tuple[str, Series]


def read_series(path: Path) -> list[Series]:
    """Return the images in a file with their metadata. Pixels are read on demand, where the format allows."""
    if not path.exists():
        raise ValueError(f"{path} does not exist. Check the name.")
    module, function = READERS.get(ending_of(path), OTHER_READER)
    read = getattr(import_module(f"{__package__}.{module}"), function)
    with reading(path.name):
        found = [_checked(series.with_single_axes(), path) for series in read(path)]
        if not found:
            raise FileError("it holds no image")
    firsts = accumulate((series.position_count for series in found), initial=0)
    return [
        replace(series, metadata=replace(series.metadata, first_position=first))
        for series, first in zip(found, firsts, strict=False)
    ]


def _checked(series: Series, path: Path) -> Series:
    """Check that a series is an image, record its file, and drop a list of channels that does not fit the pixels."""
    data, metadata = series.levels[0], series.metadata
    if data.ndim < 2 or not 0 < prod(data.shape) <= LARGEST or data.dtype.kind not in "biuf":
        raise FileError(f"it claims to hold {data.dtype} values of shape {data.shape}, which is no image")
    count = prod(length for letter, length in zip(series.axes, data.shape, strict=True) if letter in "CS")
    channels = metadata.channels if len(metadata.channels) == count else ()
    return replace(series, metadata=replace(metadata, channels=channels, files=metadata.files or (path,)))


def read_set(files: FileSet) -> list[Series]:
    """Return the images in a single file, or the one image in a set of files, whose further axes are unnamed.

    The files of a set are not kept open.
    """
    if not files.grid:
        return read_series(files.path)
    if files.missing:
        raise ValueError(f"The image {files.stem} lacks its file {files.missing}. Put it beside the others.")
    first = read_series(files.paths[0])[0]
    dtypes = set()
    start_times = []
    warned: list[str] = []
    channels: dict[Channel, None] = {}  # in their order
    for path in files.paths:
        found = read_series(path)
        if len(found) > 1 or found[0].shape != first.shape:
            shapes = " and ".join(str(each.shape) for each in found[:2])
            raise ValueError(
                f"{path.name} holds {shapes}, and {files.paths[0].name} {first.shape}. They make no stack."
            )
        if conflict := first.metadata.conflict(found[0].metadata):
            raise ValueError(
                f"{path.name} and {files.paths[0].name} have different {conflict}, and make no stack. "
                "Run them one by one, with fewer axes (--axes)."
            )
        start_times.append(found[0].metadata.start_time)
        warned += [f"{path.name}: {warning}" for warning in found[0].metadata.warnings]
        dtypes.add(found[0].levels[0].dtype)
        channels |= dict.fromkeys(found[0].metadata.channels)

    def read(index: Index, window: Region) -> np.ndarray:
        return np.asarray(read_series(files.paths[np.ravel_multi_index(index, files.grid)])[0].levels[0][window])

    def start_time(index: Index) -> float | None:
        return start_times[np.ravel_multi_index(index, files.grid)]

    timestamps = read_timestamps(files.letters or "?" * len(files.grid), files.grid, start_time)
    metadata = replace(
        first.metadata.with_timestamps(timestamps),
        warnings=(*warned[:MOST_WARNINGS], *files.warnings),
        axes="?" * len(files.grid) + first.axes,
        channels=tuple(map(Channel, files.channel_names) if len(channels) < len(files.channel_names) else channels),
        channel_stems=files.channel_stems,
        files=files.paths,
    )
    return [Series([LazyArray(files.grid + first.shape, np.result_type(*dtypes), len(files.grid), read)], metadata)]


def to_stack(series: Series, axes: str | None, name: str) -> Stack:
    """Return the finest level of a series as a stack, with `axes` if given, and else with the file's own."""
    data = series.levels[0]
    if axes is None:
        spare = iter(letter for letter in "TPCZ" if letter not in series.axes)
        axes = "".join(
            next(spare, "?") if letter == "?" and n == 1 else letter
            for letter, n in zip(series.axes, data.shape, strict=True)
        )
    if "?" in axes:
        examples = ["TZCYX"[-data.ndim :], "TCZYX"[-data.ndim :]] if data.ndim > 3 else ["ZYX", "TYX", "CYX", "YXC"]
        raise ValueError(
            f"{name} does not say what its axes {data.shape} mean. "
            f"Name them (--axes), such as {' or '.join(examples)}, for Z depth, T time, C channels and P position."
        )
    return Stack(data, replace(series.metadata, axes=checked_axes(axes, data.shape)))


def leaves_out_colours(series: Series, axes: str) -> bool:
    """Return whether the user's `axes` end in X while the picture ends in a colour axis, which is then implied."""
    return series.axes.endswith("S") and axis_letters(axes).endswith("X")


def to_stacks(found: list[Series], axes: str | None, name: str) -> list[Stack]:
    """Return a stack for each position. If `axes` has one letter too many, images of equal shape are stacked."""
    if axes is not None and leaves_out_colours(found[0], axes):
        if "C" in axis_letters(axes):
            raise ValueError(f"{name} has colours of its own. Name C last (--axes), or save each channel in grey.")
        axes += "S"
    if are_alike(found) and len(axis_letters(axes or "")) == len(found[0].shape) + 1:
        found = [in_one_series(found)]
    elif are_alike(found) and found[0].is_appended and axes is None:
        warning = (
            f"The file's {len(found)} images of one size are solved one by one. "
            f"If they are planes or time points, name that axis first (--axes), as in Z{found[0].axes}."
        )
        found = [replace(found[0], metadata=found[0].metadata.with_warnings(warning)), *found[1:]]
    stacks = [to_stack(series, axes, name) for series in found]
    return [replace(stack, position=position) for stack in stacks for position in range(stack.length("P"))]


def read_stacks(path: Path, axes: str | None = None) -> list[Stack]:
    """Return a stack for each position in a file."""
    return to_stacks(read_series(path), axes, path.name)


def joined_files(paths: list[Path], letters: str) -> list[FileSet]:
    """Group the files of one folder into images that have an axis for each of the `letters`.

    A file that cannot be read may be any plane, so it stays in its set, and reading that set fails.
    """
    if len(letters) <= len("YX") or len(paths) < 2:
        return [FileSet.single(path) for path in paths]
    lacking = {path: _lacking_axes(path, letters) for path in paths}
    counts = [count for count in lacking.values() if count]
    if len(counts) < 2:
        return [FileSet.single(path) for path in paths]
    members = [path for path, count in lacking.items() if count != 0]
    singles = [FileSet.single(path) for path, count in lacking.items() if count == 0]
    return singles + file_sets(members, letters[: counts[0]])


def _lacking_axes(path: Path, letters: str) -> int | None:
    """Return how many of the `letters` a file lacks: 0 if it holds several images, and None if it is unreadable."""
    with suppress(ValueError):
        found = read_series(path)
        wanted = len(letters) + leaves_out_colours(found[0], letters)
        return max(wanted - len(found[0].shape), 0) if len(found) == 1 else 0
    return None


def in_file(path: Path) -> list[Named]:
    """Return each image in a file, with a name for its layers."""
    found = read_series(path)
    if are_alike(found) and found[0].is_appended and not conflict_among(found):
        found = [in_one_series(found)]
    if len(found) == 1:
        return [(stem_of(path), found[0])]
    return [(f"{stem_of(path)} {each.metadata.name or f'p{number}'}", each) for number, each in enumerate(found)]


def in_files(paths: list[Path], keeps_order: bool) -> list[Named]:
    """Return the images in several files, stacked where possible, each with a name for its layers.

    OME sets and files with several images open once and by themselves. An unreadable file gives a warning.
    """
    images = []
    parts: dict[bool, list[Path]] = {False: [], True: []}  # by whether they hold labels
    covered: set[Path] = set()
    errors = []
    for path in (path for path in paths if path.resolve() not in covered):
        try:
            found = in_file(path)
        except ValueError as error:
            errors.append(error)
            continue
        files = {file.resolve() for _, series in found for file in series.metadata.files}
        covered |= files
        if len(found) > 1 or len(files) > 1:
            images += found
        else:
            parts[names_labels(stem_of(path))].append(path)
    if not covered:
        raise errors[0]
    for failure in errors:
        warnings.warn(str(failure), UserWarning, stacklevel=1)
    labels = [
        (name if names_labels(name) else f"{name}_labels", each) for name, each in _stacked(parts[True], keeps_order)
    ]
    return images + _stacked(parts[False], keeps_order) + labels


def _stacked(paths: list[Path], keeps_order: bool) -> list[Named]:
    """Stack files along the axes that their names mark, or else along one axis. Files that differ stay separate."""
    if len(paths) < 2:
        return [image for path in paths for image in in_file(path)]
    own_axes = in_file(paths[0])[0][1].axes
    letters = "" if keeps_order else "".join(each for each in marked_axes(paths) if each not in own_axes)
    if letters:
        try:
            sets = file_sets(paths, letters)
            return [(each.stem, read_set(each)[0].with_first_axes(letters if each.grid else "")) for each in sets]
        except ValueError as error:
            warnings.warn(f"The files are not laid out by their names. {error}", UserWarning, stacklevel=1)
    in_a_row = FileSet(tuple(paths), paths[0].absolute().parent.name, (len(paths),))
    try:
        return [(in_a_row.stem, read_set(in_a_row)[0])]
    except ValueError:
        return [image for path in paths for image in in_file(path)]
