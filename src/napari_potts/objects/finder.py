"""From segments to objects. `hills_in` and `_outline_bright` name the steps, and docs/method.md describes them."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from napari_potts.estimation.padding import padding_mask
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import constants, finishing, standing
from napari_potts.objects.foreground import foreground, heights_above_background
from napari_potts.objects.joining import join
from napari_potts.objects.rims import Hills
from napari_potts.objects.scene import Scene, survey
from napari_potts.objects.view import View
from napari_potts.problem.result import Result, solution_of
from napari_potts.problem.solution import Solution


class Found(NamedTuple):
    """The objects, and what was taken for typical of them, unless the image is blank."""

    labels: np.ndarray
    scene: Scene | None


class _Groundwork(NamedTuple):
    view: View
    scene: Scene | None
    hills: Hills | None


_kept: WeakKeyDictionary[Solution, tuple[object, _Groundwork]] = WeakKeyDictionary()


def find_objects(result: Result, **settings: Any) -> np.ndarray:
    """Turn a partition into objects on a background, without solving again.

    Parameters
    ----------
    result
        From `solve`, or any state of `iterate`.
    diameter : float, optional
        Of a typical object, in pixels along x. It chooses between a cell and the spots in it. Default: from the image.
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
    """
    return find(result, ObjectSettings.checked(settings)).labels


def find(result: Result, options: ObjectSettings) -> Found:
    """`find_objects`, for callers that also show what was chosen by itself."""
    solution = solution_of(result)
    shape = solution.observation.lattice.shape
    view, scene, hills = _groundwork(solution, options)
    if scene is None:
        return Found(np.zeros(shape, np.int32), None)
    labels = outline_hills(view, hills, scene, options)
    touches_border = finishing.on_border(labels, finishing.has_edge(view.shape, view.sides, scene.radius))
    is_kept = finishing.is_wanted(np.bincount(labels.ravel()), touches_border, options)
    return Found(finishing.numbered(labels, is_kept).reshape(shape), scene)


def _groundwork(solution: Solution, options: ObjectSettings) -> _Groundwork:
    """Most of the work depends on just three settings, and is kept for as long as the result is."""
    key = options.channel, options.diameter, options.polarity
    kept = _kept.get(solution)
    if kept is None or kept[0] != key:
        view = view_of(solution, options.channel)
        scene = survey([view], options)
        kept = _kept[solution] = key, _Groundwork(view, scene, hills_in(view, scene) if scene else None)
    return kept[1]


def view_of(solution: Solution, channel: int | None) -> View:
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
    blur = np.array(operator.blur_width(lattice.shape))[lattice.axes]
    levels = (values * mixture).sum(axis=1)
    padding = padding_mask(observation.raw, observation.padding).reshape(shape) if observation.padding else None
    segments = partition.labels.reshape(shape)
    return View(segments, levels, residual, lattice.sides, blur, operator.is_hazy, padding, operator.has_unknown_border)


def channel_mixture(channel: int | None, channels: int) -> np.ndarray:
    """Weights that mix normalised channels into one."""
    if channel is not None and channel >= channels:
        raise ValueError(f"channel is {channel}, but the image has {channels}. Channels count from 0.")
    return np.full(channels, 1 / channels) if channel is None else np.eye(channels)[channel]


def mixed(channels: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """The weighted sum of float32 channels."""
    return np.asarray(np.einsum("c,c...->...", mixture.astype(np.float32), channels))


def hills_in(view: View, scene: Scene) -> Hills | None:
    """None if no foreground stands out."""
    bright = view.cropped.facing(scene.is_dark)
    heights = heights_above_background(bright, scene.radius)
    is_in = foreground(bright, heights, scene.radius, constants.RIM)
    return Hills(bright, scene, heights, is_in) if is_in.any() and not is_in.all() else None


def outline(view: View, scene: Scene, options: ObjectSettings) -> np.ndarray:
    """The objects in a view, with any labels, before the user's filters on size and place."""
    return outline_hills(view, hills_in(view, scene), scene, options)


def outline_hills(view: View, hills: Hills | None, scene: Scene, options: ObjectSettings) -> np.ndarray:
    """`outline`, for callers that keep the hills."""
    if hills is not None and view.padding is None:
        return _outline_bright(hills, scene, options)
    labels = np.zeros(view.shape, np.int32)
    if hills is not None:
        labels[view.box] = _outline_bright(hills, scene, options)
        labels[view.padding] = 0
    return labels


def _outline_bright(hills: Hills, scene: Scene, options: ObjectSettings) -> np.ndarray:
    view = hills.view
    typical_size = view.ball_pixels(scene.radius)
    eagerness = 2 * options.sensitivity - 1

    terrain, parts = hills.reaching(strictness=constants.SENSITIVITY_RIM**-eagerness)
    least_odds = constants.SPLITTING_ODDS * (2 * options.splitting - 1) if options.splitting else -np.inf
    owners, objects = join(terrain, parts, typical_size, least_odds)

    odds = standing.odds(objects, typical_size, scene.height, judges_smallness=options.min_size is None)
    is_object = odds + constants.SENSITIVITY_ODDS * eagerness > 0
    is_object &= ~standing.is_from_beyond(objects, view)
    is_object &= ~standing.lines_a_side(terrain.parts, owners)
    labels = finishing.looked_up(np.where(is_object[owners], owners, 0), terrain.parts)

    labels = finishing.whole_pieces(finishing.snapped(labels, view), view)
    return finishing.with_rim(labels, finishing.rim_widths(options.rim, labels.ndim))
