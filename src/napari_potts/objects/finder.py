"""Finding the objects in a result: runs the steps that the package's docstring lists, and caches the slow ones."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import finishing
from napari_potts.objects.candidates import Candidates, object_features
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.finder_input import finder_image_of, origin_of_picture
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.typical_object import TypicalObject, axes_with_border
from napari_potts.problem.result import Result, Solution, solution_of

MIN_OBJECT_SCORE = -0.6  # log odds, a probability of about 1/3, since a missed object is worse than a poor one
MIN_PAIR_SCORE = 0.6  # log odds for merging; above 0, since a wrong merge loses two objects and a wrong cut one
# The effects of the settings `splitting` and `sensitivity` at 1. At 0, `sensitivity` has the opposite effects.
SPLITTING_SHIFT = 4.0  # log odds, added to the threshold for merging
SENSITIVITY_SHIFT = 3.0  # log odds, subtracted from the threshold on the object score
SENSITIVITY_FACTOR = 1.8  # divides the intensity threshold that sets the outlines


class Found(NamedTuple):
    """Holds the labels of the objects, the typical object if one was estimated, and any warnings."""

    labels: np.ndarray
    typical: TypicalObject | None = None
    warnings: Sequence[str] = ()


class FinderState:
    """Holds the fragments of one image, which do not depend on sensitivity, splitting, rim or the filters."""

    def __init__(self, image: FinderImage, typical: TypicalObject | None) -> None:
        self.image = image
        self.typical = typical
        self._candidates = None
        if typical is not None:
            bright = image.cropped(image.unpadded_region).with_bright_objects(typical.is_dark)
            self._candidates = Candidates(replace(bright, contrast=typical.intensity), typical.size)

    def outline(self, options: ObjectSettings, segments: np.ndarray | None = None) -> np.ndarray:
        """Return the objects, not yet numbered consecutively or filtered by size and position.

        Flat objects take their outlines from the `segments` of the Potts partition, if those are given.
        """
        labels = np.zeros(self.image.shape, np.int32)
        if self._candidates is not None and self.typical is not None:
            region = self.image.unpadded_region
            objects = _outline_objects(self._candidates, self.typical, options)
            if segments is not None:
                objects = finishing.snapped(objects, segments[region], self.image.blur)
            objects = finishing.largest_components(objects, self.image.spacing)
            labels[region] = finishing.with_rim(objects, finishing.rim_widths(options.rim, objects.ndim))
        if self.image.padding is not None:
            labels[self.image.padding] = 0
        return labels


# For each channel, the last state and the settings that it was made with.
_cache: WeakKeyDictionary[object, dict[int | None, tuple[object, FinderState]]] = WeakKeyDictionary()


def find_objects(result: Result, **settings: Any) -> np.ndarray:
    """Find objects, such as nuclei, in a result, without solving again.

    The objects are found in a deblurred picture of their own channel, and touching ones are separated. So γ and the
    other channels do not change which objects there are. The segments only give flat objects their exact outlines.

    Parameters
    ----------
    result : Result
        The result of `solve`, or any state of `iterate`.
    **settings
        Any of the following keywords.
    diameter : float, optional
        The diameter of a typical object, in pixels along x. Set it to find, say, whole cells rather than their nuclei.
        Default: estimated from the image.
    elongation : float, optional
        The length of a typical object over its width, so that rods are not cut into pieces. Default: estimated.
    polarity : {"bright", "dark", "auto"}, default "bright"
        Whether the objects are brighter or darker than their background.
    channel : int, optional
        The channel that shows the objects, counted from 0. Default: the mean of all channels.
    sensitivity : float, default 0.5
        From 0 to 1. A higher value keeps dimmer and smaller objects, and more of their dim edges.
    splitting : float, default 0.5
        From 0 to 1. A higher value separates touching objects more readily, and 0 never separates them.
    min_size, max_size : int, optional
        Objects of fewer or more pixels are dropped. By default there are no fixed limits, but objects below about a
        sixth of the typical size usually score too low to be kept.
    keep_border : bool, default True
        Whether to keep the objects that touch the image's border.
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

    Examples
    --------
    Two touching discs of equal brightness are one segment, but two objects:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((64, 80))
    >>> discs = (np.hypot(y - 32, x - 29) < 12) | (np.hypot(y - 32, x - 51) < 12)
    >>> result = potts.solve(np.random.default_rng(0).normal(discs, 0.05))
    >>> bool(result.labels[32, 29] == result.labels[32, 51])
    True
    >>> int(potts.find_objects(result).max())
    2
    """
    found = find(result, ObjectSettings.checked(settings))
    for warning in found.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return found.labels


def find(result: Result, options: ObjectSettings) -> Found:
    """Return the labels of `find_objects` together with the estimated typical object and the warnings."""
    solution = solution_of(result)
    state = _cached_state(solution, options)
    image, typical = state.image, state.typical
    labels = state.outline(options, solution.segmentation.partition.labels.reshape(image.shape))
    border_axes = axes_with_border(image.shape, image.spacing, typical.radius if typical else 0)
    is_kept = finishing.passes_filters(np.bincount(labels.ravel()), finishing.on_border(labels, border_axes), options)
    labels = finishing.numbered(labels, is_kept)
    return Found(labels.reshape(solution.observation.lattice.shape), typical, typical.warnings if typical else ())


def _cached_state(solution: Solution, options: ObjectSettings) -> FinderState:
    """Return the `FinderState` for these settings, which is cached for as long as its picture is."""
    key = options.diameter, options.elongation, options.polarity
    states = _cache.setdefault(origin_of_picture(solution), {})
    known_key, state = states.get(options.channel, (None, None))
    if state is None or known_key != key:
        image = finder_image_of(solution, options.channel)
        state = FinderState(image, select_scale([image], options))
        states[options.channel] = key, state
    return state


def _outline_objects(candidates: Candidates, typical: TypicalObject, options: ObjectSettings) -> np.ndarray:
    """Merge the fragments, keep the regions with a high object score, and move their outlines."""
    image = candidates.image
    signed_sensitivity = 2 * options.sensitivity - 1  # from −1 to 1
    graph = candidates.merged(
        MIN_PAIR_SCORE + SPLITTING_SHIFT * (2 * options.splitting - 1) if options.splitting else -np.inf
    )

    features = object_features(graph, image, typical.size, candidates.noise, typical.intensity)
    if options.min_size is not None:  # the user's minimum replaces the model's penalty on small regions
        no_deficit = np.zeros_like(features.area_deficit)
        features = features._replace(area_deficit=no_deficit, area_deficit_at_border=no_deficit)
    is_object = candidates.object_scores(graph, features) > MIN_OBJECT_SCORE - SENSITIVITY_SHIFT * signed_sensitivity
    fragment_objects = np.where(is_object[graph.fragment_regions], graph.fragment_regions, 0)
    labels = finishing.relabelled(fragment_objects, candidates.labels)

    threshold = SENSITIVITY_FACTOR**-signed_sensitivity
    finishing.move_outlines(labels, candidates.threshold_ratio, threshold, typical.size.filter_scale)
    return labels
