"""Adding, deleting, merging and splitting objects, and giving a segment to another class.

Each tool returns an `Edit` of one frame, or raises a ValueError that says why there is none. A position of the mouse
pointer is given as a `Ray`: the frame's pixels under the pointer from front to back, which in a 2-D view is one pixel.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameState
from napari_potts.basics.shapes import origin_of, shape_of
from napari_potts.basics.words import counted
from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.jobs.job import Job
from napari_potts.model.channels import channel_mixture
from napari_potts.objects.corrections import Surroundings, cut_off, missed_object, window_around
from napari_potts.objects.given_labels import typical_of
from napari_potts.objects.typical_object import TypicalObject
from napari_potts.tracking.manual_links import Link

Ray = np.ndarray  # (pixels, spatial axes)
DEFAULT_RADIUS = 10  # pixels; the radius of an added object if there is no typical object


class Edit(NamedTuple):
    """Assigns `label` to the `pixels` (count, spatial axes) of a frame. `message` tells the user what was done."""

    frame: Frame
    pixels: np.ndarray
    label: int
    message: str
    # A join or a cut, and the label that its object had before.
    link: Link | None = None
    former_label: int = 0

    def noted_in(self, analysis: Analysis) -> Analysis:
        """Return the analysis with the edit's link, if it has one. The pixels have to be written after this."""
        return analysis if self.link is None else analysis.with_link(self.link, self.former_label, self.label)

    def apply(self, analysis: Analysis) -> Analysis:
        """Write the edit into the labels. A viewer writes through its layer instead, so that undo works."""
        analysis = self.noted_in(analysis)
        analysis.labels[analysis.scope.index(self.frame)][tuple(self.pixels.T)] = self.label
        return analysis


def add(analysis: Analysis, frame: Frame, ray: Ray) -> Edit:
    """Add the missed object at the brightest unlabelled pixel along the ray."""
    pixels = missed_pixels(analysis, frame, ray)
    label = new_label(analysis)
    return Edit(frame, pixels, label, f"Added object {label}.")


def missed_pixels(analysis: Analysis, frame: Frame, ray: Ray, typical: TypicalObject | None = None) -> np.ndarray:
    """Return the pixels of the missed object on the ray. `typical` is by default the frame's own typical object."""
    job, result = analysis.job, analysis.results.get(frame)
    if job is None or result is None:
        raise ValueError("Objects are added from the segments, and these labels have none. Paint it, or press Run.")
    if job.has_no_nuclei:
        raise ValueError("Cells without nuclei cannot be added by a click. Paint the cell, or split its neighbour.")
    if not len(ray):
        raise ValueError("That is outside the labels. Click within the image.")
    labels = editable_labels(analysis, frame)
    typical = typical or typical_object_of(analysis, frame)
    weights = _channel_weights(job, result.solved, typical)
    brightness = weights @ result.solved.restored[:, *ray.T]
    pixel = ray[np.where(labels[tuple(ray.T)] == 0, brightness, -np.inf).argmax()]
    spacing = job.stack.spacing or (1.0,) * labels.ndim
    spacing = np.divide(spacing, np.compress(np.array(labels.shape) > 1, spacing).min(initial=np.inf))
    radius = typical.radius if typical else DEFAULT_RADIUS
    window = window_around(tuple(pixel), radius, spacing, labels.shape)
    restored = raw = np.tensordot(weights, result.solved.restored[in_all_channels(window)], 1)
    if job.is_local:
        starts = np.add(origin_of(analysis.scope.region), origin_of(window)).tolist()
        in_image = tuple(slice(start, start + length) for start, length in zip(starts, shape_of(window), strict=True))
        raw = np.tensordot(weights, job.stack.load(frame, in_image), 1)
    mask = missed_object(Surroundings(labels[window], restored, raw, spacing, radius), tuple(pixel - origin_of(window)))
    return np.argwhere(mask) + origin_of(window)


def typical_object_of(analysis: Analysis, frame: Frame) -> TypicalObject | None:
    """Return a frame's typical object. A reopened result has none stored, so its objects are found again."""
    if analysis.job is None:
        return None
    job, result = analysis.job, analysis.results[frame]
    if job.recipe.takes_objects:
        image = job.finder_image(result.solved.result)
        return typical_of(image, result.solved.with_margin(result.labels).reshape(image.shape))
    return result.typical or result.solved.find(job).typical


def _channel_weights(job: Job, solved: FrameState, typical: TypicalObject | None) -> np.ndarray:
    """Return the channel weights that the object finder used, signed so that the objects are bright."""
    extents = np.ptp(solved.estimates.ranges, axis=1)
    mixture = channel_mixture(job.object_settings.channel, len(extents)) / np.where(extents > 0, extents, np.inf)
    is_dark = typical.is_dark if typical else job.recipe.polarity == "dark"
    return np.asarray(-mixture if is_dark else mixture)


def delete(analysis: Analysis, frame: Frame, ray: Ray) -> Edit:
    """Delete the first object along the ray."""
    labels = editable_labels(analysis, frame)
    label = first_label(labels, ray)
    if not label:
        raise ValueError("There is no object here. Click on the one that is to go.")
    return Edit(frame, np.argwhere(labels == label), 0, f"Deleted object {label}.")


def merge(analysis: Analysis, frame: Frame, rays: list[Ray]) -> Edit:
    """Merge the objects under a stroke into the first of them."""
    labels = editable_labels(analysis, frame)
    crossed = [label for label in dict.fromkeys(first_label(labels, ray) for ray in rays) if label]
    if len(crossed) < 2:
        raise ValueError("The stroke joins no two objects. Drag from within one to within the other.")
    message = f"Merged objects {', '.join(map(str, crossed))}."
    return Edit(frame, np.argwhere(np.isin(labels, crossed[1:])), crossed[0], message)


def split(analysis: Analysis, frame: Frame, rays: list[Ray], stroke: np.ndarray, screen: np.ndarray) -> Edit:
    """Split the object that the stroke runs over longest. `screen` (2, spatial axes) projects onto the screen."""
    labels = editable_labels(analysis, frame)
    crossed = Counter(filter(None, (first_label(labels, ray) for ray in rays)))
    if not crossed:
        raise ValueError("The stroke cuts no object. Drag right across one, where it is to be parted.")
    label = crossed.most_common(1)[0][0]
    pixels = np.argwhere(labels == label)
    result = analysis.results.get(frame)
    segments = None if result is None else result.solved.segments[tuple(pixels.T)]
    is_cut_off = cut_off(pixels @ screen.T, stroke @ screen.T, segments)
    new = new_label(analysis)
    return Edit(frame, pixels[is_cut_off], new, f"Split object {new} off {label}.")


def reclassify(analysis: Analysis, frame: Frame, ray: Ray, number: int | None) -> Edit:
    """Give the first segment along the ray to the class with this number, or by default to the next class."""
    result = analysis.results.get(frame)
    if analysis.job is None or result is None or result.histogram is None:
        raise ValueError("These labels are no classes. Set “Find” to classes, and press Run.")
    labels = editable_labels(analysis, frame)
    classified = ray[labels[tuple(ray.T)] > 0]
    if not len(classified):
        raise ValueError("There is no class here. Click within the image, and outside any mask.")
    pixel, segments = tuple(classified[0]), result.solved.segments
    classes = result.histogram.classes.tolist()
    number = number or next((each for each in classes if each > labels[pixel]), classes[0])
    pixels = np.argwhere((segments == segments[pixel]) & (labels > 0))
    message = f"Gave {counted(len(pixels), 'pixels')} to {analysis.job.recipe.class_name(number)}."
    return Edit(frame, pixels, number, message)


def editable_labels(analysis: Analysis, frame: Frame) -> np.ndarray:
    """Return a writable view of a frame's labels, or raise ValueError if they cannot be written to."""
    if not isinstance(analysis.labels, np.ndarray) or not analysis.labels.flags.writeable:
        raise ValueError(
            "These labels are not in memory, or are read-only. Correct a result of this plugin, or a copy."
        )
    return np.asarray(analysis.labels[analysis.scope.index(frame)])


def first_label(labels: np.ndarray, ray: Ray) -> int:
    """Return the first label along the ray, or 0."""
    values = labels[tuple(ray.T)]
    return int(values[values != 0][0]) if values.any() else 0


def new_label(analysis: Analysis, count: int = 1) -> int:
    """Return the first of `count` free labels, above all that are in use or that an edit of a track has used."""
    label = max([int(analysis.labels.max()), *(edit.label or 0 for edit in analysis.link_edits)]) + 1
    if analysis.labels.dtype == bool or label + count - 1 > np.iinfo(analysis.labels.dtype).max:
        raise ValueError("These labels have no free number. Convert them to int32 in the layer's menu.")
    return label
