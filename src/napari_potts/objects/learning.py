"""Fitting the object settings to a few example objects.

A setting leaves its default only if the examples are then matched clearly better. A handful of objects in one image
says little about the other images of an experiment, to which the automatic choices would adapt. The match is measured
as intersection over union (IoU).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage.measure import label

from napari_potts.basics.shapes import expand_region
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.finder import FinderState
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.finder_input import appearance_in, finder_image_of
from napari_potts.objects.finishing import with_rim
from napari_potts.objects.given_labels import Appearance, median_size
from napari_potts.objects.scale_selection import select_scale
from napari_potts.problem.result import Result, solution_of

MIN_EXAMPLE_PIXELS = 4  # anything smaller is a slip of the brush
MAX_EXAMPLES = 40  # more would only take longer
MAX_EXAMPLE_SHARE = 0.6  # an example that covers a larger share of the image is the background
MIN_GAIN = 0.08  # in mean IoU, for a setting to change; fixing one example in five gains about this much
LOSS_WEIGHT = 3  # weight of an example that gets worse, since the objects that were not corrected were mostly right
MIN_RIM_GAIN = 0.02  # in mean IoU; a rim needs less, since it moves outlines by only a pixel or two
MIN_IOU_WITH_RIM = 0.6  # if the median example matches worse even with a rim, the rim is not what is wrong
MIN_IOU_FOUND = 0.4  # an example with a lower IoU was missed or wrongly split, and says nothing about the rim
RIM_WIDTHS = -2, -1.5, -1, 0, 1, 1.5, 2, 3  # the rims that are tried, in pixels; 1.5 adds the diagonal neighbours
SLIDER_TRIALS = {"sensitivity": (0.75,), "splitting": (0.35, 0.65, 0.2, 0.8, 0.05, 0.95)}  # smallest changes first


def learn(result: Result, examples: ArrayLike) -> dict[str, Any]:
    """Fit the settings of `find_objects` to a few objects that were outlined or corrected by hand.

    Parameters
    ----------
    result : Result
        The result of `solve`.
    examples : array_like of int
        Labels of the shape of ``result.labels``, with one number for each example object. Pixels with 0 are
        unlabelled: they may be background or other objects.

    Returns
    -------
    dict
        Keywords of `find_objects`: polarity, channel, diameter, elongation, sensitivity, splitting and rim. Channel,
        diameter, elongation and rim are None where the default already suits the examples.

    Examples
    --------
    One of four dark discs is outlined, and the learned settings find all four:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((80, 80))
    >>> discs = np.hypot(y % 40 - 20, x % 40 - 20) < 9
    >>> result = potts.solve(np.random.default_rng(0).normal(1 - discs, 0.05))
    >>> settings = potts.learn(result, discs & (y < 40) & (x < 40))
    >>> settings["polarity"]
    'dark'
    >>> int(potts.find_objects(result, **settings).max())
    4
    """
    solution = solution_of(result)
    observation = solution.observation
    lattice = observation.lattice
    example_set = _Examples(examples, lattice.shape, tuple(lattice.shape[axis] for axis in lattice.axes))

    def trial_in(channel: int | None) -> _Trial:
        image = finder_image_of(solution, channel)
        polarity = Appearance.of(example_set.labels, [image.picture]).polarity
        segments = result.labels.reshape(image.shape)
        return _Trial(example_set, image, segments, ObjectSettings(channel=channel, polarity=polarity))

    best = trial_in(None)
    if len(observation.raw) > 1:
        best = best.or_better([trial_in(appearance_in(solution, example_set.labels).channel)])
    radius, elongation = median_size(example_set.labels, best.image)
    size = {"diameter": float(f"{2 * radius / best.image.spacing[-1]:.3g}"), "elongation": float(f"{elongation:.3g}")}
    sized = best.changed(**size)
    elongated = best.changed(elongation=size["elongation"])
    best = best.with_best_sliders().or_better([elongated.with_best_sliders()]).or_better([sized.with_best_sliders()])
    learned = best.options.model_dump(include={"polarity", "channel", *size, *SLIDER_TRIALS})
    # The rim is fitted at the true size, so that it does not make up for a wrong guess in this one image.
    sized = sized.changed(**{name: learned[name] for name in SLIDER_TRIALS})
    return learned | {"rim": example_set.best_rim(sized.labels)}


class _Trial:
    """Runs the finder with one choice of settings, and holds the IoU of each example with the objects found."""

    def __init__(
        self,
        example_set: _Examples,
        image: FinderImage,
        segments: np.ndarray,
        options: ObjectSettings,
        state: FinderState | None = None,
    ) -> None:
        self.example_set = example_set
        self.image = image
        self.segments = segments
        self.options = options
        self.state = state or FinderState(image, select_scale([image], options))
        self.ious = example_set.ious(self.labels)

    @property
    def labels(self) -> np.ndarray:
        return self.state.outline(self.options, self.segments)

    def changed(self, **values: float) -> _Trial:
        """Return a trial with other settings. A change of only sensitivity or splitting reuses the fragments."""
        state = self.state if values.keys() <= SLIDER_TRIALS.keys() else None
        return _Trial(self.example_set, self.image, self.segments, self.options.model_copy(update=values), state)

    def with_best_sliders(self) -> _Trial:
        """Return the trial after optimising sensitivity and then splitting, each only if the gain is clear."""
        best = self
        for name, values in SLIDER_TRIALS.items():
            best = best.or_better([best.changed(**{name: value}) for value in values])
        return best

    def or_better(self, others: list[_Trial]) -> _Trial:
        """Return the first of the `others` with the highest gain in IoU, or this trial if no gain is clear."""

        def gain(other: _Trial) -> float:
            gains = other.ious - self.ious
            return round(float(np.minimum(gains, LOSS_WEIGHT * gains).mean()), 2)

        best = max(others, key=gain)
        return best if gain(best) >= MIN_GAIN else self


class _Examples:
    """Holds each example as a mask in a window around it. Each connected component is a separate example."""

    def __init__(self, examples: ArrayLike, shape: tuple[int, ...], squeezed_shape: tuple[int, ...]) -> None:
        components = label(_checked(examples, shape).reshape(squeezed_shape))
        sizes = np.bincount(components.ravel())
        names = 1 + np.flatnonzero(sizes[1:] >= MIN_EXAMPLE_PIXELS)
        if not names.size:
            raise ValueError(
                "The examples are empty, or only dots. Paint a few whole objects, each with its own label."
            )
        if sizes[1:].max() > MAX_EXAMPLE_SHARE * components.size:
            raise ValueError("One example covers most of the image. Leave the background at 0, and paint only objects.")
        self.labels = np.where(np.isin(components, names), components, 0)
        names = names[:: len(names) // MAX_EXAMPLES + 1]
        boxes = ndimage.find_objects(components)
        if components.ndim == 3 and all(boxes[name - 1][0].stop - boxes[name - 1][0].start == 1 for name in names):
            raise ValueError("The examples lie in single planes of a stack. Paint each object in all of its planes.")
        self._windows = []
        self._masks = []
        for name in names:
            box = boxes[name - 1]
            margins = tuple(max(part.stop - part.start, int(max(RIM_WIDTHS)) + 1) for part in box)
            window, _ = expand_region(box, margins, components.shape)
            self._windows.append(window)
            self._masks.append(components[window] == name)

    def ious(self, labels: np.ndarray, widths: np.ndarray | None = None) -> np.ndarray:
        """Return each example's best IoU with any object, after adding a rim of the given widths to the objects."""
        ious = []
        for window, mask in zip(self._windows, self._masks, strict=True):
            near = labels[window] if widths is None else with_rim(labels[window], widths)
            sizes = np.bincount(near.ravel())
            shared = np.bincount(near[mask], minlength=len(sizes))
            ious.append((shared / (sizes + mask.sum() - shared))[1:].max(initial=0))
        return np.array(ious)

    def best_rim(self, labels: np.ndarray) -> tuple[float, ...] | None:
        """Return the rim that best matches the examples, with one width for y and x, or None if none clearly helps."""
        plain = self.ious(labels)
        is_found = plain > MIN_IOU_FOUND
        if not is_found.any():
            return None

        def gain(widths: np.ndarray) -> float:
            return float((self.ious(labels, widths) - plain)[is_found].mean())

        best = max((np.full(labels.ndim, width) for width in RIM_WIDTHS), key=gain)
        if labels.ndim == 3:  # z gets a width of its own only if that is clearly better, and never the other sign
            separate = max((np.array([z, xy, xy]) for z in RIM_WIDTHS for xy in RIM_WIDTHS if z * xy >= 0), key=gain)
            best = separate if gain(separate) > gain(best) + MIN_RIM_GAIN else best
        matches_well = np.median(self.ious(labels, best)[is_found]) > MIN_IOU_WITH_RIM
        return tuple(map(float, best)) if matches_well and gain(best) > MIN_RIM_GAIN else None


def _checked(examples: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    labels = np.asarray(examples)
    if labels.shape != shape:
        raise ValueError(
            f"The examples have shape {labels.shape}, but the result {shape}. Paint them on the same image."
        )
    is_whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and np.array_equal(labels, np.rint(labels)))
    if not is_whole or labels.min() < 0 or not np.isfinite(labels.max()):
        raise ValueError("The examples must be whole numbers: 0 where nothing is said, and from 1 up for the objects.")
    return labels.astype(np.int64)
