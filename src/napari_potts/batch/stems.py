"""Giving each image of a batch a name of its own for its results."""

from collections import Counter
from collections.abc import Iterator

from napari_potts.io.file_sets import FileSet


def unique_stems(images: list[FileSet]) -> list[str]:
    """Return a stem for each image. Equal stems are extended by the file type, then by folders, then by a number."""
    paths = [each.path for each in images]
    stems = [each.stem for each in images]
    in_folder = Counter((path.parent, stem.casefold()) for path, stem in zip(paths, stems, strict=True))
    for k in _clashes(stems):
        if in_folder[paths[k].parent, stems[k].casefold()] > 1:
            stems[k] = paths[k].name.replace(".", "_")
    folders = [path.parts[1:-1] for path in paths]  # without the root
    deepest = max(map(len, folders), default=0)
    for depth in range(1, deepest + 1):
        for k in _clashes(stems):
            if depth <= len(folders[k]):
                stems[k] = f"{folders[k][-depth]}_{stems[k]}"
    for k in _clashes(stems):
        stems[k] = f"{stems[k]}_{k}"
    return stems


def _clashes(stems: list[str]) -> list[int]:
    """Return the indices of the stems that are not unique on a file system that ignores case."""
    counts = Counter(stem.casefold() for stem in stems)
    return [k for k, stem in enumerate(stems) if counts[stem.casefold()] > 1]


def position_stems(stem: str, count: int, taken: set[str]) -> Iterator[str]:
    """Yield a stem for each position in a file. `taken` holds the case-folded stems of all files."""
    if count == 1:
        yield stem
        return
    for position in range(count):
        name = f"{stem}_p{position}"
        while name.casefold() in taken:
            name += "_"
        yield name
