"""The finder's input in a tiled frame: each tile stores its data and its picture, and any region is read back."""

from collections.abc import Sequence
from math import prod

import numpy as np

from napari_potts.basics.shapes import Region, full_region, origin_of, spread_patches
from napari_potts.batch.tiles.storage import TiledFrame
from napari_potts.batch.tiles.tiling import LongAxes, Tile, Tiling, finder_bytes
from napari_potts.jobs.job import Job, Kind
from napari_potts.model.intensity import padding_mask
from napari_potts.model.memory import require_memory
from napari_potts.objects.finder_image import FinderImage, noise_level
from napari_potts.objects.finder_input import data_of, picture_of
from napari_potts.objects.stain import without_ignored
from napari_potts.problem.result import Result, solution_of

SAMPLE_PATCHES, SAMPLE_PATCH_PIXELS = 8, 1 << 18  # a frame with more pixels than these patches is only sampled
IDLE_PATCH_SHARE = 0.25  # share of the finder's memory that a patch occupies while another patch is processed
MARGIN_RADII = 5  # object radii; a tile's margin should contain each object that the tile cuts, and its neighbours
MARGIN_PIXELS = 8  # added to the margin, for the finder's filters whose width does not scale with the radius
# Object radii; for large objects, the margin may exceed the tiling's usual one up to this width.
LARGE_MARGIN_RADII = 2.5
MIN_MARGIN_RADII = 2  # object radii; even if memory is short, the margin must contain an entire object
MARGIN_STEPS = 16  # margins that are tried, from the wanted width down to the minimum


def is_stain(job: Job, kind: Kind) -> bool:
    """Return whether the labels of this kind are cells, which come from their stain and not from the object finder."""
    return kind == "cells" or (kind == "objects" and job.has_no_nuclei)


def _picture_name(job: Job, kind: Kind) -> str:
    """Return the name of the array that labels of a kind are found in. Without blur, and for spots, it is the data."""
    is_data = kind == "spots" or job.is_sharp
    return f"{'data' if is_data else 'picture'} of {kind}"


def write_pictures(work: TiledFrame, job: Job, tile: Tile, result: Result, inner: Region) -> None:
    """Store the data and the picture in the part `inner` of a tile's result, for the channel of each kind of labels."""
    solution = solution_of(result)
    for kind in ("objects", *job.related) if job.recipe.output == "objects" else ():
        work.write(f"data of {kind}", tile, data_of(solution, job.channel_of(kind))[inner])
        if _picture_name(job, kind) != f"data of {kind}":
            work.write(_picture_name(job, kind), tile, picture_of(solution, job.channel_of(kind))[inner])


def finder_image(work: TiledFrame, job: Job, region: Region, kind: Kind, noise: float) -> FinderImage:
    """Return a region of the joined tiles as a `FinderImage`, with the `noise` of the whole frame."""
    axes = LongAxes(job.stack)
    operator = job.operators[job.channel_of(kind) or 0]
    levels = work.estimates.load().padding
    image = FinderImage(
        picture=axes.squeezed(work.read(_picture_name(job, kind), region)),
        noise=noise,
        spacing=axes.spacing,
        origin=np.array(axes.pick(origin_of(region))),
        blur=np.array(axes.pick(operator.blur_width(work.tiling.shape))),
        is_widefield=operator.is_widefield,
        padding=axes.squeezed(padding_mask(job.stack.load(work.frame, region), levels)) if levels else None,
        has_unknown_border=operator.has_unknown_border,
    )
    if not is_stain(job, kind):
        return image
    return without_ignored(image, axes.squeezed(job.is_ignored(work.frame, region)))


def sample_regions(work: TiledFrame, job: Job) -> list[Region]:
    """Return the regions from which the statistics of a frame are estimated: all of it, or evenly spread patches."""
    shape = work.tiling.shape
    fitting = int(prod(shape) * work.tiling.budget / finder_bytes(job, shape))
    is_large = prod(shape) > min(SAMPLE_PATCHES * SAMPLE_PATCH_PIXELS, fitting)
    pixels = min(SAMPLE_PATCH_PIXELS, int(fitting / (1 + IDLE_PATCH_SHARE * SAMPLE_PATCHES)))
    return spread_patches(shape, SAMPLE_PATCHES, pixels) if is_large else [full_region(shape)]


def sample_images(work: TiledFrame, job: Job, regions: Sequence[Region], kind: Kind) -> list[FinderImage]:
    """Return some regions of a frame, with the noise that they show together."""
    axes = LongAxes(job.stack)
    noise = noise_level([axes.squeezed(work.read(f"data of {kind}", region)) for region in regions], axes.spacing)
    return [finder_image(work, job, region, kind, noise) for region in regions]


def margin_for(job: Job, radius: float, tiling: Tiling) -> tuple[int, ...]:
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
