"""Files that each hold a plane, a channel or a time point, put in order by their names."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

from napari_potts.io.endings import stem_of

# What stands before an index in a name, such as z in "cell_z03". After MetaMorph's w1 comes the channel's name.
_MARKS = {
    "T": r"(?:time|frame|tp|t)[-_]?(\d+)",
    "P": r"(?:position|pos|xy|p|s)[-_]?(\d+)",
    "C": r"(?:channel|ch|c|w)[-_]?(\d+)(?:(?<=w\d)[a-z][^_.]*)?",
    "Z": r"(?:slice|plane|z)[-_]?(\d+)",
}
_LAST_NUMBER = r"(\d+)(?=\D*$)"
Key = int | str


@dataclass(frozen=True)
class FileSet:
    """One file, or the files of one image on a `grid` of further axes, with the last running fastest.

    `missing` says which file the grid lacks, if any, and `channel_names` are those that only the file names tell.
    """

    paths: tuple[Path, ...]
    stem: str
    grid: tuple[int, ...] = ()
    channel_names: tuple[str, ...] = ()
    missing: str = ""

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
    return "".join(
        letter for letter, mark in _MARKS.items() if _indices([stem_of(each) for each in paths], _word(mark))
    )


def file_sets(paths: list[Path], letters: str) -> list[FileSet]:
    """The images that the files of one folder make, with a further axis for each letter.

    An axis that the names do not mark takes their last number, or else their order. Files whose names differ in
    anything else belong to different images.
    """
    rests = [stem_of(path) for path in paths]
    keys: dict[str, list[Key]] = {}
    for letter in letters:
        if found := _indices(rests, _word(_MARKS.get(letter, "$^"))):
            keys[letter], rests = found
    unmarked = [letter for letter in letters if letter not in keys]
    if len(unmarked) > 1:
        raise ValueError(
            f"The file names do not tell {' from '.join(unmarked)}. Number them as in cell_t01_c1_z01.tif, "
            "or name fewer axes (--axes)."
        )
    for letter in unmarked:
        keys[letter], rests = _unmarked(rests, may_be_words=letter == "C")
    if len(set(rests)) == len(rests):  # each name has something of its own, such as a running number
        rests = [""] * len(rests)
    images: dict[str, dict[tuple[Key, ...], Path]] = defaultdict(dict)
    for path, rest, *place in zip(paths, rests, *(keys[letter] for letter in letters), strict=True):
        twin = images[rest].setdefault(tuple(place), path)
        if twin != path:
            raise ValueError(f"{twin.name} and {path.name} would take the same place in the image. Remove one.")
    all_channels = set(keys.get("C", ()))
    return [
        _on_grid(members, letters, _stem(rest if len(images) > 1 else "", paths[0]), all_channels)
        for rest, members in images.items()
    ]


def _word(mark: str) -> str:
    return f"(?<![a-z]){mark}"


def _indices(names: list[str], pattern: str) -> tuple[list[Key], list[str]] | None:
    """Each name's last index of this pattern, and the name without it. None unless all have one, and they differ."""
    matches = [list(re.finditer(pattern, name, re.IGNORECASE))[-1:] for name in names]
    if not all(matches):
        return None
    indices: list[Key] = [int(match[1]) for (match,) in matches]
    rests = [match.string[: match.start()] + match.string[match.end() :] for (match,) in matches]
    return (indices, rests) if len(set(indices)) > 1 else None


def _unmarked(names: list[str], may_be_words: bool) -> tuple[list[Key], list[str]]:
    """The last word where it can be a dye, as in well1_DAPI; or else the last number; or else the whole name."""
    words = [re.split(r"[-_ ]+", name.strip("-_ ")) for name in names]
    lasts = [each[-1] for each in words]
    if may_be_words and len(set(lasts)) > 1 and not all(re.fullmatch(r"\w*\d", last) for last in lasts):
        return list(lasts), ["_".join(each[:-1]) for each in words]
    return _indices(names, _LAST_NUMBER) or (list(names), [""] * len(names))


def _stem(rest: str, member: Path) -> str:
    """What the names have in common, or the folder's name for its only image."""
    return re.sub(r"([-_ .])[-_ .]+", r"\1", rest).strip("-_ .") or member.absolute().parent.name or "image"


def _on_grid(members: dict[tuple[Key, ...], Path], letters: str, stem: str, all_channels: set[Key]) -> FileSet:
    steps = []
    for axis, letter in enumerate(letters):
        present = sorted(all_channels if letter == "C" else {place[axis] for place in members}, key=natural_order)
        steps.append(_without_gaps(present) if letter in "TZ" else present)
    places = list(product(*steps))
    absent = next((place for place in places if place not in members), None)
    missing = "" if absent is None else _name_at(absent, members, letters)
    channels = steps[letters.index("C")] if "C" in letters else []
    paths = tuple(members[place] for place in places if place in members)
    names = tuple(each for each in channels if isinstance(each, str))
    return FileSet(paths, stem, tuple(map(len, steps)), names, missing)


def _without_gaps(present: list[Key]) -> list[Key]:
    """With the first number that is skipped, if most follow each other. Others may be times or heights."""
    numbers = [each for each in present if isinstance(each, int)]
    skipped = [first + 1 for first, second in pairwise(numbers) if second > first + 1]
    is_counting = 2 * len(skipped) < len(numbers)
    return sorted([*present, *skipped[:1]], key=natural_order) if is_counting else present


def _name_at(absent: tuple[Key, ...], members: dict[tuple[Key, ...], Path], letters: str) -> str:
    """What the missing file would be called, going by its nearest neighbour."""
    place = min(members, key=lambda each: sum(own != wanted for own, wanted in zip(each, absent, strict=True)))
    path = members[place]
    name = stem_of(path)
    for letter, own, wanted in zip(letters, place, absent, strict=True):
        patterns = _word(_MARKS.get(letter, "$^")), rf"(?<!\d)(0*{re.escape(str(own))})(?!\d)"
        matches = [each for pattern in patterns for each in reversed([*re.finditer(pattern, name, re.IGNORECASE)])]
        if own != wanted and matches:
            start, end = matches[0].span(1)
            width = end - start if name[start] == "0" and isinstance(wanted, int) else 0
            name = name[:start] + str(wanted).zfill(width) + name[end:]
    return name + path.name.removeprefix(stem_of(path))
