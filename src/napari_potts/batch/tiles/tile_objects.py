"""Finding objects in a tiled image: select the scale for the frame, outline each tile, and join across the seams.

Spots are found in the same way, and cells are then grown from the joined objects.
No other module of the batch uses the internals of the object finder.
"""

from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from napari_potts.basics.shapes import Region, expand_region, full_region, origin_of, shape_of, spread_patches
from napari_potts.batch.checkpoint import ByAxis, Checkpoint, Done
from napari_potts.batch.tiles import seams
from napari_potts.batch.tiles.seams import Numbering
from napari_potts.batch.tiles.storage import TiledFrame
from napari_potts.batch.tiles.tiling import LongAxes, Tile, Tiling, finder_bytes
from napari_potts.io.stack import in_all_channels
from napari_potts.jobs.job import Job, Kind
from napari_potts.model.intensity import padding_mask
from napari_potts.model.memory import require_memory
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import finishing
from napari_potts.objects.cells import (
    SeededImage,
    StainStatistics,
    cells_from_membranes,
    estimate_membranes,
    estimate_stain,
    grown_cells,
    without_ignored,
)
from napari_potts.objects.finder import FinderState, channel_mixture, weighted_sum
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.typical_object import Findings, TypicalObject, axes_with_border
from napari_potts.problem.result import Result, solution_of
from napari_potts.problem.units import Units

SAMPLE_PATCHES, SAMPLE_PATCH_PIXELS = 8, 1 << 18  # a frame with more pixels than these patches is only sampled
MARGIN_RADII = 5  # object radii; a tile's margin should contain each object that the tile cuts, and its neighbours
MARGIN_PIXELS = 8  # added to the margin, for the finder's filters whose width does not scale with the radius
# Object radii; for large objects, the margin may exceed the tiling's usual one up to this width.
LARGE_MARGIN_RADII = 2.5
MIN_MARGIN_RADII = 2  # object radii; even if memory is short, the margin must contain an entire object
MARGIN_STEPS = 16  # margins that are tried, from the wanted width down to the minimum
IDLE_PATCH_SHARE = 0.25  # share of the finder's memory that a patch occupies while another patch is processed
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


def _typical_object(work: TiledFrame, kind: Kind) -> Checkpoint[TypicalObject]:
    return work.checkpoint(f"typical object of {kind}", TypicalObject)


def _stain(work: TiledFrame) -> Checkpoint[StainStatistics]:
    return work.checkpoint("stain", StainStatistics)


def _outlined(work: TiledFrame, tile: Tile, kind: Outlined) -> Checkpoint[OutlinedTile]:
    return work.checkpoint(f"outlined {kind}", OutlinedTile, tile)


def _is_stain(job: Job, kind: Kind) -> bool:
    """Return whether the labels of this kind are cells, which come from their stain and not from the object finder."""
    return kind == "cells" or (kind == "objects" and job.has_no_nuclei)


def _frame_statistics(work: TiledFrame, job: Job, kind: Outlined) -> TypicalObject | StainStatistics | None:
    """Return the statistics that `estimate_frame_statistics` has stored for one kind of labels."""
    return _stain(work).load() if _is_stain(job, kind) else _typical_object(work, kind).load_if_any()


def _settings(job: Job, kind: Outlined) -> ObjectSettings:
    return job.spot_settings if kind == "spots" else job.object_settings


def findings_of(work: TiledFrame, job: Job) -> Findings:
    """Return what was found out about a frame's objects and cells."""
    typical = _typical_object(work, "objects").load_if_any() if _typical_object(work, "objects").exists() else None
    about_cells = _stain(work).load().warnings(job.cell_settings) if _stain(work).exists() else []
    return Findings.of(typical, [*(typical.warnings if typical else ()), *about_cells])


def _mixture(job: Job, units: Units, kind: Kind) -> np.ndarray:
    """Return weights that turn the channels, in the data's units, into the normalised channel of one kind of labels."""
    return np.asarray(channel_mixture(job.channel_of(kind), len(job.stack.channels)) / units.extent)


def write_residuals(work: TiledFrame, job: Job, tile: Tile, result: Result, inner: Region) -> None:
    """Store the residual f − Au in the part `inner` of a tile's result, for the channel of each kind of labels."""
    solution = solution_of(result)
    residual = solution.residual()[in_all_channels(inner)]
    for kind in ("objects", *job.related):
        mixture = _mixture(job, work.units(), kind) * solution.units.scale
        work.write(f"residual of {kind}", tile, weighted_sum(residual, mixture))


def _finder_image(work: TiledFrame, job: Job, region: Region, kind: Kind) -> FinderImage:
    """Return a region of the joined tiles as a `FinderImage`."""
    axes = LongAxes(job.stack)
    units = work.units()
    values = np.moveaxis(work.read_image(region), 0, -1) - units.offset
    operator = job.operators[job.channel_of(kind) or 0]
    levels = work.estimates.load().padding
    padding = axes.squeezed(padding_mask(job.stack.load(work.frame, region), levels)) if levels else None
    image = FinderImage(
        restored=axes.squeezed((values * _mixture(job, units, kind)).sum(axis=-1).astype(np.float32)),
        residual=axes.squeezed(work.read(f"residual of {kind}", region)),
        spacing=axes.spacing,
        origin=np.array(axes.pick(origin_of(region))),
        blur=np.array(axes.pick(operator.blur_width(work.tiling.shape))),
        is_widefield=operator.is_widefield,
        padding=padding,
        has_unknown_border=operator.has_unknown_border,
    )
    if not _is_stain(job, kind):
        return image
    return without_ignored(image, axes.squeezed(job.is_ignored(work.frame, region)))


def estimate_frame_statistics(work: TiledFrame, kind: Kind) -> None:
    """Estimate and store the typical object or the stain that all tiles share. Cells need their nuclei joined first."""
    job = work.item.open()
    is_stain = _is_stain(job, kind)
    if (_stain(work) if is_stain else _typical_object(work, kind)).exists():
        return
    shape = work.tiling.shape
    fitting = int(prod(shape) * work.tiling.budget / finder_bytes(job, shape))
    is_large = prod(shape) > min(SAMPLE_PATCHES * SAMPLE_PATCH_PIXELS, fitting)
    pixels = min(SAMPLE_PATCH_PIXELS, int(fitting / (1 + IDLE_PATCH_SHARE * SAMPLE_PATCHES)))
    regions = spread_patches(shape, SAMPLE_PATCHES, pixels) if is_large else [full_region(shape)]
    images = [_finder_image(work, job, region, kind) for region in regions]
    if kind == "cells":
        nuclei = [LongAxes(job.stack).squeezed(work.read_joined("objects", region)) for region in regions]
        _stain(work).store(estimate_stain(list(map(SeededImage, images, nuclei))))
    elif is_stain:
        stain, _ = estimate_membranes(images)
        _stain(work).store(stain)
    else:
        _typical_object(work, kind).store(select_scale(images, _settings(job, kind)))


def outline_tile(work: TiledFrame, tile: Tile, kind: Outlined) -> None:
    """Find the objects or the spots in a tile and its margin, and store the labels within the tile."""
    checkpoint = _outlined(work, tile, kind)
    if checkpoint.exists():
        return
    job = work.item.open()
    typical = _frame_statistics(work, job, kind)
    margin = _margin(job, typical.radius if typical else 0, work.tiling)
    outer, inner = expand_region(work.tiling.region(tile), margin, work.tiling.shape)
    image = _finder_image(work, job, outer, kind)
    if isinstance(typical, StainStatistics):
        objects = cells_from_membranes(image, typical).reshape(shape_of(outer))
    else:
        objects = FinderState(image, typical).outline(_settings(job, kind)).reshape(shape_of(outer))
    own = objects[inner]
    work.write(kind, tile, own)
    sizes = np.bincount(own.ravel(), minlength=objects.max() + 1)
    sizes[0] = 0
    checkpoint.store(OutlinedTile(sizes, seams.faces(own, 0), seams.faces(own, -1), _planes_beyond(objects, inner)))


def grow_tile(work: TiledFrame, tile: Tile) -> None:
    """Grow cells from the nuclei in a tile and its margin. Cells have their nuclei's labels, and so need no joining."""
    checkpoint = work.checkpoint("grown", Done, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    stain, options = _stain(work).load(), job.cell_settings
    distance = (options.cell_distance or 0) * LongAxes(job.stack).spacing[-1]
    margin = _margin(job, stain.radius + (distance or USUAL_CELL_EXTENT * stain.radius), work.tiling)
    outer, inner = expand_region(work.tiling.region(tile), margin, work.tiling.shape)
    image = _finder_image(work, job, outer, "cells")
    nuclei = work.read_joined("objects", outer).reshape(image.shape)
    cells = grown_cells(SeededImage(image, nuclei), stain, options)
    work.write("cells", tile, cells.reshape(shape_of(outer))[inner])
    checkpoint.store(Done())


def _margin(job: Job, radius: float, tiling: Tiling) -> tuple[int, ...]:
    """Return the margin in pixels along each axis, as memory allows. `radius` is in units of the smallest spacing."""
    axes = LongAxes(job.stack)
    radii = radius / axes.spacing
    limit = np.maximum(tiling.usual_margin, LARGE_MARGIN_RADII * radii)
    wanted = np.minimum(MARGIN_RADII * radii + MARGIN_PIXELS, limit)
    for widths in np.linspace(wanted, MIN_MARGIN_RADII * radii, MARGIN_STEPS):
        margin = axes.spread((widths.astype(int) + 1).tolist(), 0)  # one for the plane beyond
        around = tuple(min(tiling.side + 2 * width, length) for width, length in zip(margin, tiling.shape, strict=True))
        if finder_bytes(job, around) <= tiling.budget:
            break
    require_memory(
        finder_bytes(job, around), "That is to see its objects whole. Allow more memory (--memory).", tiling.budget
    )
    return margin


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
    options = _settings(work.item.open(), kind)
    touches_border = np.bincount(groups, _on_border(work, kind)) > 0
    is_kept = finishing.passes_filters(np.bincount(groups, np.concatenate(sizes)), touches_border, options)
    table = (np.cumsum(is_kept) * is_kept)[groups]
    checkpoint.store(Numbering(firsts, table))


def _on_border(work: TiledFrame, kind: Outlined) -> np.ndarray:
    """Return for each label of each tile, concatenated in the order of the tiles, whether it touches the border."""
    job = work.item.open()
    axes = LongAxes(job.stack)
    shape = work.tiling.shape
    typical = _frame_statistics(work, job, kind)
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
