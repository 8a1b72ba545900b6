"""Making the finder's input from a solution: the picture of one channel, and its noise.

The picture is made from the data of its own channel with a fixed amount of detail. So it depends neither on γ nor on
other channels, and all tiles of an image agree. The Potts image takes its place only where the data says too little.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from napari_potts.deblurring.channel import channel_of
from napari_potts.estimation.padding import padding_levels
from napari_potts.model.intensity import padding_mask, robust_range
from napari_potts.model.lattice import Lattice
from napari_potts.objects.finder_image import FinderImage, noise_level
from napari_potts.objects.given_labels import Appearance
from napari_potts.problem.data_term import DataTerm, Quadratic
from napari_potts.problem.result import Solution

START_STEPS = 4  # of Richardson–Lucy, which show total variation where the edges are
# The steps of total variation at two widths of the blur, in pixels. Objects of a few pixels take the longest to settle.
BLUR_WIDTHS, VARIATION_STEPS = (1.5, 3), (20, 9)
# Share of the data's range. Cleaner data is regularised as if it had this noise, since under a blur that is not known
# exactly, fine detail bends the outlines.
LEAST_NOISE = 0.02


_cache: WeakKeyDictionary[object, dict[int | None, FinderImage]] = WeakKeyDictionary()


def finder_image_of(solution: Solution, channel: int | None) -> FinderImage:
    """Return one channel of a solution, or the mean of all for None. It is cached, since deblurring is slow."""
    images = _cache.setdefault(origin_of_picture(solution), {})
    if channel not in images:
        term = solution.term.initial()
        picture = data = _mean_over_channels(_channel_data, solution, term, channel)
        if not solution.observation.is_identity:
            picture = _mean_over_channels(_channel_picture, solution, term, channel)
        images[channel] = as_finder_image(solution, channel, picture, data)
    return images[channel]


def as_finder_image(solution: Solution, channel: int | None, picture: np.ndarray, data: np.ndarray) -> FinderImage:
    """Return a channel's picture with what the finder needs to know about it. The `data` shows the noise."""
    observation = solution.observation
    lattice = observation.lattice
    shape = tuple(lattice.shape[axis] for axis in lattice.axes)
    operator, padding = observation.operators[channel or 0], solution.problem.estimates.padding
    return FinderImage(
        picture=picture.reshape(shape),
        noise=noise_level([data.reshape(shape)], lattice.spacing),
        spacing=lattice.spacing,
        blur=np.array(operator.blur_width(lattice.shape))[lattice.axes],
        origin=np.zeros(len(shape), int),
        is_widefield=operator.is_widefield,
        padding=padding_mask(observation.raw, padding).reshape(shape) if padding else None,
        has_unknown_border=operator.has_unknown_border,
    )


def clearest_in_solution(solution: Solution, labels: np.ndarray) -> FinderImage:
    """Return the channel of a solution that shows the labelled objects best."""
    has_choice = len(solution.observation.raw) > 1
    return finder_image_of(solution, appearance_in(solution, labels.squeeze()).channel if has_choice else None)


def clearest_among(channels: Iterable[np.ndarray], labels: np.ndarray, spacing: Sequence[float] | None) -> FinderImage:
    """Return the channel that shows the labelled objects best, of an image that was not solved."""
    lattice = Lattice(labels.shape, "axes", None if spacing is None else tuple(spacing))
    labels = labels.reshape([labels.shape[axis] for axis in lattice.axes])
    raw = np.stack([np.reshape(each, labels.shape) for each in channels])
    levels = padding_levels(raw) if labels.ndim > 1 else []
    padding = padding_mask(raw, levels) if levels else None
    pictures = [_normalised(each, padding) for each in raw]
    picture = pictures[Appearance.of(labels, pictures).channel]
    noise, zeros = noise_level([picture], lattice.spacing), np.zeros(labels.ndim, int)
    return FinderImage(picture, noise, lattice.spacing, blur=zeros, origin=zeros, padding=padding)


def _normalised(channel: np.ndarray, padding: np.ndarray | None) -> np.ndarray:
    """Return a channel in units of its range. Missing pixels and padding are as dark as the background."""
    values = np.asarray(channel, float) if padding is None else np.where(padding, np.nan, channel)
    low, high = robust_range(values, np.isfinite(values))
    return np.asarray(np.nan_to_num((values - low) / (high - low or 1), nan=0, posinf=1, neginf=0), np.float32)


def origin_of_picture(solution: Solution) -> Solution | DataTerm:
    """Return what the picture is made from: the data term alone, which all values of γ share, or the solution."""
    observation = solution.observation
    is_widefield = any(operator.is_widefield for operator in observation.operators)
    is_data_enough = observation.is_image and not is_widefield and observation.weights is None
    return solution.term if is_data_enough else solution


def appearance_in(solution: Solution, labels: np.ndarray, unlikely: int | None = None) -> Appearance:
    """Return the channel of a solution that shows the labelled objects best, with their polarity."""
    term, units = solution.term.initial(), solution.units
    channels = [_channel_data(solution, term, c) * factor for c, factor in enumerate(units.scale / units.extent)]
    return Appearance.of(labels, [each.reshape(labels.shape) for each in channels], unlikely)


def data_of(solution: Solution, channel: int | None) -> np.ndarray:
    """Return the data of a channel without outliers and background. The Potts image fills in ignored pixels."""
    return _mean_over_channels(_channel_data, solution, solution.term.initial(), channel)


def picture_of(solution: Solution, channel: int | None) -> np.ndarray:
    """Return the picture of a channel. Without blur it is the data, which the finder smooths as its objects allow."""
    return _mean_over_channels(_channel_picture, solution, solution.term.initial(), channel)


def _mean_over_channels(
    make: Callable[[Solution, Quadratic, int], np.ndarray], solution: Solution, term: Quadratic, channel: int | None
) -> np.ndarray:
    """Return what `make` gives for one channel, or the mean for None, as float32 in units of the data's range."""
    count, units = len(solution.observation.raw), solution.units
    if channel is not None and channel >= count:
        raise ValueError(f"channel is {channel}, but the image has {count}. Channels count from 0.")
    channels = range(count) if channel is None else [channel]
    total = np.zeros(solution.observation.lattice.shape, np.float32)
    for c in channels:
        total += np.float32(units.scale[c] / units.extent[c] / len(channels)) * make(solution, term, c)
    return total


def _channel_data(solution: Solution, term: Quadratic, c: int) -> np.ndarray:
    observation = solution.observation
    if not observation.is_image:
        return _restored(solution, c)
    is_used = observation.used_in(c)
    if is_used is None:
        return np.asarray(term.data[c])
    return np.where(is_used, term.data[c], observation.operators[c].forward(_restored(solution, c)))


def _channel_picture(solution: Solution, term: Quadratic, c: int) -> np.ndarray:
    observation = solution.observation
    operator, is_used = observation.operators[c], observation.used_in(c)
    if operator.is_identity:
        return _channel_data(solution, term, c)
    # In a widefield stack, only flat segments keep an object from fading out along z.
    if operator.is_widefield or not observation.is_image or (is_used is not None and not is_used.any()):
        return _restored(solution, c)
    channel = channel_of(solution, term, c, LEAST_NOISE)
    start = deque(channel.richardson_lucy(START_STEPS), maxlen=1).pop()
    steps = round(np.interp(channel.widths[-1], BLUR_WIDTHS, VARIATION_STEPS))
    return channel.inside(channel.total_variation(start, 1, lambda _: None, steps))


def _restored(solution: Solution, c: int) -> np.ndarray:
    partition, values = solution.segmentation
    return np.asarray(values[:, c].astype(np.float32)[partition.labels].reshape(partition.lattice.shape))
