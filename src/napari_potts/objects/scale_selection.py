"""Choosing the objects' polarity, size and shape for a whole image.

Objects are sought on each level of an image pyramid, bright and dark. The reading wins whose objects explain most of
the image's edges: a region counts with the step in intensity along its outline, as far as that is sharp and the region
is likely to be an object. Texture has many edges but makes poor objects, and a patch of haze has no edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_potts.kernels.pool import for_each
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.candidates import Candidates, object_features
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import noise_without_shading, smoothing_widths
from napari_potts.objects.typical_object import Size, TypicalObject, ball_radius
from napari_potts.shapes import spread_patches, whole

TRIAL_RADIUS = 4.0  # pixels; each level of the pyramid is searched for objects of about this radius
FEWEST_PIXELS = 4  # along an axis, below which it is not binned further
MOST_PIXELS = 1 << 18  # a larger level is searched in patches
PATCHES = 4  # spread over it, so that they meet all kinds of place
LEAST_PIXELS = 1 << 12  # no level has fewer, or an edge could not be told from a slope
SCORE_POWER = 6  # of a region's probability, so that a few good objects outweigh many doubtful ones
LEAST_LEAD = 0.12  # of its score is left to a reading, even if the opposite polarity does as well
SIZE_POWER = 0.2  # of its radius; in a close contest, nuclei win over the spots in them
CUT_FACTOR = 0.75  # on the probability of a region at the edge, whose size is unknown and which may be background
RADIUS_QUANTILE = 0.35  # a little below the median, since some regions are clumps that were not parted
# A region is uneven light if its radius exceeds so many pixels plus this share of the image, and it has no edge.
GLOW_PIXELS, GLOW_SHARE = 8, 0.1
GLOW_STEEPNESS = 1.7  # the slope at its outline, in units of its intensity over its radius; a Gaussian has 1.2
# Objects that are both fainter and thinner than this, in standard deviations and in pixels of half width, are noise.
SPECK_SIGNAL, SPECK_WIDTH = 3.7, 7.5
SPECK_SCORE = 0.01  # of their intensity; with a higher score they are packed, and their rims were taken for noise
OTHER_SIZE = 2.0  # a reading is another one if its radius differs by this factor
PLAUSIBLE = 0.5  # of the winner's score; a reading that explains so much is named to the user


class Hypothesis(NamedTuple):
    """How well the objects of one trial explain the image, and what is typical of them."""

    score: float
    is_dark: bool
    radius: float
    elongation: float
    intensity: float


def select_scale(views: Sequence[FinderImage], options: ObjectSettings) -> TypicalObject | None:
    """Return the scene of an image, or of some parts of a large one. It is None if nothing stands out."""
    views = [view.part(view.box) for view in views]
    pixel = float(views[0].spacing[-1])
    radius = None if options.diameter is None else options.diameter / 2 * pixel
    readings = _readings(views, radius, options.elongation)
    allowed = [each for each in readings if options.polarity in ("auto", "dark" if each.is_dark else "bright")]
    if not allowed:
        return None
    first = allowed[0]
    size = Size(radius or first.radius, options.elongation or first.elongation)
    best = _reading(_binned(views, size.radius / TRIAL_RADIUS), size, first.is_dark) or first
    diameter = options.diameter or _rounded(2 * best.radius / pixel)
    size = Size(diameter / 2 * pixel, options.elongation or _rounded(best.elongation))
    noise = noise_without_shading([patch for view in views for patch in _patches(view, views)], size.half_width)
    is_sparse = best.score < SPECK_SCORE * best.intensity
    if is_sparse and best.intensity < SPECK_SIGNAL * noise and size.half_width < SPECK_WIDTH:
        return None
    other = _other_reading(readings, first, options)
    return TypicalObject(
        is_dark=best.is_dark,
        radius=size.radius,
        diameter=diameter,
        elongation=size.elongation or 1.0,
        intensity=best.intensity,
        noise=noise,
        other_diameter=(options.diameter or _rounded(2 * other.radius / pixel, digits=2)) if other else 0.0,
        other_is_dark=other.is_dark if other else False,
    )


def _rounded(value: float, digits: int = 3) -> float:
    return max(float(f"{value:.{digits}g}"), 1.0)


def _readings(views: Sequence[FinderImage], radius: float | None, elongation: float | None) -> list[Hypothesis]:
    """Return the readings at this radius or at all, in both polarities, with the best first."""
    levels: list[tuple[Sequence[FinderImage], float]] = []
    if radius is not None:
        levels.append((_binned(views, radius / TRIAL_RADIUS), radius))
    else:
        factor = 1
        room = min((views[0].shape * views[0].spacing)[-2:])
        while not levels or 2 * TRIAL_RADIUS * factor < room:
            views = _binned(views, factor)
            levels.append((views, TRIAL_RADIUS * factor))
            factor *= 2
    trials = [(level, Size(radius, elongation), is_dark) for level, radius in levels for is_dark in (False, True)]
    readings: list[Hypothesis | None] = [None] * len(trials)

    def read(number: int) -> None:
        readings[number] = _reading(*trials[number])

    for_each(read, len(trials))
    # Texture and noise look alike in both polarities, so a reading counts with its lead over the opposite one.
    scores = np.array([each.score if each else 0 for each in readings]).reshape(-1, 2)
    ratios = scores[:, ::-1] / np.where(scores > 0, scores, 1)
    leads = (scores * np.maximum(1 - ratios**2, LEAST_LEAD)).ravel()
    ranked = [each._replace(score=lead) for each, lead in zip(readings, leads, strict=True) if each]
    return sorted(ranked, reverse=True)


def _other_reading(readings: list[Hypothesis], chosen: Hypothesis, options: ObjectSettings) -> Hypothesis | None:
    """Return the best reading that differs clearly. Against a polarity that was set, it has to be the better one."""
    for other in readings:
        if other.is_dark != chosen.is_dark:
            least_share = PLAUSIBLE if options.polarity == "auto" else 1
        elif options.diameter is None and abs(np.log(other.radius / chosen.radius)) > np.log(OTHER_SIZE):
            least_share = PLAUSIBLE
        else:
            continue
        if other.score > least_share * chosen.score:
            return other
    return None


def _binned(views: Sequence[FinderImage], side: float) -> list[FinderImage]:
    """Return the views with pixels that are as long as they can be without exceeding this side."""
    volume = sum(view.restored.size * view.spacing.prod() for view in views)
    side = min(side, (volume / LEAST_PIXELS) ** (1 / len(views[0].shape)))
    factors = [np.minimum(side / view.spacing, np.divide(view.shape, FEWEST_PIXELS)) for view in views]
    return [view.binned(each.astype(int).clip(1)) for view, each in zip(views, factors, strict=True)]


def _patches(view: FinderImage, views: Sequence[FinderImage]) -> list[FinderImage]:
    """Return this one of the views whole, or patches of it if they hold too many pixels together."""
    share = MOST_PIXELS // len(views)
    count = max(PATCHES // len(views), 1)
    regions = spread_patches(view.shape, count, share // count) if view.restored.size > share else [whole(view.shape)]
    return [view.part(region) for region in regions]


def _reading(views: Sequence[FinderImage], size: Size, is_dark: bool) -> Hypothesis | None:
    """Return what the finder makes of the views at this size and polarity, or None if it finds no region."""
    patches = [patch.facing(is_dark) for view in views for patch in _patches(view, views)]
    probabilities, edges, radii, elongations, intensities = np.hstack([_regions(patch, size) for patch in patches])
    weights = probabilities**SCORE_POWER
    if not weights.any():
        return None

    def typical(values: np.ndarray, quantile: float = 0.5) -> float:
        return float(np.quantile(values, quantile, weights=weights * intensities, method="inverted_cdf"))

    volume = sum(patch.restored.size * patch.spacing.prod() for patch in patches)
    score = float((weights * edges * radii**SIZE_POWER).sum() / volume)
    score *= weights.sum() / (weights.sum() + 1)  # a single object is often the specimen that holds the real ones
    return Hypothesis(score, is_dark, typical(radii, RADIUS_QUANTILE), typical(elongations), typical(intensities))


def _regions(view: FinderImage, size: Size) -> np.ndarray:
    """Return rows with each region's probability, the edge that it explains, its radius, elongation and intensity."""
    candidates = Candidates(view, size)
    graph = candidates.merged()
    features = object_features(graph, view, size, candidates.noise, None)
    regions = graph.regions
    radii = ball_radius(regions.sizes.clip(1), view)
    edge_width = smoothing_widths(view, size.half_width)[-1] * view.spacing[-1]  # turns a slope into a step
    edges = graph.free_total(graph.contacts.steps).clip(0) * edge_width
    elongations = np.exp(regions.ellipsoids(view.spacing).elongation)
    is_soft = graph.free_slopes() * radii < GLOW_STEEPNESS * regions.intensities
    is_glow = is_soft & (radii > GLOW_PIXELS + GLOW_SHARE * min((view.spacing * view.shape)[-2:]))
    probabilities = expit(candidates.odds(graph, features)) * ~is_glow
    probabilities[regions.on_edge > 0] *= CUT_FACTOR
    return np.array([probabilities, edges, radii, elongations, regions.intensities])
