"""Numbers for each object or segment."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.model.channels import channels_first
from napari_potts.problem.result import Result, solution_of
from napari_potts.shapes import Shape

Table = dict[str, np.ndarray]


class Sums(NamedTuple):
    """What can be added up over the blocks of an image. Each array has a row for each region of each block.

    Attributes
    ----------
    places
        (rows, axes): the sum of the pixels' indices.
    restored, raw, known
        (rows, channels): the sums of the intensities, and the number of raw ones that are not NaN. Where the data is
        not an image, `raw` and `known` have no column.
    border
        Whether the region touches the border of the whole image.
    """

    label: np.ndarray
    pixels: np.ndarray
    places: np.ndarray
    restored: np.ndarray
    raw: np.ndarray
    known: np.ndarray
    border: np.ndarray

    @classmethod
    def joined(cls, blocks: Sequence["Sums"]) -> "Sums":
        """The rows of all blocks."""
        return cls(*(np.concatenate(columns) for columns in zip(*blocks, strict=True)))


def measure(result: Result, labels: ArrayLike | None = None) -> Table:
    """Measure each region of `labels`, by default each segment of the result.

    Returns
    -------
    dict of columns, ready for ``pandas.DataFrame``
        ``label``; ``pixels``; ``size`` (length, area or volume) and ``centroid_z``, ``_y``, ``_x`` in the unit of
        `spacing`; ``restored_mean_C`` and ``raw_mean_C`` for each channel C; and ``touches_border``. There is no raw
        intensity where the data is not an image, as in tomography.
    """
    observation = solution_of(result).observation
    labels = result.labels if labels is None else np.asarray(labels)
    if labels.shape != result.labels.shape or labels.dtype.kind not in "iu" or labels.min() < 0:
        raise ValueError(
            f"labels must be whole numbers from 0 up, of shape {result.labels.shape}, as find_objects returns."
        )
    restored = channels_first(result.image, observation.channel_axis, "image")
    raw = observation.raw if observation.is_image else None
    return tabulate(
        measure_block(labels, restored, raw, (0,) * labels.ndim, labels.shape), observation.spacing, labels.shape
    )


def measure_block(
    labels: np.ndarray, restored: np.ndarray, raw: Iterable[np.ndarray] | None, origin: tuple[int, ...], shape: Shape
) -> Sums:
    """Sums over the regions in the block at `origin` of an image of this `shape`. Images have channels first."""
    inside = np.nonzero(labels)
    owners = labels[inside].astype(np.intp)
    sizes = np.bincount(owners)
    names = np.flatnonzero(sizes)

    def summed(columns: Sequence[np.ndarray]) -> np.ndarray:
        sums = np.empty((len(names), len(columns)))
        for number, column in enumerate(columns):
            sums[:, number] = np.bincount(owners, column.astype(float))[names]
        return sums

    raw_values = [] if raw is None else [channel[inside] for channel in raw]
    return Sums(
        label=names,
        pixels=sizes[names],
        places=summed(inside) + np.outer(sizes[names], origin),
        restored=summed([channel[inside] for channel in restored]),
        raw=summed([np.nan_to_num(values) for values in raw_values]),
        known=summed([~np.isnan(values) for values in raw_values]),
        border=np.isin(names, _labels_on_border(labels, origin, shape)),
    )


def _labels_on_border(labels: np.ndarray, origin: tuple[int, ...], shape: Shape) -> np.ndarray:
    """Those on the block's faces that are also the image's. An axis of length one has no border."""
    faces = [np.empty(0, labels.dtype)]
    for axis, length in enumerate(shape):
        if length > 1 and origin[axis] == 0:
            faces.append(labels.take(0, axis).ravel())
        if length > 1 and origin[axis] + labels.shape[axis] == length:
            faces.append(labels.take(-1, axis).ravel())
    return np.concatenate(faces)


def tabulate(sums: Sums, spacing: tuple[float, ...] | None, shape: Shape) -> Table:
    """The table of `measure`. Rows of `sums` with the same label are added up."""
    labels, rows = np.unique(sums.label, return_inverse=True)

    def total(column: np.ndarray) -> np.ndarray:
        return np.bincount(rows, column, len(labels)).astype(float)

    pixels = total(sums.pixels)
    ndim = sums.places.shape[1]
    sides = spacing or (1.0,) * ndim
    is_extent = [length > 1 or axis >= ndim - 2 for axis, length in enumerate(shape)]  # one plane has an area
    axis_names = "zyx"[-ndim:] if ndim <= len("zyx") else range(ndim)
    table = {"label": labels, "pixels": pixels.astype(int), "size": pixels * np.prod(np.compress(is_extent, sides))}
    for name, side, places in zip(axis_names, sides, sums.places.T, strict=True):
        table[f"centroid_{name}"] = total(places) / pixels * side
    for channel, column in enumerate(sums.restored.T):
        table[f"restored_mean_{channel}"] = total(column) / pixels
    for channel, (column, known) in enumerate(zip(sums.raw.T, sums.known.T, strict=True)):
        count = total(known)
        table[f"raw_mean_{channel}"] = total(column) / np.where(count > 0, count, np.nan)
    table["touches_border"] = total(sums.border) > 0
    return table
