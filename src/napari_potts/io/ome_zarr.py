"""Reading OME-Zarr 0.4 and 0.5, and writing 0.4, which Fiji reads too."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_potts.io.errors import FileError
from napari_potts.io.metadata import Channel, Metadata, in_micrometres, in_seconds
from napari_potts.io.series import Series, without_metadata
from napari_potts.io.zarr_pixels import checked_array

_KINDS = {"T": "time", "C": "channel"}
CAMERA_RANGE = 65535  # the highest count of a 16-bit camera


def read_zarr(path: Path) -> list[Series]:
    """Read the image at `path`, or all images below it, such as the fields of a plate, or one level of an image."""
    try:
        node = zarr.open(path, mode="r")
    except FileNotFoundError:
        raise FileError("it holds neither a Zarr array nor a group") from None
    if isinstance(node, zarr.Array):
        return [_level_of_parent(path.absolute()) or without_metadata(checked_array(node, path))]
    found = _images(node, path)
    if not found:
        raise FileError("it holds no OME-Zarr image")
    return found


def _attributes(group: zarr.Group) -> Any:
    return group.attrs.get("ome", group.attrs)


def _level_of_parent(path: Path) -> Series | None:
    """Read an array such as x.zarr/0 with the metadata of its group. None unless it is a level of that group."""
    try:
        group = zarr.open_group(path.parent, mode="r")
    except (OSError, ValueError):
        return None
    levels = [
        level["path"] for pyramid in _attributes(group).get("multiscales", [])[:1] for level in pyramid["datasets"]
    ]
    if path.name not in levels:
        return None
    series = _image(group, path.parent, levels.index(path.name))
    attributes = path.with_name(".zattrs" if group.metadata.zarr_format == 2 else "zarr.json")
    return replace(series, metadata=replace(series.metadata, files=(path, attributes)))


def _images(group: zarr.Group, folder: Path) -> list[Series]:
    if "multiscales" in _attributes(group):
        return [_image(group, folder, 0)]
    children = sorted(group.groups(), key=lambda child: (len(child[0]), child[0]))
    return [image for name, child in children for image in _images(child, folder / name)]


def _image(group: zarr.Group, folder: Path, first_level: int) -> Series:
    attributes = _attributes(group)
    pyramid = attributes["multiscales"][0]
    datasets = pyramid["datasets"][first_level:]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")]
    letters = _axis_letters(axes)
    scale = np.ones(len(axes))
    for holder in (datasets[0], pyramid):
        for transform in holder.get("coordinateTransformations", []):
            scale *= transform.get("scale", 1)
    steps = {letter: (size, axis.get("unit")) for letter, size, axis in zip(letters, scale, axes, strict=True)}
    channels = attributes.get("omero", {}).get("channels", [])
    metadata = Metadata(
        axes=letters,
        scale=in_micrometres({letter: steps[letter] for letter in "ZYX" if letter in steps}),
        time_step=in_seconds(*steps["T"]) if "T" in steps else None,
        channels=tuple(Channel.stated(each.get("label"), each.get("emissionWave")) for each in channels),
        name=group.path,
        is_labels="image-label" in attributes,
    )
    arrays: dict[str, Any] = {level["path"]: group[level["path"]] for level in datasets}
    return Series([checked_array(array, folder / name) for name, array in arrays.items()], metadata)


def _axis_letters(axes: list[dict[str, Any]]) -> str:
    """Return a letter for each axis, by its type, and else by its name. Spatial axes come in the order z, y, x."""
    kinds = [str(axis.get("type")).lower() for axis in axes]
    by_kind = {kind: letter for letter, kind in _KINDS.items()}
    letters = [by_kind.get(kind, "?") for kind in kinds]
    for index, (axis, kind) in enumerate(zip(axes, kinds, strict=True)):
        name = str(axis.get("name")).upper()
        fitting = set("ZYX" if kind == "space" else "TCZYX") - set(letters)
        if letters[index] == "?" and name in fitting:
            letters[index] = name
    unnamed = [index for index, kind in enumerate(kinds) if kind == "space" and letters[index] == "?"]
    free = [letter for letter in "ZYX" if letter not in letters]
    for index, letter in zip(reversed(unnamed), reversed(free), strict=False):
        letters[index] = letter
    return "".join(letters)


def create_pyramid(
    path: Path,
    metadata: Metadata,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    levels: int,
    is_labels: bool = False,
) -> None:
    """Create an empty OME-Zarr image whose levels halve Y and X.

    The chunks halve too, so that one writer can own a chunk on all levels.
    """
    axes = metadata.axes
    scale = metadata.scale | ({"T": metadata.time_step} if metadata.time_step else {})
    group = zarr.open_group(path, mode="w", zarr_format=2)
    datasets = []
    for level in range(levels):
        factors = np.array([2**level if letter in "YX" else 1 for letter in axes])
        group.create_array(
            str(level),
            shape=tuple((-(-np.array(shape) // factors)).tolist()),
            dtype=dtype,
            fill_value=0,
            chunks=tuple((-(-np.array(chunks) // factors)).tolist()),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        sizes = (factors * [scale.get(letter, 1.0) for letter in axes]).tolist()
        datasets.append({"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": sizes}]})
    named = [
        {"name": letter.lower(), "type": _KINDS.get(letter, "space")}
        | ({"unit": "second" if letter == "T" else "micrometer"} if letter in scale else {})
        for letter in axes
    ]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": named, "datasets": datasets}]
    if is_labels:
        group.attrs["image-label"] = {"version": "0.4"}
    if any(channel.name or channel.wavelength for channel in metadata.channels):
        group.attrs["omero"] = {"channels": [_omero_channel(channel) for channel in metadata.channels]}


def _omero_channel(channel: Channel) -> dict[str, Any]:
    """Return a channel's OMERO record. It needs a display window before any pixel exists, so that is 16 bits."""
    window = {"min": 0, "max": CAMERA_RANGE, "start": 0, "end": CAMERA_RANGE}
    emission = {"emissionWave": channel.wavelength} if channel.wavelength else {}
    return {"label": channel.name, "color": "FFFFFF", "window": window, **emission}


def write_region(path: Path, where: tuple[Any, ...], block: np.ndarray) -> None:
    """Write a block into every level. The last two entries of `where` are the slices of Y and X."""
    for name, array in zarr.open_group(path, mode="r+").arrays():
        factor = 2 ** int(name)
        window = [slice(part.start // factor, -(-part.stop // factor)) for part in where[-2:]]
        array[(*where[:-2], *window)] = block[..., ::factor, ::factor]
