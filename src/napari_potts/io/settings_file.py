"""Saving and loading settings as JSON. docs/files.md describes the format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_potts.io.atomic import atomically
from napari_potts.io.text import read_text
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import implied_operator

FORMAT_VERSION = 2  # version 1 lacks `channel_names`, the classes and other settings, and has another record
_PATHS = "psf_file", "mask_file", "labels"


def to_document(recipe: Recipe | None) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **(recipe.model_dump(mode="json") if recipe else {})}


def version_of(document: Mapping[str, Any]) -> int:
    """Return a document's format version, or raise if this release cannot read it."""
    version = document.get("format_version", FORMAT_VERSION)
    known = range(1, FORMAT_VERSION + 1)
    if version not in (*known, *map(str, known)):
        raise ValueError(
            f"Its format_version is {version!r}, and this release reads up to {FORMAT_VERSION}. Update napari-potts."
        )
    return int(version)


def from_document(document: Mapping[str, Any]) -> Recipe:
    """Return the settings in a document. Any record of a run is ignored."""
    version_of(document)
    values = {key: value for key, value in document.items() if key not in ("run", "format_version")}
    if "operator" not in values:
        values["operator"] = implied_operator([name for name, value in values.items() if value is not None])
    return Recipe.checked(values)


def save_settings(path: Path, recipe: Recipe) -> None:
    write_document(path, to_document(recipe))


def write_document(path: Path, document: Mapping[str, object]) -> None:
    """Write a document as one of the present version."""
    with atomically(path) as temporary:
        text = json.dumps({**document, "format_version": FORMAT_VERSION}, indent=2)
        temporary.write_text(text + "\n", encoding="ascii")


def load_settings(path: Path) -> Recipe:
    """Read settings from a file. Relative paths of a PSF, a mask or labels start from that file's folder."""
    document = read_document(path)
    try:
        recipe = from_document(document)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    files = recipe.model_dump(include=set(_PATHS))
    return recipe.changed(**{name: str((path.parent / file).absolute()) for name, file in files.items() if file})


def read_document(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or raise ValueError."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path.name} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Correct it, or save the settings from the widget again."
        ) from None
    except RecursionError:
        raise ValueError(f"{path.name} is nested too deeply to hold settings. Check the name.") from None
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path.name} holds no settings. They are a JSON object, as the widget's Save button writes.")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) is not value and values[key] != value:
            raise ValueError(f"{key!r} is given twice, with different values. Remove one.")
    return values
