"""The image that the reader of a file format returns: its pixels and its metadata."""

from dataclasses import dataclass, replace
from typing import Any

from napari_potts.basics.shapes import Shape
from napari_potts.io.lazy import regrouped, stacked, taken
from napari_potts.io.metadata import Metadata


@dataclass(frozen=True)
class Series:
    """A series is one image of a file. `levels` is its pyramid, finest first.

    `is_appended` says that the image was appended to the file like a plane, without metadata that relates it to the
    file's other images.
    """

    levels: list[Any]
    metadata: Metadata
    is_appended: bool = False

    @property
    def axes(self) -> str:
        return self.metadata.axes

    @property
    def shape(self) -> Shape:
        return tuple(self.levels[0].shape)

    @property
    def position_count(self) -> int:
        return self.shape[self.axes.index("P")] if "P" in self.axes else 1

    def at(self, fixed: dict[int, int]) -> "Series":
        """Index the series along some axes, which the result lacks. `fixed` maps each such axis to its index."""
        axes = "".join(letter for axis, letter in enumerate(self.axes) if axis not in fixed)
        return Series([taken(level, fixed) for level in self.levels], replace(self.metadata, axes=axes))

    def with_first_axes(self, letters: str) -> "Series":
        """Return the series with its first axes renamed to `letters`."""
        return replace(self, metadata=replace(self.metadata, axes=letters + self.axes[len(letters) :]))

    def squeezed(self) -> "Series":
        """Return the series without its named axes of length one, except Y and X."""
        pairs = enumerate(zip(self.axes, self.shape, strict=True))
        return self.at({axis: 0 for axis, (letter, length) in pairs if length == 1 and letter not in "YX?"})

    def with_single_axes(self) -> "Series":
        """Merge all axes of channels or colours into one, and likewise all of positions, such as wells and tiles."""
        axes = self.axes.replace("S", "C")
        if axes.count("C") < 2 and axes.count("P") < 2:
            return self
        kinds = [letter if letter in "CP" else str(axis) for axis, letter in enumerate(axes)]
        leading_kinds = dict.fromkeys(kind for kind, letter in zip(kinds, axes, strict=True) if letter not in "YX")
        groups = [[axis for axis, kind in enumerate(kinds) if kind == each] for each in leading_kinds]
        levels = [regrouped(level, groups, [axes.index("Y"), axes.index("X")]) for level in self.levels]
        return Series(levels, replace(self.metadata, axes="".join(axes[group[0]] for group in groups) + "YX"))


def are_alike(found: list[Series]) -> bool:
    """Return whether there are several series, all with the same shape and axes."""
    return len(found) > 1 and len({(series.shape, series.axes) for series in found}) == 1


def conflict_among(found: list[Series]) -> str:
    """Return the first `Metadata.conflict` between the first series and another, or "" if there is none."""
    return next(filter(None, (found[0].metadata.conflict(each.metadata) for each in found)), "")


def in_one_series(found: list[Series]) -> Series:
    """Stack series of equal shape along a new, unnamed first axis."""
    first = found[0].metadata
    if conflict := conflict_among(found):
        raise ValueError(f"The file's images have different {conflict}, and make no stack. Name fewer axes (--axes).")
    warnings = tuple(dict.fromkeys(warning for series in found for warning in series.metadata.warnings))
    metadata = replace(first, axes="?" + first.axes, warnings=warnings)
    return Series([stacked([series.levels[0] for series in found])], metadata)


def without_metadata(array: Any) -> Series:
    """Wrap an array that has no metadata. If just two of its axes are longer than one, they are Y and X."""
    long_axes = [axis for axis, length in enumerate(array.shape) if length > 1 or array.ndim == 2]
    letters = dict(zip(long_axes, "YX", strict=True)) if len(long_axes) == 2 else {}
    return Series([array], Metadata("".join(letters.get(axis, "?") for axis in range(array.ndim))))
