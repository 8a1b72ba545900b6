"""Choosing, among the results in a folder, the one that counts for each image."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from napari_potts.io.file_sets import natural_order
from napari_potts.results.files import LABELS, SETTINGS, TABLE, ResultFiles
from napari_potts.results.ownership import is_complete, is_unchanged, record_if_any
from napari_potts.results.record import Record


@dataclass(frozen=True)
class Listed:
    """Holds a complete result of a folder."""

    files: ResultFiles
    record: Record

    @cached_property
    def date(self) -> int:
        """When the labels were written. The settings are also written when only ROIs are added."""
        endings = SETTINGS, LABELS + self.record.suffix
        return min(self.files.path(ending).stat().st_mtime_ns for ending in endings)

    @cached_property
    def sources(self) -> set[object]:
        """Return all that identifies the image's file. Two results are of one file if they share any of it."""
        record = self.record
        folders = [(self.files.folder / path).resolve() for path in record.location]
        sources: set[object] = {(folder / name).resolve() for folder in folders for name in record.files}
        sources.add((re.sub(r"_p\d+_*$", "", self.files.stem), record.source))
        if record.content:
            sources.add(record.content)
        if not record.files and record.image_checksums:
            sources.add((record.source, *record.image_checksums[0].values()))
        return sources

    @cached_property
    def positions(self) -> set[int]:
        return {(self.record.position or 0) + offset for offset in self.record.position_offsets}

    @cached_property
    def is_by_hand(self) -> bool:
        record = self.record
        edited = (not is_unchanged(self.files, record, ending) for ending in (TABLE, LABELS + record.suffix))
        return record.is_corrected is not False or bool(record.own_columns) or any(edited)

    def is_outdated_by(self, other: "Listed") -> bool:
        """Return whether a later result of the file shows that its pixels have changed, or its position is gone."""
        if other.date <= self.date:
            return False
        if other.record.positions is not None and min(self.positions) >= other.record.positions:
            return True
        if self.positions != other.positions or self.record.is_preview or other.record.is_preview:
            return False
        if (self.record.axes.replace("C", ""), self.record.frames) != (
            other.record.axes.replace("C", ""),
            other.record.frames,
        ):
            return False
        # The channels may have been chosen in another order.
        pairs = zip(self.record.image_checksums, other.record.image_checksums, strict=False)
        return any(not _one_holds_other({*own.values()}, {*others.values()}) for own, others in pairs)


def _one_holds_other(one: set[int], other: set[int]) -> bool:
    return one <= other or other <= one


def results_in(folder: Path) -> list[Listed]:
    """Return the complete results with labels in a folder, in the natural order of their names."""
    stems = sorted((path.name.removesuffix(f"_{SETTINGS}") for path in folder.glob(f"*_{SETTINGS}")), key=natural_order)
    found = ((files, record_if_any(files)) for files in (ResultFiles(folder, stem) for stem in stems))
    return [
        Listed(files, record) for files, record in found if record and record.is_solved and is_complete(files, record)
    ]


def superseded(results: list[Listed], current_stems: Collection[str]) -> dict[str, str]:
    """Return the stems of the results that do not count, each with the stem of the one that does in its place.

    Of the results of one image, a whole one is preferred to a part, then one with work by hand to an automatic one,
    and then one of the present run, or else the latest.
    """
    by_source: dict[object, list[Listed]] = defaultdict(list)
    for result in results:
        for source in result.sources:
            by_source[source].append(result)

    def of_same_file(result: Listed) -> list[Listed]:
        others = {each.files.stem: each for source in result.sources for each in by_source[source]}
        return [each for each in others.values() if each is not result]

    def preference(result: Listed) -> tuple[object, ...]:
        record = result.record
        is_whole = not record.is_preview and not any(record.iterates)
        return is_whole, result.is_by_hand, result.files.stem in current_stems, result.date

    newer: dict[str, str] = {}
    rivals: dict[str, list[Listed]] = {}
    for result in results:
        stem, others = result.files.stem, of_same_file(result)
        if later := next((each for each in others if result.is_outdated_by(each)), None):
            newer[stem] = later.files.stem
        else:
            # The images of one run are different ones, even if one is a copy of the other.
            others = [each for each in others if each.files.stem not in current_stems or stem not in current_stems]
            rivals[stem] = [each for each in others if each.positions & result.positions]
    counted: set[str] = set()
    for result in sorted((each for each in results if rivals.get(each.files.stem)), key=preference, reverse=True):
        stem = result.files.stem
        if better := next((each for each in rivals[stem] if each.files.stem in counted), None):
            newer[stem] = better.files.stem
        else:
            counted.add(stem)
    return newer
