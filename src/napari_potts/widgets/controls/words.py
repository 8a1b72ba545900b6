"""Messages as the widget gives them: with the names of its controls, where the command line has flags."""

import re
from collections.abc import Sequence
from typing import TypeVar

from napari.layers import Layer

from napari_potts.model.recipe import Recipe

LONGEST_NAME, KEPT_START = 26, 8  # characters
_Layer = TypeVar("_Layer", bound=Layer)
_FLAG = re.compile(r" \(--([a-z0-9-]+)\)")
_OTHER_TITLES = {"psf_file": "PSF layer", "overwrite": ""}


def flagged_settings(message: str) -> list[str]:
    """Those that a message names in brackets."""
    return [flag.replace("-", "_") for flag in _FLAG.findall(message)]


def for_the_widget(message: str) -> str:
    """A flag in brackets becomes its control's title, or goes if there is no such control."""

    def title(match: re.Match[str]) -> str:
        name = match[1].replace("-", "_")
        found = _OTHER_TITLES.get(name, Recipe.setting(name).title if name in Recipe.model_fields else "")
        return f" (“{found}”)" if found else ""

    return _FLAG.sub(title, message)


def counted(count: int, plural: str) -> str:
    """Such as "1 object" or "1,200 objects"."""
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def shortened(name: str) -> str:
    """A layer's name for a narrow list. Its end stays, which tells channels and results apart."""
    return name if len(name) <= LONGEST_NAME else f"{name[:KEPT_START]}…{name[KEPT_START + 1 - LONGEST_NAME :]}"


def listed(layers: Sequence[_Layer]) -> list[tuple[str, _Layer]]:
    """The entries of a list of layers. Names stay whole where they would otherwise be the same."""
    short = [shortened(layer.name) for layer in layers]
    return [(text if short.count(text) == 1 else layer.name, layer) for text, layer in zip(short, layers, strict=True)]
