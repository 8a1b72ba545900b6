"""Scale selection: estimating the polarity, size and shape of an image's typical object.

The finder runs on each level of an image pyramid, for bright and for dark objects. Each run is a hypothesis, and the
one whose objects explain most of the image's edges wins. A region adds the intensity gradient along its outline to the
score, weighted by the probability that the region is an object. Texture has many edges but gives improbable objects,
and out-of-focus light has no edges. Hypotheses that find objects of the same size support each other.
"""

from collections.abc import Sequence
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_potts.basics.shapes import full_region, spread_patches
from napari_potts.kernels.pool import for_each
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.candidates import Candidates, object_features
from napari_potts.objects.finder_image import FinderImage, noise_level
from napari_potts.objects.foreground import smoothed_noise, smoothing_widths
from napari_potts.objects.typical_object import USUAL_ELONGATION, Size, TypicalObject, ball_radius

TRIAL_RADIUS = 4.0  # pixels; each level of the pyramid is searched for objects of about this radius
TRIAL_ELONGATION = 3.0  # and for rods of the same width, which a search for round objects would cut into pieces
MIN_ROD_ELONGATION = 2.0  # if the search for rods finds rounder objects than this, it has only joined neighbours
MIN_RODS = 20  # fewer long regions may be chains of nuclei, the edge of a specimen, or stripes from the camera
MAX_ROD_RADIUS = 8  # pixels; the search for rods ends at this level, since coarser ones show rows of nuclei as rods
SHAPE_PRIOR = 2  # objects of the usual shape that are counted in, since a few regions say little about the shape
MIN_AXIS_PIXELS = 4  # binning leaves at least this many pixels along each axis
MAX_LEVEL_PIXELS = 1 << 18  # a level with more pixels is sampled in patches
PATCHES = 4  # the number of those patches, which are spread evenly to be representative
MIN_LEVEL_PIXELS = 1 << 12  # with fewer pixels in a level, an edge could not be told from a gradual slope
PROBABILITY_POWER = 4  # exponent of a region's probability, so that a few sure objects outweigh many unsure ones
MIN_SCORE_SHARE = 0.3  # a hypothesis keeps this share of its score even if the opposite polarity does as well
DARK_PRIOR = 0.6  # scales the score of dark objects, since the gaps in crowded tissue fit about as well as its nuclei
AGREEMENT_WIDTH = 0.4  # σ, in the logarithm of the radius, within which two hypotheses support each other
SIZE_POWER = 0.2  # exponent of a region's radius, so that nuclei win a near tie with the spots in them
BORDER_FACTOR = 0.75  # scales the probability of a region at the border, which has no known size and may be background
RADIUS_QUANTILE = 0.3  # below the median, since some regions are clumps that were not separated
CUT_RADIUS_QUANTILE = 0.6  # rods, and the objects of a volume, are more often cut than joined
CUT_VOLUME_FACTOR = 2  # the faces of a volume cut most of its objects, and on average leave half of each
# A region with a soft outline is uneven illumination if its radius exceeds these pixels plus this share of the image.
SHADING_PIXELS, SHADING_SHARE = 8, 0.1
SHADING_GRADIENT = 1.7  # a soft outline has a lower gradient, in intensity per radius; a Gaussian has 1.2
NOISE_PEAK_SNR = 4.3  # sparse objects that stand out less from the noise at their own scale are peaks of the noise
SPARSE_SCORE = 0.01  # of their intensity; only objects that score less are tested, since crowding inflates the noise
MIN_EXCESS = 3  # nor are those that so clearly outnumber the opposite polarity, since noise has as many dips as peaks
ALTERNATIVE_RADIUS_RATIO = 2.0  # a hypothesis counts as an alternative if its radius differs by this factor
# An alternative with this share of the winner's score is named in a warning: one of another size, or polarity.
OTHER_SIZE_SHARE, OTHER_POLARITY_SHARE = 0.25, 0.5
MAX_ALTERNATIVE_WIDTH = 0.4  # share of the image's width; a wider object is the specimen, or uneven light


class Hypothesis(NamedTuple):
    """Holds the score of one trial size and polarity, and the typical properties of the objects found with them.

    `number` is the number of those objects, in which an unsure one counts as a fraction. `excess` says by how many
    standard deviations it exceeds that of the opposite polarity.
    """

    score: float
    is_dark: bool
    radius: float
    elongation: float
    intensity: float
    number: float
    excess: float = 0.0

    @property
    def are_rods(self) -> bool:
        return self.elongation > MIN_ROD_ELONGATION and self.number > MIN_RODS


def select_scale(images: Sequence[FinderImage], options: ObjectSettings) -> TypicalObject | None:
    """Return the typical object of an image, or of some patches of a large image, or None if there is only noise."""
    images = [image.cropped(image.unpadded_region) for image in images]
    x_spacing = float(images[0].spacing[-1])
    radius = None if options.diameter is None else options.diameter / 2 * x_spacing
    hypotheses = _ranked_hypotheses(images, radius, options.elongation)
    allowed = [each for each in hypotheses if options.polarity in ("auto", "dark" if each.is_dark else "bright")]
    if not allowed:
        return None
    best = allowed[0]
    diameter = options.diameter or _rounded(2 * best.radius / x_spacing)
    size = Size(diameter / 2 * x_spacing, options.elongation or _rounded(best.elongation))
    may_be_noise = best.score < SPARSE_SCORE * best.intensity and best.excess < MIN_EXCESS
    if may_be_noise and best.intensity < NOISE_PEAK_SNR * _noise_at(images, size):
        return None
    max_radius = MAX_ALTERNATIVE_WIDTH * _width(images[0]) / 2
    other = _alternative([each for each in hypotheses if radius or each.radius < max_radius], best, options)
    return TypicalObject(
        is_dark=best.is_dark,
        radius=size.radius,
        diameter=diameter,
        elongation=size.elongation or 1.0,
        intensity=best.intensity,
        noise=images[0].noise,
        other_diameter=(options.diameter or _rounded(2 * other.radius / x_spacing, digits=2)) if other else 0.0,
        other_is_dark=other.is_dark if other else False,
    )


def _noise_at(images: Sequence[FinderImage], size: Size) -> float:
    """Return the noise at the objects' scale, between that of white noise and that of a camera's stripes."""
    binned = _binned(images, size.filter_scale / TRIAL_RADIUS)
    patches = [patch.picture for image in binned for patch in _patches(image, binned)]
    measured = noise_level(patches, binned[0].spacing / binned[0].spacing.min())
    of_stripes = images[0].noise / max(size.filter_scale / TRIAL_RADIUS, 1) ** 0.5
    return min(max(measured, smoothed_noise(binned[0], size.filter_scale)), float(of_stripes))


def _width(image: FinderImage) -> float:
    """Return the shorter side of the image's plane, in the unit of length."""
    return float(min((image.shape * image.spacing)[-2:]))


def _rounded(value: float, digits: int = 3) -> float:
    return max(float(f"{value:.{digits}g}"), 1.0)


def _ranked_hypotheses(
    images: Sequence[FinderImage], radius: float | None, elongation: float | None
) -> list[Hypothesis]:
    """Return the hypotheses of both polarities, best first, at the given radius or else on all pyramid levels."""
    levels: list[tuple[Sequence[FinderImage], float]] = []
    if radius is not None:
        levels.append((_binned(images, radius / TRIAL_RADIUS), radius))
    else:
        factor = 1
        extent = _width(images[0])
        while not levels or 2 * TRIAL_RADIUS * factor < extent:
            images = _binned(images, factor)
            levels.append((images, TRIAL_RADIUS * factor))
            factor *= 2
    trials = [(level, Size(radius, elongation), is_dark) for level, radius in levels for is_dark in (False, True)]
    found: dict[int, tuple[Hypothesis | None, ...]] = {}
    scoring = Lock()  # scoring holds the GIL, and two threads would only pass that back and forth

    def evaluate_trial(number: int) -> None:
        level, size, is_dark = trials[number]
        patches = _fragments(level, size, is_dark)
        may_be_rods = elongation is None and (radius is not None or size.radius <= MAX_ROD_RADIUS)
        with scoring:
            found[number] = _evaluate(patches, is_dark), _evaluate_rods(patches, is_dark) if may_be_rods else None

    for_each(evaluate_trial, len(trials))
    ranked = []
    for number in range(0, len(trials), 2):
        for bright, dark in zip(found[number], found[number + 1], strict=True):
            ranked += [_against(own, other) for own, other in ((bright, dark), (dark, bright)) if own]
    ranked = sorted((_supported(each, ranked) for each in ranked), reverse=True)
    best_dark = next((each for each in ranked if each.is_dark), None)
    prior = 1 if best_dark and best_dark.are_rods else DARK_PRIOR  # gaps are seldom long and regular
    return sorted((each._replace(score=each.score * prior) if each.is_dark else each for each in ranked), reverse=True)


def _supported(own: Hypothesis, hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """Return a hypothesis with the summed score and the mean radius of all that agree with it.

    No other hypothesis counts for more than this one does.
    """
    allies = [each for each in hypotheses if each.is_dark == own.is_dark]
    differences = np.log([each.radius / own.radius for each in allies]) / AGREEMENT_WIDTH
    support = np.minimum([each.score for each in allies], own.score) * np.exp(-(differences**2) / 2)
    if not support.any():
        return own
    radius = np.exp(np.average(np.log([each.radius for each in allies]), weights=support))
    return own._replace(score=float(support.sum()), radius=float(radius))


def _against(own: Hypothesis, opposite: Hypothesis | None) -> Hypothesis:
    """Return a hypothesis with its score reduced by that of the opposite polarity, since texture fits both alike."""
    ratio = opposite.score / own.score if opposite and own.score else 0
    rivals = opposite.number if opposite else 0
    excess = (own.number - rivals) / (own.number + rivals + 1) ** 0.5
    return own._replace(score=own.score * max(1 - ratio**2, MIN_SCORE_SHARE), excess=excess)


def _alternative(hypotheses: list[Hypothesis], chosen: Hypothesis, options: ObjectSettings) -> Hypothesis | None:
    """Return the best plausible hypothesis of another size or polarity.

    If the user has fixed the polarity, the opposite one is returned only if it scores higher than `chosen`.
    """
    for other in hypotheses:
        if other.is_dark != chosen.is_dark:
            min_share = OTHER_POLARITY_SHARE if options.polarity == "auto" else 1
        elif options.diameter is None and abs(np.log(other.radius / chosen.radius)) > np.log(ALTERNATIVE_RADIUS_RATIO):
            min_share = OTHER_SIZE_SHARE
        else:
            continue
        if other.score > min_share * chosen.score:
            return other
    return None


def _binned(images: Sequence[FinderImage], max_spacing: float) -> list[FinderImage]:
    """Return the images binned to the largest pixel spacing that does not exceed `max_spacing`."""
    volume = sum(image.picture.size * image.spacing.prod() for image in images)
    max_spacing = min(max_spacing, (volume / MIN_LEVEL_PIXELS) ** (1 / len(images[0].shape)))
    factors = [np.minimum(max_spacing / image.spacing, np.divide(image.shape, MIN_AXIS_PIXELS)) for image in images]
    return [image.binned(each.astype(int).clip(1)) for image, each in zip(images, factors, strict=True)]


def _patches(image: FinderImage, images: Sequence[FinderImage]) -> list[FinderImage]:
    """Return `image` in one piece, or patches of it if all `images` together have too many pixels."""
    share = MAX_LEVEL_PIXELS // len(images)
    count = max(PATCHES // len(images), 1)
    is_large = image.picture.size > share
    regions = spread_patches(image.shape, count, share // count) if is_large else [full_region(image.shape)]
    return [image.cropped(region) for region in regions]


def _fragments(images: Sequence[FinderImage], size: Size, is_dark: bool) -> list[Candidates]:
    """Return the candidates for one size and polarity, in each patch of the images."""
    patches = [patch for image in images for patch in _patches(image, images)]
    return [Candidates(patch.with_bright_objects(is_dark), size) for patch in patches]


def _evaluate_rods(patches: Sequence[Candidates], is_dark: bool) -> Hypothesis | None:
    """Return the hypothesis that the fragments are parts of rods, or None if they are not."""
    size = patches[0].size
    rods = _evaluate([each.of_shape(size.stretched(TRIAL_ELONGATION)) for each in patches], is_dark)
    if rods is None or not rods.are_rods:
        return None
    # The pieces of a rod have the same edges as the rod, and are rounder. The longer it is, the less likely is chance.
    return rods._replace(score=rods.score * rods.elongation / MIN_ROD_ELONGATION)


def _evaluate(patches: Sequence[Candidates], is_dark: bool) -> Hypothesis | None:
    """Return the scored hypothesis of the candidates in some patches, or None if no region is found."""
    properties = np.hstack([_region_properties(patch) for patch in patches])
    probabilities, edge_strengths, radii, elongations, intensities = properties
    weights = probabilities**PROBABILITY_POWER
    if not weights.any():
        return None

    def typical(values: np.ndarray, quantile: float = 0.5) -> float:
        return float(np.quantile(values, quantile, weights=weights * intensities, method="inverted_cdf"))

    volume = sum(patch.image.picture.size * patch.image.spacing.prod() for patch in patches)
    score = float((weights * edge_strengths * radii**SIZE_POWER).sum() / volume)
    score *= weights.sum() / (weights.sum() + 1)  # a single object is often the specimen that holds the real ones
    radius = typical(radii, RADIUS_QUANTILE)
    trust = weights.sum() / (weights.sum() + SHAPE_PRIOR)
    elongation = typical(elongations) ** trust * USUAL_ELONGATION ** (1 - trust)
    found = Hypothesis(score, is_dark, radius, float(elongation), typical(intensities), float(weights.sum()))
    is_often_cut = found.are_rods or len(patches[0].image.shape) > 2
    return found._replace(radius=typical(radii, CUT_RADIUS_QUANTILE)) if is_often_cut else found


def _region_properties(candidates: Candidates) -> np.ndarray:
    """Return five rows with a column for each region: probability, edge strength, radius, elongation, intensity."""
    image, size = candidates.image, candidates.size
    graph = candidates.merged()
    features = object_features(graph, image, size, candidates.noise, None)
    regions = graph.regions
    radii = ball_radius(regions.sizes.clip(1), image)
    edge_width = smoothing_widths(image, size.filter_scale)[-1] * image.spacing[-1]  # turns a gradient into a contrast
    edge_strengths = graph.at_background(graph.contacts.gradients).clip(0) * edge_width
    elongations = np.exp(regions.ellipsoids(image.spacing).elongation)
    is_soft = graph.outline_gradients() * radii < SHADING_GRADIENT * regions.intensities
    is_shading = is_soft & (radii > SHADING_PIXELS + SHADING_SHARE * _width(image))
    probabilities = expit(candidates.object_scores(graph, features)) * ~is_shading
    probabilities[regions.border_pixels > 0] *= BORDER_FACTOR
    if len(image.shape) > 2:
        radii[regions.border_pixels > 0] *= CUT_VOLUME_FACTOR ** (1 / 3)
    return np.array([probabilities, edge_strengths, radii, elongations, regions.intensities])
