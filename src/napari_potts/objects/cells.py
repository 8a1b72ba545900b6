"""Whole cells: grown from their nuclei along a stain, or found from their membranes alone.

Nuclei grow by the propagation of Jones, Carpenter and Golland (CVBIA 2005), in which a path costs its length plus the
changes in intensity along it. A cytoplasm stain confines them to its foreground. A membrane stain confines each to its
compartment, which is a basin of a watershed with a least depth (Grimaud, SPIE 1769, 1992).
"""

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
from napari_potts.objects.finder import Found, view_of
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import LEAST_THRESHOLD, NOISE_THRESHOLD, noise_without_shading
from napari_potts.objects.typical_object import ball_radius
from napari_potts.objects.watershed import watershed_basins
from napari_potts.problem.result import Result, solution_of

BACKGROUND_PERCENTILE = 1  # of the restored image; even confluent cells leave about so much between them
CHANGE_COST = 3.0  # nuclear radii of path cost as much as a change in intensity by a factor of e
BORDER_COST = 1.0  # nuclear radii; a border of the partition may part two cells that are equally bright
# Cytoplasm. Its typical intensity is that within half a radius of the nuclei.
NEAR_NUCLEUS = 0.5
FOREGROUND_SHARE = 0.1  # of the typical intensity; anything dimmer is background
BACKGROUND_DISTANCE = 1.3  # background lies at least so many times as far from the nuclei as cytoplasm does
NUCLEAR_EDGE = 1.5  # pixels round a nucleus, whose step in intensity is no obstacle
EDGE_WIDTH = 2  # pixels beyond the blur's σ, within which a cell's edge is put at half its height
# Membranes.
NOISE_FLOOR = 20  # standard deviations are added before taking logarithms, so that noise makes no basins
LEAST_DEPTH = 0.2  # of a basin, in that logarithm
OWNED_SHARE = 0.25  # of a nucleus or of a compartment, by which the two must overlap to belong together
LEAST_RISE = 0.05  # of that logarithm, on average from the nuclei to the membranes; a lesser rise is chance
FARTHEST_MEMBRANE = 6  # nuclear radii from a nucleus
# A cell reaches so many typical distances from nucleus to membrane, in a compartment of its own and in a shared one.
OWN_REACH, SHARED_REACH = 4.0, 1.5
LEAST_REACH = 0.3  # nuclear radii more, which is all that is left if no membrane is seen
# Without nuclei, these compartments are background: in units of the typical size, and as the misfit to an ellipsoid.
SMALLEST_CELL, LARGEST_CELL = 0.1, 5.0
MOST_MISFIT = 0.3
FILLED_SIDE = 0.9  # so is one that has this share of one side of the image


@dataclass(frozen=True)
class Stain:
    """What holds for the cells' channel in a whole image. Lengths are in units of the shortest side of a pixel.

    Attributes
    ----------
    background, noise, intensity
        In units of the data's range. The last is the cytoplasm's, above the background.
    radius
        That of the typical nucleus, or of the typical cell if there are no nuclei.
    membrane_distance
        From a nucleus to where the stain is brightest on average.
    is_confluent
        Whether the darkest parts are cells too, since they lie no further from the nuclei than the rest.
    """

    background: float
    noise: float
    radius: float = 0.0
    intensity: float = 0.0
    membrane_distance: float = 0.0
    is_confluent: bool = False

    @property
    def least_intensity(self) -> float:
        """The least that stands out from the background."""
        return max(NOISE_THRESHOLD * self.noise, LEAST_THRESHOLD)

    @property
    def threshold(self) -> float:
        """The intensity above the background from which a pixel is cytoplasm."""
        return -np.inf if self.is_confluent else max(FOREGROUND_SHARE * self.intensity, self.least_intensity)

    def warnings(self, options: CellSettings) -> list[str]:
        """Return a sentence if a channel does not show what it is said to."""
        if not self.radius and options.cell_stain == "membrane_only":
            return ["The membranes enclose no cells. Check the cells' channel."]
        if not self.radius:
            return ["There are no nuclei, and so no cells. Check the channel that the nuclei are sought in."]
        if options.cell_channel is None:
            return []
        if options.cell_stain == "membrane" and self.membrane_distance < LEAST_REACH * self.radius:
            lack = "no membranes apart from the nuclei, so each cell is its nucleus with a thin rim"
        elif options.cell_stain == "cytoplasm" and self.intensity < self.least_intensity:
            lack = "no cytoplasm round most nuclei, so those cells are hardly more than their nuclei"
        else:
            return []
        return [f"The cells' channel shows {lack}. Check the channel and the stain, or use a ring."]


@dataclass(frozen=True)
class SeededImage:
    """Holds the cells' channel and the labels of the nuclei, and caches what both estimating and growing need."""

    view: FinderImage
    nuclei: np.ndarray

    @cached_property
    def smoothed_intensity(self) -> np.ndarray:
        return _light(self.view)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each pixel's distance from the nearest nucleus."""
        return _distances(self.nuclei, self.view)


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
    result
        From `solve`.
    nuclei
        Any labels of the shape of ``result.labels``. They can be left out for a membrane stain.
    channel
        The channel that shows the cells. Without it, each cell is its nucleus and a ring as wide as `distance`.
    stain : "cytoplasm" or "membrane"
        Whether that channel fills the cells or outlines them.
    distance
        The furthest that a cell reaches from its nucleus, in pixels along x. Default: as far as the stain says.

    Returns
    -------
    numpy.ndarray
        Labels of the shape of ``result.labels``. Each cell has its nucleus' number and holds all of its pixels.

    Warns
    -----
    UserWarning
        If there is no nucleus, or the channel does not show the stain.
    """
    observation = solution_of(result).observation
    if stain not in ("cytoplasm", "membrane"):
        raise ValueError(f"stain is {stain!r}. Give 'cytoplasm' or 'membrane'.")
    if channel is None and distance is None:
        if len(observation.raw) > 1:
            raise ValueError("Give the channel that shows the cells, or a distance for a ring round each nucleus.")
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
    """Return the cells of these nuclei on a whole result."""
    view = _view(result, options.cell_channel)
    seeded = SeededImage(view, nuclei.reshape(view.shape))
    stain = survey_stain([seeded])
    return Found(grown_cells(seeded, stain, options).reshape(nuclei.shape), warnings=stain.warnings(options))


def find_from_membranes(result: Result, channel: int | None) -> Found:
    """Return the cells without nuclei on a whole result."""
    view = _view(result, channel)
    stain, (compartments,) = survey_membranes([view])
    labels = cells_from_membranes(view, stain, compartments)
    labels = finishing.numbered(labels, np.ones(labels.max() + 1, bool))
    options = CellSettings(cell_stain="membrane_only")
    return Found(labels.reshape(result.labels.shape), warnings=stain.warnings(options))


def _view(result: Result, channel: int | None) -> FinderImage:
    solution = solution_of(result)
    view = view_of(solution, channel)
    return without_ignored(view, solution.observation.is_ignored.reshape(view.shape))


def without_ignored(view: FinderImage, is_ignored: np.ndarray) -> FinderImage:
    """Return the view with masked or missing areas as padding, which no cell enters. Lone pixels are filled in."""
    if not is_ignored.any():
        return view
    in_plane = np.arange(is_ignored.ndim) >= is_ignored.ndim - 2
    is_outside = opened(is_ignored.astype(np.float32), in_plane) > 0
    return replace(view, padding=is_outside if view.padding is None else is_outside | view.padding)


def _light(view: FinderImage) -> np.ndarray:
    """Return the restored image with the detail that its flat segments lack, smoothed by a pixel."""
    return smoothed(view.restored + view.residual, 1 / view.spacing)


def _levels(views: list[FinderImage]) -> Stain:
    """Return the background and the noise of some parts of an image."""
    views = [view.part(view.box) for view in views]
    background = np.percentile(np.concatenate([view.restored for view in views], axis=None), BACKGROUND_PERCENTILE)
    return Stain(float(background), noise_without_shading(views, half_width=0))


def survey_stain(parts: list[SeededImage]) -> Stain:
    """Return what is typical round the nuclei of an image, or of some parts of a large one."""
    views = [part.view for part in parts]
    levels = _levels(views)
    parts = [part for part in parts if part.nuclei.any()]
    if not parts:
        return levels
    sizes = np.concatenate([np.unique(part.nuclei[part.nuclei > 0], return_counts=True)[1] for part in parts])
    radius = float(ball_radius(np.median(sizes), views[0]))
    distances = np.concatenate([part.distances for part in parts], axis=None)
    light = np.concatenate([part.smoothed_intensity for part in parts], axis=None)
    near = light[(distances > 0) & (distances <= max(NEAR_NUCLEUS * radius, 1))]
    intensity = float(np.median(near)) - levels.background if near.size else 0.0

    is_within = distances < FARTHEST_MEMBRANE * radius
    shells = distances[is_within].round().astype(int)
    counts = np.bincount(shells, minlength=2)
    profile = np.bincount(shells, _relief(light[is_within], levels), len(counts)) / counts.clip(1)
    is_common = counts > counts[1] / 2  # the outermost shells reach only odd corners
    brightest = np.where(is_common, profile, -np.inf).argmax()
    membrane_distance = float(brightest) if profile[brightest] > profile[0] + LEAST_RISE else 0.0
    stain = Stain(levels.background, levels.noise, radius, intensity, membrane_distance)

    is_dark = light <= stain.background + stain.threshold
    dark, bright = (distances[(distances > 0) & is_own] for is_own in (is_dark, ~is_dark))
    is_confluent = 0 < len(dark) < len(bright) and dark.mean() < BACKGROUND_DISTANCE * bright.mean()
    return replace(stain, is_confluent=bool(is_confluent))


def _distances(nuclei: np.ndarray, view: FinderImage) -> np.ndarray:
    """Return each pixel's distance from the nearest nucleus."""
    return distance_transform(nuclei == 0, view.spacing)


def _relief(light: np.ndarray, stain: Stain) -> np.ndarray:
    """Return the logarithm of the intensity, in which dim and bright membranes stand out alike."""
    floor = NOISE_FLOOR * stain.noise + LEAST_THRESHOLD
    return np.asarray(np.log((light - stain.background).clip(0) + floor))


def grown_cells(seeded: SeededImage, stain: Stain, options: CellSettings) -> np.ndarray:
    """Return the cells of some nuclei, with their numbers."""
    view = seeded.view
    names, seeds = consecutive(seeded.nuclei)
    if len(names) == 1:
        return seeds
    limit = (options.cell_distance or np.inf) * view.spacing[-1]
    if options.cell_channel is None:
        cells = finishing.with_rim(seeds, limit / view.spacing)
    else:
        confine = _within_membranes if options.cell_stain == "membrane" else _within_cytoplasm
        starts, compartments = confine(seeded, seeds, stain)
        if view.padding is not None:
            compartments = compartments * ~view.padding
        if options.cell_distance:
            compartments = compartments * (seeded.distances <= limit)
        relief = CHANGE_COST * stain.radius * _relief(smoothed(view.restored, 1 / view.spacing), stain)
        cells = propagate(starts, compartments, relief, view.restored, BORDER_COST * stain.radius, view.spacing)
        cells = np.where(seeds > 0, seeds, cells)
        if options.cell_distance:
            _trim(cells, seeds, view, limit)
    if view.padding is not None:
        cells[view.padding & (seeds == 0)] = 0
    return np.asarray(names[cells])


def _within_cytoplasm(seeded: SeededImage, nuclei: np.ndarray, stain: Stain) -> tuple[np.ndarray, np.ndarray]:
    """Return where the cells start, and the foreground that they may grow into."""
    view = seeded.view
    threshold = stain.threshold
    light = seeded.smoothed_intensity - stain.background
    reach = view.blur + EDGE_WIDTH / view.spacing
    is_near_background = dilated(-light, reach) >= -threshold
    is_foreground = (light > threshold) & ~(is_near_background & (light < dilated(light, reach) / 2))
    starts = finishing.with_rim(nuclei, NUCLEAR_EDGE / view.spacing)
    return starts, is_foreground | (starts > 0)


def _within_membranes(seeded: SeededImage, nuclei: np.ndarray, stain: Stain) -> tuple[np.ndarray, np.ndarray]:
    """Return where the cells start, and the compartments that they may grow into."""
    compartments = _compartments(seeded.smoothed_intensity, seeded.view.spacing, stain)
    # A nucleus that only pokes through a membrane does not claim what lies behind.
    pairs = Overlaps.of(nuclei, compartments)
    sizes = [np.bincount(labels, pairs.pixels)[labels] for labels in (pairs.first, pairs.second)]
    is_owned = (pairs.first > 0) & (pairs.pixels > OWNED_SHARE * np.minimum(*sizes))
    count = int(compartments.max()) + 1
    is_nucleus = nuclei > 0
    keys = nuclei[is_nucleus].astype(np.int64) * count + compartments[is_nucleus]
    starts = nuclei.copy()
    starts[is_nucleus] *= np.isin(keys, (pairs.first * count + pairs.second)[is_owned])

    # A compartment with several nuclei has a gap in its membranes, through which a cell could run out.
    is_shared = np.bincount(pairs.second[is_owned], minlength=count) > 1
    reach = np.where(is_shared, SHARED_REACH, OWN_REACH) * stain.membrane_distance + LEAST_REACH * stain.radius
    return starts, compartments * (seeded.distances <= reach[compartments])


def _compartments(light: np.ndarray, spacing: np.ndarray, stain: Stain) -> np.ndarray:
    """Return labels for the parts of the image that membranes enclose, the background included."""
    relief = _relief(light, stain)
    return watershed_basins(-relief.ravel(), np.ones(light.shape, bool), spacing, LEAST_DEPTH)


def _trim(cells: np.ndarray, nuclei: np.ndarray, view: FinderImage, limit: float) -> None:
    """Take from each cell, in place, what is further than the limit from its own nucleus."""
    for label, box in enumerate(ndimage.find_objects(cells), 1):
        is_far = _distances(nuclei[box] == label, view) > limit
        cells[box][is_far & (cells[box] == label)] = 0


def survey_membranes(views: list[FinderImage]) -> tuple[Stain, list[np.ndarray]]:
    """Return the levels of an image, or of some parts of a large one, and the radius of its typical compartment."""
    levels = _levels(views)
    compartments = [_possible_cells(view, levels) for view in views]
    regions = [_regions(each) for each in compartments]
    sizes, on_edge = np.hstack([(each.sizes, each.on_edge) for each in regions])
    is_inside = (sizes > 0) & (on_edge == 0)
    if not is_inside.any():
        is_inside = sizes > 0
    if not is_inside.any():
        return levels, compartments
    # Large compartments weigh more, since the gaps between cells are many and small.
    typical = np.quantile(sizes[is_inside], 0.5, weights=np.sqrt(sizes[is_inside]), method="inverted_cdf")
    return Stain(levels.background, levels.noise, float(ball_radius(typical, views[0]))), compartments


def _possible_cells(view: FinderImage, stain: Stain) -> np.ndarray:
    """Return the compartments, except those that fill a side of the image and so are the medium round the cells."""
    compartments = _compartments(_light(view), view.spacing, stain)
    for axis, end in product(range(compartments.ndim), (0, -1)):
        side = np.bincount(compartments.take(end, axis).ravel())
        if side.max() > FILLED_SIDE * side.sum():
            compartments[compartments == side.argmax()] = 0
    return compartments if view.padding is None else compartments * ~view.padding


def _regions(labels: np.ndarray) -> Regions:
    """Only the ends of the plane count as the edge, since cells often reach through a whole stack."""
    blank = np.zeros(labels.shape, np.float32)
    return Regions.of(labels, blank, blank, [axis >= labels.ndim - 2 for axis in range(labels.ndim)])


def cells_from_membranes(view: FinderImage, stain: Stain, compartments: np.ndarray | None = None) -> np.ndarray:
    """Return the compartments that have the size and the shape of a cell, with any labels."""
    if not stain.radius:
        return np.zeros(view.shape, np.int32)
    if compartments is None:
        compartments = _possible_cells(view, stain)
    regions = _regions(compartments)
    areas = (ball_radius(regions.sizes.clip(1), view) / stain.radius) ** 2
    is_cell = (areas > SMALLEST_CELL) & (areas < LARGEST_CELL) & (regions.ellipsoids(view.spacing).misfit < MOST_MISFIT)
    return np.where(is_cell[compartments], compartments, 0)
