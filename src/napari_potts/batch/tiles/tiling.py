"""Cutting an image into tiles that fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from napari_potts.io.stack import Stack
from napari_potts.jobs.job import WHOLE_FRAME_ESTIMATION, Job
from napari_potts.model.lattice import Lattice
from napari_potts.model.memory import border_bytes, require_memory
from napari_potts.shapes import Region, Shape

_Entry = TypeVar("_Entry")

#: A tile's place in the grid of tiles.
Tile = tuple[int, ...]

# Pixels of margin beyond the blur's reach, since borders near a cut depend on what lies behind it.
PLANE_CONTEXT = 64
VOLUME_CONTEXT = 8  # a wider one would multiply a tile's voxels
SIDES = 1024, 512, 256, 128, 64, 32  # tried in turn; powers of two, so that a tile halves with the pyramid's levels
SMALLEST_SIDE = SIDES[-1]
FINDER_MARGIN = 64  # pixels
# The peak for each pixel or value that a task looks at.
FINDER_BYTES, FINDER_CHANNEL_BYTES = 110, 8
ESTIMATION_BYTES = 60
SCREEN_PIXELS = 1024  # the top of a pyramid should be drawn at once


class LongAxes:
    """The axes of a frame that the solvers' `Lattice` has directions along.

    They are those of the whole frame, also for a tile that happens to be one pixel thick.
    """

    def __init__(self, stack: Stack) -> None:
        lattice = Lattice(stack.shape, "axes", stack.spacing)
        self._axes = lattice.axes
        self._ndim = len(stack.shape)
        #: The sides of a pixel along the long axes, in units of the shortest.
        self.sides = lattice.sides

    def __len__(self) -> int:
        return len(self._axes)

    def pick(self, entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
        """Of an entry for each axis, those of the long axes."""
        return tuple(entries[axis] for axis in self._axes)

    def spread(self, entries: Iterable[_Entry], filler: _Entry) -> tuple[_Entry, ...]:
        """The reverse of `pick`: the other axes get the `filler`."""
        by_axis = dict(zip(self._axes, entries, strict=True))
        return tuple(by_axis.get(axis, filler) for axis in range(self._ndim))

    def squeezed(self, block: np.ndarray) -> np.ndarray:
        """A part of the frame with only the long axes."""
        return block.reshape(self.pick(block.shape))


def solver_margin(job: Job) -> tuple[int, ...]:
    """For each axis, the pixels that are solved on either side of a tile and then dropped."""
    is_volume = len(LongAxes(job.stack)) > 2
    context = VOLUME_CONTEXT if is_volume else PLANE_CONTEXT
    return tuple(reach + context for reach in job.reach)


def finder_bytes(job: Job, shape: Shape) -> int:
    """For finding the objects in a region of this shape."""
    plain = prod(shape) * (FINDER_BYTES + FINDER_CHANNEL_BYTES * len(job.stack.channels))
    return plain + border_bytes(shape, job.recipe, job.crowding)


def _sides_under_haze(job: Job, sides: tuple[int, ...]) -> tuple[int, ...]:
    """Those that span the depth, and leave out some of the width even with their margin."""
    depth, *plane = job.stack.shape
    margin = min(solver_margin(job)[1:])
    usable = tuple(side for side in sides if side >= depth and side + 2 * margin < max(plane))
    if not usable:
        raise ValueError(
            f"This stack cannot be solved in tiles: its haze reaches all {depth} planes and {margin} pixels sideways, "
            f"so a tile with its margin is no smaller than the stack. As a whole it needs "
            f"{job.needed_bytes() / 1e9:,.1f} GB. Allow that (--memory) and set no tile size (--tile), "
            "or crop or bin the stack."
        )
    return usable


class Seam(NamedTuple):
    """Where two tiles meet, one after the other along `axis`."""

    axis: int
    before: Tile
    after: Tile


@dataclass(frozen=True)
class Tiling:
    """Cubes of one `side`, a power of two, cut off at the far ends of the image. A task may take `room` bytes."""

    shape: Shape
    side: int
    room: int = 1 << 62

    @classmethod
    def fitting(cls, job: Job, budget: int, side: int | None) -> "Tiling":
        """The largest tiles that fit into `budget` bytes, unless a side is given."""
        if not job.is_local:
            require_memory(job.needed_bytes(), "A sinogram cannot be solved in tiles. Bin the detector.", budget)
            raise ValueError("A sinogram cannot be solved in tiles. Leave out --tile.")
        sides: tuple[int, ...] = (side,) if side else SIDES
        if job.is_widefield:
            sides = _sides_under_haze(job, sides)
        for each in sides:
            tiling = cls(job.stack.shape, each, budget)
            if tiling._solver_bytes(job) <= budget:
                break
        remedy = "That is for one tile. Choose smaller tiles, crop the PSF, or allow more memory (--memory)."
        require_memory(tiling._solver_bytes(job), remedy, budget)
        return tiling

    def needed_bytes(self, job: Job) -> int:
        """For the largest task: solving a tile, looking at the whole frame, or finding objects in a usual margin."""
        around = tuple(min(self.side + 2 * self.usual_margin, length) for length in self.shape)
        looked_at = min(prod(self.shape) * len(job.stack.channels), WHOLE_FRAME_ESTIMATION)
        others = max(finder_bytes(job, around), looked_at * ESTIMATION_BYTES)
        return max(self._solver_bytes(job), min(others, self.room))

    @property
    def usual_margin(self) -> int:
        """The most pixels round a tile that the finder looks at, unless the objects are too large for that."""
        return max(self.side // 2, FINDER_MARGIN)

    def _solver_bytes(self, job: Job) -> int:
        """For solving one tile with its margin."""
        margins = zip(solver_margin(job), self.shape, strict=True)
        return job.needed_bytes(tuple(min(self.side + 2 * margin, length) for margin, length in margins), self.room)

    @property
    def grid(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple((length + self.side - 1) // self.side for length in self.shape)

    @property
    def levels(self) -> int:
        """Of a pyramid whose top is about a screen wide, as long as a tile keeps a pixel there."""
        halvings = np.ceil(np.log2(max(self.shape[-2:]) / SCREEN_PIXELS))
        return 1 + int(np.clip(halvings, 0, np.log2(self.side)))

    def tiles(self) -> list[Tile]:
        """All tiles, with the last axis running fastest."""
        return list(product(*map(range, self.grid)))

    def index(self, tile: Tile) -> int:
        """The tile's place in `tiles`."""
        return int(np.ravel_multi_index(tile, self.grid))

    def region(self, tile: Tile) -> Region:
        """The tile's own pixels, without a margin."""
        starts = [k * self.side for k in tile]
        return tuple(
            slice(start, min(start + self.side, length)) for start, length in zip(starts, self.shape, strict=True)
        )

    def overlaps(self, region: Region) -> Iterator[tuple[Tile, Region]]:
        """Each tile that meets the region, with its share of it, counted from the region's first pixel."""
        spans = [range(part.start // self.side, (part.stop - 1) // self.side + 1) for part in region]
        for tile in product(*spans):
            share = []
            for own, part in zip(self.region(tile), region, strict=True):
                start = max(own.start, part.start)
                stop = min(own.stop, part.stop)
                share.append(slice(start - part.start, stop - part.start))
            yield tile, tuple(share)

    def seams(self) -> Iterator[Seam]:
        """Each pair of tiles that share a face, once."""
        for tile in self.tiles():
            for axis, count in enumerate(self.grid):
                following = list(tile)
                following[axis] += 1
                if following[axis] < count:
                    yield Seam(axis, tile, tuple(following))
