"""Files that each hold a plane, a channel or a time point, put in order by their names."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

from napari_potts.io.endings import stem_of

_DECIMAL = r"\d+(?:\.\d+)?"
# What stands before an index in a name, such as z in "cell_z03". After MetaMorph's w1 comes the channel's name.
_MARKS = {
    "T": rf"(?:time|frame|tp|t)[-_]?({_DECIMAL})",
    "P": r"(?:position|pos|xy|p|s)[-_]?(\d+)",
    "C": r"(?:channel|ch|c|w)[-_]?(\d+)(?:(?<=w\d)[a-z][^_.]*)?",
    "Z": rf"(?:slice|plane|z)[-_]?({_DECIMAL})",
}
# An index without a mark: a clock time such as 01d12h30m, a decimal with a unit, or a whole number.
_NUMBER = r"((?:\d+[ymdh]_?)+\d+[hms]|\d+\.\d+(?=[uµnm]m|m?s|min|h)|\d+)"
_NUMBERED_DYE = r"(?:cy|alexa(?:fluor)?|af|atto|cf|dylight|hoechst|jf)\d+"
UNEVEN = 1.5  # the longest step in a row of numbers over the shortest; less may be rounding
Key = float | str


class _Indexed(NamedTuple):
    """A file's index along one axis, and its name without that."""

    key: Key
    rest: str


@dataclass(frozen=True)
class FileSet:
    """One file, or the files of one image on a `grid` of further axes, with the last running fastest.

    `missing` says which file the grid lacks, if any, and `channel_names` are those that only the file names tell.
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
        """What stands for it in messages and tables: the file, or the set's name in its folder."""
        return self.paths[0].with_name(self.stem) if self.grid else self.paths[0]


def natural_order(name: object) -> list[Key]:
    """A key by which 2 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name).casefold())]


def marked_axes(paths: list[Path]) -> str:
    """The letters of the axes whose indices the names hold, and in which they differ."""
    names = {path: stem_of(path) for path in paths}
    return "".join(letter for letter, mark in _MARKS.items() if _indices(names, _word(mark)))


def file_sets(paths: list[Path], letters: str) -> list[FileSet]:
    """The images that the files of one folder make, with a further axis for each letter.

    An axis that the names do not mark takes their last number that varies, or else their order. Files whose names
    differ in anything else belong to different images, and those without such an index stay single.
    """
    rests = {path: stem_of(path) for path in paths}
    indices: dict[str, dict[Path, _Indexed]] = {}
    for letter in letters:
        if found := _indices(rests, _word(_MARKS.get(letter, "$^"))):
            indices[letter] = found
            rests = {path: each.rest for path, each in found.items()}
    unmarked = [letter for letter in letters if letter not in indices]
    if len(unmarked) > 1:
        raise ValueError(
            f"The file names do not tell {' from '.join(unmarked)}. Number them as in cell_t01_c1_z01.tif, "
            "or name fewer axes (--axes)."
        )
    for letter in unmarked:
        indices[letter] = _unmarked(rests, may_be_words=letter == "C")
        rests = {path: each.rest for path, each in indices[letter].items()}
    if len(set(rests.values())) == len(rests):  # each name has something of its own, such as a running number
        rests = dict.fromkeys(rests, "")
    images: dict[str, dict[tuple[Key, ...], Path]] = defaultdict(dict)
    for path, rest in rests.items():
        twin = images[rest].setdefault(tuple(indices[letter][path].key for letter in letters), path)
        if twin != path:
            raise ValueError(f"{twin.name} and {path.name} would take the same place in the image. Rename one.")
    all_keys = {letter: _sorted({indices[letter][path].key for path in rests}) for letter in letters}
    joined = [
        _on_grid(members, letters, _stem(rest if len(images) > 1 else "", paths[0]), all_keys)
        for rest, members in images.items()
    ]
    return joined + [FileSet.single(path) for path in paths if path not in rests]


def _word(mark: str) -> str:
    return f"(?<![a-z]){mark}"


def _indices(names: dict[Path, str], pattern: str, back: int = 1) -> dict[Path, _Indexed]:
    """For the names that have one, the index of this pattern that is `back` from the end. Empty if none differ."""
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
    """The last word where it can be a dye, as in well1_DAPI; or else a number; or else the whole name."""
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


def _stem(rest: str, member: Path) -> str:
    """What the names have in common, or the folder's name for its only image."""
    return re.sub(r"([-_ .])[-_ .]+", r"\1", rest).strip("-_ .") or member.absolute().parent.name or "image"


def _on_grid(members: dict[tuple[Key, ...], Path], letters: str, stem: str, all_keys: dict[str, list[Key]]) -> FileSet:
    """`all_keys` are those of the whole folder. Each image must have all of its channels."""
    steps, warnings = [], []
    for axis, letter in enumerate(letters):
        present = all_keys["C"] if letter == "C" else _sorted({place[axis] for place in members})
        if letter in "TZ":
            warnings += _warnings_about_row(letter, present, all_keys[letter])
            present = _without_gaps(present)
        steps.append(present)
    places = list(product(*steps))
    absent = next((place for place in places if place not in members), None)
    missing = "" if absent is None else _name_at(absent, members, letters)
    channels = steps[letters.index("C")] if "C" in letters else []
    paths = tuple(members[place] for place in places if place in members)
    names = tuple(each for each in channels if isinstance(each, str))
    return FileSet(paths, stem, tuple(map(len, steps)), names, missing, tuple(warnings), letters)


def _without_gaps(present: list[Key]) -> list[Key]:
    """With the first number that is skipped, if most follow each other. Others may be times or heights."""
    numbers = [each for each in present if isinstance(each, int)]
    skipped = [first + 1 for first, second in pairwise(numbers) if second > first + 1]
    is_counting = 2 * len(skipped) < len(numbers)
    return _sorted({*present, *skipped[:1]}) if is_counting else present


def _warnings_about_row(letter: str, present: list[Key], in_folder: list[Key]) -> list[str]:
    """Signs of a missing file that are no proof of one."""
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
    """What the missing file would be called, going by its nearest neighbour."""
    place = min(members, key=lambda each: sum(own != wanted for own, wanted in zip(each, absent, strict=True)))
    path = members[place]
    name = stem_of(path)
    names = [stem_of(each) for each in members.values() if each != path] or [""]
    for letter, own, wanted in zip(letters, place, absent, strict=True):
        patterns = _word(_MARKS.get(letter, "$^")), rf"(?<!\d)(0*{re.escape(str(own))})(?!\d)"
        matches = [each for pattern in patterns for each in reversed([*re.finditer(pattern, name, re.IGNORECASE)])]
        # A number that all the names have in common is not the index, if there is another.
        matches.sort(key=lambda each: all(other.endswith(each.string[each.start() :]) for other in names))
        if own != wanted and matches:
            start, end = matches[0].span(1)
            width = end - start if name[start] == "0" and isinstance(wanted, int) else 0
            name = name[:start] + str(wanted).zfill(width) + name[end:]
    return name + path.name.removeprefix(stem_of(path))
