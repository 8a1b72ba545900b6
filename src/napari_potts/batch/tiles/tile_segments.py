"""The restored image of a tiled frame: solve each tile, join the segments across seams, and write their values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_potts.basics.shapes import expand_region
from napari_potts.batch.checkpoint import ByAxis, Checkpoint, Done
from napari_potts.batch.tiles import seams
from napari_potts.batch.tiles.seams import Numbering
from napari_potts.batch.tiles.storage import TiledFrame
from napari_potts.batch.tiles.tile_pictures import write_pictures
from napari_potts.batch.tiles.tiling import ESTIMATION_BYTES, LongAxes, Tile, solver_margin
from napari_potts.deblurring.detail import Detail
from napari_potts.io.stack import in_all_channels
from napari_potts.jobs.job import Listener, at_end, run_to_end
from napari_potts.kernels.merging import merge_segments
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.results.files import DEBLURRED

LEAST_JUMP_PENALTY = 1e-30  # with γ = 0, segments of equal value must still be joined
# Fractions of the jump penalty for successive rounds of merging, so that the most similar segments are joined first.
PENALTY_STAGES = 0.125, 0.25, 0.5, 1.0


@dataclass(frozen=True)
class SolvedTile:
    """Holds a tile's segments: sizes, values (segments, channels) in the data's units, and labels on the faces."""

    sizes: np.ndarray
    values: np.ndarray
    first: ByAxis
    last: ByAxis


@dataclass(frozen=True)
class JoinedSegments(Numbering):
    """Adds the joined segments' `values` (segments, channels), in the data's units. Label k has row k − 1."""

    values: np.ndarray


@dataclass(frozen=True)
class PictureDetails:
    """Holds the detail of each channel's picture, which all tiles share so that no seams show."""

    rows: list[Sequence[float]]

    @property
    def of_channels(self) -> list[Detail]:
        return [Detail(int(steps), *shares) for steps, *shares in self.rows]


def _details(work: TiledFrame) -> Checkpoint[PictureDetails]:
    return work.checkpoint("details", PictureDetails)


def _solved(work: TiledFrame, tile: Tile) -> Checkpoint[SolvedTile]:
    return work.checkpoint("solved", SolvedTile, tile)


def joined_segments(work: TiledFrame) -> Checkpoint[JoinedSegments]:
    return work.checkpoint("segments", JoinedSegments)


def estimate(work: TiledFrame) -> None:
    """Estimate the intensity levels, the noise, γ and the picture's detail once for all tiles of a frame."""
    job, budget = work.item.open(), work.tiling.budget
    if not work.estimates.exists():
        work.estimates.store(job.estimate(work.frame, budget // ESTIMATION_BYTES))
    if job.recipe.saves_picture and not _details(work).exists():
        _details(work).store(PictureDetails(list(job.details(work.frame, work.estimates.load(), budget))))


def solve_tile(work: TiledFrame, tile: Tile, listener: Listener | None) -> None:
    """Solve the tile with a margin, and keep the segments and the pictures of the tile itself."""
    checkpoint = _solved(work, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    outer, inner = expand_region(work.tiling.region(tile), solver_margin(job), work.tiling.shape)
    run = job.start_part(work.frame, outer, work.estimates.load())
    details = _details(work).load().of_channels if job.recipe.saves_picture else None
    job.shorten(run, work.frame, details)
    result = run_to_end(run.states(), listener)
    if job.recipe.saves_picture:
        work.write_image(tile, job.picture(result, at_end(listener), details)[in_all_channels(inner)], DEBLURRED)
    if not job.recipe.has_labels:
        checkpoint.store(None)
        return
    components = _connected_components(result.labels[inner], job.recipe.neighbourhood)
    labels = components.labels.reshape(components.lattice.shape)
    work.write("segments", tile, labels)
    write_pictures(work, job, tile, result, inner)
    image = result.image[in_all_channels(inner)]
    values = image.reshape(len(image), -1)[:, components.first_pixels].T
    sizes = np.bincount(components.labels)
    checkpoint.store(SolvedTile(sizes, values, seams.faces(labels, 0), seams.faces(labels, -1)))


def _connected_components(labels: np.ndarray, neighbourhood: str) -> Partition:
    """Return the connected components of cropped labels. A segment that was connected only outside them is split."""
    lattice = Lattice(labels.shape, neighbourhood)
    return Partition(lattice, labels.ravel(), int(labels.max()) + 1).connected()


def join_segments(work: TiledFrame) -> None:
    """Merge segments across seams where the Potts energy falls."""
    checkpoint = joined_segments(work)
    if checkpoint.exists():
        return
    sizes, values, firsts = _all_segments(work)
    scale = work.units().channel_divisors
    values /= scale
    pairs, jump_penalties = _borders_on_seams(work, firsts)
    table = _merged(pairs, jump_penalties, sizes, values)
    joined_sizes = np.bincount(table, sizes)
    means = np.stack([np.bincount(table, channel * sizes) / joined_sizes for channel in values.T], axis=1)
    checkpoint.store(JoinedSegments(firsts, table + 1, (means * scale).astype(np.float32)))


def _all_segments(work: TiledFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sizes and float64 values of the frame's list of segments, and each tile's offset in that list."""
    sizes = []
    values = []
    for tile in work.tiling.tiles():
        solved = _solved(work, tile).load()
        sizes.append(solved.sizes)
        values.append(solved.values)
    return np.concatenate(sizes), np.concatenate(values, dtype=float), seams.first_numbers(sizes)


def _borders_on_seams(work: TiledFrame, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (n, 2) of segments that touch across a seam, and the jump penalty of each pair's border."""
    face_penalties = _face_penalties(work)
    pairs = [np.empty((0, 2), int)]
    jump_penalties = [np.empty(0)]
    for seam in work.tiling.seams():
        before = _solved(work, seam.before).load().last[seam.axis]
        after = _solved(work, seam.after).load().first[seam.axis]
        touching, pixels = seams.contacts(before, after)
        pairs.append(seams.in_frame_list(touching, seam, work.tiling, firsts))
        jump_penalties.append(pixels * max(face_penalties[seam.axis], LEAST_JUMP_PENALTY))
    return np.concatenate(pairs), np.concatenate(jump_penalties)


def _face_penalties(work: TiledFrame) -> tuple[float, ...]:
    """Return for each axis γ times the area of a pixel's face across it, or 0 for an axis of length one."""
    axes = LongAxes(work.item.open().stack)
    gamma = work.estimates.load().gamma
    return axes.spread(gamma * axes.spacing.prod() / axes.spacing, 0.0)


def _merged(pairs: np.ndarray, jump_penalties: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each segment's label, from 0, after greedy region merging. `values` is in the units of the energy."""
    channels = values.shape[1]
    weights = np.repeat(sizes[:, None].astype(float), channels, axis=1)
    targets = np.array(values, order="C")  # a copy, since the kernel writes to it
    no_bounds = np.tile([-np.inf, np.inf], (channels, 1))
    table = np.arange(len(sizes), dtype=np.int32)
    merge_segments(pairs.astype(np.int32), jump_penalties, weights, targets, no_bounds, np.array(PENALTY_STAGES), table)
    return table


def paint_image(work: TiledFrame, tile: Tile) -> None:
    """Write the tile's restored image, in which each joined segment has one value."""
    checkpoint = work.checkpoint("painted", Done, tile)
    if checkpoint.exists():
        return
    labels = work.read_joined("segments", work.tiling.region(tile))
    values = joined_segments(work).load().values
    work.write_image(tile, values.T[:, labels - 1])
    checkpoint.store(Done())
