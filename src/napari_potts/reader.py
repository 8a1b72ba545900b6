"""Opens TIFF and OME-Zarr in napari with the axes and pixel sizes that the command line would use."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

AXES_KEY = "napari_potts_axes"
LayerData = list[tuple[Any, dict[str, Any], str]]
IN_MEMORY = 1 << 28  # bytes; larger images stay lazy


def get_reader(path: str | list[str]) -> Callable[[str], LayerData] | None:
    is_ours = isinstance(path, str) and Path(path).suffix.lower() in (".tif", ".tiff", ".zarr")
    return read_layers if is_ours else None


def read_layers(name: str) -> LayerData:
    # Imported here, since napari loads this module just to ask whether it can read a file.
    import dask.array
    import numpy as np

    from napari_potts.io.read import read_series, stem_of

    path, layers = Path(name), []
    for series in read_series(path):
        levels: list[Any] = [
            np.array(level[...], level.dtype.newbyteorder("="))
            if level.nbytes <= IN_MEMORY
            else dask.array.from_array(level, name=False).astype(level.dtype.newbyteorder("="))
            for level in series.levels
        ]
        is_labels = stem_of(path).endswith("_labels") and levels[0].dtype.kind == "u"
        is_rgb = series.axes.endswith("S") and levels[0].shape[-1] in (3, 4)
        axes = series.axes[:-1] if is_rgb else series.axes
        options: dict[str, Any] = {
            "name": stem_of(path),
            "multiscale": len(levels) > 1,
            "metadata": {AXES_KEY: series.axes},
        }
        if "?" not in axes:
            options["axis_labels"] = tuple(axes.lower())
        if "X" in series.scale:
            options["scale"] = [
                series.scale.get(letter, series.scale["X"] if letter in "ZY" else 1.0) for letter in axes
            ]
            options["units"] = ["µm" if letter in "ZYX" else "pixel" for letter in axes]
        if not is_labels:
            options["rgb"] = is_rgb
        layers.append((levels if len(levels) > 1 else levels[0], options, "labels" if is_labels else "image"))
    return layers
