"""Scale selection: estimating the polarity, size and shape of an image's typical object.

The finder runs on each level of an image pyramid, for bright and for dark objects. Each run is a hypothesis, and the
one whose objects explain most of the image's edges wins. A region adds the intensity gradient along its outline to the
score, weighted by the probability that the region is an object. Texture has many edges but gives improbable objects,
and out-of-focus light has no edges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_potts.basics.shapes import full_region, spread_patches
from napari_potts.kernels.pool import for_each
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.candidates import Candidates, object_features
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import noise_without_shading, smoothing_widths
from napari_potts.objects.typical_object import Size, TypicalObject, ball_radius

TRIAL_RADIUS = 4.0  # pixels; each level of the pyramid is searched for objects of about this radius
MIN_AXIS_PIXELS = 4  # binning leaves at least this many pixels along each axis
MAX_LEVEL_PIXELS = 1 << 18  # a level with more pixels is sampled in patches
PATCHES = 4  # the number of those patches, which are spread evenly to be representative
MIN_LEVEL_PIXELS = 1 << 12  # with fewer pixels in a level, an edge could not be told from a gradual slope
PROBABILITY_POWER = 6  # exponent of a region's probability, so that a few sure objects outweigh many unsure ones
MIN_SCORE_SHARE = 0.12  # a hypothesis keeps this share of its score even if the opposite polarity does as well
SIZE_POWER = 0.2  # exponent of a region's radius, so that nuclei win a near tie with the spots in them
BORDER_FACTOR = 0.75  # scales the probability of a region at the border, which has no known size and may be background
RADIUS_QUANTILE = 0.35  # a little below the median, since some regions are clumps that were not separated
# A region with a soft outline is uneven illumination if its radius exceeds these pixels plus this share of the image.
SHADING_PIXELS, SHADING_SHARE = 8, 0.1
SHADING_GRADIENT = 1.7  # a soft outline has a lower gradient, in intensity per radius; a Gaussian has 1.2
# Sparse objects below both this signal-to-noise ratio and this filter scale in pixels are peaks of the noise.
NOISE_PEAK_SNR, NOISE_PEAK_HALF_WIDTH = 3.7, 7.5
SPARSE_SCORE = 0.01  # of their intensity; only objects that score less are tested, since crowding inflates the noise
ALTERNATIVE_RADIUS_RATIO = 2.0  # a hypothesis counts as an alternative if its radius differs by this factor
ALTERNATIVE_SCORE_SHARE = 0.5  # an alternative with this share of the winner's score is named in a warning


class Hypothesis(NamedTuple):
    """Holds the score of one trial size and polarity, and the typical properties of the objects found with them."""

    score: float
    is_dark: bool
    radius: float
    elongation: float
    intensity: float


def select_scale(images: Sequence[FinderImage], options: ObjectSettings) -> TypicalObject | None:
    """Return the typical object of an image, or of some patches of a large image, or None if there is only noise."""
    images = [image.cropped(image.unpadded_region) for image in images]
    x_spacing = float(images[0].spacing[-1])
    radius = None if options.diameter is None else options.diameter / 2 * x_spacing
    hypotheses = _ranked_hypotheses(images, radius, options.elongation)
    allowed = [each for each in hypotheses if options.polarity in ("auto", "dark" if each.is_dark else "bright")]
    if not allowed:
        return None
    first = allowed[0]
    size = Size(radius or first.radius, options.elongation or first.elongation)
    best = _evaluate(_binned(images, size.radius / TRIAL_RADIUS), size, first.is_dark) or first
    diameter = options.diameter or _rounded(2 * best.radius / x_spacing)
    size = Size(diameter / 2 * x_spacing, options.elongation or _rounded(best.elongation))
    noise = noise_without_shading([patch for image in images for patch in _patches(image, images)], size.filter_scale)
    is_sparse = best.score < SPARSE_SCORE * best.intensity
    if is_sparse and best.intensity < NOISE_PEAK_SNR * noise and size.filter_scale < NOISE_PEAK_HALF_WIDTH:
        return None
    other = _alternative(hypotheses, first, options)
    return TypicalObject(
        is_dark=best.is_dark,
        radius=size.radius,
        diameter=diameter,
        elongation=size.elongation or 1.0,
        intensity=best.intensity,
        noise=noise,
        other_diameter=(options.diameter or _rounded(2 * other.radius / x_spacing, digits=2)) if other else 0.0,
        other_is_dark=other.is_dark if other else False,
    )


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
        extent = min((images[0].shape * images[0].spacing)[-2:])
        while not levels or 2 * TRIAL_RADIUS * factor < extent:
            images = _binned(images, factor)
            levels.append((images, TRIAL_RADIUS * factor))
            factor *= 2
    trials = [(level, Size(radius, elongation), is_dark) for level, radius in levels for is_dark in (False, True)]
    hypotheses: list[Hypothesis | None] = [None] * len(trials)

    def evaluate_trial(number: int) -> None:
        hypotheses[number] = _evaluate(*trials[number])

    for_each(evaluate_trial, len(trials))
    # Texture and noise look alike in both polarities, so a score is reduced by that of the opposite polarity.
    scores = np.array([each.score if each else 0 for each in hypotheses]).reshape(-1, 2)
    ratios = scores[:, ::-1] / np.where(scores > 0, scores, 1)
    adjusted = (scores * np.maximum(1 - ratios**2, MIN_SCORE_SHARE)).ravel()
    ranked = [each._replace(score=score) for each, score in zip(hypotheses, adjusted, strict=True) if each]
    return sorted(ranked, reverse=True)


def _alternative(hypotheses: list[Hypothesis], chosen: Hypothesis, options: ObjectSettings) -> Hypothesis | None:
    """Return the best plausible hypothesis of another size or polarity.

    If the user has fixed the polarity, the opposite one is returned only if it scores higher than `chosen`.
    """
    for other in hypotheses:
        if other.is_dark != chosen.is_dark:
            min_share = ALTERNATIVE_SCORE_SHARE if options.polarity == "auto" else 1
        elif options.diameter is None and abs(np.log(other.radius / chosen.radius)) > np.log(ALTERNATIVE_RADIUS_RATIO):
            min_share = ALTERNATIVE_SCORE_SHARE
        else:
            continue
        if other.score > min_share * chosen.score:
            return other
    return None


def _binned(images: Sequence[FinderImage], max_spacing: float) -> list[FinderImage]:
    """Return the images binned to the largest pixel spacing that does not exceed `max_spacing`."""
    volume = sum(image.restored.size * image.spacing.prod() for image in images)
    max_spacing = min(max_spacing, (volume / MIN_LEVEL_PIXELS) ** (1 / len(images[0].shape)))
    factors = [np.minimum(max_spacing / image.spacing, np.divide(image.shape, MIN_AXIS_PIXELS)) for image in images]
    return [image.binned(each.astype(int).clip(1)) for image, each in zip(images, factors, strict=True)]


def _patches(image: FinderImage, images: Sequence[FinderImage]) -> list[FinderImage]:
    """Return `image` in one piece, or patches of it if all `images` together have too many pixels."""
    share = MAX_LEVEL_PIXELS // len(images)
    count = max(PATCHES // len(images), 1)
    is_large = image.restored.size > share
    regions = spread_patches(image.shape, count, share // count) if is_large else [full_region(image.shape)]
    return [image.cropped(region) for region in regions]


def _evaluate(images: Sequence[FinderImage], size: Size, is_dark: bool) -> Hypothesis | None:
    """Run the finder with one size and polarity, and return the scored hypothesis, or None if no region is found."""
    patches = [patch.with_bright_objects(is_dark) for image in images for patch in _patches(image, images)]
    properties = np.hstack([_region_properties(patch, size) for patch in patches])
    probabilities, edge_strengths, radii, elongations, intensities = properties
    weights = probabilities**PROBABILITY_POWER
    if not weights.any():
        return None

    def typical(values: np.ndarray, quantile: float = 0.5) -> float:
        return float(np.quantile(values, quantile, weights=weights * intensities, method="inverted_cdf"))

    volume = sum(patch.restored.size * patch.spacing.prod() for patch in patches)
    score = float((weights * edge_strengths * radii**SIZE_POWER).sum() / volume)
    score *= weights.sum() / (weights.sum() + 1)  # a single object is often the specimen that holds the real ones
    return Hypothesis(score, is_dark, typical(radii, RADIUS_QUANTILE), typical(elongations), typical(intensities))


def _region_properties(image: FinderImage, size: Size) -> np.ndarray:
    """Return five rows with a column for each region: probability, edge strength, radius, elongation, intensity."""
    candidates = Candidates(image, size)
    graph = candidates.merged()
    features = object_features(graph, image, size, candidates.noise, None)
    regions = graph.regions
    radii = ball_radius(regions.sizes.clip(1), image)
    edge_width = smoothing_widths(image, size.filter_scale)[-1] * image.spacing[-1]  # turns a gradient into a contrast
    edge_strengths = graph.at_background(graph.contacts.gradients).clip(0) * edge_width
    elongations = np.exp(regions.ellipsoids(image.spacing).elongation)
    is_soft = graph.outline_gradients() * radii < SHADING_GRADIENT * regions.intensities
    is_shading = is_soft & (radii > SHADING_PIXELS + SHADING_SHARE * min((image.spacing * image.shape)[-2:]))
    probabilities = expit(candidates.object_scores(graph, features)) * ~is_shading
    probabilities[regions.border_pixels > 0] *= BORDER_FACTOR
    return np.array([probabilities, edge_strengths, radii, elongations, regions.intensities])
