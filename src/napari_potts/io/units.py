"""Lengths in micrometres and times in seconds, from units as files spell them."""

import re
import unicodedata
from collections.abc import Mapping

from napari_potts.io.description import number

NANOMETRES = 1000  # in a micrometre
MILLISECONDS = 1000  # in a second
# Spelled as `_plain` leaves them.
_MICROMETRES = {
    **dict.fromkeys(("um", "u", "micron", "micrometer", "mkm"), 1.0),
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("a", "angstrom", "angstroem"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("in", "inch", "inche"), 25_400.0),
    **dict.fromkeys(("m", "meter"), 1e6),
}
_SECONDS = {
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86_400.0),
}


def in_micrometres(sizes: Mapping[str, tuple[object, object]]) -> dict[str, float]:
    """Those of the (size, unit) pairs that are positive lengths in a known unit."""
    lengths = {letter: _converted(size, unit, _MICROMETRES) for letter, (size, unit) in sizes.items()}
    return {letter: length for letter, length in lengths.items() if length}


def in_seconds(time: object, unit: object) -> float | None:
    """None unless it is a positive time in a known unit."""
    return _converted(time, unit, _SECONDS)


def clock_reading(time: object, unit: object) -> float | None:
    """Return the seconds on a clock, which unlike an interval may be zero or negative. None if it is no time."""
    factor = in_seconds(1, unit)
    try:
        return float(str(time)) * factor if factor else None
    except ValueError:
        return None


def _converted(value: object, unit: object, factors: dict[str, float]) -> float | None:
    word = _plain(str(unit))
    factor = factors.get(word) or (factors.get(word.removesuffix("s")) if len(word) > 2 else None)  # ms is no plural
    size = number(value)
    return number(size * factor) if size and factor else None


def _plain(unit: str) -> str:
    """In small ASCII letters, without ImageJ's escapes, and with the micro sign as u however it was encoded."""
    unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda escape: chr(int(escape[1], 16)), unit)
    unit = re.sub("Âµ|Î¼|[µμ]", "u", unit)
    letters = re.sub("[^a-z]", "", unicodedata.normalize("NFKD", unit).lower())
    return letters.replace("metre", "meter")
