"""Writing OME-TIFF."""

import hashlib
from collections.abc import Iterable, Iterator
from math import prod
from pathlib import Path
from typing import Any
from uuid import NAMESPACE_OID, UUID, uuid4, uuid5

import numpy as np
import tifffile

from napari_potts.io.metadata import Metadata
from napari_potts.io.stack import Stack

CENTIMETRE = 1e4  # µm
LARGEST_CLASSIC = 2**31  # bytes; a larger image is written as BigTIFF


def planes_of(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield each (Y, X) plane of each array."""
    for array in arrays:
        yield from array.reshape(-1, *array.shape[-2:])


def write_ome_tiff(
    path: Path,
    planes: Iterator[np.ndarray],
    shape: tuple[int, ...],
    dtype: Any,
    metadata: Metadata,
    uuid: UUID | None = None,
) -> None:
    """Write YX planes one by one. The pixel size goes into the plain TIFF tags too. `uuid` identifies the file."""
    scale = metadata.scale if metadata.unit == "µm" else {}
    tags: dict[str, Any] = {}
    if "X" in scale:
        pixels = CENTIMETRE / scale["X"], CENTIMETRE / scale.get("Y", scale["X"])
        tags = {"resolution": pixels, "resolutionunit": "CENTIMETER"}
    is_big = prod(shape) * np.dtype(dtype).itemsize > LARGEST_CLASSIC
    with tifffile.TiffWriter(path, ome=True, bigtiff=is_big) as writer:
        writer.write(
            (plane.astype(dtype) for plane in planes),
            shape=shape,
            dtype=dtype,
            photometric="minisblack",
            compression="zlib",
            metadata=_ome_fields(metadata, scale) | _plane_times(metadata, shape) | {"UUID": str(uuid or uuid4())},
            **tags,
        )


def write_stack(path: Path, stack: Stack) -> None:
    """Write a stack that fits in memory, such as a PSF or a mask, with the axes TC(Z)YX.

    The same stack always gives the same bytes.
    """
    frames = np.stack([stack.load(frame) for frame in stack.frames()])
    if frames.dtype == bool:
        frames = frames.astype(np.uint8)
    elif frames.dtype.itemsize == 8:  # OME-TIFF has no integers of 64 bits
        frames = frames.astype(np.float64)
    metadata = stack.output_metadata(f"TC{stack.spatial_axes}", stack.channels)
    uuid = uuid5(NAMESPACE_OID, hashlib.sha256(frames.tobytes()).hexdigest())
    write_ome_tiff(path, planes_of([frames]), frames.shape, frames.dtype, metadata, uuid)


def _ome_fields(metadata: Metadata, scale: dict[str, float]) -> dict[str, Any]:
    """Return the metadata in the form that tifffile turns into OME-XML."""
    fields: dict[str, Any] = {"axes": metadata.axes}
    for letter, size in scale.items():
        fields |= {f"PhysicalSize{letter}": size, f"PhysicalSize{letter}Unit": "µm"}
    if metadata.time_step:
        fields |= {"TimeIncrement": metadata.time_step, "TimeIncrementUnit": "s"}
    channels = metadata.channels
    fields["Channel"] = {}
    if any(channel.name for channel in channels):
        fields["Channel"]["Name"] = ["".join(filter(str.isprintable, channel.name)) for channel in channels]
    if channels and all(channel.wavelength for channel in channels):
        fields["Channel"]["EmissionWavelength"] = [channel.wavelength for channel in channels]
    return fields


def _plane_times(metadata: Metadata, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the OME fields for the time of each plane, if there is a timestamp for each time point."""
    axes, timestamps = metadata.axes, metadata.clock
    if not timestamps or "T" not in axes or len(timestamps[0]) != shape[axes.index("T")]:
        return {}
    time_points = np.indices(shape[:-2])[axes.index("T")].ravel()
    return {"Plane": {"DeltaT": [timestamps[0][each] for each in time_points], "DeltaTUnit": ["s"] * len(time_points)}}
