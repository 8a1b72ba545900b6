"""Choosing how much detail a picture keeps, by how well it predicts pixels that were left out (cross-validation)."""

from collections import deque
from collections.abc import Callable, Iterator
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import WINDOWS, Region, Shape, contrast_of, full_region, spread_patches
from napari_potts.deblurring.channel import LEAST_NOISE, Channel
from napari_potts.operators.base import Operator

WINDOW_PIXELS = 1 << 16  # the choice is made on a window of this size
WINDOW_WIDTHS = 24  # or on one that spans so many widths of the blur, if that is larger
LEFT_OUT = 0.15  # of the pixels
MOST_STEPS = 45  # of Richardson–Lucy, worth about 400 plain ones
STRENGTH_FACTORS = 0.3, 1, 3, 10  # on the usual λ

STEP_PATIENCE, STRENGTH_PATIENCE = 6, 2  # trials end after so many that were no better
FEWEST_LEFT_OUT = 30  # pixels; fewer cannot tell the trials apart
SEED = 0  # so that every run leaves out the same pixels
LEAST_ERROR = 1e-14  # float32 cannot resolve a smaller squared error

# Finer detail hardly changes the blurred prediction, so the error has a flat minimum. The first step is taken
# whose error exceeds the least by no more than this share, times `_doubt`.
STEP_TOLERANCE = 0.03
# The λ that predicts best is up to three times too strong for the picture itself. So λ rises only this share of the
# way from the usual one to that, on a logarithmic scale.
STRENGTH_TRUST = 0.3
# Each of these ratios gives a method no share of the picture at its first value, and its full share at the second.
VARIATION_ERROR = 1.003, 0.992  # the error of total variation, over that of Richardson–Lucy
FLAT_DISTANCE = 0.55, 0.35  # squared distance of the Potts image from the picture, over that from its own blurred copy
FLAT_MISFIT = 1.2, 1.1  # data term of the Potts image, over that of the picture
FLAT_SHARE = 0.65  # the full share of the Potts image; the errors of the two partly cancel


class Detail(NamedTuple):
    """Says how a channel's picture is made.

    Richardson–Lucy takes `steps`. Its image is mixed with `variation_share` of the one under `strength_factor` times
    the usual total variation, and that mixture with `flat_share` of the Potts image.
    """

    steps: int
    strength_factor: float
    variation_share: float
    flat_share: float

    @property
    def needs_segments(self) -> bool:
        return self.flat_share > 0 or not self.steps


def windows(shape: Shape, operator: Operator, share: float = 1.0) -> list[Region]:
    """Return the regions that the choice may be made on. In a widefield stack each has the whole depth.

    They have this `share` of the usual size, where memory is short.
    """
    if not operator.is_local:
        return [full_region(shape)]
    depth = shape[:1] if operator.is_widefield else ()
    widths = operator.blur_width(shape)[len(depth) :]
    pixels = max(WINDOW_PIXELS, int(prod(WINDOW_WIDTHS * width for width in widths)))
    return [full_region(depth) + each for each in spread_patches(shape[len(depth) :], WINDOWS, ceil(share * pixels))]


def choose_detail(channel: Channel, check: Callable[[], None]) -> Detail:
    """Return the detail that suits a channel. `check` is called often, and may raise to stop."""
    if channel.operator.is_local:
        regions = windows(channel.lattice.shape, channel.operator)
        channel = channel.part(max(regions, key=lambda each: contrast_of(channel.data[each])))
    is_left_out = np.random.default_rng(SEED).random(channel.data.shape) < LEFT_OUT
    is_used = np.ones_like(is_left_out) if channel.weights is None else channel.weights > 0
    if not channel.strength or not is_used.any():
        return Detail(0, 1.0, 1.0, 0.0)
    if not channel.is_blurred or np.count_nonzero(is_left_out & is_used) < FEWEST_LEFT_OUT:
        image = channel.total_variation(channel.start_from_segments(), 1, lambda _: check())
        return Detail(0, 1.0, 1.0, _flat_share(channel, image))
    training = channel.without(is_left_out)

    def error(image: np.ndarray) -> float:
        check()
        return _mean_square(channel.residual(image)[is_left_out])

    step_errors, image = _trials(training.richardson_lucy(MOST_STEPS), error, STEP_PATIENCE)
    doubt = _doubt(channel, image)
    steps = 1 + int(np.argmax(step_errors <= step_errors.min() * (1 + STEP_TOLERANCE * doubt)))
    start = deque(training.richardson_lucy(steps), maxlen=1).pop()
    images = (training.total_variation(start, factor, lambda _: check()) for factor in STRENGTH_FACTORS)
    errors, image = _trials(images, error, STRENGTH_PATIENCE)
    factor = _best_factor(errors)
    factor = min(factor, factor**STRENGTH_TRUST)
    variation_share = _ramp(errors.min() / step_errors.min(), *VARIATION_ERROR)
    return Detail(steps, factor, variation_share, _flat_share(channel, image))


def _trials(
    images: Iterator[np.ndarray], error: Callable[[np.ndarray], float], patience: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of the images, and the best image. It ends once `patience` of them in a row were no better."""
    best = next(images)
    errors = [error(best)]
    for image in images:
        errors.append(error(image))
        since_best = len(errors) - 1 - np.argmin(errors)
        if since_best == 0:
            best = image
        if since_best == patience:
            break
    return np.array(errors), best


def _best_factor(errors: np.ndarray) -> float:
    """Return the factor with the least error, on a parabola through the three best that were tried."""
    middle = int(np.clip(errors.argmin(), 1, len(errors) - 2))
    around = slice(middle - 1, middle + 2)
    tried = np.log(STRENGTH_FACTORS[around])
    logs = np.linspace(tried[0], tried[-1])
    curve = np.polyval(np.polyfit(tried, errors[around], 2), logs)
    return float(np.exp(logs[curve.argmin()]))


def _doubt(channel: Channel, image: np.ndarray) -> float:
    """Return how little a small gain in prediction means: about ½ under the true blur and white noise.

    A wrong blur, or noise that neighbours share, leaves a residual with much power at the blur's scale, which false
    detail can explain. In data that is nearly all noise, on the other hand, every real gain is small.
    """
    residual = channel.residual(image)
    error = _mean_square(residual)
    explained = max(1 - error / _mean_square(channel.residual(np.full_like(image, image.mean()))), 0)
    white_gain = prod(np.square(taps).sum() for taps in channel.taps())
    return float(_mean_square(channel.smoothed(residual)) / (white_gain * error) * explained**2)


def _flat_share(channel: Channel, image: np.ndarray) -> float:
    """Return the share of the Potts image, which is the better estimate if the picture comes close to it."""
    segments = channel.segments
    lost = _mean_square(channel.smoothed(segments, share=1) - segments)
    nearness = _ramp(_mean_square(channel.inside(image) - segments) / lost, *FLAT_DISTANCE)
    flat = image.copy()
    channel.inside(flat)[...] = segments
    flat_misfit, misfit = (_mean_square(channel.residual(each)) + LEAST_NOISE**2 for each in (flat, image))
    return FLAT_SHARE * nearness * _ramp(flat_misfit / misfit, *FLAT_MISFIT)


def _mean_square(errors: np.ndarray) -> float:
    return float(np.square(errors).mean(dtype=float)) + LEAST_ERROR


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))
