"""Finding the warnings that can be given before solving, such as of a blur that does not fit the image."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from napari_potts.basics.shapes import Shape, contrast_of, highest_contrast_window
from napari_potts.estimation.blur.edges import edge_width, growing_scales
from napari_potts.estimation.blur.energy import EnergyCurve
from napari_potts.estimation.blur.estimate import SMALLEST_SIDE, normalised_window
from napari_potts.operators.base import Operator
from napari_potts.operators.psf import HALO
from napari_potts.problem.estimates import Estimates
from napari_potts.problem.observation import Observation

# The blur is checked on so many pixels and planes. Every run makes this check, so it must be quick.
EDGE_PIXELS = 40_000
ENERGY_PIXELS = 1 << 13
PLANES = 4
EDGE_WIDTH = 3  # pixels; under a wider blur the check takes every second pixel, or third, and so on
FIRST_SCALE = 0.35  # the first scale at which edges are measured, in widths of the blur
SCALE_STEP = 2**0.5
LEAST_EDGE = 0.6  # pixels; narrower edges cannot be measured
TOO_WIDE = 1.6  # the blur's width over the edges'
TOO_NARROW = 2.3  # the edges' width over the blur's; larger, since soft objects have wider edges anyway
ENERGY_RATIO = 2.2  # of a blur that is too wide to a narrower one, both less the noise's; thin membranes reach 1.8
LEAST_SHIFT = 0.5  # pixels between two channels' beads; less changes no measurement much
CORE_VARIANCE = 0.84  # the share of a Gaussian's variance that is left when its faint tails are cut off

OUTLIERS_FOUND = (
    "The image has lone pixels far from their neighbours, which were taken for impulse noise. "
    "If they are real, set noise='gaussian'."
)
PADDING_FOUND = (
    "The image has a constant frame, as from stitching, which was taken for missing data. "
    "If it is real, give a mask (--mask-file)."
)
NO_SUCH_NOISE = (
    "The kind of noise (--noise) has no effect on this run, since no such noise can be measured in the image. "
    "It is taken as gaussian."
)
UNUSED_DIAMETER = (
    "Setting diameter has no effect on this run, since it only informs the automatic γ. Give it to find_objects."
)


def blur_warning(channel: np.ndarray, operator: Operator) -> str | None:
    """Return a warning if the edges in the last two axes are clearly sharper or softer than this blur allows."""
    if channel.ndim < 2 or min(channel.shape[-2:]) < SMALLEST_SIDE:
        return None
    narrowest, widest = _lateral_widths(operator, channel.shape)
    if not widest > 0:
        return None
    stride = max(int(narrowest / EDGE_WIDTH), 1)
    planes = channel.reshape(-1, *channel.shape[-2:])[:, ::stride, ::stride]
    planes = planes[np.argsort([-contrast_of(plane) for plane in planes])[:PLANES]]
    window = normalised_window(highest_contrast_window(planes[None], EDGE_PIXELS))[0]
    scales = growing_scales(FIRST_SCALE * narrowest / stride, min(window.shape[1:]), SCALE_STEP)
    found = edge_width(window, (1, 2), scales)
    if found is None:
        return None
    sigma = max((found.sharp * found.typical) ** 0.5, LEAST_EDGE) * stride

    def is_worse(given: float, other: float, factor: float) -> bool:
        curve = EnergyCurve(window[0], other / stride, ENERGY_PIXELS)
        return curve.at(given / stride) - curve.noise > factor * (curve.at(other / stride) - curve.noise)

    # A far narrower blur would gain by fitting the noise, which also makes edges look sharp.
    if narrowest > TOO_WIDE * sigma and is_worse(narrowest, max(sigma, narrowest / 2), ENERGY_RATIO):
        return (
            f"The blur is too wide for this image: it has a σ of about {narrowest:.2g} pixels, and the image's edges "
            f"{sigma:.2g}. Objects will break into pieces. Narrow the blur, or check the pixel size."
        )
    is_narrow = found.sharp * stride > TOO_NARROW * max(widest, 1) and not operator.is_widefield
    if is_narrow and is_worse(widest, sigma, 1):  # a narrow blur costs little energy, so any loss counts
        return (
            f"The blur is too narrow for this image: it has a σ of about {widest:.2g} pixels, and the image's edges "
            f"{sigma:.2g}. Objects will be wrapped in shells. Widen the blur, or check the focus and the pixel size."
        )
    return None


def _lateral_widths(operator: Operator, shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the blur's σ in its sharpest and its softest direction in a plane, which differ under motion blur."""
    if operator.is_identity:
        return 0.0, 0.0
    psf = np.atleast_2d(operator.point_spread(shape))
    plane = psf.reshape(-1, *psf.shape[-2:]).max(axis=0)
    places = np.argwhere(plane > plane.max() / HALO)
    if len(places) < 2:
        return 0.0, 0.0
    variances = np.linalg.eigvalsh(np.cov(places.T, aweights=plane[tuple(places.T)], ddof=0)).clip(0)
    narrowest, widest = np.sqrt(variances / CORE_VARIANCE).tolist()
    return narrowest, widest


def _shift_warnings(operators: Sequence[Operator]) -> Iterator[str]:
    """Yield a warning for each channel whose bead lies elsewhere than the first one's, in an image of the same shape.

    The shift is not undone, since beads that were cropped one by one differ in the same way.
    """
    places = [(channel, *each.bead_place) for channel, each in enumerate(operators) if each.bead_place]
    for channel, shape, position in places[1:]:
        first, first_shape, first_position = places[0]
        if shape == first_shape and np.abs(position - first_position).max() > LEAST_SHIFT:
            shift = ", ".join(f"{each:.1f}" for each in (position - first_position).round(1) + 0)
            yield (
                f"The bead of channel {channel} lies ({shift}) pixels from that of channel {first}. If they were "
                "recorded together, the channels are shifted, and are measured in the wrong place. Align them first."
            )


def find_warnings(observation: Observation, estimates: Estimates, sample: tuple[np.ndarray, Shape] | None) -> list[str]:
    """Return the warnings about an observation, or about the image that it is a `sample` of; see `Context`."""
    raw, shape = sample or (observation.raw, observation.lattice.shape)
    given = estimates.given
    kinds = list(zip(given.noise_kinds(len(raw)), (model.kind for model in estimates.noise), strict=True))
    warnings = [warning for operator in dict.fromkeys(observation.operators) for warning in operator.warnings(shape)]
    warnings += _shift_warnings(observation.operators)
    if estimates.padding:
        warnings.append(PADDING_FOUND)
    elif observation.is_image and not any(model.has_outliers for model in estimates.noise):
        # Outliers would pass for sharp edges, so the blur is checked only without them.
        about_blur = map(blur_warning, raw, observation.operators)
        warnings += islice(filter(None, about_blur), 1)
    if (None, "impulse") in kinds:
        warnings.append(OUTLIERS_FOUND)
    if given.noise and all(found == "gaussian" for _, found in kinds) and set(given.noise) != {"gaussian"}:
        warnings.append(NO_SUCH_NOISE)
    if given.gamma is not None and given.diameter is not None:
        warnings.append(UNUSED_DIAMETER)
    return list(dict.fromkeys(warnings))
