"""Reading OME-Zarr 0.4 and 0.5, and writing 0.4, which Fiji reads too."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_potts.io.series import Series, unnamed_axes
from napari_potts.io.units import in_micrometres

_KINDS = {"T": "time", "C": "channel"}


def read_zarr(path: Path) -> list[Series]:
    """The image at `path`, or all images below it, such as the fields of a plate."""
    node = zarr.open(path, mode="r")
    found = [Series([node], unnamed_axes(node.ndim))] if isinstance(node, zarr.Array) else _images(node)
    if not found:
        raise ValueError("it holds no OME-Zarr image")
    return found


def _images(group: zarr.Group) -> list[Series]:
    attributes: Any = group.attrs.get("ome", group.attrs)
    if "multiscales" not in attributes:
        children = sorted(group.groups(), key=lambda child: (len(child[0]), child[0]))
        return [image for _, child in children for image in _images(child)]
    pyramid = attributes["multiscales"][0]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")]
    by_kind = {kind: letter for letter, kind in _KINDS.items()}
    names = [by_kind.get(axis.get("type", ""), axis["name"].upper()) for axis in axes]
    scale = np.ones(len(axes))
    for holder in (pyramid["datasets"][0], pyramid):
        for transform in holder.get("coordinateTransformations", []):
            scale *= transform.get("scale", 1)
    sizes = {
        name: (size, axis.get("unit"))
        for name, size, axis in zip(names, scale, axes, strict=True)
        if name in ("Z", "Y", "X")
    }
    letters = "".join(name if name in ("T", "C", "Z", "Y", "X") else "?" for name in names)
    return [Series([group[level["path"]] for level in pyramid["datasets"]], letters, in_micrometres(sizes))]


def create_pyramid(
    path: Path,
    axes: str,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    scale: dict[str, float],
    levels: int,
) -> None:
    """An empty image whose levels halve Y and X. Its chunks halve too, so that one writer can own a chunk on all
    levels.
    """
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
        | ({"unit": "micrometer"} if letter in scale else {})
        for letter in axes
    ]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": named, "datasets": datasets}]


def write_region(path: Path, where: tuple[Any, ...], block: np.ndarray) -> None:
    """Write a block into every level. The last two entries of `where` are the slices of Y and X."""
    for name, array in zarr.open_group(path, mode="r+").arrays():
        factor = 2 ** int(name)
        array[(*where[:-2], *(slice(part.start // factor, -(-part.stop // factor)) for part in where[-2:]))] = block[
            ..., ::factor, ::factor
        ]
