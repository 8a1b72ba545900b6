"""Adding, deleting, merging and splitting objects. Each is one step of napari's undo.

A place of the pointer is a `Ray`: the layer's pixels under it from front to back, which in a 2-D view is one pixel.
"""

from collections import Counter

import numpy as np
from napari.layers import Labels

from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.objects.edits import Surroundings, cut_off, missed_object, window_round
from napari_potts.objects.finder import channel_mixture
from napari_potts.shapes import Region, origin_of, shape_of
from napari_potts.widgets.layers.subject import Subject

Ray = np.ndarray  # (pixels, the layer's axes)
USUAL_RADIUS = 10  # pixels, if the finder has seen no object to go by


class Tools:
    """For one edit of a layer. Each returns a sentence on what it did, or raises a ValueError that says why not."""

    def __init__(self, layer: Labels, subject: Subject) -> None:
        if layer.multiscale or not isinstance(layer.data, np.ndarray) or not layer.data.flags.writeable:
            raise ValueError(
                f"“{layer.name}” is not in memory, or is read-only. Correct a result of this plugin, or a copy."
            )
        self._layer = layer
        self._data = layer.data
        self._subject = subject

    def add(self, ray: Ray) -> str:
        """In a volume, at the brightest unlabelled place along the ray."""
        subject = self._subject
        frame = self._frame(ray)
        if frame not in subject.states or subject.job is None:
            raise ValueError("Objects are added from the segments, and these labels have none. Paint it, or press Run.")
        labels = self._frame_of(ray)
        pixels = ray[:, subject.spatial]
        weights = self._weights(frame)
        brightness = weights @ subject.restored(frame)[:, *pixels.T]
        pixel = pixels[np.where(labels[tuple(pixels.T)] == 0, brightness, -np.inf).argmax()]
        sides = subject.job.stack.spacing or (1.0,) * labels.ndim
        sides = np.divide(sides, np.compress(np.array(labels.shape) > 1, sides).min(initial=np.inf))
        scene = subject.scenes.get(frame)
        radius = scene.radius if scene else USUAL_RADIUS
        window = window_round(tuple(pixel), radius, sides, labels.shape)
        restored = np.tensordot(weights, subject.restored(frame)[in_all_channels(window)], 1)
        raw = np.tensordot(weights, self._raw(frame, window), 1) if subject.job.is_local else restored
        mask = missed_object(
            Surroundings(labels[window], restored, raw, sides, radius), tuple(pixel - origin_of(window))
        )
        label = self._new_label()
        self._write(frame, np.argwhere(mask) + origin_of(window), label)
        return f"Added object {label}."

    def _weights(self, frame: Frame) -> np.ndarray:
        """Of the channels, for an image in which the objects are bright, as the finder saw it."""
        subject = self._subject
        assert subject.job is not None
        extents = np.ptp(subject.states[frame].calibration.ranges, axis=1)
        mixture = channel_mixture(subject.job.object_settings.channel, len(extents)) / np.where(
            extents > 0, extents, np.inf
        )
        scene = subject.scenes.get(frame)
        is_dark = scene.is_dark if scene else subject.job.recipe.polarity == "dark"
        return np.asarray(-mixture if is_dark else mixture)

    def _raw(self, frame: Frame, window: Region) -> np.ndarray:
        starts = np.add(origin_of(self._subject.region), origin_of(window)).tolist()
        region = tuple(slice(start, start + length) for start, length in zip(starts, shape_of(window), strict=True))
        return self._subject.specimen.stack.load(frame, region)

    def delete(self, ray: Ray) -> str:
        label = self._first_label(ray)
        if not label:
            raise ValueError("There is no object here. Click on the one that is to go.")
        self._write(self._frame(ray), np.argwhere(self._frame_of(ray) == label), 0)
        return f"Deleted object {label}."

    def merge(self, rays: list[Ray]) -> str:
        labels = [label for label in dict.fromkeys(map(self._first_label, rays)) if label]
        if len(labels) < 2:
            raise ValueError("The stroke joins no two objects. Drag from within one to within the other.")
        ray = next(each for each in rays if len(each))
        self._write(self._frame(ray), np.argwhere(np.isin(self._frame_of(ray), labels[1:])), labels[0])
        return f"Merged objects {', '.join(map(str, labels))}."

    def split(self, rays: list[Ray], stroke: np.ndarray, screen: np.ndarray) -> str:
        """The object that the stroke runs over longest. `screen` (2, axes) projects pixels onto the screen."""
        crossed = Counter(label for label in map(self._first_label, rays) if label)
        if not crossed:
            raise ValueError("The stroke cuts no object. Drag right across one, where it is to be parted.")
        label = crossed.most_common(1)[0][0]
        subject = self._subject
        ray = next(each for each in rays if len(each))
        frame = self._frame(ray)
        pixels = np.argwhere(self._frame_of(ray) == label)
        places = np.tile(ray[0], (len(pixels), 1))
        places[:, subject.spatial] = pixels
        solved = subject.states.get(frame)
        segments = None if solved is None else solved.result.labels[solved.inner][tuple(pixels.T)]
        is_cut_off = cut_off(places @ screen.T, stroke @ screen.T, segments)
        new = self._new_label()
        self._write(frame, pixels[is_cut_off], new)
        return f"Split object {new} off {label}."

    def _frame(self, ray: Ray) -> Frame:
        if not len(ray):
            raise ValueError("That is outside the labels. Click within the image.")
        if np.delete(np.ptp(ray, axis=0), self._subject.spatial).any():
            raise ValueError("This view has time or channels as its depth. Correct objects in the 2-D view.")
        return self._subject.frame_at(tuple(ray[0].tolist()))

    def _frame_of(self, ray: Ray) -> np.ndarray:
        """The labels of the ray's frame, and of its channel if they are repeated."""
        spatial = self._subject.spatial
        return self._data[tuple(slice(None) if axis in spatial else index for axis, index in enumerate(ray[0]))]

    def _first_label(self, ray: Ray) -> int:
        values = self._data[tuple(ray.T)]
        return int(values[values != 0][0]) if values.any() else 0

    def _new_label(self) -> int:
        label = int(self._data.max()) + 1
        if self._data.dtype == bool or label > np.iinfo(self._data.dtype).max:
            raise ValueError(f"“{self._layer.name}” has no free label. Convert it to int32 in the layer's menu.")
        return label

    def _write(self, frame: Frame, pixels: np.ndarray, label: int) -> None:
        """Into each copy of the frame."""
        axes = self._subject.axes
        copies = next((length for letter, length in zip(axes, self._data.shape, strict=True) if letter in "CS"), 1)
        with self._layer.block_history():
            for channel in range(copies):
                along = iter(pixels.T)
                where = self._subject.where(frame, channel)
                indices = tuple(
                    next(along) if isinstance(part, slice) else np.full(len(pixels), part) for part in where
                )
                self._layer.data_setitem(indices, label, refresh=False)
        self._layer.refresh()
        if label:
            self._layer.selected_label = label
