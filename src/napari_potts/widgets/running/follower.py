"""Keeping the table and the `features` of one Labels layer true to its pixels, whoever changes them."""

import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Tracks
from napari.utils.events import EventEmitter
from qtpy.QtCore import QObject, QTimer

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.objects.tracks import joined
from napari_potts.widgets.layers.companions import COMPANION_KEY
from napari_potts.widgets.layers.data import level_data
from napari_potts.widgets.layers.outputs import METADATA_KEY, insert_above
from napari_potts.widgets.layers.overlay import Overlay, channels_of
from napari_potts.widgets.layers.subject import Subject, foreign_subject, images_under
from napari_potts.widgets.layers.tracks import colour_by_track, tracks_layer
from napari_potts.widgets.running.census import Census, Counted, FrameTable, Parents, checksum, circumstances
from napari_potts.widgets.running.features import UsersColumns
from napari_potts.widgets.running.runner import Runner

SETTLE_MS = 120  # a stroke of the brush or a drag of a slider is waited out


class Follower(QObject):
    """`changed` hears of each new table or error.

    Attributes
    ----------
    table
        None while a run draws into the layer, or before the first measurement.
    images, parents
        The further layers that the labels are measured on, and the labels that hold them. Change them by `choose`.
    """

    def __init__(self, viewer: Viewer, layer: Labels, changed: Callable[[], None]) -> None:
        super().__init__()
        self._viewer = viewer
        self._layer = weakref.ref(layer)
        self._changed = changed
        self.table: Table | None = None
        self.error: Exception | None = None
        self.images: list[Image] = []
        self.parents: Labels | None = None
        self._own: Subject | None = None
        self._shape: tuple[int, ...] = ()
        self._known: dict[Frame, FrameTable] = {}
        self._is_held = False
        self._is_outdated = True
        self._users_columns = UsersColumns()
        self._calibration = _calibration_of(layer)  # when it was given our result
        self._tracks: Tracks | None = None
        self._runner = Runner(self, changed)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._measure)
        # Undo, and edits in the console, show only as a redraw.
        layer.events.set_data.connect(self._on_redraw)
        layer.events.paint.connect(self.resume)
        for emitter in _movements(layer):
            emitter.connect(self._on_redraw)
        viewer.dims.events.point.connect(self._on_slider)
        if METADATA_KEY not in layer.metadata:
            self.choose(_usual_images(layer, viewer), None)

    @property
    def layer(self) -> Labels:
        layer = self._layer()
        assert layer is not None  # the follower is closed when the layer leaves the viewer
        return layer

    @property
    def is_busy(self) -> bool:
        return self._timer.isActive() or self._runner.is_running

    @property
    def subject(self) -> Subject:
        """That of our result, as long as the layer has its shape. Raises ValueError if the axes make no sense."""
        layer = self.layer
        if self._own is None or self._shape != level_data(layer).shape:
            return foreign_subject(layer, self._viewer.layers, self.images)
        return self._own if _calibration_of(layer) == self._calibration else self._own.calibrated_like(layer)

    def adopt(self, subject: Subject, tables: dict[Frame, Table], is_complete: bool) -> None:
        """The layer was given a result, with these tables. Until the run `is_complete`, nothing else is measured."""
        self._runner.abandon()
        self._own = subject
        self._shape = level_data(self.layer).shape
        self._calibration = _calibration_of(self.layer)
        self._is_held = not is_complete
        self._users_columns.expect_new_numbers()
        is_plain = not (self.images or self.parents)
        earlier = self._known
        self._known = {
            frame: self._stamped(frame, table, earlier.get(frame)) for frame, table in tables.items() if is_plain
        }
        self._show(joined(list(tables.values())) if tables else None)
        self._is_outdated = subject.specimen.is_tracked or not is_plain
        self._timer.stop()
        if self._is_outdated:
            self._on_redraw()

    def _stamped(self, frame: Frame, table: Table, earlier: FrameTable | None) -> FrameTable:
        if earlier is not None and earlier.table is table:
            return earlier
        labels = np.asarray(level_data(self.layer)[self.subject.where(frame)])
        return FrameTable(checksum(labels, circumstances(self.subject, [])), table)

    def resume(self, _: object = None) -> None:
        """Measure the layer as it is, also if its run did not get to the end."""
        self._is_held = False
        self._on_redraw()

    def choose(self, images: list[Image], parents: Labels | None) -> None:
        for layer in self._others():
            layer.events.data.disconnect(self._forget)
            for emitter in _movements(layer):
                emitter.disconnect(self._on_redraw)
        if self.parents is not None:
            self.parents.events.paint.disconnect(self._forget)
            self.parents.events.set_data.disconnect(self._forget)
        self.images, self.parents = images, parents
        for layer in self._others():
            layer.events.data.connect(self._forget)
            for emitter in _movements(layer):
                emitter.connect(self._on_redraw)
        if parents is not None:
            parents.events.paint.connect(self._forget)
            parents.events.set_data.connect(self._forget)
        self._forget()

    def _others(self) -> list[Image | Labels]:
        return [*self.images, *filter(None, [self.parents])]

    def lose(self, layer: Layer) -> None:
        """Another layer was deleted."""
        if layer in self._others():
            self.choose(
                [each for each in self.images if each is not layer], None if self.parents is layer else self.parents
            )
        if layer is self._tracks:
            self._tracks = None

    def close(self) -> None:
        self._viewer.dims.events.point.disconnect(self._on_slider)
        self._is_held = True
        self._timer.stop()
        self._runner.abandon()
        self._own = None
        self.images, self.parents, self._tracks = [], None, None

    def _forget(self, _: object = None) -> None:
        self._runner.abandon()
        self._known = {}
        self._is_outdated = True
        self._on_redraw()

    def _on_redraw(self, _: object = None) -> None:
        if not self._is_held:
            self._timer.start(SETTLE_MS)

    def _on_slider(self, _: object) -> None:
        """A layer with more axes than the labels is read where the sliders are."""
        if any(other.ndim > self.layer.ndim for other in self._others()):
            self._on_redraw()

    def census(self) -> Census:
        """For measuring or saving the layer as it is now."""
        layer, subject, sliders = self.layer, self.subject, self._viewer.dims.point
        overlays = [Overlay.of(each, layer, subject, sliders) for each in self._others()]
        extras = [channel for pair in zip(self.images, overlays, strict=False) for channel in channels_of(*pair)]
        parents = None if self.parents is None else Parents(overlays[-1].load, _tracks_by_label(self.parents))
        data = level_data(layer)
        on_view = np.clip(np.rint(layer.world_to_data(sliders)), 0, np.subtract(data.shape, 1)).astype(int).tolist()
        channel = next((index for letter, index in zip(subject.axes, on_view, strict=True) if letter in "CS"), 0)
        return Census(subject, data, channel, tuple(extras), parents, circumstances(subject, overlays), self._known)

    def _measure(self) -> None:
        try:
            census = self.census()
        except ValueError as error:
            self._fail(error)
            return
        self._runner.ask(partial(census.take, is_wanted_anyway=self._is_outdated), self._take, self._fail)

    def _take(self, counted: Counted) -> None:
        self._known = counted.frames
        self._is_outdated = False
        if counted.table is not None:
            self._show(counted.table)

    def _fail(self, error: Exception) -> None:
        """No table is better than one of other pixels."""
        self._known = {}
        self._show(None)
        self.error = error
        self._changed()

    def _show(self, table: Table | None) -> None:
        if table is None and self.table is None and self.error is None:
            return
        self.table, self.error = table, None
        self.layer.features = self._users_columns.beside(table, self.layer.features, is_complete=not self._is_held)
        self._show_tracks()
        self._changed()

    def _show_tracks(self) -> None:
        layers = self._viewer.layers
        if self._tracks is not None:
            layers.remove(self._tracks)
        if self.table is not None and "track" in self.table:
            colour_by_track(self.layer, self.table)
            self._tracks = tracks_layer(self.layer, self.subject, self.table)
        if self._tracks is not None:
            insert_above(self._viewer, self._tracks, [self.layer], selected=layers.selection.active)


def _movements(layer: Layer) -> list[EventEmitter]:
    return [getattr(layer.events, name) for name in ("scale", "translate", "rotate", "shear", "affine", "units")]


def _calibration_of(layer: Labels) -> tuple[object, ...]:
    return *layer.scale, *map(str, layer.units)


def _tracks_by_label(layer: Labels) -> dict[int, int]:
    """Empty unless it is a result of ours that is tracked."""
    features = layer.features
    is_tracked = METADATA_KEY in layer.metadata and {"label", "track"} <= set(features)
    return dict(zip(features["label"], features["track"], strict=True)) if is_tracked else {}


def _usual_images(layer: Labels, viewer: Viewer) -> list[Image]:
    """Those of its size that the user has opened."""
    return [
        each for each in images_under(layer, viewer.layers) if not {METADATA_KEY, COMPANION_KEY} & set(each.metadata)
    ]
