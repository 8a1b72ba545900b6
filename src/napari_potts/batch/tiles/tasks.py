"""The task graph of a tiled image, and its last steps.

For each frame: calibrate; solve the tiles; join their segments; paint the restored image; survey it and outline
each tile's objects; join those; paint the labels and measure.
"""

from itertools import product

from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.batch.graph import Graph, GraphTask
from napari_potts.batch.item import Item, Written
from napari_potts.batch.tiles import objects, segments
from napari_potts.batch.tiles.tiling import Tile, Tiling
from napari_potts.batch.tiles.workspace import TiledFrame, create_arrays
from napari_potts.jobs.job import Job
from napari_potts.jobs.measuring import Specimen, by_frame
from napari_potts.objects.tallies import Sums
from napari_potts.objects.tracks import numbered_by_track
from napari_potts.shapes import grown


def add_tiles(graph: Graph, item: Item, job: Job, tiling: Tiling) -> GraphTask[Written]:
    """Add the tasks of one image. The last publishes the results."""
    created = graph.add(create_arrays, item, tiling)
    measured = []
    for frame in job.stack.frames():
        measured += _add_frame(graph, TiledFrame(item, tiling, frame), created)
    return graph.add(_conclude, item, tiling, after=measured)


def _add_frame(graph: Graph, work: TiledFrame, created: GraphTask[None]) -> list[GraphTask[None]]:
    """Add the tasks of one frame, and return the last one of each tile."""
    tiles = work.tiling.tiles()
    calibrated = graph.add(segments.calibrate, work, after=[created])
    solved = [graph.add_long(segments.solve_tile, work, tile, after=[calibrated]) for tile in tiles]
    joined = graph.add(segments.join_segments, work, after=solved)
    painted = [graph.add(segments.paint_image, work, tile, after=[joined]) for tile in tiles]
    if work.item.recipe.output == "segments":
        return [graph.add(_paint_labels, work, tile, after=[own]) for tile, own in zip(tiles, painted, strict=True)]
    surveyed = graph.add(objects.survey_frame, work, after=painted)
    outlined = [graph.add(objects.outline_tile, work, tile, after=[surveyed]) for tile in tiles]
    numbered = graph.add(objects.join_objects, work, after=outlined)
    return [graph.add(_paint_labels, work, tile, after=[numbered]) for tile in tiles]


def _measured(work: TiledFrame, tile: Tile) -> Checkpoint[Sums]:
    return work.checkpoint("measured", Sums, tile)


def _paint_labels(work: TiledFrame, tile: Tile) -> None:
    """Write the tile's objects or segments, as the recipe asks, and measure them."""
    checkpoint = _measured(work, tile)
    if checkpoint.exists():
        return
    region = work.tiling.region(tile)
    outer, inner = grown(region, (1,) * len(region), work.tiling.shape)  # to tell a seam from a border
    labels = work.read_joined(work.item.recipe.output, outer)
    work.write_labels(tile, labels[inner])
    checkpoint.store(Specimen.of(work.item.open()).sums(work.frame, region, labels, work.read_image(region), inner))


def _conclude(item: Item, tiling: Tiling) -> Written:
    """Add up the tiles' measurements and publish the results."""
    job = item.open()
    specimen = Specimen.of(job)
    works = [TiledFrame(item, tiling, frame) for frame in job.stack.frames()]
    tables = [
        specimen.table(work.frame, Sums.joined([_measured(work, tile).recall() for tile in tiling.tiles()]))
        for work in works
    ]
    table = specimen.over_frames(tables)
    if job.recipe.track:
        for (work, tracked), tile in product(zip(works, by_frame(table, tables), strict=True), tiling.tiles()):
            labels = work.read_joined(job.recipe.output, tiling.region(tile))
            work.write_labels(tile, numbered_by_track(labels, tracked))
        table["label"] = table["track"]
    scenes = [objects.surveyed(work).recall_if_any() for work in works if job.recipe.output == "objects"]
    warnings = item.conclude(job, table, [work.calibration.recall() for work in works], scenes, tiling.side)
    return Written(len(table["label"]), warnings)
