"""The public function `measure`, which joins the measurements of shape and intensity with the objects' confidence."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.measuring.overlaps import Overlaps, child_counts, parents_of
from napari_potts.measuring.sums import Grid, measure_block
from napari_potts.measuring.table import Table, are_cells_of, checked_labels, tabulate
from napari_potts.model.channels import channels_first
from napari_potts.objects.confidence import Runs, confidence_warnings
from napari_potts.objects.finder_input import clearest_among, clearest_in_solution
from napari_potts.problem.inputs import checked_spacing
from napari_potts.problem.result import Result, solution_of


def measure(
    result: Result | ArrayLike,
    labels: ArrayLike | None = None,
    *,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    parents: ArrayLike | None = None,
    children: ArrayLike | None = None,
    cells: ArrayLike | None = None,
    confidence: bool = False,
) -> Table:
    """Measure the size, position, shape and intensity of each labelled region, on a result or on any image.

    Parameters
    ----------
    result : Result or array_like
        The result of `solve`, or an image.
    labels : array_like of int, optional
        The regions, with 0 for the background. Default: the segments of the result.
    spacing : float or sequence of float, optional
        The pixel size, for all spatial axes or for each. Default: that of the result, or else 1.
    channel_axis : int, optional
        The axis of the image that holds its channels. It is not needed for a result.
    parents : array_like of int, optional
        Labels of larger regions, such as cells around spots. The column ``parent`` gives the one that covers most of
        each region, or 0.
    children : array_like of int, optional
        Labels of smaller regions, such as spots. The column ``child_count`` gives the number that lie mostly in each
        region, or in its cell.
    cells : array_like of int, optional
        The cells of which `labels` are the nuclei, as `find_cells` returns them.
    confidence : bool, default False
        Whether to add the column ``confidence``, from 0 to 1: how well `find_objects` finds each region again under
        other plausible settings. The labels may come from anywhere. It takes about as long again as finding them.

    Returns
    -------
    dict of str to numpy.ndarray
        The columns of a table, ready for ``pandas.DataFrame``. Lengths are in the unit of `spacing`.

        - Always: ``label``, ``pixels``, ``size``, ``centroid_z``, ``_y``, ``_x`` and ``touches_border``.
        - In 2-D and 3-D: ``perimeter`` or ``surface``, the lengths of the axes, and ``roundness``.
        - For each channel C: ``raw_mean_C``, ``_sum_C``, ``_min_C``, ``_max_C`` and ``_std_C``, unless the data is not
          an image, as in tomography. For a result, also ``restored_mean_C``.
        - With `cells`: ``nucleus_``, ``cytoplasm_`` and ``cell_mean_C`` and ``_sum_C``, the ratio of the means
          ``nucleus_to_cytoplasm_C``, and the cell's shape.

    Warns
    -----
    UserWarning
        If the confidence is asked for, and most regions are unsure.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> labels = np.zeros((20, 20), int)
    >>> labels[2:6, 2:6] = 1
    >>> labels[10:18, 10:15] = 2
    >>> table = potts.measure(100 * labels, labels, spacing=0.5)
    >>> table["size"].tolist()
    [4.0, 10.0]
    >>> table["raw_mean_0"].tolist()
    [100.0, 200.0]
    """
    restored: Sequence[np.ndarray] | np.ndarray = ()
    if isinstance(result, Result) or labels is None:
        observation = solution_of(result).observation  # type: ignore[arg-type]  # raises for an image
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
    enclosing, cell_sums = regions, None
    if cells is not None:
        enclosing = checked_labels(cells, shape, "cells")
        if not are_cells_of(enclosing, regions):
            raise ValueError("Each of the cells must hold one nucleus and bear its number. Make them with find_cells.")
        cell_sums = measure_block(grid, origin, enclosing, (), raw)
    table = tabulate(measure_block(grid, origin, regions, restored, raw), grid, cell_sums)
    if children is not None:
        overlaps = Overlaps.of(checked_labels(children, shape, "children"), enclosing)
        table["child_count"] = child_counts(table["label"], overlaps)
    if parents is not None:
        table["parent"] = parents_of(regions, checked_labels(parents, shape, "parents"))
    if confidence:
        if isinstance(result, Result):
            image = clearest_in_solution(solution_of(result), regions)
        else:
            image = clearest_among(raw, regions, grid.spacing)
        table["confidence"] = Runs.around(image, regions).confidence(regions)
        for warning in confidence_warnings(table["confidence"]):
            warnings.warn(warning, UserWarning, stacklevel=2)
    return table
