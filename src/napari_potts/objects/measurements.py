"""Numbers for each object or segment."""

import numpy as np
from numpy.typing import ArrayLike
from skimage.measure import regionprops

from napari_potts.problem.result import Result, observation_of

Table = dict[str, np.ndarray]
MANY = 2000  # regions; beyond this, region properties take seconds and sums over pixels give the same at once


def measure(result: Result, labels: ArrayLike | None = None) -> Table:
    """Measure each region of `labels`, by default each segment of the result.

    Returns
    -------
    dict of columns, ready for ``pandas.DataFrame``
        ``label``; ``pixels``; ``size`` (length, area or volume) and ``centroid_z``, ``_y``, ``_x`` in the unit of
        `spacing`; ``restored_mean_C`` and ``raw_mean_C`` for each channel C; and ``touches_border``. There is no raw
        intensity where the data is not an image, as in tomography.
    """
    observation = observation_of(result)
    labels = result.labels if labels is None else np.asarray(labels)
    if labels.shape != result.labels.shape or labels.dtype.kind not in "iu" or labels.min() < 0:
        raise ValueError(
            f"labels must be whole numbers from 0 up, of shape {result.labels.shape}, as find_objects returns."
        )
    restored = observation.channels_first(result.image)
    raw = observation.raw if observation.is_image else None
    return tabulate(measure_block(labels, restored, raw, (0,) * labels.ndim, labels.shape), observation.spacing)


def measure_block(
    labels: np.ndarray, restored: np.ndarray, raw: np.ndarray | None, origin: tuple[int, ...], shape: tuple[int, ...]
) -> Table:
    """Sums over the regions in one block of an image of this `shape`. Those of several blocks can be concatenated."""
    layers = [*restored, *(() if raw is None else [*np.nan_to_num(raw), *(raw == raw)])]
    names = np.flatnonzero(np.bincount(labels.ravel())[1:]) + 1
    if 0 < len(names) <= MANY and labels.ndim in (2, 3):
        regions = regionprops(labels)
        pixels = np.array([region.num_pixels for region in regions])
        places = np.array([region.centroid for region in regions]) * pixels[:, None]
    else:
        pixels = np.bincount(labels.ravel())[names]
        indices: tuple[np.ndarray, ...] = np.indices(labels.shape, sparse=True)
        places = np.stack([_sums(labels, index, names) for index in indices], axis=1)
    rims = [
        labels.take(end, axis).ravel()
        for axis, length in enumerate(shape)
        for end, place in ((0, 0), (-1, length - labels.shape[axis]))
        if length > 1 and origin[axis] == place
    ]
    sums = np.stack([_sums(labels, layer, names) for layer in layers], axis=1)
    return {
        "label": names,
        "pixels": pixels,
        "places": places + np.outer(pixels, origin),
        "restored": sums[:, : len(restored)],
        "raw": sums[:, len(restored) : 2 * len(restored)],
        "known": sums[:, 2 * len(restored) :],
        "border": np.isin(names, np.concatenate([[0], *rims])),
    }


def _sums(labels: np.ndarray, values: np.ndarray, names: np.ndarray) -> np.ndarray:
    return np.bincount(labels.ravel(), np.broadcast_to(values, labels.shape).astype(float).ravel())[names]


def tabulate(sums: Table, spacing: tuple[float, ...] | None) -> Table:
    """The table of `measure`, from the sums of `measure_block`; rows with the same label are added up."""
    labels, rows = np.unique(sums["label"], return_inverse=True)

    def total(column: np.ndarray) -> np.ndarray:
        return np.bincount(rows, column, len(labels)).astype(float)

    pixels, ndim = total(sums["pixels"]), sums["places"].shape[1]
    sides = spacing or (1.0,) * ndim
    table = {"label": labels, "pixels": pixels.astype(int), "size": pixels * np.prod(sides)}
    for name, side, places in zip("zyx"[-ndim:] if ndim <= 3 else range(ndim), sides, sums["places"].T, strict=True):
        table[f"centroid_{name}"] = total(places) / pixels * side
    for channel, column in enumerate(sums["restored"].T):
        table[f"restored_mean_{channel}"] = total(column) / pixels
    for channel, (column, known) in enumerate(zip(sums["raw"].T, sums["known"].T, strict=True)):
        table[f"raw_mean_{channel}"] = total(column) / np.where(total(known) > 0, total(known), np.nan)
    return table | {"touches_border": total(sums["border"]) > 0}
