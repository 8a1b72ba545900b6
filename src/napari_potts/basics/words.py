"""Wording that the widgets and the command line share."""


def counted(count: int, plural: str) -> str:
    """Return a count with its noun, such as "1 object", "1 class" or "1,200 objects"."""
    singular = plural.removesuffix("es" if plural.endswith("sses") else "s")
    return f"{count:,} {singular if count == 1 else plural}"
