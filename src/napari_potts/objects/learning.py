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
from napari_potts.objects.adjacency import Regions
from napari_potts.objects.finder import FinderState, view_of
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.finishing import with_rim
from napari_potts.objects.scale_selection import select_scale
from napari_potts.objects.typical_object import Size, ball_radius
from napari_potts.problem.result import Result, solution_of
from napari_potts.shapes import grown

SMALLEST_EXAMPLE = 4  # pixels; less is a slip of the brush
MOST_EXAMPLES = 40  # more would only take longer
LARGEST_EXAMPLE = 0.6  # of the image; more is its background
CLEAR_GAIN = 0.08  # in the examples' mean intersection over union; mending one example in five gains about this
LOSS_WEIGHT = 3  # an example that gets worse counts so many times, since the other objects were mostly right
RIM_GAIN = 0.02  # a rim needs less, since it changes outlines by only a pixel or two
EXPLAINED = 0.6  # the median example must then match so well, or the fault lies elsewhere than in the rim
FOUND = 0.4  # an example with less intersection over union was missed or miscut, and says nothing about the rim
SURROUNDINGS = 0.3  # of an example's width
RIM_WIDTHS = -2, -1.5, -1, 0, 1, 1.5, 2, 3  # pixels; 1.5 adds the corners
SLIDER_TRIALS = {"sensitivity": (0.75,), "splitting": (0.35, 0.65, 0.2, 0.8, 0.05, 0.95)}  # the mildest come first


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
        Keywords of `find_objects`: polarity, channel, diameter, elongation, sensitivity, splitting and rim. None leaves
        one to the image, where that already suits the examples.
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
        best = best.or_better([_Trial(taught, views[clearest], facing(clearest))])
    radius, elongation = median_size(taught.labels, best.view)
    size = {"diameter": float(f"{2 * radius / best.view.spacing[-1]:.3g}"), "elongation": float(f"{elongation:.3g}")}
    sized = best.changed(**size)
    elongated = best.changed(elongation=size["elongation"])
    best = best.with_best_sliders().or_better([elongated.with_best_sliders()]).or_better([sized.with_best_sliders()])
    learned = best.options.model_dump(include={"polarity", "channel", *size, *SLIDER_TRIALS})
    # The rim is fitted at the true size, so that it does not make up for a wrong guess in this one image.
    sized = sized.changed(**{name: learned[name] for name in SLIDER_TRIALS})
    return learned | {"rim": taught.best_rim(sized.labels)}


def median_size(labels: np.ndarray, view: FinderImage) -> Size:
    """Return the median radius and elongation of labelled objects."""
    regions = Regions.of(labels, view.restored, view.restored, [True] * labels.ndim)  # only their shapes matter
    regions = regions.rows(np.flatnonzero(regions.sizes))
    radius = ball_radius(np.median(regions.sizes), view)
    return Size(float(radius), float(np.exp(np.median(regions.ellipsoids(view.spacing).elongation))))


class _Trial:
    """The objects that some settings give, and how well they match the examples."""

    def __init__(
        self, taught: "_Examples", view: FinderImage, options: ObjectSettings, state: FinderState | None = None
    ) -> None:
        self.taught = taught
        self.view = view
        self.options = options
        self.state = state or FinderState(view, select_scale([view], options))
        self.overlaps = taught.overlaps(self.labels)

    @property
    def labels(self) -> np.ndarray:
        return self.state.outline(self.options)

    def changed(self, **values: float) -> "_Trial":
        """Return the trial with these settings. If only sliders move, it shares the groundwork."""
        state = self.state if values.keys() <= SLIDER_TRIALS.keys() else None
        return _Trial(self.taught, self.view, self.options.model_copy(update=values), state)

    def with_best_sliders(self) -> "_Trial":
        """Return the trial after each slider in turn has been moved, if that is clearly better."""
        best = self
        for name, values in SLIDER_TRIALS.items():
            best = best.or_better([best.changed(**{name: value}) for value in values])
        return best

    def or_better(self, others: list["_Trial"]) -> "_Trial":
        """Return the first of the trials that gain most over this one, if that gain is clear, and else this one."""

        def gain(other: _Trial) -> float:
            gains = other.overlaps - self.overlaps
            return round(float(np.minimum(gains, LOSS_WEIGHT * gains).mean()), 2)

        best = max(others, key=gain)
        return best if gain(best) >= CLEAR_GAIN else self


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
        if sizes[1:].max() > LARGEST_EXAMPLE * pieces.size:
            raise ValueError("One example covers most of the image. Leave the background at 0, and paint only objects.")
        self.labels = np.where(np.isin(pieces, names), pieces, 0)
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

    def contrast(self, view: FinderImage) -> float:
        """The median of how far the examples stand above what lies round them, which may hold other objects too."""
        contrasts = []
        for window, mask in zip(self._windows, self._masks, strict=True):
            image = view.restored[window] + view.residual[window]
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

        best = max((np.full(labels.ndim, width) for width in RIM_WIDTHS), key=gain)
        if labels.ndim == 3:  # z gets a width of its own only if that is clearly better
            separate = max((np.array([z, xy, xy]) for z in RIM_WIDTHS for xy in RIM_WIDTHS), key=gain)
            best = separate if gain(separate) > gain(best) + RIM_GAIN else best
        is_explained = np.median(self.overlaps(labels, best)[is_found]) > EXPLAINED
        return tuple(map(float, best)) if is_explained and gain(best) > RIM_GAIN else None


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
