"""The napari reader: it opens a layer for each channel, with the axes and pixel sizes that the command line uses.

napari loads this module just to check whether it can read a file, so slow imports are made inside the functions.
"""

import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from napari_potts.io.endings import READERS, ending_of, looks_like_image, names_labels
from napari_potts.io.errors import reading
from napari_potts.io.file_sets import natural_order
from napari_potts.io.layer_data import AXES_KEY, CHANNEL_KEY, IMAGE_METADATA_KEY, LayerData, LayerOptions, Level

if TYPE_CHECKING:
    from napari_potts.io.lazy import LazyArray
    from napari_potts.io.read import Named
    from napari_potts.io.series import Series

IN_MEMORY = 1 << 28  # bytes of one file; larger data is read on demand
CONTRAST_PIXELS = 1 << 20  # the size of the sample that sets the contrast limits
CONTRAST_PERCENTILES = 0.01, 99.99  # a few hot pixels do not set the contrast
LEFT_TO_NAPARI = "plain_formats"  # these have no metadata, so napari's own reader does as well, except for labels
_SLIDER_ORDER = "P?TZYXS"  # napari lines layers up by their last axes, so all must have one order
_COLOURS = "green", "magenta", "cyan", "yellow", "red", "blue"
_COLOUR_BELOW = {490: "blue", 560: "green", 640: "red", 5001: "magenta"}  # by the wavelength in nm


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Return the reader for these paths, or None. napari offers this plugin for every folder, so none is refused."""
    paths = [Path(each) for each in ([path] if isinstance(path, str) else path)]
    return read_layers if all(each.is_dir() or _is_supported(each) for each in paths) else None


def _is_supported(path: Path) -> bool:
    is_plain = READERS.get(ending_of(path), ("",))[0] == LEFT_TO_NAPARI
    return looks_like_image(path) and (not is_plain or names_labels(path.stem))


def read_layers(names: str | list[str]) -> list[LayerData]:
    """Return the layers for each image in a file. The files of a folder or a list are stacked if they are alike."""
    from napari_potts.io.read import in_file, in_files

    paths = [file for name in ([names] if isinstance(names, str) else names) for file in _files(Path(name))]
    if len(paths) == 1 and not Path(names if isinstance(names, str) else names[0]).is_dir():
        images = in_file(paths[0])
    else:
        images = in_files(paths, keeps_order=not isinstance(names, str))
    for name, series in images:
        for warning in series.metadata.warnings:
            warnings.warn(f"{name}: {warning}", UserWarning, stacklevel=1)
    with reading(paths[0].name):
        return layers_of(images)


def layers_of(images: "list[Named]") -> list[LayerData]:
    """Return the layers for images that have been read."""
    is_small = sum(series.levels[0].nbytes for _, series in images) <= IN_MEMORY
    return [layer for name, series in images for layer in _layers(series.squeezed(), name, is_small)]


def multichannel_layer(path: Path) -> LayerData:
    """Return a file's first image as one layer with all its channels, as a PSF or a mask needs it."""
    from napari_potts.io.read import in_file

    name, series = in_file(path)[0]
    return _layer(series, name, "image", series.levels[0].nbytes <= IN_MEMORY)


def _files(path: Path) -> list[Path]:
    if not path.is_dir() or looks_like_image(path):
        return [path]
    files = [each for each in path.iterdir() if not each.name.startswith(".") and looks_like_image(each)]
    if not files:
        raise ValueError(f"The folder {path.name} holds no image that this reader supports. Choose another reader.")
    return sorted(files, key=natural_order)


def _layers(series: "Series", name: str, is_small: bool) -> list[LayerData]:
    """Return a layer for each channel of an image, or a single layer for a colour picture."""
    from napari_potts.io.rgb import colour_channels

    axes, first = series.axes, series.levels[0]
    axis = next((axis for axis, letter in enumerate(axes) if letter in "CS"), None)
    is_labels = first.dtype.kind in "biu" and series.metadata.is_labels
    if axis is None:
        is_labels |= first.dtype.kind in "iu" and names_labels(name)
        return [_layer(series, name, "labels" if is_labels else "image", is_small, is_sorted=True)]
    count = series.shape[axis]
    if axes.endswith("S") and (count == 3 or (count == 4 and len(colour_channels(first, axis)) < count)):
        return [_layer(series, name, "image", is_small, is_sorted=True)]
    image_id = uuid.uuid4().hex
    layers = []
    for index in range(count):
        channel = series.metadata.channel(index)
        part = series.at({axis: index})
        part = replace(part, metadata=replace(part.metadata, channels=(channel,)))
        part_name = f"{name} {channel.name or f'channel {index}'}"
        if is_labels:
            layers.append(_layer(part, part_name, "labels", is_small, is_sorted=True))
            continue
        data, options, kind = _layer(part, part_name, "image", is_small, is_sorted=True)
        options["metadata"][CHANNEL_KEY] = image_id, index
        by_wavelength = (colour for limit, colour in _COLOUR_BELOW.items() if (channel.wavelength or limit) < limit)
        options["colormap"] = "gray" if channel.is_transmitted else next(by_wavelength, _COLOURS[index % len(_COLOURS)])
        options["blending"] = "additive" if index else "translucent_no_depth"
        layers.append((data, options, kind))
    return layers


def _layer(
    series: "Series", name: str, kind: Literal["image", "labels"], is_small: bool, is_sorted: bool = False
) -> LayerData:
    order = list(range(len(series.axes)))
    if is_sorted and "?" not in series.axes:
        order.sort(key=lambda axis: _SLIDER_ORDER.index(series.axes[axis]))
    opened = [_opened(level, name, is_small or number > 0) for number, level in enumerate(series.levels)]
    levels = [level.transpose(order) for level in opened]
    metadata = replace(series.metadata, axes="".join(series.axes[axis] for axis in order))
    is_rgb = metadata.axes.endswith("S") and levels[0].shape[-1] in (3, 4)
    axes = metadata.axes[:-1] if is_rgb else metadata.axes
    layer_metadata = {AXES_KEY: metadata.axes, IMAGE_METADATA_KEY: metadata}
    options = LayerOptions(name=name, multiscale=len(levels) > 1, metadata=layer_metadata)
    if "?" not in axes:
        options["axis_labels"] = tuple(axes.lower())
    if spacing := metadata.spacing(axes):
        options["scale"] = [size if letter in "ZYX" else 1.0 for letter, size in zip(axes, spacing, strict=True)]
        options["units"] = ["µm" if letter in "ZYX" else "pixel" for letter in axes]
    if kind == "image":
        options["rgb"] = is_rgb
        if not is_rgb and (limits := _contrast_limits(levels[-1])):
            options["contrast_limits"] = limits
    return levels if len(levels) > 1 else levels[0], options, kind


def _contrast_limits(level: Level) -> tuple[float, float] | None:
    """Return contrast limits from percentiles, or None for constant data. Of lazy data, only the middle is read."""
    import numpy as np

    from napari_potts.basics.shapes import spread_patches
    from napari_potts.model.intensity import sample_indices

    if not isinstance(level, np.ndarray):
        plane = tuple(length // 2 for length in level.shape[:-2])
        level = np.asarray(level[(*plane, *spread_patches(level.shape[-2:], 1, CONTRAST_PIXELS)[0])])
    sample = level.flat[sample_indices(level.shape, CONTRAST_PIXELS)].astype(float)
    known = sample[np.isfinite(sample)]
    low, high = np.percentile(known, CONTRAST_PERCENTILES).tolist() if known.size else (0, 0)
    return (low, high) if low < high else None


def _opened(level: Any, name: str, may_load: bool) -> Level:
    """Return a pyramid level in the machine's byte order: in memory if it is small, and otherwise as a Dask array."""
    import dask.array
    import numpy as np

    native = level.dtype.newbyteorder("=")
    if may_load and level.nbytes <= IN_MEMORY:
        return np.array(level[...], native)
    chunks = getattr(level, "chunksize", None) or getattr(level, "chunks", None) or _plane_by_plane(level.shape)
    if not isinstance(level, dask.array.Array):
        # A name would be a hash of all the pixels.
        meta = np.empty((0,) * level.ndim, level.dtype)
        level = dask.array.from_array(_explaining_errors(level, name), chunks, name=False, fancy=False, meta=meta)
    return level.astype(native)


def _explaining_errors(level: Any, name: str) -> "LazyArray":
    """Wrap an array, so that damage that is met only when napari shows a plane is reported with a name and a remedy."""
    from napari_potts.io.lazy import LazyArray

    def read(_: object, window: tuple[slice, ...]) -> Any:
        with reading(name):
            return level[window]

    return LazyArray(tuple(level.shape), level.dtype, 0, read)


def _plane_by_plane(shape: tuple[int, ...]) -> tuple[int | str, ...]:
    """Return chunks of one plane each, so that a slider reads only what it shows. A short last axis holds colours."""
    plane = 3 if shape[-1] <= 4 < shape[-2] else 2
    return ((1,) * len(shape) + ("auto",) * plane)[-len(shape) :]
