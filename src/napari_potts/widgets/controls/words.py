"""Messages as the widget gives them: with the names of its controls, where the command line has flags."""

import re

from napari_potts.model.recipe import Recipe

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
