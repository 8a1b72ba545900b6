"""The table of measurements, with a row for each object or segment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import Grid, Sums, covariances

Table = dict[str, np.ndarray]
FRAME_COLUMNS = {"T": "time", "P": "position"}  # the column that holds the index along each non-spatial axis
_CELL_SHAPES = "size", "perimeter", "surface", "roundness", "touches_border"
_AXIS_NAMES = {2: ("major", "minor"), 3: ("major", "middle", "minor")}


def checked_labels(labels: ArrayLike, shape: Shape, name: str) -> np.ndarray:
    """Return the labels as an integer array, or raise a ValueError that uses `name`. A boolean mask is one region."""
    array = np.asarray(labels)
    fault = f"has the shape {array.shape}" if array.shape != shape else f"has the type {array.dtype}"
    if array.shape == shape and array.dtype.kind in "biu":
        fault = "has negative values" if array.min() < 0 else ""
    if fault:
        raise ValueError(f"{name} must be whole numbers from 0 up, of shape {shape}, but it {fault}.")
    return array.view(np.uint8) if array.dtype == bool else array


def are_cells_of(cells: np.ndarray, nuclei: np.ndarray) -> bool:
    """Return whether each nucleus lies within the cell of the same label, and there are no other cells."""
    own, enclosing, _ = Overlaps.of(nuclei, cells)
    return bool((enclosing == own)[own > 0].all() and np.isin(enclosing[enclosing > 0], own).all())


def joined(tables: Sequence[Table]) -> Table:
    """Return one table with the rows of all tables."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def tabulate(sums: Sums, grid: Grid, cells: Sums | None = None) -> Table:
    """Return the table of `measure`, with the columns of any `cells`. Rows with the same label are added up."""
    sums = _by_label(sums)
    ndim = len(grid.shape)
    size = sums.pixels * grid.pixel_size
    table = {"label": sums.label, "pixels": sums.pixels.astype(int), "size": size}
    axis_names = "zyx"[-ndim:] if ndim <= len("zyx") else range(ndim)
    for name, spacing, places in zip(axis_names, grid.axis_spacing, sums.places.T, strict=True):
        table[f"centroid_{name}"] = places / sums.pixels * spacing
    for channel, total in enumerate(sums.restored.T):
        table[f"restored_mean_{channel}"] = total / sums.pixels
    intensities = [_intensities(*channel.T) for channel in sums.raw.swapaxes(0, 1)]
    table |= {f"raw_mean_{channel}": each.pop("mean") for channel, each in enumerate(intensities)}
    table["touches_border"] = sums.border
    if grid.has_shapes:
        table |= _shapes(sums, grid, size)
    table |= {f"raw_{name}_{c}": column for c, each in enumerate(intensities) for name, column in each.items()}
    return table if cells is None else table | _cell_columns(sums, _by_label(cells), grid)


def _cell_columns(nuclei: Sums, cells: Sums, grid: Grid) -> Table:
    """Return the cells' shapes, and the intensities in their parts. The cytoplasm is the cell without its nucleus."""
    shapes = tabulate(cells, grid)
    columns = {f"cell_{name}": shapes[name] for name in _CELL_SHAPES if name in shapes}
    parts = {"nucleus": nuclei.raw, "cytoplasm": cells.raw - nuclei.raw, "cell": cells.raw}
    for channel in range(cells.raw.shape[1]):
        for part, statistics in parts.items():
            count, total = statistics[:, channel, :2].T
            columns[f"{part}_mean_{channel}"] = _ratio(total, count)
            columns[f"{part}_sum_{channel}"] = total
        means = (columns[f"{part}_mean_{channel}"] for part in ("nucleus", "cytoplasm"))
        columns[f"nucleus_to_cytoplasm_{channel}"] = _ratio(*means)
    return columns


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the quotient, which is NaN where the denominator is 0."""
    return np.asarray(numerator / np.where(denominator == 0, np.nan, denominator))


def _by_label(sums: Sums) -> Sums:
    """Return the sums added up to one row for each label, in ascending order."""
    if (np.diff(sums.label) > 0).all():
        return sums
    order = np.argsort(sums.label, kind="stable")
    names, starts = np.unique(sums.label[order], return_index=True)
    totals = Sums(*(np.add.reduceat(column[order], starts) for column in sums))
    # The squared deviations of a union are those within its parts, and those of the parts' means; see Chan,
    # Golub and LeVeque 1983, doi:10.1080/00031305.1983.10483115.
    counts, means = sums.raw[..., 0], sums.raw[..., 1] / sums.raw[..., 0].clip(1)
    union_means = totals.raw[..., 1] / totals.raw[..., 0].clip(1)
    between = counts * (means - union_means[np.searchsorted(names, sums.label)]) ** 2
    totals.raw[..., 2] += np.add.reduceat(between[order], starts)
    totals.raw[..., -2] = np.fmin.reduceat(sums.raw[order, :, -2], starts)
    totals.raw[..., -1] = np.fmax.reduceat(sums.raw[order, :, -1], starts)
    return totals._replace(label=names, border=totals.border > 0)


def _intensities(
    known: np.ndarray, total: np.ndarray, squares: np.ndarray, minimum: np.ndarray, maximum: np.ndarray
) -> Table:
    """Return the intensity columns of one channel from the five statistics of `Sums.raw`."""
    count = np.where(known > 0, known, np.nan)
    mean = total / count
    deviation = np.sqrt(squares / count)
    return {
        "mean": mean,
        "sum": total,
        "min": minimum,
        "max": maximum,
        "std": np.where(minimum == maximum, 0, deviation),
    }


def _shapes(sums: Sums, grid: Grid, size: np.ndarray) -> Table:
    """Return the shape columns. Axes are those of the ellipsoid of equal second moments; a ball's roundness is 1."""
    extents = grid.measured_axes
    moments = covariances(sums.pixels, sums.places / sums.pixels[:, None], sums.products)
    moments = (moments * np.outer(grid.axis_spacing, grid.axis_spacing))[:, extents][:, :, extents]
    lengths = 2 * np.sqrt((len(extents) + 2) * np.linalg.eigvalsh(moments).clip(0))
    if len(extents) == 2:
        name, roundness = "perimeter", 4 * np.pi * size / sums.surface**2
    else:
        name, roundness = "surface", np.cbrt(36 * np.pi * size**2) / sums.surface
    axes = {f"{axis}_axis": column for axis, column in zip(_AXIS_NAMES[len(extents)], lengths.T[::-1], strict=True)}
    return {name: sums.surface, **axes, "roundness": roundness.clip(max=1)}
