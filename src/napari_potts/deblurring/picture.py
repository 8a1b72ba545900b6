"""The deblurred picture: a mixture of Richardson–Lucy, total variation and the Potts image that the data chooses."""

from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from napari_potts.deblurring.channel import Channel, channels_of
from napari_potts.deblurring.detail import STRENGTH_FACTORS, Detail, choose_detail
from napari_potts.problem.result import Result, Solution, in_callers_order, solution_of

SMOOTHNESS_RANGE = 0.01, 100
STEP_POWER = -0.5  # of the smoothness; with momentum, k steps do the work of about k² plain ones
START_STEPS = 8  # of Richardson–Lucy, where it only gives total variation its start
LONGEST_RUN = 200  # steps of Richardson–Lucy, at the lowest smoothness

Listener = Callable[[float], None]

# The detail of each channel is remembered, since choosing it takes longer than a picture with another smoothness.
_chosen: WeakKeyDictionary[Solution, dict[int, Detail]] = WeakKeyDictionary()


def deblur(result: Result, *, smoothness: float = 1.0) -> np.ndarray:
    """Return a deblurred picture of the specimen, with both its sharp borders and its texture.

    Unlike ``result.image``, the picture also has soft edges and filaments. It mixes Richardson–Lucy, a reweighted total
    variation and the Potts image, under the run's operator and noise model. The number of steps, the strength and the
    mixture are those that best predict pixels which were left out, so nothing has to be tuned. If objects are bright,
    no value is below the camera's offset.

    Parameters
    ----------
    result : Result
        What `solve` returned. It is not changed.
    smoothness : float, default 1
        From 0.01 to 100. Above 1 the picture is smoother, and below 1 it has more detail and more noise.

    Returns
    -------
    numpy.ndarray
        The picture, in the shape, the type and the units of ``result.image``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> ramp = np.pad(np.tile(np.linspace(0.5, 1, 24), (24, 1)), 12)
    >>> blur = potts.GaussianBlur(2)
    >>> data = blur.forward(ramp) + np.random.default_rng(0).normal(0, 0.02, ramp.shape)
    >>> picture = potts.deblur(potts.solve(data, operator=blur))
    >>> bool(np.abs(picture - ramp).mean() < np.abs(data - ramp).mean() / 2)
    True
    """
    return make_picture(result, smoothness, None)


def make_picture(
    result: Result, smoothness: float, listener: Listener | None, details: Sequence[Detail] | None = None
) -> np.ndarray:
    """Return the picture of `deblur`. The `listener` is called with the fraction done, and may raise to stop.

    Parts of one image are given the same `details`, so that no seams show. Otherwise those are chosen here.
    """
    solution = solution_of(result)
    least, most = SMOOTHNESS_RANGE
    if not (isinstance(smoothness, int | float | np.number) and least <= smoothness <= most):
        raise ValueError(f"smoothness is {smoothness!r}. Give a number from {least} to {most}; 1 suits most images.")
    observation = solution.observation
    picture = np.empty((len(observation.raw), *observation.lattice.shape), observation.dtype)
    known = dict(enumerate(details)) if details else _chosen.setdefault(solution, {})
    for c, channel in enumerate(channels_of(solution)):

        def report(share: float, done: int = c) -> None:
            if listener:
                listener((done + share) / len(picture))

        if c not in known:
            known[c] = choose_detail(channel, partial(report, 0))
        picture[c] = _deblurred(channel, known[c], float(smoothness), report)
        picture[c] *= solution.units.scale[c]
        picture[c] += solution.units.offset[c]
    solution.problem.estimates.within_user_bounds(picture.T)
    return in_callers_order(picture, observation)


def details_of(result: Result) -> list[Detail]:
    """Return the detail that suits each channel of a result."""
    return [choose_detail(channel, lambda: None) for channel in channels_of(solution_of(result))]


def _deblurred(channel: Channel, detail: Detail, smoothness: float, listener: Listener) -> np.ndarray:
    if channel.weights is not None and not channel.weights.any():
        return channel.segments
    if not channel.strength:  # neither blur nor noise
        return channel.data
    factor, variation_share = detail.strength_factor * smoothness, detail.variation_share
    if detail.steps:
        # A still weaker total variation would leave checkerboards, so it gives way to Richardson–Lucy instead.
        variation_share *= min(factor / min(STRENGTH_FACTORS), 1)
        factor = max(factor, min(STRENGTH_FACTORS))
        most_steps = START_STEPS if variation_share == 1 else LONGEST_RUN
        steps = int(np.clip(round(detail.steps * smoothness**STEP_POWER), 1, most_steps))
        for step, iterate in enumerate(channel.richardson_lucy(steps)):
            image = iterate
            listener(step / steps / 2)
    else:
        image = channel.start_from_segments()
    if variation_share:
        change = channel.total_variation(image, factor, lambda share: listener((1 + share) / 2))
        change -= image
        image += variation_share * change
    image = channel.inside(image)
    if detail.flat_share:
        image += detail.flat_share * min(smoothness, 1) * (channel.segments - image)
    return np.maximum(image, channel.floor, out=image)
