"""What a file format's reader hands over."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Series:
    """One image of a file. `levels` is its pyramid, finest first; in `axes`, ? marks an axis that the file does not
    name.
    """

    levels: list[Any]
    axes: str
    scale: dict[str, float] = field(default_factory=dict)  # in µm


def unnamed_axes(ndim: int) -> str:
    return "YX" if ndim == 2 else "?" * ndim
