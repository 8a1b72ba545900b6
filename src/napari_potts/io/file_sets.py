"""Grouping files that each hold a plane, a channel or a time point into images, by their names."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from pathlib import Path
from typing import NamedTuple

from napari_potts.io.endings import stem_of

_DECIMAL = r"\d+(?:\.\d+)?"
# The prefix that marks an index in a name, such as z in "cell_z03". After MetaMorph's w1 comes the channel's name.
_INDEX_PATTERNS = {
    "T": rf"(?:time|frame|tp|t)[-_]?({_DECIMAL})",
    "P": r"(?:position|pos|xy|p|s)[-_]?(\d+)",
    "C": r"(?:channel|ch|c|w)[-_]?(\d+)(?:(?<=w\d)[a-z][^_.]*)?",
    "Z": rf"(?:slice|plane|z)[-_]?({_DECIMAL})",
}
# An index without a mark: a clock time such as 01d12h30m, a decimal with a unit, or an integer.
_NUMBER = r"((?:\d+[ymdh]_?)+\d+[hms]|\d+\.\d+(?=[uµnm]m|m?s|min|h)|\d+)"
_NUMBERED_DYE = r"(?:cy|alexa(?:fluor)?|af|atto|cf|dylight|hoechst|jf)\d+"
UNEVEN = 1.5  # the ratio of the longest to the shortest step between file numbers; a lower one may be rounding
Key = float | str


class _Indexed(NamedTuple):
    """This pair holds a file's index along one axis, and the file's name without that index."""

    key: Key
    remainder: str


@dataclass(frozen=True)
class FileSet:
    """A file set is one file, or the files of one image on a `grid` of further axes, the last running fastest.

    `missing` names a file that the grid lacks, if any. `channel_names` are those that only the file names give.
    `warnings` are sentences for the user. `letters` name the axes of the grid, if they are known.
    """

    paths: tuple[Path, ...]
    stem: str
    grid: tuple[int, ...] = ()
    channel_names: tuple[str, ...] = ()
    missing: str = ""
    warnings: tuple[str, ...] = ()
    letters: str = ""

    @classmethod
    def single(cls, path: Path) -> "FileSet":
        return cls((path,), stem_of(path))

    @property
    def path(self) -> Path:
        """Return the path that is shown in messages and tables: the file, or the set's name in its folder."""
        return self.paths[0].with_name(self.stem) if self.grid else self.paths[0]

    @property
    def channel_stems(self) -> tuple[str, ...]:
        """Return the stem of each channel's first file, if the channels are an axis of the grid."""
        if "C" not in self.letters:
            return ()
        axis = self.letters.index("C")
        stride = prod(self.grid[axis + 1 :])
        return tuple(stem_of(self.paths[channel * stride]) for channel in range(self.grid[axis]))


def natural_order(name: object) -> list[Key]:
    """Return a key for natural sorting, in which 2 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name).casefold())]


def marked_axes(paths: list[Path]) -> str:
    """Return the letters of the axes whose indices are marked in the file names and differ between them."""
    names = {path: stem_of(path) for path in paths}
    return "".join(letter for letter, mark in _INDEX_PATTERNS.items() if _indices(names, _word(mark)))


def file_sets(paths: list[Path], letters: str) -> list[FileSet]:
    """Group the files of one folder into images, with a further axis for each of the `letters`.

    An axis that the names do not mark takes their last number that varies, or else their order. Files whose names
    differ in anything else belong to different images, and those without such an index stay single.
    """
    remainders = {path: stem_of(path) for path in paths}
    indices: dict[str, dict[Path, _Indexed]] = {}
    for letter in letters:
        if found := _indices(remainders, _word(_INDEX_PATTERNS.get(letter, "$^"))):
            indices[letter] = found
            remainders = {path: each.remainder for path, each in found.items()}
    unmarked = [letter for letter in letters if letter not in indices]
    if len(unmarked) > 1:
        raise ValueError(
            f"The file names do not tell {' from '.join(unmarked)}. Number them as in cell_t01_c1_z01.tif, "
            "or name fewer axes (--axes)."
        )
    for letter in unmarked:
        indices[letter] = _unmarked(remainders, may_be_words=letter == "C")
        remainders = {path: each.remainder for path, each in indices[letter].items()}
    if len(set(remainders.values())) == len(remainders):  # each name has a unique part, such as a running number
        remainders = dict.fromkeys(remainders, "")
    images: dict[str, dict[tuple[Key, ...], Path]] = defaultdict(dict)
    for path, remainder in remainders.items():
        other_path = images[remainder].setdefault(tuple(indices[letter][path].key for letter in letters), path)
        if other_path != path:
            raise ValueError(f"{other_path.name} and {path.name} would take the same place in the image. Rename one.")
    all_keys = {letter: _sorted({indices[letter][path].key for path in remainders}) for letter in letters}
    joined = [
        _on_grid(members, letters, _stem(remainder if len(images) > 1 else "", paths[0]), all_keys)
        for remainder, members in images.items()
    ]
    return joined + [FileSet.single(path) for path in paths if path not in remainders]


def _word(mark: str) -> str:
    return f"(?<![a-z]){mark}"


def _indices(names: dict[Path, str], pattern: str, back: int = 1) -> dict[Path, _Indexed]:
    """Return, for each name that has it, the `back`-th last match of an index pattern. Empty if all are equal."""
    found = {}
    for path, name in names.items():
        matches = list(re.finditer(pattern, name, re.IGNORECASE))
        if len(matches) >= back:
            match = matches[-back]
            found[path] = _Indexed(_key(match[1]), name[: match.start()] + name[match.end() :])
    return found if len({each.key for each in found.values()}) > 1 else {}


def _key(text: str) -> Key:
    if text.isdecimal():
        return int(text)
    return float(text) if re.fullmatch(_DECIMAL, text) else text


def _sorted(keys: set[Key]) -> list[Key]:
    return sorted(keys, key=lambda key: natural_order(key) if isinstance(key, str) else ["", key])


def _unmarked(names: dict[Path, str], may_be_words: bool) -> dict[Path, _Indexed]:
    """Find each name's index without a prefix: a dye at its end, as in well1_DAPI, else a number, else the name."""
    words = {path: re.split(r"[-_ ]+", name.strip("-_ ")) for path, name in names.items()}
    lasts = {each[-1] for each in words.values()}
    has_dye = any(not last[-1:].isdecimal() or re.fullmatch(_NUMBERED_DYE, last, re.IGNORECASE) for last in lasts)
    if may_be_words and len(lasts) > 1 and has_dye:
        return {path: _Indexed(each[-1], "_".join(each[:-1])) for path, each in words.items()}
    most_numbers = max(len(re.findall(_NUMBER, name, re.IGNORECASE)) for name in names.values())
    for back in range(1, most_numbers + 1):
        if found := _indices(names, _NUMBER, back):
            return found
    return {path: _Indexed(name, "") for path, name in names.items()}


def _stem(remainder: str, member: Path) -> str:
    """Return the common part of an image's file names, or the folder's name if that part is empty."""
    return re.sub(r"([-_ .])[-_ .]+", r"\1", remainder).strip("-_ .") or member.absolute().parent.name or "image"


def _on_grid(members: dict[tuple[Key, ...], Path], letters: str, stem: str, all_keys: dict[str, list[Key]]) -> FileSet:
    """Arrange one image's files on a grid. `all_keys` are the folder's indices; each image needs all its channels."""
    steps, warnings = [], []
    for axis, letter in enumerate(letters):
        present = all_keys["C"] if letter == "C" else _sorted({place[axis] for place in members})
        if letter in "TZ":
            warnings += _warnings_about_gaps(letter, present, all_keys[letter])
            present = _with_first_gap(present)
        steps.append(present)
    places = list(product(*steps))
    absent = next((place for place in places if place not in members), None)
    missing = "" if absent is None else _name_at(absent, members, letters)
    channels = steps[letters.index("C")] if "C" in letters else []
    paths = tuple(members[place] for place in places if place in members)
    names = tuple(each for each in channels if isinstance(each, str))
    return FileSet(paths, stem, tuple(map(len, steps)), names, missing, tuple(warnings), letters)


def _with_first_gap(present: list[Key]) -> list[Key]:
    """Add the first skipped number, if most numbers are consecutive. Other numbers may be times or z positions."""
    numbers = [each for each in present if isinstance(each, int)]
    skipped = [first + 1 for first, second in pairwise(numbers) if second > first + 1]
    is_consecutive = 2 * len(skipped) < len(numbers)
    return _sorted({*present, *skipped[:1]}) if is_consecutive else present


def _warnings_about_gaps(letter: str, present: list[Key], in_folder: list[Key]) -> list[str]:
    """Return a warning if the numbers along one axis suggest, but do not prove, that a file is missing."""
    numbers = [each for each in present if not isinstance(each, str)]
    steps = [second - first for first, second in pairwise(numbers)]
    if steps and max(steps) > UNEVEN * min(steps):
        before = numbers[steps.index(max(steps))]
        return [f"The files' {letter} numbers jump after {before}, but are taken as even steps. Is a file missing?"]
    if (present[0], present[-1]) != (in_folder[0], in_folder[-1]):
        return [
            f"The files' {letter} numbers run from {present[0]} to {present[-1]}, and in the whole folder "
            f"from {in_folder[0]} to {in_folder[-1]}. Is a file missing?"
        ]
    return []


def _name_at(absent: tuple[Key, ...], members: dict[tuple[Key, ...], Path], letters: str) -> str:
    """Return the likely name of a missing file, derived from that of its nearest neighbour on the grid."""
    place = min(members, key=lambda each: sum(own != wanted for own, wanted in zip(each, absent, strict=True)))
    path = members[place]
    name = stem_of(path)
    names = [stem_of(each) for each in members.values() if each != path] or [""]
    for letter, own, wanted in zip(letters, place, absent, strict=True):
        patterns = _word(_INDEX_PATTERNS.get(letter, "$^")), rf"(?<!\d)(0*{re.escape(str(own))})(?!\d)"
        matches = [each for pattern in patterns for each in reversed([*re.finditer(pattern, name, re.IGNORECASE)])]
        # A number that all the names have in common is not the index, if there is another.
        matches.sort(key=lambda each: all(other.endswith(each.string[each.start() :]) for other in names))
        if own != wanted and matches:
            start, end = matches[0].span(1)
            width = end - start if name[start] == "0" and isinstance(wanted, int) else 0
            name = name[:start] + str(wanted).zfill(width) + name[end:]
    return name + path.name.removeprefix(stem_of(path))
