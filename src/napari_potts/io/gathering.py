"""The images that some files hold, for a viewer, where nobody has named their axes."""

import re
import warnings
from pathlib import Path

from napari_potts.io.endings import stem_of
from napari_potts.io.file_sets import FileSet, file_sets, marked_axes
from napari_potts.io.read import read_series, read_set
from napari_potts.io.series import Series, are_alike, conflict_among, in_one_series

Named = tuple[str, Series]


def in_file(path: Path) -> list[Named]:
    """Each image with a name for its layers."""
    found = read_series(path)
    if are_alike(found) and found[0].is_appended and not conflict_among(found):
        found = [in_one_series(found)]
    if len(found) == 1:
        return [(stem_of(path), found[0])]
    return [(f"{stem_of(path)} {each.description.name or f'p{number}'}", each) for number, each in enumerate(found)]


def in_files(paths: list[Path], keeps_order: bool) -> list[Named]:
    """OME sets and files with several images open once and by themselves. A file that cannot be read is named."""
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
        files = {file.resolve() for _, series in found for file in series.description.files}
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
    """On the axes that the names mark, or else along one. Files that make no stack open side by side."""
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


def names_labels(name: str) -> bool:
    """Labels are known by the name that a batch gives them."""
    return re.search(r"[-_]labels(\.cells|\.spots)?( |$)", name, re.IGNORECASE) is not None
