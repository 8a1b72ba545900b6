"""The command's argument parser, with a flag for each setting, and the recipe that the flags describe.

The flags are made from `Recipe.setting` and the catalogue, so a new setting or operator needs no edit here.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import napari_potts
from napari_potts.basics.validation import Setting, StrictModel
from napari_potts.io.settings_file import load_settings
from napari_potts.io.text import parse_numbers, read_angles
from napari_potts.model.recipe import NEED_BLUR, OperatorSettings, Recipe
from napari_potts.model.settings import CellSettings, ClassSettings, ObjectSettings, SolverSettings, SpotSettings
from napari_potts.operators.catalogue import EstimatedChoice, IdentityChoice, implied_operator

AUTO = "auto"  # the value that resets a setting to automatic, even if --settings gave it a value
# The headings of the help. Settings that belong to none of the models come first.
_FIRST_GROUP = "image"
_GROUPS: dict[str, type[StrictModel]] = {
    "blur": OperatorSettings,
    "objects": ObjectSettings,
    "classes": ClassSettings,
    "cells": CellSettings,
    "spots": SpotSettings,
    "solver": SolverSettings,
}


class _Notation(NamedTuple):
    """Describes how a value is typed: its placeholder in the help, and the function that parses it."""

    metavar: str
    parse: Callable[[str], object]


def _parse_levels(text: str) -> list[list[float]]:
    """Parse "40,90,200", or with the classes' numbers and several channels "1=40/7,2=90/8,1=200/7"."""
    rows = []
    for position, item in enumerate(text.split(","), 1):
        number, _, values = item.rpartition("=")
        try:
            rows.append([float(number or position), *map(float, values.split("/"))])
        except ValueError:
            raise ValueError(f"--class-levels has {item!r}. Write levels as 40,90,200 or as 1=40,2=90,1=200.") from None
    return rows


_NAMES = _Notation("NAME[,NAME...]", lambda words: [word.strip() for word in words.split(",")])
_PLAIN = _Notation("N", str)  # the recipe converts the text, and gives its own error message
_NUMBERS = _Notation("N[,N...]", parse_numbers)
_FILE = _Notation("FILE", os.path.abspath)
# Settings that are not typed as their type suggests.
_SPECIAL_NOTATIONS = {
    "axes": _Notation("LETTERS", str),
    "channel_names": _NAMES,
    "class_names": _NAMES,
    "class_levels": _Notation("[CLASS=]N[/N...],...", _parse_levels),
    "labels": _Notation("PATTERN", lambda word: os.path.abspath(os.path.expanduser(word))),
    "angles": _Notation("FILE", lambda word: read_angles(Path(word))),  # too many to type
}
_BOUNDS = "bounds"  # the one flag that takes two words


def _add_setting_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting. A flag that is not given leaves no attribute, so it overrides nothing."""
    groups = {title: parser.add_argument_group(title) for title in (_FIRST_GROUP, *_GROUPS)}
    for name in Recipe.model_fields:
        setting = Recipe.setting(name)
        add = partial(groups[_group_of(name)].add_argument, _flag(name), default=argparse.SUPPRESS, help=_help(setting))
        if setting.is_switch:
            add(action=argparse.BooleanOptionalAction)
        elif name == _BOUNDS:
            add(nargs=2, metavar=("LOW", "HIGH"))
        elif setting.choices:
            add(choices=(*setting.choices, AUTO) if setting.is_optional else setting.choices)
        else:
            add(metavar=_notation(setting).metavar)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _group_of(name: str) -> str:
    for title, model in _GROUPS.items():
        if name in model.model_fields:
            return title
    return _FIRST_GROUP


def _help(setting: Setting) -> str:
    """Return a setting's description, followed by its default if it has one."""
    text = setting.description
    parts = setting.default if isinstance(setting.default, tuple) else (setting.default,)
    if any(part is not None for part in parts):
        text += f" Default: {','.join(map(str, parts))}."
    return text.replace("%", "%%")  # argparse treats the help as a format string


def _notation(setting: Setting) -> _Notation:
    if setting.name in _SPECIAL_NOTATIONS:
        return _SPECIAL_NOTATIONS[setting.name]
    if setting.name.endswith("_file"):
        return _FILE
    return _NUMBERS if setting.is_list else _PLAIN


def recipe_from(flags: argparse.Namespace) -> Recipe:
    """Return the recipe in --settings, or the default one, changed by the flags. A bad value raises ValueError."""
    given = {
        name: _value(Recipe.setting(name), typed) for name, typed in vars(flags).items() if name in Recipe.model_fields
    }
    recipe = load_settings(flags.settings) if flags.settings else Recipe()
    if {"classes", "class_levels"} & set(given):
        given.setdefault("output", "classes")
    if "class_levels" in given:  # those of a settings file belong to its own levels
        given.setdefault("class_scales", None)
    if "operator" not in given:
        needs_blur = given.get("output") in NEED_BLUR and recipe.output not in NEED_BLUR
        has_no_blur = recipe.operator == IdentityChoice.name
        usual = EstimatedChoice.name if needs_blur and has_no_blur else recipe.operator
        given["operator"] = implied_operator(given, usual)
    return recipe.changed(**given)


def about_unused_flags(flags: argparse.Namespace, recipe: Recipe) -> list[str]:
    """Return a warning for each flag without effect. A settings file may hold such values, as the widget keeps them."""
    changed = recipe.subset(Recipe)
    unused = {name: reason for name, reason in recipe.unused.items() if name in changed and name in flags}
    return [f"{_flag(name)} has no effect, since {reason}." for name, reason in sorted(unused.items())]


def _value(setting: Setting, typed: bool | str | list[str]) -> object:
    """Convert what argparse parsed for a flag into a value that the recipe can validate."""
    if isinstance(typed, bool):
        return typed
    if isinstance(typed, list):
        return [None if word.lower() in (AUTO, "none") else word for word in typed]
    if typed.lower() == AUTO and typed not in setting.choices:
        return None
    return _notation(setting).parse(typed)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the commands `demo` and `run`. The parsed attribute `command` says which was given."""
    parser = argparse.ArgumentParser(
        prog="napari-potts", description="Deblur and segment images in one step, without training."
    )
    parser.add_argument("--version", action="version", version=napari_potts.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="open napari on a sample; with no display, solve it and write the results")
    demo.add_argument("-o", "--out", dest="folder", type=Path, default=Path("results"), help="for use with no display")
    run = commands.add_parser(
        "run",
        help="solve images and write labels, restored images and measurements",
        allow_abbrev=False,  # a new flag must not break a script that used an abbreviation
        usage="%(prog)s IMAGE [IMAGE ...] -o FOLDER [options]",
    )
    _add_batch_flags(run)
    _add_setting_flags(run)
    return parser


def _add_batch_flags(run: argparse.ArgumentParser) -> None:
    """Add the flags that are not settings: what to read, where to write, and how to run."""
    run.add_argument("images", nargs="+", metavar="IMAGE", help="files, folders or patterns")
    run.add_argument(
        "-o", "--out", dest="folder", type=Path, required=True, metavar="FOLDER", help="where the results go"
    )
    run.add_argument(
        "--settings",
        type=Path,
        metavar="FILE",
        help="settings saved by the widget or an earlier run; flags override them",
    )
    run.add_argument(
        "--conditions",
        type=Path,
        metavar="FILE",
        help="a CSV table with the columns image and condition, by which the overview compares the images",
    )
    run.add_argument("--overwrite", action="store_true", help="replace results that exist")
    run.add_argument(
        "--discard-corrections",
        action="store_true",
        help="with --overwrite, also replace work by hand and other files in the way, without asking",
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    run.add_argument(
        "--memory",
        type=float,
        metavar="GB",
        help="tile images that need more (default: 80%% of what is free, or allowed)",
    )
    run.add_argument(
        "--tile", type=int, metavar="PIXELS", help="solve in tiles of this side, a power of two, and write OME-Zarr"
    )
    run.add_argument("--quiet", action="store_true", help="report only failures and warnings")
