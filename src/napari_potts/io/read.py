"""Opening an image file of any supported format."""

import warnings
from dataclasses import replace
from math import prod
from pathlib import Path

import imageio.v3 as imageio
import numpy as np

from napari_potts.io.ome_zarr import read_zarr
from napari_potts.io.series import Series, unnamed_axes
from napari_potts.io.stack import Stack, checked_axes
from napari_potts.io.tiff import read_tiff

LARGEST = 1 << 40  # values; no real image is larger


def _read_picture(path: Path) -> list[Series]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Image size")  # Pillow still refuses sizes that are absurd
        is_print = imageio.immeta(path, plugin="pillow", index=0)["mode"] == "CMYK"
        data = imageio.imread(path, plugin="pillow", index=0, mode="RGB" if is_print else None)
    return [Series([data], "YXS"[: data.ndim])]


def _read_numpy(path: Path) -> list[Series]:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return [Series([loaded], unnamed_axes(loaded.ndim))]
    with loaded:
        return [Series([array], unnamed_axes(array.ndim)) for array in loaded.values()]


_READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"), read_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), _read_picture),
    **dict.fromkeys((".npy", ".npz"), _read_numpy),
    ".zarr": read_zarr,
}


def is_image_file(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def stem_of(path: Path) -> str:
    return path.stem[:-4] if path.stem.lower().endswith(".ome") else path.stem


def read_series(path: Path) -> list[Series]:
    """The images in a file, as it describes them. Pixels are read later, where the format allows."""
    if not path.exists():
        raise ValueError(f"{path} does not exist. Check the name.")
    if not is_image_file(path):
        raise ValueError(f"{path.name} is not of a supported type. Convert it to one of: {', '.join(_READERS)}.")
    try:
        found = _READERS[path.suffix.lower()](path)
        for series in found:
            data = series.levels[0]
            if data.ndim < 2 or not 0 < prod(data.shape) <= LARGEST or data.dtype.kind not in "biuf":
                raise ValueError(f"it claims to hold {data.dtype} values of shape {data.shape}, which is no image")
    except Exception as error:  # a damaged file can make a decoder raise anything
        reason = str(error.__cause__ or error).rstrip(".") or type(error).__name__
        raise ValueError(f"{path.name} cannot be read: {reason}. Copy or export the file again.") from error
    return found


def to_stack(series: Series, axes: str | None, name: str) -> Stack:
    """The finest level with `axes` if given, else with the file's own."""
    data = series.levels[0]
    if axes is None:
        spare = iter(letter for letter in "TPCZ" if letter not in series.axes)
        axes = "".join(
            next(spare, "?") if letter == "?" and n == 1 else letter
            for letter, n in zip(series.axes, data.shape, strict=True)
        )
    if "?" in axes:
        examples = ["TZCYX"[-data.ndim :], "TCZYX"[-data.ndim :]] if data.ndim > 3 else ["ZYX", "TYX", "CYX", "YXC"]
        raise ValueError(
            f"{name} does not say what its axes {data.shape} mean. "
            f"Name them with --axes, such as {' or '.join(examples)} "
            "(Z depth, T time, C channels, P position)."
        )
    return Stack(data, checked_axes(axes, data.shape), series.scale, "µm" if "X" in series.scale else None)


def read_stacks(path: Path, axes: str | None = None) -> list[Stack]:
    """One stack for each position in the file."""
    stacks = [to_stack(series, axes, path.name) for series in read_series(path)]
    return [replace(stack, position=position) for stack in stacks for position in range(stack.length("P"))]
