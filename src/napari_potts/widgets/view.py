"""Showing one analysis in its layers, and measuring its labels again whenever they change."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Tracks
from napari.utils.events import EventEmitter
from napari.utils.notifications import show_warning

from napari_potts.analysis.analysis import Analysis, OtherLayers, Saved
from napari_potts.analysis.editing import Edit
from napari_potts.analysis.frame_results import Scope
from napari_potts.analysis.solving import make_pictures
from napari_potts.basics.shapes import full_region, origin_of
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.measurement_source import MeasurementSource
from napari_potts.measuring.sums import Grid
from napari_potts.widgets.controls.messages import explained, for_the_widget
from napari_potts.widgets.layers.axes import has_channels
from napari_potts.widgets.layers.extra_layers import tracks_layer
from napari_potts.widgets.layers.features import UsersColumns
from napari_potts.widgets.layers.layer_info import METADATA_KEY, info_of, level_data, sibling_channels
from napari_potts.widgets.layers.layer_list import insert_above
from napari_potts.widgets.layers.overlay import Overlay, extra_channels
from napari_potts.widgets.layers.result_arrays import frames_first, layer_index
from napari_potts.widgets.layers.result_layers import ResultLayers
from napari_potts.widgets.layers.screen import pixel_at_sliders
from napari_potts.widgets.layers.sources import AUXILIARY_KEY, image_beneath, images_under, labels_stack, layer_metadata
from napari_potts.widgets.layers.styles import colours_by, set_colours
from napari_potts.widgets.layers.transform import Transform, shear_warnings
from napari_potts.widgets.scheduler import Scheduler

PICTURE = "picture"  # the scheduler's key for deblurring is (view, PICTURE), and that for measuring is the view
SETTLE_MS = 120  # the delay before measuring, which waits out a stroke of the brush or a drag of a slider
_TRANSFORM_EVENTS = "scale", "translate", "rotate", "shear", "affine", "units"


class AnalysisView:
    """Ties an analysis to its layers, and keeps its table and deblurred picture up to date with background tasks.

    A result has `layers`. Foreign labels, which this plugin has not computed, have only their own Labels layer.
    `changed` is called when the labels are shown or hidden.

    Attributes
    ----------
    labels, axes
        The Labels layer, unless the user has deleted it, and the letters of its axes.
    images, parents
        The further layers that the labels are measured on, and the labels that contain them. Set by `measure_on`.
    is_running
        Whether a run is drawing into the layers. The labels are then neither measured nor editable.
    is_outdated
        Whether the settings have changed in a way that needs another run.
    is_kept
        Whether the layers stay as they are, so that a new result needs others.
    edits
        How often the labels have been painted on.
    """

    def __init__(self, viewer: Viewer, scheduler: Scheduler, changed: Callable[[], None]) -> None:
        self._viewer = viewer
        self._scheduler = scheduler
        self._changed = changed
        self.analysis: Analysis | None = None
        self.layers: ResultLayers | None = None
        self.labels: Labels | None = None
        self.axes = ""
        self.images: list[Image] = []
        self.parents: Labels | None = None
        self.is_running = False
        self.is_outdated = False
        self.is_kept = False
        self.edits = 0
        self._wants_confidence = False
        self.error: Exception | None = None
        self._others_version = 0
        self._users_columns = UsersColumns()
        self._transform: Transform | None = None  # that of the labels, as the analysis last took it
        self._shown_table: Table | None = None
        self._has_own_colours = False
        self._tracks: Tracks | None = None
        self._connections: list[tuple[EventEmitter, Callable[..., None]]] = []

    @property
    def image(self) -> Image | None:
        """The layer that was solved."""
        return self.layers.origin.sources[0] if self.layers else None

    @property
    def can_be_saved(self) -> bool:
        """Whether the labels are still there, or were never asked for."""
        return self.labels is not None or (self.analysis is not None and not self.analysis.has_labels)

    @property
    def table(self) -> Table | None:
        return self.analysis.table if self.analysis else None

    @property
    def has_unsaved_work(self) -> bool:
        if self._users_columns.are_waiting:
            return True
        with suppress(ValueError):
            return self.snapshot().has_unsaved_work
        return self.analysis is not None and self.analysis.has_unsaved_work

    def mark_saved(self, saved: Saved) -> None:
        self.analysis = self.analysis and replace(self.analysis, saved=saved)

    def use_foreign_labels(self, layer: Labels) -> None:
        """Take a layer as foreign labels, and measure them on the images of their size that the user has opened."""
        self.labels, self.layers, self.analysis = layer, None, None
        usual = images_under(layer, self._viewer.layers)
        self.measure_on([each for each in usual if not {METADATA_KEY, AUXILIARY_KEY} & set(each.metadata)], None)

    def show(self, analysis: Analysis, below: Sequence[Layer] = ()) -> None:
        """Write a result into the layers, and start measuring and deblurring if it is finished."""
        assert self.layers is not None
        self._scheduler.cancel(self)
        self.error = None
        self._users_columns.is_by_frame = True
        if self.analysis is not None:
            self._users_columns.expect_new_numbers()
        self.analysis = analysis
        self.layers.show(analysis, below)
        assert self.layers.arrays is not None
        self.axes = self.layers.arrays.label_axes
        if self.labels is not self.layers.labels:
            self.labels = self.layers.labels
            self._connect()
        self._transform = None if self.labels is None else Transform.of(self.labels)
        # Finished labels must keep their numbers, so the colour map gives them the colours of the last iterate.
        first = next(iter(analysis.results.values()))
        self._colour(None if len(analysis.scope.frames) > 1 else first.colour_numbers)
        self._show_table()
        self.set_live(self.is_running)
        self._deblur()

    def set_picture(self, settings: dict[str, object]) -> None:
        """Apply new settings to the deblurred picture. The labels stay as they are."""
        if self.analysis is not None and self.analysis.job is not None and self.layers is not None:
            job = replace(self.analysis.job, recipe=self.analysis.job.recipe.changed(**settings))
            self.analysis = replace(self.analysis, job=job)
            if not self.analysis.shows_picture:
                self.layers.drop_picture()
            self.layers.follow_job(self.analysis)
            self._deblur()

    @property
    def is_deblurring(self) -> bool:
        return self._scheduler.task((self, PICTURE)) is not None

    def stop_deblurring(self) -> None:
        """Stop making a deblurred picture, and remove the outdated one that it was to replace."""
        if self.is_deblurring and self.layers is not None:
            self._scheduler.cancel((self, PICTURE))
            self.layers.drop_picture()

    def _deblur(self) -> None:
        """Make the deblurred picture in the background, if the analysis is to show one."""
        analysis, layers = self.analysis, self.layers
        if analysis is None or layers is None or not analysis.shows_picture:
            self._scheduler.cancel((self, PICTURE))
            return

        def done(_: None) -> None:
            if self.layers is layers and self.analysis is not None:
                layers.show_picture(self.analysis)

        def fail(error: Exception) -> None:
            show_warning(for_the_widget(f"There is no deblurred picture. {explained(error)}"))

        self._scheduler.start((self, PICTURE), partial(make_pictures, analysis=analysis), done, fail)

    def set_live(self, is_running: bool) -> None:
        self.is_running = is_running
        if self.labels is not None and self.labels.editable == is_running:
            self.labels.editable = not is_running
        self._measure_soon(milliseconds=0)

    def measure_on(self, images: list[Image], parents: Labels | None) -> None:
        self.images, self.parents = images, parents
        self._connect()
        self._on_other_changed()

    def measure_confidence(self) -> None:
        """Add the confidence to the table, from now on."""
        self._wants_confidence = True
        self._measure_soon(milliseconds=0)

    def on_layer_removed(self, layer: Layer) -> None:
        """Drop all references to a layer that was removed from the viewer."""
        if self.layers is not None:
            self.layers.release(layer)
        if layer is self._tracks:
            self._tracks = None
        if layer is self.labels:
            self.labels = self._shown_table = None
            self._has_own_colours = False
            self._connect()
        if layer in self._others():
            images = [each for each in self.images if each is not layer]
            self.measure_on(images, None if self.parents is layer else self.parents)

    def close(self) -> None:
        """Cancel the view's tasks and disconnect from the layers, which stay as they are."""
        self._scheduler.cancel(self, (self, PICTURE))
        self.labels, self.images, self.parents = None, [], None
        self._connect()

    def _others(self) -> list[Image | Labels]:
        return [*self.images, *filter(None, [self.parents])]

    def _connect(self) -> None:
        """Connect to the events of the present layers. Undo, and edits in the console, emit only a redraw."""
        for emitter, callback in self._connections:
            emitter.disconnect(callback)
        self._connections = []
        if self.labels is None:
            return
        events = self.labels.events
        self._connections += [(events.set_data, self._on_redraw), (events.paint, self._on_paint)]
        self._connections += [(events.data, self._on_new_data), (events.visible, self._on_visibility)]
        self._connections += [(self._viewer.dims.events.point, self._on_slider)]
        for layer in (self.labels, *self._others()):
            self._connections += [(getattr(layer.events, name), self._on_redraw) for name in _TRANSFORM_EVENTS]
        for layer in self._others():
            names = ("data", "paint", "set_data") if layer is self.parents else ("data",)
            self._connections += [(getattr(layer.events, name), self._on_other_changed) for name in names]
        for emitter, callback in self._connections:
            emitter.connect(callback)

    def _on_redraw(self, _: object = None) -> None:
        self._measure_soon(SETTLE_MS)

    def _on_paint(self, _: object) -> None:
        self.edits += 1
        self._measure_soon(SETTLE_MS)

    def _on_visibility(self, _: object) -> None:
        self._changed()

    def _on_slider(self, _: object) -> None:
        """Measure again if another layer has more axes than the labels, since it is read at the sliders."""
        if self.labels is not None and any(other.ndim > self.labels.ndim for other in self._others()):
            self._measure_soon(SETTLE_MS)

    def _on_other_changed(self, _: object = None) -> None:
        self._others_version += 1
        self._measure_soon(SETTLE_MS)

    def _on_new_data(self, _: object) -> None:
        """Treat an array that the user assigns as an edit, or as foreign labels if it does not fit the result."""
        layer, analysis = self.labels, self.analysis
        if layer is None or analysis is None or self.layers is None or self.layers.has_assigned_data("labels"):
            return
        self.edits += 1
        self._scheduler.cancel(self)
        stack = Stack(layer.data, replace(analysis.measurement_source.stack.metadata, axes=self.axes))
        is_array = isinstance(layer.data, np.ndarray) and layer.data.ndim == len(self.axes)
        if is_array and stack.frame_shape + stack.shape == analysis.scope.shape:
            self.analysis = replace(analysis, labels=frames_first(stack))
            self._measure_soon(SETTLE_MS)
        else:
            self.use_foreign_labels(layer)

    def snapshot(self) -> Analysis:
        """Return the analysis with the layers' present calibration, columns and choices, or raise ValueError."""
        layer, analysis = self.labels, self.analysis
        if layer is None:
            assert analysis is not None
            return analysis
        if self.layers is None or analysis is None:
            analysis = self._of_foreign_labels(layer)
        else:
            self.analysis = analysis = self._following_transform(analysis, layer)
        analysis = replace(
            analysis,
            others=self._other_layers(layer, analysis),
            wants_confidence=analysis.wants_confidence or self._wants_confidence,
            own_columns=self._users_columns.as_table(layer.features),
            source_layers=tuple(each.name for each in self.layers.origin.sources) if self.layers else (),
        )
        if self.analysis is None:  # foreign labels count as saved until they are edited
            self.analysis = analysis = replace(analysis, saved=Saved(checksum=analysis.checksum()))
        return analysis

    def _following_transform(self, analysis: Analysis, layer: Labels) -> Analysis:
        """Take over a transform that the user has given the labels, and return the analysis with its calibration."""
        assert self.layers is not None
        old, new = self._transform, Transform.of(layer)
        if old is None or new == old:
            return analysis
        self._transform = new
        self.layers.follow_labels()
        if new.calibration(self.axes) == old.calibration(self.axes):  # a pixel size from the settings must stay
            return analysis
        for warning in shear_warnings(layer, self.axes):
            show_warning(warning)
        return _calibrated_like(analysis, layer, self.axes)

    def _of_foreign_labels(self, layer: Labels) -> Analysis:
        image = image_beneath(layer, self._viewer.layers, self.images)
        stack = labels_stack(layer, image)
        self.axes = stack.axes
        measurement_source = MeasurementSource(stack, Grid(stack.shape, stack.measured_spacing))
        scope = Scope(full_region(stack.frame_shape), full_region(stack.shape))
        new = Analysis(
            image.name if image else layer.name, measurement_source, scope, frames_first(stack, self._channel(layer))
        )
        old = self.analysis
        if old is None:
            return new
        tables = (
            old.frame_tables
            if (old.scope.shape, old.measurement_source.stack.axes) == (scope.shape, stack.axes)
            else {}
        )
        return replace(new, frame_tables=tables, table=old.table, saved=old.saved)

    def _channel(self, layer: Labels) -> int:
        """Return the index on view along the layer's axis of channels, or 0 if it has none."""
        shape = level_data(layer).shape
        on_view = np.clip(np.rint(pixel_at_sliders(self._viewer, layer)), 0, np.subtract(shape, 1))
        return next((int(index) for letter, index in zip(self.axes, on_view, strict=True) if has_channels(letter)), 0)

    def overlay(self, other: Image | Labels, analysis: Analysis) -> Overlay:
        """Return another layer, mapped onto the pixel grid of the labels."""
        assert self.labels is not None
        return Overlay.of(other, self.labels, self.axes, analysis, self._viewer)

    def _other_layers(self, layer: Labels, analysis: Analysis) -> OtherLayers:
        channels = [each for each in self.images if sibling_channels(each, self._viewer.layers)]
        image = self.image or image_beneath(layer, self._viewer.layers, channels or self.images)
        siblings = sibling_channels(image, self._viewer.layers) if image else {}
        sources = self.layers.origin.sources if self.layers else tuple(filter(None, [image]))
        own = {each: number for number, each in (siblings.items() or enumerate(sources))}
        raw = analysis.measurement_source.raw
        overlays = {each: self.overlay(each, analysis) for each in self.images if not (raw and each in sources)}
        overlays = {each: overlay for each, overlay in overlays.items() if own.get(each) not in raw}
        first_free = max(
            max(own.values(), default=-1) + 1, analysis.measurement_source.stack.channel_count if raw else 0
        )
        parents = None if self.parents is None else self.overlay(self.parents, analysis)
        places = [(each.origin.tolist(), each.steps.tolist()) for each in (*overlays.values(), parents) if each]
        names = tuple(each.name for each in (*overlays, self.parents) if each is not None)
        return OtherLayers(
            extra_channels(overlays, own, first_free),
            parents.load if parents else None,
            _tracks_by_label(self.parents) if self.parents else {},
            names,
            (self._others_version, places, names) if names else (),
            tuple(path for each in (*sources, *self._others()) for path in info_of(each).metadata.files),
        )

    def frame_at(self, analysis: Analysis, index: Sequence[int]) -> Frame:
        """Return the frame that one of the layer's pixels lies in."""
        letters, firsts = analysis.measurement_source.stack.frame_axes, origin_of(analysis.scope.frame_ranges)
        return tuple(int(index[self.axes.index(each)]) + first for each, first in zip(letters, firsts, strict=True))

    def place_on_view(self) -> tuple[Frame, int | None]:
        """Return the image's frame at the sliders, and its plane if the user is looking at one from the top."""
        if self.layers is None:
            return (), None
        placement = self.layers.origin.placement
        pixel = np.rint(pixel_at_sliders(self._viewer, placement.geometry({}))).astype(int).tolist()
        index = dict(zip(placement.axes, pixel, strict=False))
        frame = tuple(index.get(letter, 0) for letter in self.snapshot().measurement_source.stack.frame_axes)
        dims = self._viewer.dims
        is_from_top = sorted(dims.displayed) == [dims.ndim - 2, dims.ndim - 1]
        return frame, index.get("Z") if is_from_top else None

    def apply(self, analysis: Analysis, edits: Sequence[Edit]) -> None:
        """Write edits through the layer, as one step of napari's undo."""
        assert self.labels is not None
        assert self.analysis is not None
        self._scheduler.cancel(self)  # a measurement under way would bring back the analysis without the new links
        with self.labels.block_history():
            for edit in edits:
                self.analysis = edit.noted_in(self.analysis)
                along = iter(edit.pixels.T)
                place = layer_index(analysis, self.axes, edit.frame, self._channel(self.labels))
                indices = [next(along) if part == slice(None) else np.full(len(edit.pixels), part) for part in place]
                self.labels.data_setitem(tuple(indices), edit.label, refresh=False)
                if edit.former_label:
                    self._users_columns.copy_entries(edit.former_label, edit.label, self.labels.features)
        self.labels.refresh()
        if edits[0].label:
            self.labels.selected_label = edits[0].label

    def _measure_soon(self, milliseconds: int) -> None:
        if not self.is_running and self.labels is not None:
            self._scheduler.later(self, milliseconds, self._measure)

    def _measure(self) -> None:
        try:
            analysis = self.snapshot()
        except ValueError as error:
            self._on_failure(error)
            return
        self._scheduler.start(
            self, lambda report: analysis.measured(lambda _: report(None)), self._on_measured, self._on_failure
        )

    def _on_measured(self, measured: Analysis) -> None:
        assert self.analysis is not None
        self.analysis, self.error = replace(measured, saved=self.analysis.saved, job=self.analysis.job), None
        self._show_table()

    def _on_failure(self, error: Exception) -> None:
        """Keep the error of a failed measurement, and drop the table, which would describe other pixels."""
        self.analysis = self.analysis and replace(self.analysis, table=None)
        self.error = error
        self._show_table()

    def _show_table(self) -> None:
        """Put the table into the layer's features, and show its cells, spots and tracks."""
        layer, table = self.labels, self.table
        if layer is None or table is self._shown_table:
            return
        self._shown_table = table
        layer.features = self._users_columns.merged_with(table, layer.features)
        if self.layers is not None and self.analysis is not None and table is not None:
            self.layers.show_related(self.analysis)
        if self._tracks is not None:
            self._viewer.layers.remove(self._tracks)
        if self.analysis is not None and table is not None and "track" in table:
            tracks = np.arange(table["label"].max(initial=0) + 1)
            tracks[table["label"]] = table["track"]
            self._colour(tracks)
            self._tracks = tracks_layer(layer, self.axes, self.analysis)
        if self._tracks is not None:
            insert_above(self._viewer, self._tracks, [layer], selected=self._viewer.layers.selection.active)

    def _colour(self, numbers: np.ndarray | None) -> None:
        """Give each label the colour of its entry in `numbers`, or else its own."""
        if self.labels is not None and (numbers is not None or self._has_own_colours):  # a new colour map is slow
            set_colours(self.labels, colours_by(numbers))
            if self.layers is not None:
                self.layers.colour_cells()
        self._has_own_colours = numbers is not None


def _calibrated_like(analysis: Analysis, layer: Labels, axes: str) -> Analysis:
    """Return the analysis with the calibration that the user has given its layer."""
    measurement_source, stated = analysis.measurement_source, layer_metadata(layer, axes)
    metadata = replace(measurement_source.stack.metadata, scale=stated.scale, unit=stated.unit)
    if stated.time_step and stated.time_step != metadata.time_step:
        metadata = replace(metadata, time_step=stated.time_step, clock=stated.clock)
    stack = replace(measurement_source.stack, metadata=metadata)
    grid = Grid(measurement_source.grid.shape, stack.measured_spacing)
    return replace(analysis, measurement_source=replace(measurement_source, stack=stack, grid=grid))


def _tracks_by_label(layer: Labels) -> dict[int, int]:
    """Return the track of each label, or an empty dict unless the layer is a tracked result of this plugin."""
    features = layer.features
    is_tracked = METADATA_KEY in layer.metadata and {"label", "track"} <= set(features)
    return dict(zip(features["label"], features["track"], strict=True)) if is_tracked else {}
