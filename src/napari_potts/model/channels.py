"""Converting a caller's array to the internal layout: channels first, then the spatial axes."""

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape


def split_shape(shape: Shape, channel_axis: int | None) -> tuple[int, Shape]:
    """Return the number of channels and the spatial shape."""
    is_an_axis = isinstance(channel_axis, int | np.integer) and -len(shape) <= channel_axis < len(shape)
    if channel_axis is not None and not is_an_axis:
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
    """Return the array with its channels first, as a view if possible. Masked values become NaN. Errors use `name`."""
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


def along_channels(values: np.ndarray, ndim: int) -> np.ndarray:
    """Reshape one value for each channel to broadcast against an array of `ndim` axes with channels first."""
    return values.reshape(-1, *(1,) * (ndim - 1))


def channel_mixture(channel: int | None, channels: int) -> np.ndarray:
    """Return weights that select one of so many channels, or that average all of them for None."""
    return np.full(channels, 1 / channels) if channel is None else np.eye(channels)[channel]
