"""Opens TIFF and OME-Zarr in napari with the axes and pixel sizes that the command line would use.

napari loads this module just to ask whether it can read a file, so all that is slow to import is imported on use.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

if TYPE_CHECKING:
    import dask.array
    import numpy as np
    import zarr

    from napari_potts.io.series import Series

AXES_KEY = "napari_potts_axes"  # in a layer's metadata: its axes as the file names them
IN_MEMORY = 1 << 28  # bytes; larger images stay lazy
SUFFIXES = ".tif", ".tiff", ".zarr"  # as in napari.yaml


class LayerOptions(TypedDict, total=False):
    """Keywords of a napari layer."""

    name: str
    metadata: dict[str, Any]
    multiscale: bool
    rgb: bool
    axis_labels: tuple[str, ...]
    scale: list[float]
    units: list[str]


Level: TypeAlias = "np.ndarray | dask.array.Array"
#: What napari makes a layer from: an array or a pyramid of them, keywords, and the kind of layer.
LayerData: TypeAlias = tuple["Level | list[Level]", LayerOptions, Literal["image", "labels"]]


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """napari's question. A list of files, to be stacked, is left to other readers."""
    is_ours = isinstance(path, str) and Path(path).suffix.lower() in SUFFIXES
    return read_layers if is_ours else None


def read_layers(name: str) -> list[LayerData]:
    """A layer for each image in the file."""
    from napari_potts.io.read import read_series, stem_of

    path = Path(name)
    return [_layer(series, stem_of(path)) for series in read_series(path)]


def _layer(series: "Series", name: str) -> LayerData:
    """Labels are known by the name that a batch gives them."""
    levels = [_opened(level) for level in series.levels]
    is_multiscale = len(levels) > 1
    is_rgb = series.axes.endswith("S") and levels[0].shape[-1] in (3, 4)
    axes = series.axes[:-1] if is_rgb else series.axes
    options = LayerOptions(name=name, multiscale=is_multiscale, metadata={AXES_KEY: series.axes})
    if "?" not in axes:
        options["axis_labels"] = tuple(axes.lower())
    if "X" in series.scale:
        sizes = dict.fromkeys("ZY", series.scale["X"]) | series.scale  # a missing size equals that along x
        options["scale"] = [sizes.get(letter, 1.0) for letter in axes]
        options["units"] = ["µm" if letter in "ZYX" else "pixel" for letter in axes]
    data = levels if is_multiscale else levels[0]
    if name.endswith("_labels") and levels[0].dtype.kind == "u":
        return data, options, "labels"
    options["rgb"] = is_rgb
    return data, options, "image"


def _opened(level: "np.ndarray | zarr.Array") -> Level:
    """One level in the machine's byte order: loaded if it is small, and otherwise lazy."""
    import dask.array
    import numpy as np

    native = level.dtype.newbyteorder("=")
    if level.nbytes <= IN_MEMORY:
        return np.array(level[...], native)
    return dask.array.from_array(level, name=False).astype(native)  # a name would be a hash of all the pixels
