"""The compartments that a membrane stain encloses, and those of them that are cells if no nuclei are stained.

A compartment is a watershed basin with a minimum depth, or dynamics (Grimaud, SPIE 1769, 1992).
"""

from dataclasses import replace
from itertools import product

import numpy as np

from napari_potts.objects.adjacency import Regions
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.stain import StainStatistics, dark_level_and_noise, smoothed_intensity
from napari_potts.objects.typical_object import ball_radius
from napari_potts.objects.watershed import watershed_basins

MIN_BASIN_DEPTH = 0.2  # in log intensity; a shallower basin joins its neighbour
# Without nuclei, a compartment outside the following limits is background.
MIN_CELL_AREA, MAX_CELL_AREA = 0.1, 5.0  # cross-section, relative to that of the typical cell
MAX_MISFIT = 0.3  # see `Ellipsoids.misfit`
MAX_FACE_SHARE = 0.9  # share of one face of the image that the compartment covers


def compartments_of(values: np.ndarray, spacing: np.ndarray, stain: StainStatistics) -> np.ndarray:
    """Return labels for the parts of the image that membranes enclose, the background included."""
    log_intensity = stain.log_intensity(values - stain.dark_level)
    return watershed_basins(-log_intensity.ravel(), np.ones(values.shape, bool), spacing, MIN_BASIN_DEPTH)


def estimate_membranes(images: list[FinderImage]) -> tuple[StainStatistics, list[np.ndarray]]:
    """Return the statistics of a membrane stain in some parts of an image, and the compartments of each part."""
    levels = dark_level_and_noise(images)
    compartments = [_possible_cells(image, levels) for image in images]
    regions = [_regions(each) for each in compartments]
    sizes, border_pixels = np.hstack([(each.sizes, each.border_pixels) for each in regions])
    is_inside = (sizes > 0) & (border_pixels == 0)
    if not is_inside.any():
        is_inside = sizes > 0
    if not is_inside.any():
        return levels, compartments
    # Large compartments weigh more, since the gaps between cells are many and small.
    typical = np.quantile(sizes[is_inside], 0.5, weights=np.sqrt(sizes[is_inside]), method="inverted_cdf")
    return replace(levels, radius=float(ball_radius(typical, images[0]))), compartments


def _possible_cells(image: FinderImage, stain: StainStatistics) -> np.ndarray:
    """Return the compartments, except those that fill a face of the image and so are the medium around the cells."""
    compartments = compartments_of(smoothed_intensity(image), image.spacing, stain)
    for axis, end in product(range(compartments.ndim), (0, -1)):
        face = np.bincount(compartments.take(end, axis).ravel())
        if face.max() > MAX_FACE_SHARE * face.sum():
            compartments[compartments == face.argmax()] = 0
    return compartments if image.padding is None else compartments * ~image.padding


def _regions(labels: np.ndarray) -> Regions:
    """Return the regions' shapes. Only the ends of y and x count as border, since cells often span a stack's depth."""
    zeros = np.zeros(labels.shape, np.float32)
    return Regions.of(labels, zeros, zeros, [axis >= labels.ndim - 2 for axis in range(labels.ndim)])


def cells_from_membranes(
    image: FinderImage, stain: StainStatistics, compartments: np.ndarray | None = None
) -> np.ndarray:
    """Return the compartments with a cell's size and shape. They are computed unless `compartments` is given."""
    if not stain.radius:
        return np.zeros(image.shape, np.int32)
    if compartments is None:
        compartments = _possible_cells(image, stain)
    regions = _regions(compartments)
    areas = (ball_radius(regions.sizes.clip(1), image) / stain.radius) ** 2
    is_compact = regions.ellipsoids(image.spacing).misfit < MAX_MISFIT
    is_cell = (areas > MIN_CELL_AREA) & (areas < MAX_CELL_AREA) & is_compact
    return np.where(is_cell[compartments], compartments, 0)
