"""Decoding text in the encodings that editors and spreadsheets write."""

import codecs
import locale
import re
from contextlib import suppress
from typing import NamedTuple

_SIGNS = "µ°±²³×·–—“”„‘’«»…€£\N{NO-BREAK SPACE}"
_WESTERN = "áàâãäåæçéèêëíîïñóôõöøœßúùûüÁÀÄÅÆÇÉÈÖØÜÑ"
_CENTRAL = "áäąăâćčďéęěíîłńňóöőřśšşťţúüůűýźżžČŁŘŚŠŻŽ"
# A code page does not name itself. So each has a pattern for the runs of other than ASCII characters that are usual
# in its languages, and the one with the largest share of such runs is taken. Libraries for this need far more text
# than a few notes in a table.
_USUAL_RUNS = {
    **dict.fromkeys(("cp1252", "mac-roman", "cp850"), f"[{_WESTERN}{_SIGNS}]{{1,2}}"),
    "cp1250": f"[{_CENTRAL}{_SIGNS}]{{1,3}}",
    "gb2312": "[\u3000-\u9fff\uff01-\uff5e]+",
    "cp932": "[\u3000-\u9fff\uff01-\uff5e]+",
    "cp1251": f"[А-ЯЁІЇЄ]?[а-яёіїє]+|[А-ЯЁ]+|[{_SIGNS}]+",
}


class Decoded(NamedTuple):
    """Holds a text, and the code page that it was taken to be in, which is empty for Unicode."""

    text: str
    code_page: str = ""


def decode(raw: bytes) -> Decoded:
    """Return the text in these bytes, without any byte order mark or end-of-file mark."""
    try:
        text, code_page = raw.decode(_unicode_encoding(raw)), ""
    except UnicodeDecodeError:
        code_page = max(_code_pages(), key=lambda each: _plausibility(raw, each))
        text = raw.decode(code_page, "replace")
    return Decoded(text.replace("\ufeff", "").rstrip("\x1a\0"), code_page)


def _unicode_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def _code_pages() -> list[str]:
    """Return the candidates. This computer's own comes first and so wins a tie, since its spreadsheet writes that."""
    return [locale.getencoding(), *_USUAL_RUNS]


def _plausibility(raw: bytes, code_page: str) -> float:
    """Return the share of the text's runs of other than ASCII characters that are usual, or 0 if it is invalid."""
    pattern = _USUAL_RUNS.get(code_page, rf"[\w{_SIGNS}]+")
    with suppress(UnicodeDecodeError):
        runs = set(re.findall(r"[^\x00-\x7f]+", raw.decode(code_page)))
        return (1 + sum(bool(re.fullmatch(pattern, run)) for run in runs)) / (1 + len(runs))
    return 0.0
