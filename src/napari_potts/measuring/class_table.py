"""The table of classes, with a row for each: its share of the image, its pieces, and its borders with the others."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from skimage.measure import label as label_components

from napari_potts.basics.shapes import Region, full_region
from napari_potts.measuring.sums import Grid, Sums, consecutive, interface_sizes, measure_block
from napari_potts.measuring.table import Table, checked_labels, tabulate
from napari_potts.model.channels import channels_first
from napari_potts.problem.result import Result, solution_of

INTERFACE = "interface_"  # begins the heading of the border with another class
MOST_CLASSES = 255  # more labels are objects and no classes, and would need a column each


class Pieces(NamedTuple):
    """Holds the class and the number of pixels of each connected piece."""

    classes: np.ndarray
    pixels: np.ndarray


class Interfaces(NamedTuple):
    """Holds the length or area of the border between two classes. A pair's rows add up, in either order."""

    pairs: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, grid: Grid, labels: np.ndarray, inner: Region | None = None) -> Interfaces:
        """Return the borders within a block ``labels[inner]``, which has a margin unless it is the whole image."""
        inner = inner or full_region(labels.shape)
        axes = grid.measured_axes
        names, numbers = consecutive(labels.reshape([labels.shape[axis] for axis in axes]))
        if len(names) > MOST_CLASSES + 1:
            raise ValueError(f"The labels have {len(names) - 1} classes. For objects or segments, use measure.")
        spacing = tuple(grid.axis_spacing[axes].tolist())
        sizes = interface_sizes(numbers, tuple(inner[axis] for axis in axes), spacing, len(names))
        pairs = np.argwhere(sizes[1:, 1:]) + 1
        return cls(names[pairs].astype(np.int64), sizes[tuple(pairs.T)])


def measure_classes(result: Result, labels: ArrayLike) -> Table:
    """Measure the share, the intensities, the pieces and the borders of each class.

    Parameters
    ----------
    result : Result
        The result of `solve`. Its masked pixels do not count.
    labels : array_like of int
        The classes, as `find_classes` returns them. Pixels with 0 do not count.

    Returns
    -------
    dict of str to numpy.ndarray
        The columns of a table with a row for each class. Lengths are in the unit of the result's spacing.

        - ``label``; ``fraction``, of all pixels that count; ``pixels``; and ``size``, an area or a volume.
        - For each channel C: ``restored_mean_C``, and ``raw_mean_C`` unless the data is not an image.
        - ``pieces`` and ``median_piece_size``. Pixels that touch only at a corner or an edge are different pieces.
        - For each class K: ``interface_K``, the length or area of the border with it.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> result = potts.solve(np.pad(np.ones((20, 20)), 10), classes=2)
    >>> table = potts.measure_classes(result, potts.find_classes(result, classes=2))
    >>> table["fraction"].tolist()
    [0.75, 0.25]
    """
    observation = solution_of(result).observation
    restored = channels_first(result.image, observation.channel_axis, "image")
    grid = Grid(restored.shape[1:], observation.spacing)
    classes = np.where(observation.is_ignored, 0, checked_labels(labels, grid.shape, "labels"))
    raw = observation.raw if observation.is_image else ()
    sums = measure_block(grid, (0,) * classes.ndim, classes, restored, raw)
    return tabulate_classes(sums, pieces_of(classes)[1], [Interfaces.of(grid, classes)], grid)


def pieces_of(labels: np.ndarray) -> tuple[np.ndarray, Pieces]:
    """Return the image of the connected pieces, counted from 1, and what they are. Piece 0 is the label 0."""
    image = label_components(labels, background=0, connectivity=1)
    pixels = np.bincount(image.ravel())
    classes = np.zeros(len(pixels), np.int64)
    classes[image] = labels
    return image, Pieces(classes, pixels)


def tabulate_classes(
    sums: Sums, pieces: Pieces, interfaces: Iterable[Interfaces], grid: Grid, expected: Collection[int] = ()
) -> Table:
    """Return the table of `measure_classes`. The `expected` classes have a row even if the image lacks them."""
    present = tabulate(sums, grid)
    classes = np.union1d(present["label"], np.array(list(expected), np.int64))

    def column(name: str, absent: float) -> np.ndarray:
        values = np.full(len(classes), absent, present[name].dtype)
        values[np.searchsorted(classes, present["label"])] = present[name]
        return values

    pixels = column("pixels", 0)
    table = {"label": classes, "fraction": pixels / max(pixels.sum(), 1), "pixels": pixels, "size": column("size", 0)}
    table |= {name: column(name, np.nan) for name in present if name.startswith(("restored_mean_", "raw_mean_"))}
    piece_sizes = [pieces.pixels[pieces.classes == each] * grid.pixel_size for each in classes]
    table["pieces"] = np.array([len(each) for each in piece_sizes], int)
    table["median_piece_size"] = np.array([np.median(each) if len(each) else np.nan for each in piece_sizes], float)
    borders = np.zeros((len(classes), len(classes)))
    for pairs, sizes in interfaces:
        np.add.at(borders, tuple(np.searchsorted(classes, pairs).T), sizes)
    return table | {f"{INTERFACE}{each}": sizes for each, sizes in zip(classes, borders + borders.T, strict=True)}


def with_same_columns(tables: Sequence[Table]) -> list[Table]:
    """Return the tables of several frames, each with a column for every class that any of them has."""
    names = dict.fromkeys(name for table in tables for name in table)
    return [{name: table.get(name, np.zeros(len(table["label"]))) for name in names} for table in tables]
