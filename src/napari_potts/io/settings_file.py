"""Saving and loading settings as JSON. docs/files.md describes the format."""

import json
from pathlib import Path
from typing import Any

from napari_potts.io.atomic import atomically
from napari_potts.io.text import read_text
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import implied_operator

FORMAT_VERSION = 1
_PATHS = "psf_file", "mask_file"


def to_document(recipe: Recipe) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **recipe.model_dump(mode="json")}


def from_document(document: Any) -> Recipe:
    if not isinstance(document, dict):
        raise ValueError("It holds no settings. They are a JSON object, as the widget's Save button writes.")
    values = {key: value for key, value in document.items() if key != "run"}
    version = values.pop("format_version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise ValueError(
            f"Its format_version is {version!r}, and this release reads version {FORMAT_VERSION}. Update napari-potts."
        )
    if "operator" not in values:
        values["operator"] = implied_operator([name for name, value in values.items() if value is not None])
    return Recipe.checked(values)


def save_settings(path: Path, recipe: Recipe, run: dict[str, Any] | None = None) -> None:
    """Write the settings to a file. `run` records what they were used on, and is ignored when loading."""
    document = to_document(recipe) | ({"run": run} if run else {})
    with atomically(path) as temporary:
        temporary.write_text(json.dumps(document, indent=2) + "\n", encoding="ascii")


def load_settings(path: Path) -> Recipe:
    """Read settings from a file. Relative paths of a PSF or a mask start from that file's folder."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    try:
        recipe = from_document(json.loads(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path.name} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Correct it, or save the settings from the widget again."
        ) from None
    except RecursionError:
        raise ValueError(f"{path.name} is nested too deeply to hold settings. Check the name.") from None
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    files = recipe.model_dump(include=set(_PATHS))
    return recipe.changed(**{name: str((path.parent / file).absolute()) for name, file in files.items() if file})


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) is not value and values[key] != value:
            raise ValueError(f"{key!r} is given twice, with different values. Remove one.")
    return values
