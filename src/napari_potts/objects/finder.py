"""From a result to its objects. `_outline_bright` and `Candidates` name the steps, and docs/method.md explains them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from napari_potts.estimation.padding import padding_mask
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import finishing
from napari_potts.objects.candidates import Candidates, object_features
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.typical_object import TypicalObject, has_edge
from napari_potts.problem.result import Result, Solution, solution_of

LEAST_ODDS = -0.6  # a region is kept from a probability of a third, since a missed object costs more than a poor one
# What the sliders do at their ends.
SPLITTING_ODDS = 4.0
SENSITIVITY_ODDS = 3.0
SENSITIVITY_FACTOR = 1.8  # on the threshold of the outlines


class Found(NamedTuple):
    """The objects, what the finder took for typical of them if anything, and the reasons to doubt them."""

    labels: np.ndarray
    typical: TypicalObject | None = None
    warnings: Sequence[str] = ()


class FinderState:
    """The part of the finder's work on a view that the sliders and the filters do not change."""

    def __init__(self, view: FinderImage, typical: TypicalObject | None) -> None:
        self.view = view
        self.typical = typical
        self._candidates = None
        if typical is not None:
            self._candidates = Candidates(view.part(view.box).facing(typical.is_dark), typical.size, typical.noise)

    def outline(self, options: ObjectSettings) -> np.ndarray:
        """Return the objects with any labels, before the user's filters on size and place."""
        labels = np.zeros(self.view.shape, np.int32)
        if self._candidates is not None and self.typical is not None:
            labels[self.view.box] = _outline_bright(self._candidates, self.typical, options)
        if self.view.padding is not None:
            labels[self.view.padding] = 0
        return labels


_kept: WeakKeyDictionary[Solution, dict[tuple[object, ...], FinderState]] = WeakKeyDictionary()


def find_objects(result: Result, **settings: Any) -> np.ndarray:
    """Turn a partition into objects on a background, without solving again.

    Parameters
    ----------
    result
        From `solve`, or any state of `iterate`.
    diameter : float, optional
        Of a typical object, in pixels along x. It chooses between a cell and the spots in it. Default: from the image.
    elongation : float, optional
        The length of a typical object over its width, so that rods are not cut into pieces. Default: from the image.
    polarity : "bright", "dark" or "auto"
        Whether the objects are brighter or darker than their background. Default: "bright".
    channel : int, optional
        The channel that shows them. Default: the mean of all.
    sensitivity : float from 0 to 1
        Higher than the default 0.5 keeps dimmer and smaller objects, and more of their rims.
    splitting : float from 0 to 1
        How readily touching objects are parted. 0 never parts them; the default is 0.5.
    min_size, max_size : int, optional
        Objects of fewer or more pixels are dropped. Default: about a sixth of the typical object, and no limit.
    keep_border : bool
        False drops the objects that touch the image's edge.
    rim : float or sequence of float, optional
        Pixels by which all outlines are moved outwards, or inwards if negative: one for all axes, or one for each.

    Returns
    -------
    numpy.ndarray
        int32 labels of the shape of ``result.labels``, from 1 up; 0 is the background.

    Warns
    -----
    UserWarning
        If objects of another size or polarity explain the image about as well. The warning names their settings.
    """
    found = find(result, ObjectSettings.checked(settings))
    for warning in found.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return found.labels


def find(result: Result, options: ObjectSettings) -> Found:
    """Return what `find_objects` does, for callers that also show what was chosen automatically."""
    solution = solution_of(result)
    state = _cached_state(solution, options)
    view, typical = state.view, state.typical
    labels = state.outline(options)
    edges = has_edge(view.shape, view.spacing, typical.radius if typical else 0)
    is_kept = finishing.is_wanted(np.bincount(labels.ravel()), finishing.on_border(labels, edges), options)
    labels = finishing.numbered(labels, is_kept)
    return Found(labels.reshape(solution.observation.lattice.shape), typical, typical.warnings if typical else ())


def _cached_state(solution: Solution, options: ObjectSettings) -> FinderState:
    """Most of the work depends on just four settings, and is kept for as long as the result is."""
    key = options.channel, options.diameter, options.elongation, options.polarity
    kept = _kept.get(solution, {})
    state = kept.get(key)
    if state is None:
        view = view_of(solution, options.channel)
        state = FinderState(view, select_scale([view], options))
        # That of another channel stays, since nuclei and spots are found in turn.
        _kept[solution] = {other: each for other, each in kept.items() if other[0] != key[0]} | {key: state}
    return state


def view_of(solution: Solution, channel: int | None) -> FinderImage:
    """One channel of a solution, or the mean of all."""
    observation = solution.observation
    lattice, units = observation.lattice, observation.units
    partition, values = solution.segmentation
    mixture = channel_mixture(channel, len(observation.raw)) * units.scale / units.extent
    shape = tuple(lattice.shape[axis] for axis in lattice.axes)
    residual = np.zeros(shape, np.float32)
    if observation.is_image:
        residual = mixed(solution.residual(), mixture).reshape(shape)
    operator = observation.operators[channel or 0]
    return FinderImage(
        restored=(values * mixture).sum(axis=1).astype(np.float32)[partition.labels].reshape(shape),
        residual=residual,
        spacing=lattice.sides,
        blur=np.array(operator.blur_width(lattice.shape))[lattice.axes],
        origin=np.zeros(len(shape), int),
        is_widefield=operator.is_widefield,
        padding=padding_mask(observation.raw, observation.padding).reshape(shape) if observation.padding else None,
        has_unknown_border=operator.has_unknown_border,
    )


def channel_mixture(channel: int | None, channels: int) -> np.ndarray:
    """Weights that mix normalised channels into one."""
    if channel is not None and channel >= channels:
        raise ValueError(f"channel is {channel}, but the image has {channels}. Channels count from 0.")
    return np.full(channels, 1 / channels) if channel is None else np.eye(channels)[channel]


def mixed(channels: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """The weighted sum of float32 channels."""
    return np.asarray(np.einsum("c,c...->...", mixture.astype(np.float32), channels))


def _outline_bright(candidates: Candidates, typical: TypicalObject, options: ObjectSettings) -> np.ndarray:
    view = candidates.view
    eagerness = 2 * options.sensitivity - 1
    graph = candidates.merged(SPLITTING_ODDS * (2 * options.splitting - 1) if options.splitting else -np.inf)

    features = object_features(graph, view, typical.size, typical.noise, typical.intensity)
    if options.min_size is not None:  # the user has said what is too small
        features = features._replace(smallness=0 * features.smallness, cut_off=0 * features.cut_off)
    is_object = candidates.odds(graph, features) > LEAST_ODDS - SENSITIVITY_ODDS * eagerness
    labels = finishing.looked_up(np.where(is_object[graph.owners], graph.owners, 0), candidates.labels)

    finishing.move_outlines(labels, candidates.excess, SENSITIVITY_FACTOR**-eagerness, typical.size.half_width)
    labels = finishing.whole_pieces(labels, view.spacing)
    return finishing.with_rim(labels, finishing.rim_widths(options.rim, labels.ndim))
