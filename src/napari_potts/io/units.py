"""Lengths in micrometres."""

from collections.abc import Mapping

_MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
}


def in_micrometres(sizes: Mapping[str, tuple[float | None, object]]) -> dict[str, float]:
    """Those of the (size, unit) pairs that are positive lengths in a known unit."""
    known = {}
    for letter, (size, unit) in sizes.items():
        factor = _MICROMETRES.get(str(unit).strip().lower())
        if size and factor and 0 < float(size) < float("inf"):
            known[letter] = float(f"{float(size) * factor:.9g}")
    return known
