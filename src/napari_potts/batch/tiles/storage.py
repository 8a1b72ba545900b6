"""The storage of a tiled image: Zarr arrays with a chunk for each tile, and checkpoints."""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
import zarr

from napari_potts.basics.shapes import Region, Shape, expand_region
from napari_potts.batch.checkpoint import Checkpoint, Done
from napari_potts.batch.item import Item
from napari_potts.batch.tiles.seams import Numbering
from napari_potts.batch.tiles.tiling import Tile, Tiling
from napari_potts.io.ome_zarr import create_pyramid, write_region
from napari_potts.io.stack import Frame
from napari_potts.jobs.job import Kind
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.problem.units import Units
from napari_potts.results.files import IMAGE, LABELS, LABELS_OF, ZARR, image_names
from napari_potts.results.writer import Layout

_Record = TypeVar("_Record")


def create_arrays(item: Item, tiling: Tiling) -> None:
    """Create the empty pyramids and scratch arrays for all frames.

    Scratch arrays have the labels' shape and are not published. They hold the segments and each kind of labels with
    the tiles' local labels, and the data and the picture of each kind's channel.
    """
    checkpoint = item.checkpoint("created", Done)
    if checkpoint.exists():
        return
    job = item.open()
    work_folder = item.draft.folder
    frame_count = prod(job.stack.frame_shape)
    layouts = {name: Layout.of(name, job.stack, frame_count, job.image_shape) for name in image_names(job.recipe)}
    for name, layout in layouts.items():
        is_labels = name in LABELS_OF.values()
        dtype = np.uint32 if is_labels else np.float32
        chunks = _chunks(layout, tiling.side)
        path = work_folder / (name + ZARR)
        create_pyramid(path, layout.metadata, layout.shape, chunks, dtype, tiling.levels, is_labels=is_labels)
    labels = Layout.of(LABELS, job.stack, frame_count, job.image_shape)
    kinds: list[Kind] = ["objects", *job.related]
    chunks = _chunks(labels, tiling.side)
    scratch: dict[str, type] = dict.fromkeys(("segments", *kinds), np.int32)
    scratch |= {f"{name} of {kind}": np.float32 for kind in kinds for name in ("data", "picture")}
    for name, scratch_type in scratch.items():
        zarr.create_array(work_folder / name, shape=labels.shape, chunks=chunks, dtype=scratch_type, overwrite=True)
    checkpoint.store(Done())


def _chunks(layout: Layout, side: int) -> Shape:
    """Return the chunk shape: one tile of one frame and channel, so that no two tasks write to the same chunk."""
    lengths = dict(zip(layout.metadata.axes, layout.shape, strict=True))
    spatial = {"Z": min(side, lengths.get("Z", 1)), "Y": side, "X": side}
    return tuple(spatial.get(letter, 1) for letter in layout.metadata.axes)


@dataclass(frozen=True)
class TiledFrame:
    """Reads and writes the data of one frame. A task writes only its own tile's chunks, and then its checkpoint."""

    item: Item
    tiling: Tiling
    frame: Frame

    def checkpoint(self, step: str, kind: type[_Record], tile: Tile = ()) -> Checkpoint[_Record]:
        """Return the checkpoint of a step on one tile, or by default on the whole frame."""
        return self.item.checkpoint(f"{step}{self.frame}{tile}", kind)

    @property
    def estimates(self) -> Checkpoint[SharedEstimates]:
        """The checkpoint of the intensity levels, the noise and the γ that all tiles share."""
        return self.checkpoint("estimates", SharedEstimates)

    def units(self) -> Units:
        """Return the map between the data's units and the solvers', from the whole frame's estimates."""
        return Units.of_image(self.estimates.load().ranges, self.item.recipe.normalize)

    def with_margin(self, tile: Tile) -> tuple[Region, Region]:
        """Return a tile with one more pixel on each side, to tell a seam from a border, and its own part of that."""
        region = self.tiling.region(tile)
        return expand_region(region, (1,) * len(region), self.tiling.shape)

    def read(self, name: str, region: Region) -> np.ndarray:
        array = zarr.open_array(self._path(name), mode="r")
        return np.asarray(array[(*self.frame, ..., *region)])

    def write(self, name: str, tile: Tile, block: np.ndarray) -> None:
        array = zarr.open_array(self._path(name), mode="r+")
        array[(*self.frame, *self.tiling.region(tile))] = block

    def read_joined(self, name: Literal["segments", "objects", "spots"], region: Region) -> np.ndarray:
        """Return the labels of a region as numbered in the whole frame, by the `Numbering` stored under `name`."""
        if name == "objects" and self.item.recipe.takes_objects:
            return self.item.open().given_objects(self.frame, region)
        numbering = self.checkpoint(name, Numbering).load()
        labels = self.read(name, region)
        for tile, share in self.tiling.overlaps(region):
            first = numbering.firsts[self.tiling.index(tile)]
            labels[share] = numbering.table[first:][labels[share]]
        return labels

    def read_image(self, region: Region) -> np.ndarray:
        """Return the restored image (channels, *region), in the data's units."""
        image = self.read(f"{IMAGE}{ZARR}/0", region)
        has_channels = image.ndim > len(region)
        return image if has_channels else image[None]

    def write_image(self, tile: Tile, image: np.ndarray, name: str = IMAGE) -> None:
        """Put a tile's restored or deblurred image (channels, *tile) into all levels of its pyramid."""
        where = (*self.frame, ..., *self.tiling.region(tile))
        write_region(self._path(name + ZARR), where, image if len(image) > 1 else image[0])

    def write_labels(self, tile: Tile, labels: np.ndarray, kind: Kind = "objects") -> None:
        """Put a tile's final labels into all levels of their pyramid."""
        where = (*self.frame, *self.tiling.region(tile))
        write_region(self._path(LABELS_OF[kind] + ZARR), where, labels.astype(np.uint32))

    def _path(self, name: str) -> Path:
        return self.item.draft.folder / name
