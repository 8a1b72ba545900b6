"""Cutting an image into tiles that fit in memory."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_potts.jobs.job import Job
from napari_potts.model.memory import require_memory
from napari_potts.shapes import Region

CONTEXT = {2: 64, 3: 8}  # pixels of margin beyond the blur's reach, by dimension
SIDES = 1024, 512, 256, 128, 64, 32


def solver_margin(job: Job) -> tuple[int, ...]:
    return tuple(reach + CONTEXT[len(job.reach)] for reach in job.reach)


@dataclass(frozen=True)
class Tiling:
    """Cubes of one `side`, a power of two, cut off at the far ends of the image."""

    shape: tuple[int, ...]
    side: int

    @classmethod
    def fitting(cls, job: Job, budget: int, side: int | None) -> "Tiling":
        """The largest tiles that fit, unless a side is given."""
        if not job.is_local:
            require_memory(job.needed_bytes(), "A sinogram cannot be solved in tiles. Bin the detector.", budget)
            raise ValueError("A sinogram cannot be solved in tiles. Leave out --tile.")
        choices = [cls(job.stack.shape, each) for each in ([side] if side else SIDES)]
        tiling = next((choice for choice in choices if choice.needed_bytes(job) <= budget), choices[-1])
        require_memory(
            tiling.needed_bytes(job),
            "That is for one tile. Choose smaller tiles, crop the PSF, or allow more --memory.",
            budget,
        )
        return tiling

    def needed_bytes(self, job: Job) -> int:
        return job.needed_bytes(tuple(np.minimum(self.side + 2 * np.array(solver_margin(job)), self.shape).tolist()))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-length // self.side) for length in self.shape)

    @property
    def levels(self) -> int:
        """Of a pyramid whose top is about a screen wide."""
        return 1 + int(np.clip(np.ceil(np.log2(max(self.shape[-2:]) / 1024)), 0, np.log2(self.side)))

    def tiles(self) -> list[tuple[int, ...]]:
        return list(product(*map(range, self.grid)))

    def region(self, tile: tuple[int, ...]) -> Region:
        return tuple(slice(k * self.side, min((k + 1) * self.side, n)) for k, n in zip(tile, self.shape, strict=True))

    def seams(self) -> list[tuple[int, tuple[int, ...], tuple[int, ...]]]:
        """Each axis with the tiles before and after a seam across it."""
        return [
            (axis, tile, (*tile[:axis], tile[axis] + 1, *tile[axis + 1 :]))
            for tile in self.tiles()
            for axis, count in enumerate(self.grid)
            if tile[axis] + 1 < count
        ]
