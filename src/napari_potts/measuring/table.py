"""Numbers for each object or segment."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.measuring.overlaps import Overlaps, child_counts, parents_of
from napari_potts.measuring.sums import Grid, Sums, covariances, measure_block
from napari_potts.model.channels import channels_first
from napari_potts.problem.inputs import checked_spacing
from napari_potts.problem.result import Result, solution_of
from napari_potts.shapes import Shape

Table = dict[str, np.ndarray]
FRAME_COLUMNS = {"T": "time", "P": "position"}  # the column that holds the index along each non-spatial axis
_CELL_SHAPES = "size", "perimeter", "surface", "roundness", "touches_border"
_AXIS_NAMES = {2: ("major", "minor"), 3: ("major", "middle", "minor")}


def measure(
    result: Result | ArrayLike,
    labels: ArrayLike | None = None,
    *,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    parents: ArrayLike | None = None,
    children: ArrayLike | None = None,
    cells: ArrayLike | None = None,
) -> Table:
    """Measure each region of `labels`, on a result or on any image.

    Parameters
    ----------
    result
        From `solve`, or an image.
    labels
        Whole numbers, with 0 for the background. Default: the segments of the result.
    spacing, channel_axis
        As for `solve`. A result brings its own.
    parents
        Other labels, such as cells round spots. Each region names the one that covers most of it, or 0.
    children
        Other labels, such as spots. Each region's ``child_count`` is the number that lie mostly in it, or in its cell.
    cells
        The cells of which `labels` are the nuclei, as `find_cells` returns them.

    Returns
    -------
    dict of columns, ready for ``pandas.DataFrame``
        ``label``, ``pixels``, ``size``, ``centroid_z``, ``_y``, ``_x`` and ``touches_border``. In a plane or a volume,
        ``perimeter`` or ``surface``, the axes' lengths and ``roundness``. Lengths are in the unit of `spacing`. For
        each channel C, ``raw_mean_C``, ``_sum_C``, ``_min_C``, ``_max_C`` and ``_std_C``, unless the data is not an
        image, as in tomography; and for a result ``restored_mean_C``. With `cells`, ``nucleus_``, ``cytoplasm_`` and
        ``cell_mean_C`` and ``_sum_C``, the ratio of the means ``nucleus_to_cytoplasm_C``, and the cell's shape.
    """
    restored: Sequence[np.ndarray] | np.ndarray = ()
    if isinstance(result, Result) or labels is None:
        observation = solution_of(result).observation  # type: ignore[arg-type]  # which refuses anything else
        assert isinstance(result, Result)
        labels = result.labels if labels is None else labels
        restored = channels_first(result.image, observation.channel_axis, "image")
        raw = observation.raw if observation.is_image else ()
        shape, own_spacing = restored.shape[1:], observation.spacing
    else:
        raw = channels_first(result, channel_axis, "image")
        shape, own_spacing = raw.shape[1:], None
    grid = Grid(shape, checked_spacing(spacing, len(shape)) or own_spacing)
    regions = checked_labels(labels, shape, "labels")
    origin = (0,) * len(shape)
    holders, cell_sums = regions, None
    if cells is not None:
        holders = checked_labels(cells, shape, "cells")
        if not are_cells_of(holders, regions):
            raise ValueError("Each of the cells must hold one nucleus and bear its number. Make them with find_cells.")
        cell_sums = measure_block(grid, origin, holders, (), raw)
    table = tabulate(measure_block(grid, origin, regions, restored, raw), grid, cell_sums)
    if children is not None:
        overlaps = Overlaps.of(checked_labels(children, shape, "children"), holders)
        table["child_count"] = child_counts(table["label"], overlaps)
    if parents is not None:
        table["parent"] = parents_of(regions, checked_labels(parents, shape, "parents"))
    return table


def checked_labels(labels: ArrayLike, shape: Shape, name: str) -> np.ndarray:
    """A mask counts as one region."""
    array = np.asarray(labels)
    fault = f"has the shape {array.shape}" if array.shape != shape else f"has the type {array.dtype}"
    if array.shape == shape and array.dtype.kind in "biu":
        fault = "has negative values" if array.min() < 0 else ""
    if fault:
        raise ValueError(f"{name} must be whole numbers from 0 up, of shape {shape}, but it {fault}.")
    return array.view(np.uint8) if array.dtype == bool else array


def are_cells_of(cells: np.ndarray, nuclei: np.ndarray) -> bool:
    """Return whether each nucleus lies within the cell of its number, and there are no other cells."""
    own, holders, _ = Overlaps.of(nuclei, cells)
    return bool((holders == own)[own > 0].all() and np.isin(holders[holders > 0], own).all())


def joined(tables: Sequence[Table]) -> Table:
    """Return the rows of all tables as one."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def tabulate(sums: Sums, grid: Grid, cells: Sums | None = None) -> Table:
    """Return the table of `measure`, with the columns of any `cells`. Rows with the same label are added up."""
    sums = _by_label(sums)
    ndim = len(grid.shape)
    size = sums.pixels * grid.sides[grid.extents].prod()
    table = {"label": sums.label, "pixels": sums.pixels.astype(int), "size": size}
    axis_names = "zyx"[-ndim:] if ndim <= len("zyx") else range(ndim)
    for name, side, places in zip(axis_names, grid.sides, sums.places.T, strict=True):
        table[f"centroid_{name}"] = places / sums.pixels * side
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
    """With one row for each label, in rising order."""
    if (np.diff(sums.label) > 0).all():
        return sums
    order = np.argsort(sums.label, kind="stable")
    names, starts = np.unique(sums.label[order], return_index=True)
    totals = Sums(*(np.add.reduceat(column[order], starts) for column in sums))
    # The squared deviations of a union are those within its parts, and those of the parts' means (Chan et al. 1983).
    counts, means = sums.raw[..., 0], sums.raw[..., 1] / sums.raw[..., 0].clip(1)
    whole_means = totals.raw[..., 1] / totals.raw[..., 0].clip(1)
    between = counts * (means - whole_means[np.searchsorted(names, sums.label)]) ** 2
    totals.raw[..., 2] += np.add.reduceat(between[order], starts)
    totals.raw[..., -2] = np.fmin.reduceat(sums.raw[order, :, -2], starts)
    totals.raw[..., -1] = np.fmax.reduceat(sums.raw[order, :, -1], starts)
    return totals._replace(label=names, border=totals.border > 0)


def _intensities(
    known: np.ndarray, total: np.ndarray, squares: np.ndarray, least: np.ndarray, most: np.ndarray
) -> Table:
    count = np.where(known > 0, known, np.nan)
    mean = total / count
    deviation = np.sqrt(squares / count)
    return {"mean": mean, "sum": total, "min": least, "max": most, "std": np.where(least == most, 0, deviation)}


def _shapes(sums: Sums, grid: Grid, size: np.ndarray) -> Table:
    """The axes are those of the ellipse or ellipsoid with the same moments. A disc or a ball has a roundness of 1."""
    extents = grid.extents
    moments = covariances(sums.pixels, sums.places / sums.pixels[:, None], sums.products)
    moments = (moments * np.outer(grid.sides, grid.sides))[:, extents][:, :, extents]
    lengths = 2 * np.sqrt((len(extents) + 2) * np.linalg.eigvalsh(moments).clip(0))
    if len(extents) == 2:
        name, roundness = "perimeter", 4 * np.pi * size / sums.surface**2
    else:
        name, roundness = "surface", np.cbrt(36 * np.pi * size**2) / sums.surface
    axes = {f"{axis}_axis": column for axis, column in zip(_AXIS_NAMES[len(extents)], lengths.T[::-1], strict=True)}
    return {name: sums.surface, **axes, "roundness": roundness.clip(max=1)}
