"""From the restored image to objects: survey the frame, outline each tile, and join across seams.

No other module of the batch uses the object finder's parts.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from napari_potts.batch.checkpoint import ByAxis, Checkpoint
from napari_potts.batch.tiles import seams
from napari_potts.batch.tiles.axes import LongAxes
from napari_potts.batch.tiles.seams import Numbering
from napari_potts.batch.tiles.tiling import Tile, Tiling, finder_bytes
from napari_potts.batch.tiles.workspace import TiledFrame
from napari_potts.estimation.padding import padding_mask
from napari_potts.estimation.patches import spread_patches
from napari_potts.io.stack import in_all_channels
from napari_potts.jobs.job import Job
from napari_potts.model.memory import require_memory
from napari_potts.objects import finishing
from napari_potts.objects.finder import Groundwork, channel_mixture, mixed
from napari_potts.objects.scene import Scene
from napari_potts.objects.size import has_edge
from napari_potts.objects.survey import survey
from napari_potts.objects.view import View
from napari_potts.problem.result import Result, solution_of
from napari_potts.problem.units import Units
from napari_potts.shapes import Region, grown, origin_of, shape_of, whole

SURVEY_PATCHES, SURVEY_PATCH_PIXELS = 8, 1 << 18  # a frame that holds more is surveyed in so many patches
MARGIN_RADII = 5  # object radii; a tile should see all of an object that it cuts, and its neighbours
MARGIN_PIXELS = 8  # more, for the finder's filters whose width does not go with the radius
LARGE_MARGIN_RADII = 2.5  # the tiling's usual margin gives way to this
LEAST_MARGIN_RADII = 2  # even if memory is short, an object must be seen whole
MARGIN_STEPS = 16  # from the one to the other
VIEW_SHARE = 0.25  # of the finder's memory is what a view holds while another is looked at


@dataclass(frozen=True)
class OutlinedTile:
    """The objects' sizes within the tile, 0 for the background, and their numbers on the faces.

    `beyond` is the first plane of the next tile as this one saw it, for the axes that have a next tile.
    """

    sizes: np.ndarray
    first: ByAxis
    last: ByAxis
    beyond: ByAxis


def surveyed(work: TiledFrame) -> Checkpoint[Scene]:
    """Return the place of the frame's scene."""
    return work.checkpoint("scene", Scene)


def _outlined(work: TiledFrame, tile: Tile) -> Checkpoint[OutlinedTile]:
    return work.checkpoint("outlined", OutlinedTile, tile)


def _mixture(job: Job, units: Units) -> np.ndarray:
    """Weights from the channels in the data's units to the one normalised channel that the finder sees."""
    channel = job.object_settings.channel
    return np.asarray(channel_mixture(channel, len(job.stack.channels)) / units.extent)


def mixed_residual(work: TiledFrame, job: Job, result: Result, region: Region) -> np.ndarray:
    """f − Au in a region of a tile's result, mixed as the finder's image is."""
    solution = solution_of(result)
    mixture = _mixture(job, work.units()) * solution.observation.units.scale
    return mixed(solution.residual()[in_all_channels(region)], mixture)


def _view(work: TiledFrame, job: Job, region: Region) -> View:
    """Return what the finder sees of a region of the joined tiles."""
    axes = LongAxes(job.stack)
    units = work.units()
    values = np.moveaxis(work.read_image(region), 0, -1) - units.offset
    operator = job.operators[job.object_settings.channel or 0]
    levels = work.calibration.recall().padding
    padding = axes.squeezed(padding_mask(job.stack.load(work.frame, region), levels)) if levels else None
    return View(
        restored=axes.squeezed((values * _mixture(job, units)).sum(axis=-1).astype(np.float32)),
        residual=axes.squeezed(work.read("residual", region)),
        spacing=axes.sides,
        origin=np.array(axes.pick(origin_of(region))),
        blur=np.array(axes.pick(operator.blur_width(work.tiling.shape))),
        is_hazy=operator.is_hazy,
        padding=padding,
        has_unknown_border=operator.has_unknown_border,
    )


def survey_frame(work: TiledFrame) -> None:
    """Find the objects' polarity and their typical size and intensity, for all tiles. A blank frame has none."""
    checkpoint = surveyed(work)
    if checkpoint.exists():
        return
    job = work.item.open()
    shape = work.tiling.shape
    fitting = int(prod(shape) * work.tiling.room / finder_bytes(job, shape))
    is_large = prod(shape) > min(SURVEY_PATCHES * SURVEY_PATCH_PIXELS, fitting)
    pixels = min(SURVEY_PATCH_PIXELS, int(fitting / (1 + VIEW_SHARE * SURVEY_PATCHES)))
    regions = spread_patches(shape, SURVEY_PATCHES, pixels) if is_large else [whole(shape)]
    views = [_view(work, job, region) for region in regions]
    checkpoint.store(survey(views, job.object_settings))


def outline_tile(work: TiledFrame, tile: Tile) -> None:
    """Find the objects in the tile with a margin, and keep what lies in the tile itself."""
    checkpoint = _outlined(work, tile)
    if checkpoint.exists():
        return
    job = work.item.open()
    scene = surveyed(work).recall_if_any()
    margin = _margin(job, scene.radius if scene else 0, work.tiling)
    outer, inner = grown(work.tiling.region(tile), margin, work.tiling.shape)
    objects = _find(work, job, scene, outer) if scene else np.zeros(shape_of(outer), np.int32)
    own = objects[inner]
    work.write("objects", tile, own)
    sizes = np.bincount(own.ravel(), minlength=objects.max() + 1)
    sizes[0] = 0
    checkpoint.store(OutlinedTile(sizes, seams.faces(own, 0), seams.faces(own, -1), _planes_beyond(objects, inner)))


def _margin(job: Job, radius: float, tiling: Tiling) -> tuple[int, ...]:
    """In pixels, for each axis: as wide as is wanted, or as fits. `radius` is in units of the shortest pixel side."""
    axes = LongAxes(job.stack)
    radii = radius / axes.sides
    limit = np.maximum(tiling.usual_margin, LARGE_MARGIN_RADII * radii)
    wanted = np.minimum(MARGIN_RADII * radii + MARGIN_PIXELS, limit)
    for widths in np.linspace(wanted, LEAST_MARGIN_RADII * radii, MARGIN_STEPS):
        margin = axes.spread((widths.astype(int) + 1).tolist(), 0)  # one for the plane beyond
        around = tuple(min(tiling.side + 2 * width, length) for width, length in zip(margin, tiling.shape, strict=True))
        if finder_bytes(job, around) <= tiling.room:
            break
    require_memory(
        finder_bytes(job, around), "That is to see its objects whole. Allow more memory (--memory).", tiling.room
    )
    return margin


def _find(work: TiledFrame, job: Job, scene: Scene, region: Region) -> np.ndarray:
    """The objects in a region, with any labels."""
    labels = Groundwork(_view(work, job, region), scene).outline(job.object_settings)
    return labels.reshape(shape_of(region))


def _planes_beyond(objects: np.ndarray, inner: Region) -> ByAxis:
    """The plane just behind `inner` along each axis, unless the image ends there."""
    planes = {}
    for axis, part in enumerate(inner):
        if part.stop < objects.shape[axis]:
            planes[axis] = objects[(*inner[:axis], part.stop, *inner[axis + 1 :])]
    return planes


def join_objects(work: TiledFrame) -> None:
    """Give each object one label in the whole frame, from 1.

    Backgrounds, what lay only in a margin, and what the user's filters drop get 0.
    """
    checkpoint = work.checkpoint("objects", Numbering)
    if checkpoint.exists():
        return
    sizes = [_outlined(work, tile).recall().sizes for tile in work.tiling.tiles()]
    firsts = seams.first_numbers(sizes)
    is_present = np.concatenate(sizes) > 0
    links = _links_across_seams(work, firsts)
    links = links[is_present[links].all(axis=1)]
    count = len(is_present)
    adjacency = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    _, groups = connected_components(adjacency, directed=False)
    options = work.item.open().object_settings
    touches_border = np.bincount(groups, _on_border(work)) > 0
    is_kept = finishing.is_wanted(np.bincount(groups, np.concatenate(sizes)), touches_border, options)
    table = (np.cumsum(is_kept) * is_kept)[groups]
    checkpoint.store(Numbering(firsts, table))


def _on_border(work: TiledFrame) -> np.ndarray:
    """Whether each entry of the frame's list touches the frame's edge."""
    axes = LongAxes(work.item.open().stack)
    shape = work.tiling.shape
    scene = surveyed(work).recall_if_any()
    edges = axes.spread(has_edge(axes.pick(shape), axes.sides, scene.radius if scene else 0), False)
    touching = []
    for tile in work.tiling.tiles():
        outlined = _outlined(work, tile).recall()
        touches = np.zeros(len(outlined.sizes), bool)
        for axis, part in enumerate(work.tiling.region(tile)):
            if edges[axis] and part.start == 0:
                touches[outlined.first[axis]] = True
            if edges[axis] and part.stop == shape[axis]:
                touches[outlined.last[axis]] = True
        touching.append(touches)
    return np.concatenate(touching)


def _links_across_seams(work: TiledFrame, firsts: np.ndarray) -> np.ndarray:
    """The pairs (n, 2) in the frame's list that are one object.

    The tile before a seam also saw the first plane behind it. Objects that mostly coincide there are one.
    """
    links = [np.empty((0, 2), int)]
    for seam in work.tiling.seams():
        before = _outlined(work, seam.before).recall().beyond[seam.axis]
        after = _outlined(work, seam.after).recall().first[seam.axis]
        pairs, shared = seams.contacts(before, after)
        areas = [np.bincount(numbers, shared)[numbers] for numbers in pairs.T]
        is_same = 2 * shared > np.maximum(*areas)
        links.append(seams.in_frame_list(pairs[is_same], seam, work.tiling, firsts))
    return np.concatenate(links)
