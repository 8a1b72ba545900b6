"""Object settings from a few examples.

A setting leaves its default only if that makes the examples clearly better. A handful of objects in one image says
little about the other images of an experiment, where the automatic choices would adapt.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage.measure import label

from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import constants
from napari_potts.objects.finder import hills_in, outline_hills, view_of
from napari_potts.objects.finishing import with_rim
from napari_potts.objects.rims import Hills
from napari_potts.objects.scene import Scene, survey
from napari_potts.objects.view import View
from napari_potts.problem.result import Result, solution_of
from napari_potts.shapes import grown

SMALLEST_EXAMPLE = 4  # pixels; less is a slip of the brush
MOST_EXAMPLES = 40  # more would only take longer
CLEAR_GAIN = 0.05  # in the examples' mean intersection over union, beyond so many standard errors
STANDARD_ERRORS = 2
RIM_GAIN = 0.02  # a rim needs less, since it changes outlines by only a pixel or two
EXPLAINED = 0.65  # the median example must then match so well, or the fault lies elsewhere than in the rim
FOUND = 0.25  # an example with less intersection over union was missed, and says nothing about the rim
SURROUNDINGS = 0.3  # of an example's width
RIM_WIDTHS = -2, -1.5, -1, 0, 1, 1.5, 2, 3  # pixels; 1.5 adds the corners
TRIALS = {"sensitivity": (0.75,), "splitting": (0.25, 0.75)}


def learn(result: Result, examples: ArrayLike) -> dict[str, Any]:
    """Fit the object settings to a few objects that were outlined or corrected.

    Parameters
    ----------
    result
        From `solve`.
    examples
        Whole numbers of the shape of ``result.labels``: one for each object, and 0 where nothing is said.

    Returns
    -------
    dict
        Keywords of `find_objects`: polarity, channel, diameter, sensitivity, splitting and rim. None leaves one to the
        image, where that already suits the examples.
    """
    solution = solution_of(result)
    observation = solution.observation
    lattice = observation.lattice
    taught = _Examples(examples, lattice.shape, tuple(lattice.shape[axis] for axis in lattice.axes))
    channels = len(observation.raw)
    views = {channel: view_of(solution, channel) for channel in [None, *(range(channels) if channels > 1 else [])]}

    def facing(channel: int | None) -> ObjectSettings:
        return ObjectSettings(channel=channel, polarity="bright" if taught.contrast(views[channel]) >= 0 else "dark")

    best = _Trial(taught, views[None], facing(None))
    if channels > 1:
        clearest = max(range(channels), key=lambda channel: abs(taught.contrast(views[channel])))
        best = best.or_better(_Trial(taught, views[clearest], facing(clearest)))
    diameter = taught.diameter(best.view)
    best = best.or_better(best.changed(diameter=diameter))
    for name, values in TRIALS.items():
        rivals = [best.changed(**{name: value}) for value in values]
        best = best.or_better(max(rivals, key=lambda trial: trial.overlaps.mean()))
    learned = best.options.model_dump(include={"polarity", "channel", "diameter", *TRIALS})
    # At the true size, so that the rim does not make up for a wrong guess in this one image.
    return learned | {"rim": taught.best_rim(best.changed(diameter=diameter).labels)}


class _Trial:
    """The objects that some settings give, and how well they match the examples."""

    def __init__(self, taught: "_Examples", view: View, options: ObjectSettings, alike: "_Trial | None" = None) -> None:
        """A trial that is `alike` differs only in the sliders."""
        self.taught = taught
        self.view = view
        self.options = options
        self.scene: Scene | None = alike.scene if alike else survey([view], options)
        self.hills: Hills | None = alike.hills if alike else None
        if self.scene and not alike:
            self.hills = hills_in(view, self.scene)
        self.labels = (
            outline_hills(view, self.hills, self.scene, options) if self.scene else np.zeros(view.shape, np.int32)
        )
        self.overlaps = taught.overlaps(self.labels)

    def changed(self, **values: float) -> "_Trial":
        options = self.options.model_copy(update=values)
        if options == self.options:
            return self
        return _Trial(self.taught, self.view, options, self if options.diameter == self.options.diameter else None)

    def or_better(self, rival: "_Trial") -> "_Trial":
        return rival if _sure_gain(rival.overlaps - self.overlaps) > CLEAR_GAIN else self


def _sure_gain(gains: np.ndarray) -> float:
    """Their mean, less what chance could have put there."""
    return float(gains.mean() - STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))


class _Examples:
    """Each example as a mask in a window round it. Separate pieces with one label are separate examples."""

    def __init__(self, examples: ArrayLike, shape: tuple[int, ...], long_shape: tuple[int, ...]) -> None:
        pieces = label(_checked(examples, shape).reshape(long_shape))
        sizes = np.bincount(pieces.ravel())
        names = 1 + np.flatnonzero(sizes[1:] >= SMALLEST_EXAMPLE)
        if not names.size:
            raise ValueError(
                "The examples are empty, or only dots. Paint a few whole objects, each with its own label."
            )
        if sizes[1:].max() > constants.LARGEST_SHARE * pieces.size:
            raise ValueError("One example covers most of the image. Leave the background at 0, and paint only objects.")
        names = names[:: len(names) // MOST_EXAMPLES + 1]
        boxes = ndimage.find_objects(pieces)
        if pieces.ndim == 3 and all(boxes[name - 1][0].stop - boxes[name - 1][0].start == 1 for name in names):
            raise ValueError("The examples lie in single planes of a stack. Paint each object in all of its planes.")
        self._windows = []
        self._masks = []
        for name in names:
            box = boxes[name - 1]
            margins = tuple(max(part.stop - part.start, int(max(RIM_WIDTHS)) + 1) for part in box)
            window, _ = grown(box, margins, pieces.shape)
            self._windows.append(window)
            self._masks.append(pieces[window] == name)

    def diameter(self, view: View) -> float:
        """In pixels along x, of the ball that has the median example's size."""
        size = float(np.median([mask.sum() for mask in self._masks]))
        radii = np.geomspace(1, max(view.shape) * view.sides.max(), 200)
        radius = np.interp(size, [view.ball_pixels(each) for each in radii], radii)
        return float(f"{2 * radius / view.sides[-1]:.3g}")

    def contrast(self, view: View) -> float:
        """The median of how far the examples stand above what lies round them, which may hold other objects too."""
        contrasts = []
        for window, mask in zip(self._windows, self._masks, strict=True):
            image = view.levels[view.segments[window]] + view.residual[window]
            reach = max(round(SURROUNDINGS * mask.sum() ** (1 / mask.ndim)), 1)
            around = ndimage.maximum_filter(mask, 2 * reach + 1) & ~mask
            contrasts.append(np.median(image[mask]) - np.median(image[around]) if around.any() else 0)
        return float(np.median(contrasts))

    def overlaps(self, labels: np.ndarray, widths: np.ndarray | None = None) -> np.ndarray:
        """For each example, the best intersection over union with an object, after adding a rim."""
        overlaps = []
        for window, mask in zip(self._windows, self._masks, strict=True):
            near = labels[window] if widths is None else with_rim(labels[window], widths)
            sizes = np.bincount(near.ravel())
            shared = np.bincount(near[mask], minlength=len(sizes))
            overlaps.append((shared / (sizes + mask.sum() - shared))[1:].max(initial=0))
        return np.array(overlaps)

    def best_rim(self, labels: np.ndarray) -> tuple[float, ...] | None:
        """One width for y and x, and one for z. None if no rim explains the examples better."""
        plain = self.overlaps(labels)
        is_found = plain > FOUND
        if not is_found.any():
            return None

        def gain(widths: np.ndarray) -> float:
            return float((self.overlaps(labels, widths) - plain)[is_found].mean())

        groups = [slice(-2, None)] + ([slice(0, -2)] if labels.ndim > 2 else [])
        best = np.zeros(labels.ndim)
        for group in groups * len(groups):
            trials = np.tile(best, (len(RIM_WIDTHS), 1))
            trials[:, group] = np.array(RIM_WIDTHS)[:, None]
            best = max(trials, key=gain)
        is_explained = np.median(self.overlaps(labels, best)[is_found]) > EXPLAINED
        return tuple(best.tolist()) if is_explained and gain(best) > RIM_GAIN else None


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
