"""Finding objects in a tiled image: select the scale for the frame, outline each tile, and join across the seams.

Spots are found in the same way, and cells are then grown from the joined objects.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from napari_potts.basics.shapes import Region, expand_region, shape_of
from napari_potts.batch.checkpoint import ByAxis, Checkpoint, Done
from napari_potts.batch.tiles import seams
from napari_potts.batch.tiles.seams import Numbering
from napari_potts.batch.tiles.storage import TiledFrame
from napari_potts.batch.tiles.tile_pictures import finder_image, is_stain, margin_for, sample_images, sample_regions
from napari_potts.batch.tiles.tiling import LongAxes, Tile
from napari_potts.jobs.given_objects import about_one_number
from napari_potts.jobs.job import Job, Kind
from napari_potts.measuring.sums import consecutive
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import finishing
from napari_potts.objects.cells import grown_cells
from napari_potts.objects.compartments import cells_from_membranes, estimate_membranes
from napari_potts.objects.confidence import Runs, quick_check
from napari_potts.objects.finder import FinderState
from napari_potts.objects.given_labels import typical_of
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.spots import SpotFilter, choose_threshold, extent_of
from napari_potts.objects.stain import SeededImage, StainStatistics, estimate_stain
from napari_potts.objects.typical_object import Findings, TypicalObject, axes_with_border

USUAL_CELL_EXTENT = 3  # nuclear radii; sets the margin for cells unless the user has given a distance

#: The kinds that each tile outlines by itself, and that are then joined across the seams.
Outlined = Literal["objects", "spots"]


@dataclass(frozen=True)
class OutlinedTile:
    """Holds a tile's pixel count for each label (0 for the background), and the labels on its first and last faces.

    `beyond` has the labels that this tile found in the first plane of the next tile, along each axis that has one.
    """

    sizes: np.ndarray
    first: ByAxis
    last: ByAxis
    beyond: ByAxis


class SpotStatistics(NamedTuple):
    """Holds the threshold of a frame's spots in the data's units, and their radius in the finder's unit of length."""

    threshold: float
    radius: float


class TileConfidence(NamedTuple):
    """Holds the labels in a tile, their pixels in it, and their confidence as seen in the tile with its margin."""

    labels: np.ndarray
    pixels: np.ndarray
    confidence: np.ndarray


def _typical_object(work: TiledFrame) -> Checkpoint[TypicalObject]:
    return work.checkpoint("typical object", TypicalObject)


def _stain(work: TiledFrame) -> Checkpoint[StainStatistics]:
    return work.checkpoint("stain", StainStatistics)


def _spot_statistics(work: TiledFrame) -> Checkpoint[SpotStatistics]:
    return work.checkpoint("spot statistics", SpotStatistics)


def _outlined(work: TiledFrame, tile: Tile, kind: Outlined) -> Checkpoint[OutlinedTile]:
    return work.checkpoint(f"outlined {kind}", OutlinedTile, tile)


def _confidence(work: TiledFrame, tile: Tile) -> Checkpoint[TileConfidence]:
    return work.checkpoint("confidence", TileConfidence, tile)


def _statistics(
    work: TiledFrame, job: Job, kind: Kind
) -> Checkpoint[TypicalObject] | Checkpoint[StainStatistics] | Checkpoint[SpotStatistics]:
    """Return the checkpoint that `estimate_frame_statistics` stores for one kind of labels."""
    if kind == "spots":
        return _spot_statistics(work)
    return _stain(work) if is_stain(job, kind) else _typical_object(work)


def findings_of(work: TiledFrame, job: Job) -> Findings:
    """Return what was found out about a frame's objects, cells and spots."""
    typical = _typical_object(work).load_if_any() if _typical_object(work).exists() else None
    typical = typical if job.finds_objects else None  # that of given objects only serves their confidence
    findings = Findings.of(typical, typical.warnings if typical else ())
    if job.recipe.takes_objects:
        samples = [work.read_joined("objects", region) for region in sample_regions(work, job)]
        findings.warnings.extend(about_one_number(np.concatenate(samples)))
    if _stain(work).exists():
        findings.warnings.extend(_stain(work).load().warnings(job.cell_settings))
    if _spot_statistics(work).exists():
        findings.settings["spot_threshold"] = _spot_statistics(work).load().threshold
    if typical and not any(work.frame):
        regions = sample_regions(work, job)
        middle = regions[len(regions) // 2]
        image = finder_image(work, job, middle, "objects", typical.noise)
        findings.warnings.extend(quick_check(image, typical, work.read_joined("objects", middle)))
    return findings


def estimate_frame_statistics(work: TiledFrame, kind: Kind) -> None:
    """Estimate and store what all tiles share for one kind of labels. Cells need their nuclei joined first."""
    job = work.item.open()
    if _statistics(work, job, kind).exists():
        return
    regions = sample_regions(work, job)
    images = sample_images(work, job, regions, kind)
    if kind == "spots":
        options = job.spot_settings
        filters = [SpotFilter(image, options.spot_diameter) for image in images]
        threshold = choose_threshold(filters, options, extent_of(work.units(), options.spot_channel))
        _spot_statistics(work).store(SpotStatistics(threshold, filters[0].radius))
    elif kind == "cells":
        nuclei = [LongAxes(job.stack).squeezed(work.read_joined("objects", region)) for region in regions]
        _stain(work).store(estimate_stain(list(map(SeededImage, images, nuclei)), job.cell_settings))
    elif job.recipe.takes_objects:
        samples = zip(images, (work.read_joined("objects", region) for region in regions), strict=True)
        image, labels = max(samples, key=lambda each: np.count_nonzero(each[1]))
        _typical_object(work).store(typical_of(image, labels.reshape(image.shape)))
    elif job.has_no_nuclei:
        stain, _ = estimate_membranes(images)
        _stain(work).store(stain)
    else:
        _typical_object(work).store(select_scale(images, job.object_settings))


def _with_margin(work: TiledFrame, job: Job, tile: Tile, radius: float) -> tuple[Region, Region]:
    """Return a tile with the margin for objects of this radius, and its own part of that."""
    return expand_region(work.tiling.region(tile), margin_for(job, radius, work.tiling), work.tiling.shape)


def outline_tile(work: TiledFrame, tile: Tile, kind: Outlined) -> None:
    """Find the objects or the spots in a tile and its margin, and store the labels within the tile."""
    checkpoint = _outlined(work, tile, kind)
    if checkpoint.exists():
        return
    job = work.item.open()
    statistics = _statistics(work, job, kind).load_if_any()
    outer, inner = _with_margin(work, job, tile, statistics.radius if statistics else 0)
    objects = _labels_in(work, job, outer, statistics).reshape(shape_of(outer))
    own = objects[inner]
    work.write(kind, tile, own)
    sizes = np.bincount(own.ravel(), minlength=objects.max() + 1)
    sizes[0] = 0
    checkpoint.store(OutlinedTile(sizes, seams.faces(own, 0), seams.faces(own, -1), _planes_beyond(objects, inner)))


def _labels_in(
    work: TiledFrame, job: Job, region: Region, statistics: TypicalObject | StainStatistics | SpotStatistics | None
) -> np.ndarray:
    """Return the labels in a region, of the kind that the frame's `statistics` describe."""
    if statistics is None:
        return np.zeros(shape_of(region), np.int32)
    if isinstance(statistics, SpotStatistics):
        options = job.spot_settings
        filtered = SpotFilter(finder_image(work, job, region, "spots", noise=0), options.spot_diameter)
        return filtered.spots(statistics.threshold / extent_of(work.units(), options.spot_channel))
    image = finder_image(work, job, region, "objects", statistics.noise)
    if isinstance(statistics, StainStatistics):
        return cells_from_membranes(image, statistics)
    _, segments = consecutive(work.read_joined("segments", region).reshape(image.shape))
    return FinderState(image, statistics).outline(job.object_settings, segments)


def grow_tile(work: TiledFrame, tile: Tile) -> None:
    """Grow cells from the nuclei in a tile and its margin. Cells have their nuclei's labels, and so need no joining."""
    checkpoint = work.checkpoint("grown", Done, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    stain, options = _stain(work).load(), job.cell_settings
    distance = (options.cell_distance or 0) * LongAxes(job.stack).spacing[-1]
    outer, inner = _with_margin(work, job, tile, stain.radius + (distance or USUAL_CELL_EXTENT * stain.radius))
    nuclei = visible = LongAxes(job.stack).squeezed(work.read_joined("objects", outer))
    typical, of_all_nuclei = _typical_object(work).load_if_any(), job.settings_of_all_nuclei
    if typical and of_all_nuclei and of_all_nuclei != job.object_settings:
        visible = FinderState(finder_image(work, job, outer, "objects", typical.noise), typical).outline(of_all_nuclei)
    image = finder_image(work, job, outer, "cells", stain.noise)
    cells = grown_cells(SeededImage(image, nuclei), visible, stain, options)
    work.write("cells", tile, cells.reshape(shape_of(outer))[inner])
    checkpoint.store(Done())


def judge_tile(work: TiledFrame, tile: Tile) -> None:
    """Measure the confidence of the joined objects in a tile."""
    checkpoint = _confidence(work, tile)
    if checkpoint.exists():
        return
    job, typical = work.item.open(), _typical_object(work).load_if_any()
    outer, inner = _with_margin(work, job, tile, typical.radius if typical else 0)
    label_ids, labels = consecutive(work.read_joined("objects", outer))
    runs = Runs.of(finder_image(work, job, outer, "objects", typical.noise), typical) if typical else Runs()
    pixels = np.bincount(labels[inner].ravel(), minlength=len(label_ids))
    checkpoint.store(TileConfidence(label_ids[1:], pixels[1:], runs.confidence(labels)))


def confidence_of(work: TiledFrame) -> np.ndarray:
    """Return the confidence of each object of a frame, as the mean over its tiles by the pixels in each."""
    tiles = (_confidence(work, tile).load() for tile in work.tiling.tiles())
    labels, pixels, confidence = map(np.concatenate, zip(*tiles, strict=True))
    _, rows = np.unique(labels, return_inverse=True)
    return np.asarray(np.bincount(rows, pixels * confidence) / np.bincount(rows, pixels))


def _planes_beyond(objects: np.ndarray, inner: Region) -> ByAxis:
    """Return the plane just behind `inner` along each axis, unless the image ends there."""
    planes = {}
    for axis, part in enumerate(inner):
        if part.stop < objects.shape[axis]:
            planes[axis] = objects[(*inner[:axis], part.stop, *inner[axis + 1 :])]
    return planes


def join_objects(work: TiledFrame, kind: Outlined) -> None:
    """Give each object one label in the full frame, from 1.

    The background, objects that lay only in a margin, and objects that the user's filters drop get 0.
    """
    checkpoint = work.checkpoint(kind, Numbering)
    if checkpoint.exists():
        return
    sizes = [_outlined(work, tile, kind).load().sizes for tile in work.tiling.tiles()]
    firsts = seams.first_numbers(sizes)
    is_present = np.concatenate(sizes) > 0
    links = _links_across_seams(work, firsts, kind)
    links = links[is_present[links].all(axis=1)]
    count = len(is_present)
    adjacency = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    _, groups = connected_components(adjacency, directed=False)
    options = work.item.open().object_settings if kind == "objects" else ObjectSettings()
    touches_border = np.bincount(groups, _on_border(work, kind)) > 0
    is_kept = finishing.passes_filters(np.bincount(groups, np.concatenate(sizes)), touches_border, options)
    table = (np.cumsum(is_kept) * is_kept)[groups]
    checkpoint.store(Numbering(firsts, table))


def _on_border(work: TiledFrame, kind: Outlined) -> np.ndarray:
    """Return for each label of each tile, concatenated in the order of the tiles, whether it touches the border."""
    job = work.item.open()
    axes = LongAxes(job.stack)
    shape = work.tiling.shape
    typical = _statistics(work, job, kind).load_if_any()
    border_axes = axes.spread(axes_with_border(axes.pick(shape), axes.spacing, typical.radius if typical else 0), False)
    touching = []
    for tile in work.tiling.tiles():
        outlined = _outlined(work, tile, kind).load()
        touches = np.zeros(len(outlined.sizes), bool)
        for axis, part in enumerate(work.tiling.region(tile)):
            if border_axes[axis] and part.start == 0:
                touches[outlined.first[axis]] = True
            if border_axes[axis] and part.stop == shape[axis]:
                touches[outlined.last[axis]] = True
        touching.append(touches)
    return np.concatenate(touching)


def _links_across_seams(work: TiledFrame, firsts: np.ndarray, kind: Outlined) -> np.ndarray:
    """Return the pairs (n, 2) of labels that are one object, as indices into the concatenated labels of all tiles.

    The tile before a seam has also labelled the first plane behind the seam. Labels that mostly coincide there match.
    """
    links = [np.empty((0, 2), int)]
    for seam in work.tiling.seams():
        before = _outlined(work, seam.before, kind).load().beyond[seam.axis]
        after = _outlined(work, seam.after, kind).load().first[seam.axis]
        pairs, shared = seams.contacts(before, after)
        areas = [np.bincount(numbers, shared)[numbers] for numbers in pairs.T]
        is_same = 2 * shared > np.maximum(*areas)
        links.append(seams.in_frame_list(pairs[is_same], seam, work.tiling, firsts))
    return np.concatenate(links)
