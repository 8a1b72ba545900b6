"""The classes of a tiled image: join the tiles' graphs, find one set of levels, and write and measure the classes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from napari_potts.batch.checkpoint import ByAxis, Checkpoint
from napari_potts.batch.tiles import seams
from napari_potts.batch.tiles.storage import TiledFrame
from napari_potts.batch.tiles.tile_segments import joined_segments
from napari_potts.batch.tiles.tiling import Tile
from napari_potts.classes.class_levels import Classifier, Levels
from napari_potts.classes.illumination import Samples, illumination
from napari_potts.classes.segment_graph import SegmentGraph, measure_segments
from napari_potts.io.csv_table import Table
from napari_potts.jobs.job import Job
from napari_potts.jobs.measurement_source import MeasurementSource
from napari_potts.measuring.class_table import Interfaces, Pieces, pieces_of
from napari_potts.measuring.sums import Sums
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition


class _TileGraph(NamedTuple):
    """Holds a tile's share of the frame's `SegmentGraph`. `sizes` are those of the frame's segments in `rows`."""

    rows: np.ndarray
    sizes: np.ndarray
    pairs: np.ndarray
    lengths: np.ndarray


class _SegmentClasses(NamedTuple):
    classes: np.ndarray


@dataclass(frozen=True)
class _TilePieces:
    """Holds the fields of a tile's `Pieces`, and which of them lie on its faces."""

    classes: np.ndarray
    pixels: np.ndarray
    first: ByAxis
    last: ByAxis


def _segment_classes(work: TiledFrame) -> Checkpoint[_SegmentClasses]:
    return work.checkpoint("classes", _SegmentClasses)


def survey_tile(work: TiledFrame, tile: Tile) -> None:
    """Store the sizes and the borders of the tile's segments, and samples of its illumination."""
    checkpoint = work.checkpoint("graph", _TileGraph, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    region = work.tiling.region(tile)
    outer = tuple(slice(own.start, wide.stop) for own, wide in zip(region, work.with_margin(tile)[0], strict=True))
    segments = work.read_joined("segments", outer)
    rows, local = np.unique(segments - 1, return_inverse=True)
    lattice = Lattice(segments.shape, job.recipe.neighbourhood, job.stack.spacing)
    partition = Partition(lattice, local.ravel().astype(np.int32), len(rows))
    pixels = job.load(work.frame, outer)
    is_ignored = pixels.is_ignored(work.estimates.load().padding)
    samples = Samples.of(partition, pixels.data, is_ignored, outer, work.tiling.shape)
    work.checkpoint("samples", Samples, tile).store(samples._replace(segments=rows[samples.segments]))
    sizes, pairs, lengths = measure_segments(partition, is_ignored)
    checkpoint.store(_TileGraph(rows, sizes, rows[pairs], lengths))


def _graph(work: TiledFrame) -> SegmentGraph:
    tiles = work.tiling.tiles()
    parts = [work.checkpoint("graph", _TileGraph, tile).load() for tile in tiles]
    rows, sizes, pairs, lengths = map(np.concatenate, zip(*parts, strict=True))
    values = joined_segments(work).load().values.astype(float)
    sizes = np.bincount(rows, sizes, len(values))
    if work.item.recipe.background == "none":
        samples = Samples.joined([work.checkpoint("samples", Samples, tile).load() for tile in tiles])
        values -= illumination(samples, sizes)
    return SegmentGraph(values, work.units().scale, sizes, pairs, lengths)


def classify_frames(works: list[TiledFrame]) -> None:
    """Find the levels for all frames together, and store the class of each segment."""
    item = works[0].item
    if item.levels.exists():
        return
    graphs = [_graph(work) for work in works]
    levels = item.open().levels(graphs)
    for work, graph in zip(works, graphs, strict=True):
        _segment_classes(work).store(_SegmentClasses(Classifier(graph).classes(levels)))
    item.levels.store(levels)


def paint_tile(work: TiledFrame, tile: Tile) -> None:
    """Write the tile's classes, and measure them."""
    checkpoint = work.checkpoint("measured classes", Sums, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    source, region = MeasurementSource.of(job), work.tiling.region(tile)
    outer, inner = work.with_margin(tile)
    labels = _segment_classes(work).load().classes[work.read_joined("segments", outer) - 1]
    labels[job.is_ignored(work.frame, outer, work.estimates.load().padding)] = 0
    work.write_labels(tile, labels[inner])
    image, pieces = pieces_of(labels[inner])
    work.checkpoint("pieces", _TilePieces, tile).store(
        _TilePieces(*pieces, seams.faces(image, 0), seams.faces(image, -1))
    )
    work.checkpoint("interfaces", Interfaces, tile).store(Interfaces.of(source.grid, labels, inner))
    checkpoint.store(source.sums(work.frame, region, labels, work.read_image(region), inner))


def table_of(work: TiledFrame, job: Job, levels: Levels) -> Table:
    """Return the table of a frame from the measurements of its tiles."""
    tiles = work.tiling.tiles()
    sums = Sums.joined([work.checkpoint("measured classes", Sums, tile).load() for tile in tiles])
    interfaces = (work.checkpoint("interfaces", Interfaces, tile).load() for tile in tiles)
    return MeasurementSource.of(job).class_table(work.frame, sums, _joined_pieces(work), interfaces, levels)


def _joined_pieces(work: TiledFrame) -> Pieces:
    """Join the pieces of one class that meet at a seam."""

    def of_tile(tile: Tile) -> _TilePieces:
        return work.checkpoint("pieces", _TilePieces, tile).load()

    parts = [Pieces(each.classes, each.pixels) for each in map(of_tile, work.tiling.tiles())]
    firsts = seams.first_numbers([each.pixels for each in parts])
    classes, pixels = map(np.concatenate, zip(*parts, strict=True))
    touching = [np.empty((0, 2), int)]
    for seam in work.tiling.seams():
        pairs, _ = seams.contacts(of_tile(seam.before).last[seam.axis], of_tile(seam.after).first[seam.axis])
        touching.append(seams.in_frame_list(pairs, seam, work.tiling, firsts))
    pairs = np.concatenate(touching)
    pairs = pairs[classes[pairs[:, 0]] == classes[pairs[:, 1]]]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(classes), len(classes)))
    count, pieces = connected_components(links, directed=False)
    joined_classes = np.zeros(count, np.int64)
    joined_classes[pieces] = classes
    return Pieces(joined_classes, np.bincount(pieces, pixels))
