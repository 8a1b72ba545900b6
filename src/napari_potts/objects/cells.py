"""Finding cells: grown from their nuclei along a stain, or from a membrane stain alone.

Nuclei grow by the propagation of Jones, Carpenter and Golland (2005), in which a path costs its length plus the
changes in intensity along the path. A cytoplasm stain confines the cells to its foreground. A membrane stain confines
each cell to a compartment.

See doi:10.1007/11569541_54.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_potts.kernels.flooding import propagate
from napari_potts.kernels.morphology import distance_transform
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.measuring.sums import consecutive
from napari_potts.measuring.table import checked_labels
from napari_potts.model.settings import CellSettings, ObjectSettings
from napari_potts.objects import finishing
from napari_potts.objects.compartments import cells_from_membranes, compartments_of, estimate_membranes
from napari_potts.objects.filters import dilated
from napari_potts.objects.finder import Found, find
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.finder_input import appearance_in, finder_image_of
from napari_potts.objects.stain import SeededImage, StainStatistics, estimate_stain, without_ignored
from napari_potts.objects.typical_object import ball_pixels
from napari_potts.problem.result import Result, solution_of

CHANGE_COST = 3.0  # path cost, in nuclear radii, of a change in intensity by a factor of e
MIN_OMITTED_SIZE = 1 / 3  # of the typical nucleus; a smaller object that was left out is debris, and has no cell
MAX_CELL_RADIUS = 7  # nuclear radii, of a ball with the cell's size; even flat cultured cells seldom have more
# For a cytoplasm stain.
NUCLEAR_EDGE = 1.5  # pixels; growth starts this far outside a nucleus, beyond the step in intensity at its edge
EDGE_WIDTH = 2  # pixels beyond the blur's σ; this near to the background, a cell's edge is put at the half maximum
# For a membrane stain.
MIN_OVERLAP = 0.25  # a nucleus and a compartment belong together if they share this much of the smaller one
# How far a cell extends, in typical distances from nucleus to membrane: in its own compartment, and in a shared one.
OWN_EXTENT, SHARED_EXTENT = 4.0, 1.5
MIN_EXTENT = 0.3  # nuclear radii, added to that extent; without visible membranes, a cell extends only this far


def find_cells(
    result: Result,
    nuclei: ArrayLike | None = None,
    *,
    channel: int | None = None,
    stain: str = "cytoplasm",
    distance: float | None = None,
    sensitivity: float = 0.5,
) -> np.ndarray:
    """Grow each nucleus into its cell, or find cells from their membranes alone.

    A nucleus that the image shows but `nuclei` lacks keeps its cell, which stays unlabelled. So deleting a nucleus does
    not enlarge its neighbours, unless it has less than a third of the typical size, and so counts as debris.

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
    sensitivity : float, default 0.5
        From 0 to 1. A higher value takes dimmer cytoplasm into the cells. It has no effect on a membrane stain.

    Returns
    -------
    numpy.ndarray
        Labels of the shape of ``result.labels``. Each cell has the label of its nucleus, and contains that nucleus.

    Warns
    -----
    UserWarning
        If there is no nucleus, or the channel does not show the stain, or shows no background.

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
    values = {"channel": channel, "stain": stain, "distance": distance, "sensitivity": sensitivity}
    options = CellSettings.checked({f"cell_{name}": value for name, value in values.items()})
    if nuclei is not None:
        given = checked_labels(nuclei, observation.lattice.shape, "nuclei")
        of_all_nuclei = _nuclear_settings(result, given, channel)
        cells = grow(result, given, find(result, of_all_nuclei).labels if of_all_nuclei else given, options)
    elif stain == "membrane" and distance is None:
        cells = find_from_membranes(result, channel)
    else:
        raise ValueError("A cytoplasm stain and a distance need nuclei. Give them, as find_objects returns them.")
    for warning in cells.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return cells.labels


def _nuclear_settings(result: Result, nuclei: np.ndarray, cell_channel: int | None) -> ObjectSettings | None:
    """Return the settings that find all nuclei like these, or None if they have no channel of their own."""
    solution = solution_of(result)
    if cell_channel is None or len(solution.observation.raw) == 1 or not nuclei.any():
        return None
    channel, polarity = appearance_in(solution, nuclei.squeeze(), unlikely=cell_channel)
    return None if channel == cell_channel else ObjectSettings(channel=channel, polarity=polarity)


def grow(result: Result, nuclei: np.ndarray, visible: np.ndarray, options: CellSettings) -> Found:
    """Return the cells of the nuclei, with any warnings, for an image that is not tiled.

    `visible` has the nuclei that were left out too; see `grown_cells`.
    """
    image = _finder_image(result, options.cell_channel)
    seeded = SeededImage(image, nuclei.reshape(image.shape))
    stain = estimate_stain([seeded], options)
    cells = grown_cells(seeded, visible.reshape(image.shape), stain, options)
    notes = stain.warnings(options)
    if not notes and not options.cell_distance:
        notes = _about_size(cells, image, stain)
    return Found(cells.reshape(nuclei.shape), warnings=notes)


def _about_size(cells: np.ndarray, image: FinderImage, stain: StainStatistics) -> list[str]:
    """Return a warning if a cell is too large for one nucleus."""
    sizes = np.unique(cells[cells > 0], return_counts=True)[1]
    count = np.count_nonzero(sizes > ball_pixels(MAX_CELL_RADIUS * stain.radius, image))
    warning = (
        f"{count} of the cells are over {MAX_CELL_RADIUS} times as wide as a nucleus. They may hold background, or "
        "cells without a nucleus. Check them, and lower the cells' sensitivity or limit their reach."
    )
    return [warning] if count else []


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


def grown_cells(seeded: SeededImage, visible: np.ndarray, stain: StainStatistics, options: CellSettings) -> np.ndarray:
    """Return the label image of the cells grown from the nuclei. Each cell has the label of its nucleus.

    `visible` labels all nuclei that the image shows. Those that were left out grow too, but their cells get no label.
    """
    image = seeded.image
    label_ids, seeds = consecutive(seeded.nuclei)
    if len(label_ids) == 1:
        return seeds
    limit = (options.cell_distance or np.inf) * image.spacing[-1]
    if options.cell_channel is None:
        cells = finishing.with_rim(seeds, limit / image.spacing)
    else:
        omitted = _omitted(visible, seeds, MIN_OMITTED_SIZE * ball_pixels(stain.radius, image))
        if omitted.any():
            seeds = np.where(omitted > 0, omitted + len(label_ids) - 1, seeds)
            label_ids = np.pad(label_ids, (0, omitted.max()))
        cells = _along_stain(SeededImage(image, seeds), stain, options, limit)
    if image.padding is not None:
        cells[image.padding & (seeds == 0)] = 0
    return np.asarray(label_ids[cells])


def _omitted(visible: np.ndarray, nuclei: np.ndarray, min_pixels: float) -> np.ndarray:
    """Return the labels of the `visible` objects that are large enough, and share no pixel with the nuclei."""
    _, visible = consecutive(visible)
    is_omitted = np.bincount(visible.ravel()) >= min_pixels
    is_omitted[visible[nuclei > 0]] = False
    is_omitted[0] = False
    return finishing.numbered(visible, is_omitted)


def _along_stain(seeded: SeededImage, stain: StainStatistics, options: CellSettings, limit: float) -> np.ndarray:
    """Return the cells of consecutively numbered nuclei, each within a distance of `limit` from its own."""
    image, nuclei = seeded.image, seeded.nuclei
    if options.cell_stain == "membrane":
        values = seeded.intensity - stain.dark_level
        starts, compartments = _within_membranes(seeded, stain)
    else:
        values = seeded.above_background(stain.radius, stain.usual_threshold)
        starts, compartments = _within_cytoplasm(seeded, values, stain.threshold(options))
    if image.padding is not None:
        compartments = compartments * ~image.padding
    if options.cell_distance:
        compartments = compartments * (seeded.distances <= limit)
    cells = propagate(starts, compartments, CHANGE_COST * stain.radius * stain.log_intensity(values), image.spacing)
    cells = np.where(nuclei > 0, nuclei, cells)
    if options.cell_distance:
        _trim(cells, nuclei, image, limit)
    return cells


def _within_cytoplasm(seeded: SeededImage, values: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the seeds of the cells, and the foreground that they may grow into. `values` are above background."""
    image = seeded.image
    radii = image.blur + EDGE_WIDTH / image.spacing
    is_near_background = dilated(-values, radii) >= -threshold
    is_foreground = (values > threshold) & ~(is_near_background & (values < dilated(values, radii) / 2))
    starts = finishing.with_rim(seeded.nuclei, NUCLEAR_EDGE / image.spacing)
    return starts, is_foreground | (starts > 0)


def _within_membranes(seeded: SeededImage, stain: StainStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Return the seeds of the cells, and the compartments that the cells may grow into."""
    nuclei = seeded.nuclei
    compartments = compartments_of(seeded.intensity, seeded.image.spacing, stain)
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


def _trim(cells: np.ndarray, nuclei: np.ndarray, image: FinderImage, limit: float) -> None:
    """Remove from each cell, in place, the pixels that are further than `limit` from its own nucleus."""
    for label, box in enumerate(ndimage.find_objects(cells), 1):
        is_far = distance_transform(nuclei[box] != label, image.spacing) > limit
        cells[box][is_far & (cells[box] == label)] = 0
