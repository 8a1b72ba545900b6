"""Checking what the caller passes, and bringing it into one form: channels first, then the spatial axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.operators.base import Operator
from napari_potts.operators.identity import Identity
from napari_potts.operators.matrix import MatrixOperator
from napari_potts.shapes import Shape


def split_shape(shape: Shape, channel_axis: int | None) -> tuple[int, Shape]:
    """The number of channels, and the shape of one."""
    if channel_axis is not None and not (
        isinstance(channel_axis, int | np.integer) and -len(shape) <= channel_axis < len(shape)
    ):
        raise ValueError(
            f"channel_axis is {channel_axis!r}, but the data has {len(shape)} axes. Give one of them, or None."
        )
    spatial = list(shape)
    channels = 1 if channel_axis is None else spatial.pop(channel_axis)
    if not spatial or 0 in shape:
        raise ValueError(
            f"The data is empty or has no spatial axis (shape {shape}). Pass an image with at least one pixel."
        )
    return channels, tuple(spatial)


def channels_first(array: ArrayLike, channel_axis: int | None, name: str) -> np.ndarray:
    """A view, where possible. The masked values of a masked array become NaN."""
    array = np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"The {name} has type {array.dtype}. Pass real numbers; of complex values, take the magnitude."
        )
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise ValueError(
            f"The {name} contains infinity. Replace it with a finite value, or with NaN to mark it as missing."
        )
    return array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)


def checked_spacing(spacing: float | Sequence[float] | None, ndim: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    sides = np.atleast_1d(np.array(spacing, float))
    if sides.shape not in ((1,), (ndim,)) or not np.isfinite(sides).all() or sides.min() <= 0:
        raise ValueError(f"spacing is {spacing!r}. Give a positive pixel size for each of the {ndim} spatial axes.")
    return tuple(np.broadcast_to(sides, ndim).tolist())


def channel_operators(
    operator: Any, channels: int, data_shape: Shape, image_shape: Shape | None
) -> tuple[list[Operator], Shape]:
    """An operator for each channel, and the shape of the image that they act on."""
    given = list(operator) if isinstance(operator, list | tuple) else [Identity() if operator is None else operator]
    if isinstance(operator, list | tuple) and len(given) != channels:
        raise ValueError(
            f"There are {len(given)} operators for {channels} channels. Give one for all, or one for each."
        )
    operators = [op if isinstance(op, Operator) else MatrixOperator(op, data_shape, image_shape) for op in given]
    shapes = {op.image_shape(data_shape) for op in operators} | ({tuple(image_shape)} if image_shape else set())
    if len(shapes) > 1:
        raise ValueError(f"The operators and image_shape call for different shapes: {sorted(shapes)}. Make them agree.")
    return operators, shapes.pop()


def data_weights(
    raw: np.ndarray, weights: ArrayLike | None, channel_axis: int | None, saturation: float | None
) -> np.ndarray | None:
    """The caller's weights, zero at missing and saturated pixels; None if all are one."""
    is_lost = np.isnan(raw) if raw.dtype.kind == "f" else np.False_
    if saturation is not None:
        is_lost = is_lost | (raw >= np.float64(saturation))
    if weights is None and not is_lost.any():
        return None
    given = np.ones((1, *raw.shape[1:]), np.float32)
    if weights is not None:
        given = channels_first(weights, channel_axis if np.ndim(weights) == raw.ndim else None, "weight array")
        if given.shape[1:] != raw.shape[1:] or len(given) not in (1, len(raw)):
            raise ValueError(
                f"The weights have shape {np.shape(weights)}, but a channel of the data has shape {raw.shape[1:]}. "
                "Give one weight for each pixel."
            )
        if not given.min() >= 0:
            raise ValueError("A weight is negative or NaN. Use weights from 0 (ignore this pixel) up.")
    combined = np.ascontiguousarray(np.where(is_lost, 0, np.broadcast_to(given, raw.shape)), float)
    if not combined.any():
        raise ValueError(
            "No pixel is left: all are NaN, saturated or masked out. Check the mask and the saturation level."
        )
    return None if (combined == 1).all() else combined
