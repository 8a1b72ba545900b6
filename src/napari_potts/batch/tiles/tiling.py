"""Cutting an image into tiles that fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.stack import Stack
from napari_potts.jobs.job import WHOLE_FRAME_ESTIMATION, Job
from napari_potts.model.lattice import Lattice
from napari_potts.model.memory import border_bytes, require_memory

_Entry = TypeVar("_Entry")

#: A tile's index in the grid of tiles.
Tile = tuple[int, ...]

# Pixels of margin beyond the blur's reach, since borders near a cut depend on what lies behind it.
PLANE_CONTEXT = 64
VOLUME_CONTEXT = 8  # a wider margin would multiply a tile's voxels
# Pixels, tried in turn. They are powers of two, so that a tile halves with each level of the pyramid.
TILE_SIDES = 1024, 512, 256, 128, 64, 32
SMALLEST_SIDE = TILE_SIDES[-1]
FINDER_MARGIN = 64  # pixels; the least value of `Tiling.usual_margin`
# Peak memory: of the object finder for each pixel and each value, and of estimating γ for each value.
FINDER_BYTES, FINDER_CHANNEL_BYTES = 110, 8
ESTIMATION_BYTES = 60
SCREEN_PIXELS = 1024  # the width of a pyramid's coarsest level, which a viewer should draw at once


class LongAxes:
    """Selects the long axes of a frame: those longer than one pixel, along which the solvers' `Lattice` runs.

    They are the long axes of the whole frame, also for a tile that happens to be one pixel thick.
    """

    def __init__(self, stack: Stack) -> None:
        lattice = Lattice(stack.shape, "axes", stack.spacing)
        self._axes = lattice.axes
        self._ndim = len(stack.shape)
        #: The spacing along the long axes, in units of the smallest.
        self.spacing = lattice.spacing

    def __len__(self) -> int:
        return len(self._axes)

    def pick(self, entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
        """Return the entries of the long axes, given an entry for every axis."""
        return tuple(entries[axis] for axis in self._axes)

    def spread(self, entries: Iterable[_Entry], filler: _Entry) -> tuple[_Entry, ...]:
        """Return an entry for every axis, given those of the long axes. The other axes get the `filler`."""
        by_axis = dict(zip(self._axes, entries, strict=True))
        return tuple(by_axis.get(axis, filler) for axis in range(self._ndim))

    def squeezed(self, block: np.ndarray) -> np.ndarray:
        """Return a part of the frame with only the long axes."""
        return block.reshape(self.pick(block.shape))


def solver_margin(job: Job) -> tuple[int, ...]:
    """Return for each axis the number of pixels that are solved on either side of a tile and then dropped."""
    is_volume = len(LongAxes(job.stack)) > 2
    context = VOLUME_CONTEXT if is_volume else PLANE_CONTEXT
    return tuple(reach + context for reach in job.reach)


def finder_bytes(job: Job, shape: Shape) -> int:
    """Return the memory for finding the objects in a region of this shape, in bytes."""
    plain = prod(shape) * (FINDER_BYTES + FINDER_CHANNEL_BYTES * len(job.stack.channels))
    return plain + border_bytes(shape, job.recipe, job.segment_density)


def _widefield_tile_sides(job: Job, sides: tuple[int, ...]) -> tuple[int, ...]:
    """Return the tile sides that span the stack's depth and, even with the margin, less than its width."""
    depth, *plane = job.stack.shape
    margin = min(solver_margin(job)[1:])
    usable = tuple(side for side in sides if side >= depth and side + 2 * margin < max(plane))
    if not usable:
        raise ValueError(
            f"This stack cannot be solved in tiles: its out-of-focus light reaches all {depth} planes and {margin} "
            f"pixels sideways, so a tile with its margin is no smaller than the stack. As a whole it needs "
            f"{job.needed_bytes() / 1e9:,.1f} GB. Allow that (--memory) and set no tile size (--tile), "
            "or crop or bin the stack."
        )
    return usable


class Seam(NamedTuple):
    """Is the face at which two tiles meet, one after the other along `axis`."""

    axis: int
    before: Tile
    after: Tile


@dataclass(frozen=True)
class Tiling:
    """Divides an image into cubes whose `side` is a power of two, cropped at its far ends.

    `budget` is the memory that one task may take, in bytes.
    """

    shape: Shape
    side: int
    budget: int = 1 << 62

    @classmethod
    def fitting(cls, job: Job, budget: int, side: int | None) -> "Tiling":
        """Return the tiling with the given `side`, or else with the largest tiles that fit into `budget` bytes."""
        if not job.is_local:
            require_memory(job.needed_bytes(), "A sinogram cannot be solved in tiles. Bin the detector.", budget)
            raise ValueError("A sinogram cannot be solved in tiles. Leave out --tile.")
        sides: tuple[int, ...] = (side,) if side else TILE_SIDES
        if job.is_widefield:
            sides = _widefield_tile_sides(job, sides)
        for each in sides:
            tiling = cls(job.stack.shape, each, budget)
            if tiling._solver_bytes(job) <= budget:
                break
        remedy = "That is for one tile. Choose smaller tiles, crop the PSF, or allow more memory (--memory)."
        require_memory(tiling._solver_bytes(job), remedy, budget)
        return tiling

    def needed_bytes(self, job: Job) -> int:
        """Return the bytes for the largest task: solving a tile, estimating γ, or finding a tile's objects."""
        padded_shape = tuple(min(self.side + 2 * self.usual_margin, length) for length in self.shape)
        estimated_values = min(prod(self.shape) * len(job.stack.channels), WHOLE_FRAME_ESTIMATION)
        others = max(finder_bytes(job, padded_shape), estimated_values * ESTIMATION_BYTES)
        return max(self._solver_bytes(job), min(others, self.budget))

    @property
    def usual_margin(self) -> int:
        """The object finder's widest margin round a tile, in pixels, unless the objects need a wider one."""
        return max(self.side // 2, FINDER_MARGIN)

    def _solver_bytes(self, job: Job) -> int:
        """Return the memory for solving one tile with its margin, in bytes."""
        margins = zip(solver_margin(job), self.shape, strict=True)
        return job.needed_bytes(tuple(min(self.side + 2 * margin, length) for margin, length in margins), self.budget)

    @property
    def grid(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple((length + self.side - 1) // self.side for length in self.shape)

    @property
    def levels(self) -> int:
        """The number of pyramid levels: enough for the coarsest to fit a screen, while a tile keeps a pixel there."""
        halvings = np.ceil(np.log2(max(self.shape[-2:]) / SCREEN_PIXELS))
        return 1 + int(np.clip(halvings, 0, np.log2(self.side)))

    def tiles(self) -> list[Tile]:
        """Return all tiles, with the last axis running fastest."""
        return list(product(*map(range, self.grid)))

    def index(self, tile: Tile) -> int:
        """Return a tile's index in `tiles`."""
        return int(np.ravel_multi_index(tile, self.grid))

    def region(self, tile: Tile) -> Region:
        """Return a tile's own pixels, without a margin."""
        starts = [k * self.side for k in tile]
        return tuple(
            slice(start, min(start + self.side, length)) for start, length in zip(starts, self.shape, strict=True)
        )

    def overlaps(self, region: Region) -> Iterator[tuple[Tile, Region]]:
        """Yield each tile that meets a region, with their intersection relative to the region's first pixel."""
        spans = [range(part.start // self.side, (part.stop - 1) // self.side + 1) for part in region]
        for tile in product(*spans):
            share = []
            for own, part in zip(self.region(tile), region, strict=True):
                start = max(own.start, part.start)
                stop = min(own.stop, part.stop)
                share.append(slice(start - part.start, stop - part.start))
            yield tile, tuple(share)

    def seams(self) -> Iterator[Seam]:
        """Yield the seam of each pair of tiles that share a face, once."""
        for tile in self.tiles():
            for axis, count in enumerate(self.grid):
                following = list(tile)
                following[axis] += 1
                if following[axis] < count:
                    yield Seam(axis, tile, tuple(following))
