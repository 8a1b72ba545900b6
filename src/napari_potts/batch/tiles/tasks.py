"""The task graph of a tiled image, and the tasks that write and measure its labels.

For each frame: estimate γ and the noise; solve the tiles; join their segments; write the restored image; select the
objects' scale and find them in each tile; join them; find any spots and cells; write the labels and measure them.
Classes take the place of objects in tile_classes.py.
"""

from collections.abc import Sequence
from itertools import chain, product
from typing import Literal

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.graph import Earlier, Graph, GraphTask
from napari_potts.batch.item import Item, Written
from napari_potts.batch.tiles import tile_classes, tile_objects, tile_segments
from napari_potts.batch.tiles.storage import TiledFrame, create_arrays
from napari_potts.batch.tiles.tiling import Tile, Tiling
from napari_potts.io.csv_table import Table
from napari_potts.jobs.job import Job
from napari_potts.jobs.measurement_source import MeasurementSource, by_frame
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import Sums
from napari_potts.measuring.table import joined
from napari_potts.objects.typical_object import Findings
from napari_potts.tracking.frame_overlaps import FrameLabels
from napari_potts.tracking.lineage import numbered_by_track


def add_tiles(graph: Graph, item: Item, job: Job, tiling: Tiling) -> GraphTask[Written]:
    """Add the tasks of one image, and return the last, which publishes the results."""
    created = graph.add(create_arrays, item, tiling)
    works = [TiledFrame(item, tiling, frame) for frame in job.stack.frames()]
    solved = [_add_solves(graph, work, created) for work in works]
    if not job.recipe.has_labels:
        return graph.add(_finish_picture, works, after=list(chain.from_iterable(solved)))
    painted = [_add_segments(graph, work, own) for work, own in zip(works, solved, strict=True)]
    if job.finds_classes:
        return graph.add(_finish_classes, works, after=_add_classes(graph, works, painted))
    measured = [task for work, own in zip(works, painted, strict=True) for task in _add_labels(graph, job, work, own)]
    return graph.add(_finish, item, tiling, after=measured)


def _add_solves(graph: Graph, work: TiledFrame, created: GraphTask[None]) -> Earlier:
    """Add the tasks that solve one frame, and return that of each tile."""
    estimated = graph.add(tile_segments.estimate, work, after=[created])
    return [graph.add_long(tile_segments.solve_tile, work, tile, after=[estimated]) for tile in work.tiling.tiles()]


def _add_segments(graph: Graph, work: TiledFrame, solved: Earlier) -> Earlier:
    """Add the tasks that join the segments of one frame and write its restored image, and return each tile's last."""
    tiles = work.tiling.tiles()
    merged = graph.add(tile_segments.join_segments, work, after=solved)
    return [graph.add(tile_segments.paint_image, work, tile, after=[merged]) for tile in tiles]


def _add_classes(graph: Graph, works: list[TiledFrame], painted: Sequence[Earlier]) -> Earlier:
    """Add the tasks that find and measure the classes of all frames, and return the last one of each tile."""
    places = list(product(works, works[0].tiling.tiles()))
    surveyed = [
        graph.add(tile_classes.survey_tile, work, tile, after=[own])
        for (work, tile), own in zip(places, chain.from_iterable(painted), strict=True)
    ]
    classified = graph.add(tile_classes.classify_frames, works, after=surveyed)
    return [graph.add(tile_classes.paint_tile, work, tile, after=[classified]) for work, tile in places]


def _add_labels(graph: Graph, job: Job, work: TiledFrame, painted: Earlier) -> Earlier:
    """Add the tasks that find and measure the objects or segments of one frame, and return each tile's last."""
    tiles = work.tiling.tiles()
    if work.item.recipe.output == "segments":
        return [graph.add(_paint_labels, work, tile, after=[own]) for tile, own in zip(tiles, painted, strict=True)]
    outlined = _add_outlines(graph, work, "objects", painted)
    found = [outlined]
    if job.recipe.measures_confidence:
        found += [graph.add(tile_objects.judge_tile, work, tile, after=[outlined]) for tile in tiles]
    if "cells" in job.related:
        statistics = graph.add(tile_objects.estimate_frame_statistics, work, "cells", after=[outlined])
        found += [graph.add(tile_objects.grow_tile, work, tile, after=[statistics]) for tile in tiles]
    if "spots" in job.related:
        found.append(_add_outlines(graph, work, "spots", painted))
    all_found = graph.add(_barrier, after=found)
    return [graph.add(_paint_labels, work, tile, after=[all_found]) for tile in tiles]


def _barrier() -> None:
    """Do nothing. Later tasks depend on this one instead of on every tile, which keeps the graph small."""


def _add_outlines(graph: Graph, work: TiledFrame, kind: tile_objects.Outlined, painted: Earlier) -> GraphTask[None]:
    """Add the tasks that find the objects or the spots of one frame, and return the last."""
    statistics = graph.add(tile_objects.estimate_frame_statistics, work, kind, after=painted)
    if kind == "objects" and work.item.recipe.takes_objects:
        return statistics
    outlined = [
        graph.add(tile_objects.outline_tile, work, tile, kind, after=[statistics]) for tile in work.tiling.tiles()
    ]
    return graph.add(tile_objects.join_objects, work, kind, after=outlined)


def _kind_of_labels(job: Job) -> Literal["objects", "segments"]:
    return "objects" if job.recipe.output == "objects" else "segments"


def _measured(work: TiledFrame, tile: Tile, kind: str = "objects") -> Checkpoint[Sums]:
    return work.checkpoint(f"measured {kind}", Sums, tile)


def _spot_overlaps(work: TiledFrame, tile: Tile) -> Checkpoint[Overlaps]:
    return work.checkpoint("spot overlaps", Overlaps, tile)


def _paint_labels(work: TiledFrame, tile: Tile) -> None:
    """Write the tile's objects or segments, as the recipe asks, with any cells and spots, and measure them."""
    checkpoint = _measured(work, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    measurement_source = MeasurementSource.of(job)
    region = work.tiling.region(tile)
    outer, inner = work.with_margin(tile)
    labels = parents = work.read_joined(_kind_of_labels(job), outer)
    work.write_labels(tile, labels[inner])
    if "cells" in job.related:
        parents = work.read("cells", outer)
        work.write_labels(tile, parents[inner], "cells")
        _measured(work, tile, "cells").store(measurement_source.sums(work.frame, region, parents, (), inner))
    if "spots" in job.related:
        spots = work.read_joined("spots", region)
        work.write_labels(tile, spots, "spots")
        _spot_overlaps(work, tile).store(Overlaps.of(spots, parents[inner]))
    checkpoint.store(measurement_source.sums(work.frame, region, labels, work.read_image(region), inner))


def _table(work: TiledFrame, job: Job) -> Table:
    """Return the table of a frame from the measurements of its tiles."""
    tiles = work.tiling.tiles()

    def sums(kind: str) -> Sums:
        return Sums.joined([_measured(work, tile, kind).load() for tile in tiles])

    cells = sums("cells") if "cells" in job.related else None
    spots = Overlaps.summed(_spot_overlaps(work, tile).load() for tile in tiles) if "spots" in job.related else None
    table = MeasurementSource.of(job).table(work.frame, sums("objects"), cells, spots)
    return table | {"confidence": tile_objects.confidence_of(work)} if job.recipe.measures_confidence else table


def _finish(item: Item, tiling: Tiling) -> Written:
    """Add up the tiles' measurements, track the objects if that is wanted, and publish the results."""
    job = item.open()
    works = [TiledFrame(item, tiling, frame) for frame in job.stack.frames()]

    def load(number: int, region: Region) -> np.ndarray:
        return works[number].read_joined(_kind_of_labels(job), region)

    tables = [_table(work, job) for work in works]
    table = MeasurementSource.of(job).over_frames(tables, FrameLabels(load, list(map(tiling.region, tiling.tiles()))))
    if job.recipe.is_tracked:
        for (work, tracked), tile in product(zip(works, by_frame(table, tables), strict=True), tiling.tiles()):
            region = tiling.region(tile)
            work.write_labels(tile, numbered_by_track(work.read_joined(_kind_of_labels(job), region), tracked))
            if "cells" in job.related:
                work.write_labels(tile, numbered_by_track(work.read("cells", region), tracked), "cells")
    findings = [tile_objects.findings_of(work, job) for work in works]
    estimates = [work.estimates.load() for work in works]
    return item.finish(job, table, by_frame(table, tables), estimates, findings, tile_side=tiling.side)


def _finish_classes(works: list[TiledFrame]) -> Written:
    """Add up the tiles' measurements of the classes, and publish the results."""
    item = works[0].item
    job, levels = item.open(), item.levels.load()
    tables = [tile_classes.table_of(work, job, levels) for work in works]
    estimates = [work.estimates.load() for work in works]
    findings = [Findings(levels.as_settings(), [])] * len(works)
    return item.finish(job, joined(tables), tables, estimates, findings, tile_side=works[0].tiling.side)


def _finish_picture(works: list[TiledFrame]) -> Written:
    return works[0].item.finish_picture([work.estimates.load() for work in works], tile_side=works[0].tiling.side)
