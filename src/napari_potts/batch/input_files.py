"""Finding the input images of a batch from the names of files, folders and glob patterns."""

import glob
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from napari_potts.io.endings import looks_like_image
from napari_potts.io.file_sets import FileSet
from napari_potts.io.read import joined_files
from napari_potts.io.stack import axis_letters
from napari_potts.jobs.auxiliary import auxiliary_files
from napari_potts.jobs.given_objects import fits
from napari_potts.model.recipe import Recipe
from napari_potts.results.ownership import is_listed

Failures = list[tuple[Path, str]]
_NOTHING_FOUND = "No image has this name or is in this folder. Check the name."


def find_images(names: Sequence[str], recipe: Recipe) -> tuple[list[FileSet], Failures]:
    """Return the images with these names, and the names that failed.

    Files of one folder are joined into one image if they lack the first axes of the recipe. Its labels are no images.
    """
    auxiliaries = {path.resolve() for path in auxiliary_files(recipe)}
    paths: list[Path] = []
    failures: Failures = []
    for name in names:
        given = Path(name).expanduser()
        images = _images_named(given, auxiliaries)
        paths += [Path(os.path.abspath(path)) for path in images]
        if not images:
            failures.append((given, _NOTHING_FOUND))
    by_folder = defaultdict(list)
    if recipe.labels and recipe.takes_objects and paths:
        paths = [path for path in paths if not fits(recipe.labels, path)]
        if not paths:
            failures.append((Path(recipe.labels), "This fits the images themselves. Give the pattern of their labels."))
    for path in dict.fromkeys(paths):
        by_folder[path.parent].append(path)
    found = []
    for folder, members in by_folder.items():
        try:
            found += joined_files(members, axis_letters(recipe.axes or ""))
        except ValueError as error:
            failures.append((folder, str(error)))
    return found, failures


def _images_named(given: Path, auxiliaries: set[Path]) -> list[Path]:
    """Return the given file, or the images in a folder or pattern, without hidden files, results, mask and PSF."""
    if given.is_dir() and not looks_like_image(given):
        matches = sorted(given.iterdir())
    elif given.exists():
        return [given]
    else:
        matches = [Path(match) for match in sorted(glob.glob(str(given), recursive=True))]
    images = [path for path in matches if not path.name.startswith(".") and looks_like_image(path)]
    return [path for path in images if not is_listed(path) and path.resolve() not in auxiliaries]
