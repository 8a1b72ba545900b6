"""Text for consoles that lack Greek letters and mathematical signs, as Windows' cp1252 does."""

import codecs
import sys
import unicodedata
from io import TextIOWrapper

_HANDLER = "napari_potts_spell_out"
_SIGNS = {"‖": "||", "∇": "grad ", "−": "-", "–": "-", "·": "*", "×": "x", "µ": "u", "°": " deg", "ᵀ": "'", "…": "..."}
_SIGNS |= dict.fromkeys("“”", '"') | {"λ": "lambda"}  # Unicode spells it without the b


def spell_out_what_is_lacking() -> None:
    """From now on, on both streams."""
    codecs.register_error(_HANDLER, _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if character not in _SIGNS and name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()  # ₀ is 0, and é is e
    return _SIGNS.get(character, plain or "?")
