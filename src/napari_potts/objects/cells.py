"""Finding cells: grown from their nuclei along a stain, or from a membrane stain alone.

Nuclei grow by the propagation of Jones, Carpenter and Golland (CVBIA 2005), in which a path costs its length plus the
changes in intensity along the path. A cytoplasm stain confines the cells to its foreground. A membrane stain confines
each cell to a compartment: a watershed basin with a minimum depth, or dynamics (Grimaud, SPIE 1769, 1992).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_potts.kernels.flooding import propagate
from napari_potts.kernels.morphology import distance_transform
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import consecutive
from napari_potts.measuring.table import checked_labels
from napari_potts.model.settings import CellSettings
from napari_potts.objects import finishing
from napari_potts.objects.adjacency import Regions
from napari_potts.objects.filters import dilated, opened, smoothed
from napari_potts.objects.finder import Found, finder_image_of
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import MIN_THRESHOLD, NOISE_THRESHOLD, noise_without_shading
from napari_potts.objects.typical_object import ball_radius
from napari_potts.objects.watershed import watershed_basins
from napari_potts.problem.result import Result, solution_of

BACKGROUND_PERCENTILE = 1  # this percentile is the background, since even confluent cells leave about 1% uncovered
CHANGE_COST = 3.0  # path cost, in nuclear radii, of a change in intensity by a factor of e
BORDER_COST = 1.0  # path cost, in nuclear radii, of a segment boundary, which may separate two equally bright cells
# For a cytoplasm stain.
NEAR_NUCLEUS = 0.5  # nuclear radii around the nuclei, within which the cytoplasm's typical intensity is measured
FOREGROUND_SHARE = 0.1  # share of that typical intensity below which a pixel is background
BACKGROUND_DISTANCE = 1.3  # true background is on average at least this many times as far from the nuclei as cytoplasm
NUCLEAR_EDGE = 1.5  # pixels; growth starts this far outside a nucleus, beyond the step in intensity at its edge
EDGE_WIDTH = 2  # pixels beyond the blur's σ; this near to the background, a cell's edge is put at the half maximum
# For a membrane stain.
NOISE_FLOOR = 20  # standard deviations of the noise, added before taking logarithms so that noise makes no basins
MIN_BASIN_DEPTH = 0.2  # in log intensity; a shallower basin joins its neighbour
MIN_OVERLAP = 0.25  # a nucleus and a compartment belong together if they share this much of the smaller one
MIN_MEMBRANE_CONTRAST = 0.05  # mean rise in log intensity from nuclei to membranes; a smaller rise is chance
MAX_MEMBRANE_DISTANCE = 6  # nuclear radii from a nucleus, within which membranes are sought
# How far a cell extends, in typical distances from nucleus to membrane: in its own compartment, and in a shared one.
OWN_EXTENT, SHARED_EXTENT = 4.0, 1.5
MIN_EXTENT = 0.3  # nuclear radii, added to that extent; without visible membranes, a cell extends only this far
# Without nuclei, a compartment outside the following limits is background.
MIN_CELL_AREA, MAX_CELL_AREA = 0.1, 5.0  # cross-section, relative to that of the typical cell
MAX_MISFIT = 0.3  # see `Ellipsoids.misfit`
MAX_FACE_SHARE = 0.9  # share of one face of the image that the compartment covers


@dataclass(frozen=True)
class StainStatistics:
    """Holds the statistics of the cells' channel in a full image. Lengths are in units of the smallest pixel spacing.

    Attributes
    ----------
    background, noise, intensity
        The background, the noise's standard deviation, and the cytoplasm's intensity above background, in units of the
        data's range.
    radius
        The radius of the typical nucleus, or of the typical cell if there are no nuclei.
    membrane_distance
        The distance from the nuclei at which the stain is brightest on average.
    is_confluent
        Whether the darkest pixels are cells too, because they lie no further from the nuclei than the other pixels.
    """

    background: float
    noise: float
    radius: float = 0.0
    intensity: float = 0.0
    membrane_distance: float = 0.0
    is_confluent: bool = False

    @property
    def min_intensity(self) -> float:
        """The lowest intensity above background that can be told from noise."""
        return max(NOISE_THRESHOLD * self.noise, MIN_THRESHOLD)

    @property
    def threshold(self) -> float:
        """The intensity above the background from which a pixel is cytoplasm."""
        return -np.inf if self.is_confluent else max(FOREGROUND_SHARE * self.intensity, self.min_intensity)

    def warnings(self, options: CellSettings) -> list[str]:
        """Return a list with a warning if a channel does not show the nuclei or the stain that the settings state."""
        if not self.radius and options.cell_stain == "membrane_only":
            return ["The membranes enclose no cells. Check the cells' channel."]
        if not self.radius:
            return ["There are no nuclei, and so no cells. Check the channel that the nuclei are sought in."]
        if options.cell_channel is None:
            return []
        if options.cell_stain == "membrane" and self.membrane_distance < MIN_EXTENT * self.radius:
            problem = "no membranes apart from the nuclei, so each cell is its nucleus with a thin rim"
        elif options.cell_stain == "cytoplasm" and self.intensity < self.min_intensity:
            problem = "no cytoplasm around most nuclei, so those cells are hardly more than their nuclei"
        else:
            return []
        return [f"The cells' channel shows {problem}. Check the channel and the stain, or use a ring."]


@dataclass(frozen=True)
class SeededImage:
    """Holds the cells' channel and the labels of the nuclei, and caches what both estimating and growing need."""

    image: FinderImage
    nuclei: np.ndarray

    @cached_property
    def smoothed_intensity(self) -> np.ndarray:
        return _smoothed_intensity(self.image)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each pixel's distance from the nearest nucleus."""
        return _distances(self.nuclei, self.image)


def find_cells(
    result: Result,
    nuclei: ArrayLike | None = None,
    *,
    channel: int | None = None,
    stain: str = "cytoplasm",
    distance: float | None = None,
) -> np.ndarray:
    """Grow each nucleus into its cell, or find cells from their membranes alone.

    Parameters
    ----------
    result : Result
        The result of `solve`.
    nuclei : array_like of int, optional
        Labels of the shape of ``result.labels``, for example from `find_objects`. A membrane stain needs no nuclei.
    channel : int, optional
        The channel that shows the cells. With a `distance` and no channel, each cell is its nucleus plus a ring.
    stain : {"cytoplasm", "membrane"}, default "cytoplasm"
        Whether the channel fills the cells or outlines them.
    distance : float, optional
        The furthest that a cell extends from its nucleus, in pixels along x. Default: only the stain limits the cells.

    Returns
    -------
    numpy.ndarray
        Labels of the shape of ``result.labels``. Each cell has the label of its nucleus, and contains that nucleus.

    Warns
    -----
    UserWarning
        If there is no nucleus, or the channel does not show the stain.

    Examples
    --------
    Channel 0 shows two nuclei, and channel 1 the cytoplasm of their touching cells:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((64, 96))
    >>> radius = np.minimum(np.hypot(y - 32, x - 30), np.hypot(y - 32, x - 66))
    >>> image = np.random.default_rng(0).normal([radius < 8, radius < 20], 0.05)
    >>> result = potts.solve(image, channel_axis=0)
    >>> nuclei = potts.find_objects(result, channel=0)
    >>> cells = potts.find_cells(result, nuclei, channel=1)
    >>> cells[32, [5, 15, 44, 52, 81, 91]].tolist()
    [0, 1, 1, 2, 2, 0]
    """
    observation = solution_of(result).observation
    if stain not in ("cytoplasm", "membrane"):
        raise ValueError(f"stain is {stain!r}. Give 'cytoplasm' or 'membrane'.")
    if channel is None and distance is None:
        if len(observation.raw) > 1:
            raise ValueError("Give the channel that shows the cells, or a distance for a ring around each nucleus.")
        channel = 0
    options = CellSettings.checked({"cell_channel": channel, "cell_stain": stain, "cell_distance": distance})
    if nuclei is not None:
        cells = grow(result, checked_labels(nuclei, observation.lattice.shape, "nuclei"), options)
    elif stain == "membrane" and distance is None:
        cells = find_from_membranes(result, channel)
    else:
        raise ValueError("A cytoplasm stain and a distance need nuclei. Give them, as find_objects returns them.")
    for warning in cells.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return cells.labels


def grow(result: Result, nuclei: np.ndarray, options: CellSettings) -> Found:
    """Return the cells grown from the given nuclei, with any warnings, for an image that is not tiled."""
    image = _finder_image(result, options.cell_channel)
    seeded = SeededImage(image, nuclei.reshape(image.shape))
    stain = estimate_stain([seeded])
    return Found(grown_cells(seeded, stain, options).reshape(nuclei.shape), warnings=stain.warnings(options))


def find_from_membranes(result: Result, channel: int | None) -> Found:
    """Return the cells that a membrane stain encloses, with any warnings, for an image that is not tiled."""
    image = _finder_image(result, channel)
    stain, (compartments,) = estimate_membranes([image])
    labels = cells_from_membranes(image, stain, compartments)
    labels = finishing.numbered(labels, np.ones(labels.max() + 1, bool))
    options = CellSettings(cell_stain="membrane_only")
    return Found(labels.reshape(result.labels.shape), warnings=stain.warnings(options))


def _finder_image(result: Result, channel: int | None) -> FinderImage:
    solution = solution_of(result)
    image = finder_image_of(solution, channel)
    return without_ignored(image, solution.observation.is_ignored.reshape(image.shape))


def without_ignored(image: FinderImage, is_ignored: np.ndarray) -> FinderImage:
    """Return the image with masked or missing areas, other than lone pixels, marked as padding that no cell enters."""
    if not is_ignored.any():
        return image
    in_plane = np.arange(is_ignored.ndim) >= is_ignored.ndim - 2
    is_outside = opened(is_ignored.astype(np.float32), in_plane) > 0
    return replace(image, padding=is_outside if image.padding is None else is_outside | image.padding)


def _smoothed_intensity(image: FinderImage) -> np.ndarray:
    """Return the restored image plus the residual, smoothed by a Gaussian with a σ of one pixel."""
    return smoothed(image.restored + image.residual, 1 / image.spacing)


def _background_and_noise(images: list[FinderImage]) -> StainStatistics:
    """Return a `StainStatistics` with only the background and the noise, estimated from some parts of an image."""
    images = [image.cropped(image.unpadded_region) for image in images]
    background = np.percentile(np.concatenate([image.restored for image in images], axis=None), BACKGROUND_PERCENTILE)
    return StainStatistics(float(background), noise_without_shading(images, filter_scale=0))


def estimate_stain(parts: list[SeededImage]) -> StainStatistics:
    """Return the statistics of the stain around the nuclei of an image, or of some patches of a large image."""
    images = [part.image for part in parts]
    levels = _background_and_noise(images)
    parts = [part for part in parts if part.nuclei.any()]
    if not parts:
        return levels
    sizes = np.concatenate([np.unique(part.nuclei[part.nuclei > 0], return_counts=True)[1] for part in parts])
    radius = float(ball_radius(np.median(sizes), images[0]))
    distances = np.concatenate([part.distances for part in parts], axis=None)
    values = np.concatenate([part.smoothed_intensity for part in parts], axis=None)
    near = values[(distances > 0) & (distances <= max(NEAR_NUCLEUS * radius, 1))]
    intensity = float(np.median(near)) - levels.background if near.size else 0.0

    is_within = distances < MAX_MEMBRANE_DISTANCE * radius
    shells = distances[is_within].round().astype(int)
    counts = np.bincount(shells, minlength=2)
    profile = np.bincount(shells, _log_intensity(values[is_within], levels), len(counts)) / counts.clip(1)
    is_common = counts > counts[1] / 2  # the outermost shells have too few pixels
    brightest = np.where(is_common, profile, -np.inf).argmax()
    membrane_distance = float(brightest) if profile[brightest] > profile[0] + MIN_MEMBRANE_CONTRAST else 0.0
    stain = StainStatistics(levels.background, levels.noise, radius, intensity, membrane_distance)

    is_dark = values <= stain.background + stain.threshold
    dark, bright = (distances[(distances > 0) & is_own] for is_own in (is_dark, ~is_dark))
    is_confluent = 0 < len(dark) < len(bright) and dark.mean() < BACKGROUND_DISTANCE * bright.mean()
    return replace(stain, is_confluent=bool(is_confluent))


def _distances(nuclei: np.ndarray, image: FinderImage) -> np.ndarray:
    """Return each pixel's distance from the nearest nucleus."""
    return distance_transform(nuclei == 0, image.spacing)


def _log_intensity(values: np.ndarray, stain: StainStatistics) -> np.ndarray:
    """Return the logarithm of the intensity above background, in which dim and bright membranes have equal contrast."""
    floor = NOISE_FLOOR * stain.noise + MIN_THRESHOLD
    return np.asarray(np.log((values - stain.background).clip(0) + floor))


def grown_cells(seeded: SeededImage, stain: StainStatistics, options: CellSettings) -> np.ndarray:
    """Return the label image of the cells grown from the nuclei. Each cell has the label of its nucleus."""
    image = seeded.image
    label_ids, seeds = consecutive(seeded.nuclei)
    if len(label_ids) == 1:
        return seeds
    limit = (options.cell_distance or np.inf) * image.spacing[-1]
    if options.cell_channel is None:
        cells = finishing.with_rim(seeds, limit / image.spacing)
    else:
        confine = _within_membranes if options.cell_stain == "membrane" else _within_cytoplasm
        starts, compartments = confine(seeded, seeds, stain)
        if image.padding is not None:
            compartments = compartments * ~image.padding
        if options.cell_distance:
            compartments = compartments * (seeded.distances <= limit)
        scaled_log = CHANGE_COST * stain.radius * _log_intensity(smoothed(image.restored, 1 / image.spacing), stain)
        cells = propagate(starts, compartments, scaled_log, image.restored, BORDER_COST * stain.radius, image.spacing)
        cells = np.where(seeds > 0, seeds, cells)
        if options.cell_distance:
            _trim(cells, seeds, image, limit)
    if image.padding is not None:
        cells[image.padding & (seeds == 0)] = 0
    return np.asarray(label_ids[cells])


def _within_cytoplasm(seeded: SeededImage, nuclei: np.ndarray, stain: StainStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Return the seeds of the cells, and the foreground that the cells may grow into."""
    image = seeded.image
    threshold = stain.threshold
    values = seeded.smoothed_intensity - stain.background
    radii = image.blur + EDGE_WIDTH / image.spacing
    is_near_background = dilated(-values, radii) >= -threshold
    is_foreground = (values > threshold) & ~(is_near_background & (values < dilated(values, radii) / 2))
    starts = finishing.with_rim(nuclei, NUCLEAR_EDGE / image.spacing)
    return starts, is_foreground | (starts > 0)


def _within_membranes(seeded: SeededImage, nuclei: np.ndarray, stain: StainStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Return the seeds of the cells, and the compartments that the cells may grow into."""
    compartments = _compartments(seeded.smoothed_intensity, seeded.image.spacing, stain)
    # A nucleus that crosses a membrane only slightly is no seed in the compartment behind.
    pairs = Overlaps.of(nuclei, compartments)
    sizes = [np.bincount(labels, pairs.pixels)[labels] for labels in (pairs.first, pairs.second)]
    is_matched = (pairs.first > 0) & (pairs.pixels > MIN_OVERLAP * np.minimum(*sizes))
    count = int(compartments.max()) + 1
    is_nucleus = nuclei > 0
    keys = nuclei[is_nucleus].astype(np.int64) * count + compartments[is_nucleus]
    starts = nuclei.copy()
    starts[is_nucleus] *= np.isin(keys, (pairs.first * count + pairs.second)[is_matched])

    # A compartment with several nuclei has a gap in its membranes, through which a cell could leak.
    is_shared = np.bincount(pairs.second[is_matched], minlength=count) > 1
    extents = np.where(is_shared, SHARED_EXTENT, OWN_EXTENT) * stain.membrane_distance + MIN_EXTENT * stain.radius
    return starts, compartments * (seeded.distances <= extents[compartments])


def _compartments(values: np.ndarray, spacing: np.ndarray, stain: StainStatistics) -> np.ndarray:
    """Return labels for the parts of the image that membranes enclose, the background included."""
    log_intensity = _log_intensity(values, stain)
    return watershed_basins(-log_intensity.ravel(), np.ones(values.shape, bool), spacing, MIN_BASIN_DEPTH)


def _trim(cells: np.ndarray, nuclei: np.ndarray, image: FinderImage, limit: float) -> None:
    """Remove from each cell, in place, the pixels that are further than `limit` from its own nucleus."""
    for label, box in enumerate(ndimage.find_objects(cells), 1):
        is_far = _distances(nuclei[box] == label, image) > limit
        cells[box][is_far & (cells[box] == label)] = 0


def estimate_membranes(images: list[FinderImage]) -> tuple[StainStatistics, list[np.ndarray]]:
    """Return the statistics of a membrane stain in some parts of an image, and the compartments of each part."""
    levels = _background_and_noise(images)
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
    return StainStatistics(levels.background, levels.noise, float(ball_radius(typical, images[0]))), compartments


def _possible_cells(image: FinderImage, stain: StainStatistics) -> np.ndarray:
    """Return the compartments, except those that fill a face of the image and so are the medium around the cells."""
    compartments = _compartments(_smoothed_intensity(image), image.spacing, stain)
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
