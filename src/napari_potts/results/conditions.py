"""The experimental condition of each image: read from a sheet, matched to the results, or proposed from their names."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from napari_potts.io.atomic import atomically
from napari_potts.io.csv_table import as_text, without_apostrophe
from napari_potts.io.endings import stem_of
from napari_potts.io.settings_file import read_document
from napari_potts.io.spreadsheet import Sheet, read_sheet, unnamed_heading
from napari_potts.results.files import OVERVIEW
from napari_potts.results.superseding import Listed

IMAGE, CONDITION = "image", "condition"  # the headings of a sheet
MOST_NAMED = 20  # in one warning; the summary shows the rest
_STORED = ".conditions.json"  # in the overview, so that later runs and corrections renew the comparison
_WELL = re.compile(r"(?<![A-Za-z])([A-P])[-_ ]?(\d\d)(?!\d)")  # a row and a column of a plate, as in B-02
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,8})(\.[0-9]{0,5}[1-9])?")
_WELL_ALONE = re.compile(r"([A-P])[-_/ ]?(\d\d?)")


class Rule(NamedTuple):
    """Gives its condition to the images that have this name, or that fit it as a pattern."""

    image: str
    condition: str


class Conditions(NamedTuple):
    """Holds the rows of a sheet, and any warnings about how it was read."""

    rules: Sequence[Rule]
    warnings: Sequence[str] = ()


class Assignment(NamedTuple):
    """Holds the condition of each result that has one by its stem, in the order of the sheet, and any warnings."""

    by_stem: dict[str, str]
    warnings: list[str]


def read_conditions(path: Path) -> Conditions:
    """Read a sheet. Without a column "image", the first other one names the images."""
    try:
        sheet = read_sheet(path, CONDITION, str.casefold)
    except OSError as error:
        raise ValueError(f"The conditions {path} cannot be read: {error.strerror}. Check the name.") from None
    except ValueError:
        raise ValueError(
            f"{path.name} lacks the columns “{IMAGE}” and “{CONDITION}”. Write those headings, and save it as CSV."
        ) from None
    headings = {heading.casefold(): heading for heading in sheet.headings}
    conditions = headings.pop(CONDITION)
    names = headings.get(IMAGE, next(iter(headings.values()), conditions))
    rules = [Rule(*(without_apostrophe(row[each].strip()) for each in (names, conditions))) for row in sheet.rows()]
    if names == conditions or not any(map(all, rules)):
        raise ValueError(f"{path.name} gives no image a condition. Fill in a row for each image or pattern.")
    about_encoding = (
        f"{path.name} is not in Unicode, and was read as {sheet.code_page}. "
        "If letters look wrong, save it again as “CSV UTF-8”."
    )
    about_commas = naming(
        _cut_at_commas(sheet, names, conditions),
        f"These rows of {path.name} seem to have a decimal comma, which has cut their condition short",
        "Put the condition in quotes, or write a decimal point.",
    )
    return Conditions([rule for rule in rules if all(rule)], [about_encoding] * bool(sheet.code_page) + about_commas)


def _cut_at_commas(sheet: Sheet, names: str, conditions: str) -> list[str]:
    """Return the images whose condition ends in a digit, and seems to go on in a column without a heading."""
    following = unnamed_heading(sheet.headings.index(conditions) + 2)
    rows = sheet.rows() if sheet.separator == "," and following in sheet.headings else ()
    return [row[names] for row in rows if row[conditions][-1:].isdigit() and row[following][:1].isdigit()]


def condition_cell(condition: str) -> str:
    """Return a condition for a table. A dose stays a number, unless a spreadsheet would spell it otherwise."""
    return condition if _PLAIN_NUMBER.fullmatch(condition) else as_text(condition)


def store_conditions(folder: Path, conditions: Conditions) -> None:
    (folder / OVERVIEW).mkdir(exist_ok=True)
    with atomically(folder / OVERVIEW / _STORED) as temporary:
        temporary.write_text(json.dumps({"rules": conditions.rules}, indent=2))


def stored_conditions(folder: Path) -> Conditions | None:
    """Return the conditions that the results in a folder were last compared by, if any."""
    with suppress(ValueError, KeyError, TypeError):
        return Conditions([Rule(*map(str, each)) for each in read_document(folder / OVERVIEW / _STORED)["rules"]])
    return None


def assign(conditions: Conditions, results: Iterable[Listed]) -> Assignment:
    """Give each result the condition of the rule that names it most closely. A tie between two leaves it without."""
    places: dict[str, int] = {}  # of the deciding rule, by the result's stem
    rules, used = conditions.rules, set[int]()
    by_name: dict[str, list[int]] = {}
    for place, rule in enumerate(rules):
        by_name.setdefault(_plain(rule.image), []).append(place)
    patterns = [name for name in by_name if set("*?[") & set(name)]
    without, ambiguous = [], []
    for result in results:
        ranks = [[place for name in names for place in by_name.get(name, ())] for names in _names(result, patterns)]
        used.update(*ranks)
        closest = next(filter(None, ranks), [])
        found = list(dict.fromkeys(rules[place].condition for place in closest))
        if len(found) == 1:
            places[result.files.stem] = min(closest)
        elif found:
            ambiguous.append(f"{result.files.stem} ({' or '.join(found)})")
        else:
            without.append(result.files.stem)
    unused = [rule.image for place, rule in enumerate(rules) if place not in used]
    warnings = [
        *conditions.warnings,
        *naming(without, "These images have no condition, and are not compared", "Add a row for each."),
        *naming(ambiguous, "These images have several conditions, and are not compared", "Name each only once."),
        *naming(
            unused,
            "These rows of the conditions have no image with a result",
            "Check their spelling, and whether they failed.",
        ),
    ]
    return Assignment(
        {stem: rules[places[stem]].condition for stem in sorted(places, key=places.__getitem__)}, warnings
    )


def _names(result: Listed, patterns: list[str]) -> list[set[str]]:
    """Return the names of a result, from the closest on: of itself, its position, file, well, patterns, folder."""
    record = result.record
    files = [Path(name) for name in (record.source, *record.files) if name]
    of_files = {name for path in files for name in (path.name, stem_of(path))}
    of_files |= {f"{record.folder}/{name}" for name in of_files}
    own, of_position, of_files = (
        {_plain(name) for name in names if name} for names in ({result.files.stem}, {record.name}, of_files)
    )
    # A pattern sees the folder only if it has a slash, or "*-01" would also fit a folder that is named by its date.
    fitting = {
        pattern
        for pattern in patterns
        if any(fnmatchcase(name, pattern) for name in own | of_position | of_files if ("/" in name) == ("/" in pattern))
    }
    of_position, of_well = of_position | _spellings(_well_of_position(record.name)), _spellings(_well(result))
    return [own, of_position, of_files, of_well, fitting, {_plain(record.folder)}]


def _spellings(well: str) -> set[str]:
    return {_plain(well), _plain(well[0] + well[1:].lstrip("0"))} if well else set()


def _plain(name: str) -> str:
    """Return a name in the form in which it is compared. A spreadsheet drops the zeros in front of a number."""
    if name.isdecimal():
        return str(int(name))
    folder_and_file = re.split(r"[/\\]", name.casefold())[-2:]
    return "/".join(folder_and_file)


def naming(names: list[str], problem: str, remedy: str) -> list[str]:
    """Return a warning that lists the names, or none if there are none."""
    more = f", and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return [f"{problem}: {', '.join(names[:MOST_NAMED])}{more}. {remedy}"] if names else []


def _well(result: Listed) -> str:
    """Return the well, such as B02, in the name of the result's position or else in its own, or "" if there is none."""
    return _well_of_position(result.record.name) or _spelled(_WELL.search(result.files.stem))


def _well_of_position(name: str) -> str:
    return _spelled(_WELL_ALONE.fullmatch(name) or _WELL.search(name))


def _spelled(well: re.Match[str] | None) -> str:
    return f"{well[1]}{int(well[2]):02d}" if well else ""


def proposed_conditions(results: Sequence[Listed]) -> dict[str, str]:
    """Return a condition for each result's stem: its folder if there are several, its well, or its unnumbered name."""
    has_folders = len({result.record.folder for result in results}) > 1

    def proposal(result: Listed) -> str:
        name = result.record.name or result.files.stem
        return result.record.folder if has_folders else _well(result) or re.sub(r"[-_ .]*\d+$", "", name)

    return {result.files.stem: proposal(result) for result in results}
