"""The layers that show an analysis, a sweep of γ, tracks and PSFs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Tracks
from napari.utils.events import Event

from napari_potts.analysis.analysis import Analysis, Scope
from napari_potts.io.settings_file import to_document
from napari_potts.jobs.specimen import FRAME_COLUMNS
from napari_potts.reader import AXES_KEY
from napari_potts.widgets.layers.canvas import Canvas, Content
from napari_potts.widgets.layers.layer_info import METADATA_KEY, PixelLayer, family_of, is_rgb
from napari_potts.widgets.layers.placement import Placement, move_layer, with_leading_axis
from napari_potts.widgets.layers.sources import AUXILIARY_KEY, Origin, Sources
from napari_potts.widgets.layers.styles import (
    LABEL_OPACITY,
    RELATED_OPACITIES,
    ImageStyle,
    colours_by,
    image_style,
    new_image,
    restyle,
)

TAIL_WIDTH = 3  # pixels of the screen
MOST_TRACK_AXES = 4  # that a Tracks layer can have
PSF_DISPLAY_GAMMA = 0.5  # brings out the faint rings and tails
_LIKENESSES = "restored", "deblurred"  # the roles of the images that stand in for the raw one


class _Given(NamedTuple):
    """What a layer last got from us. Where it now differs, the user has changed it."""

    data: object
    name: str
    contrast_limits: list[float | None] | None = None


class ResultLayers:
    """The layers of one analysis after another. `layers` has them by their role on the `canvas`.

    Their names are the source's, then `kind`, such as "preview ", and then the role.
    """

    def __init__(self, viewer: Viewer, origin: Origin, kind: str = "") -> None:
        self._viewer = viewer
        self.origin = origin
        self.layers: dict[str, PixelLayer] = {}
        self.canvas: Canvas | None = None
        self._placement = origin.placement  # of the canvas
        self._kind = kind
        self._given: dict[str, _Given] = {}
        self._hidden: list[Layer] = []
        self._has_outlines = False
        self._front = "restored"
        self._pictured: Scope | None = None  # what the deblurred layers show
        self._adds_to_below = False

    @property
    def labels(self) -> Labels | None:
        layer = self.layers.get("labels")
        return layer if isinstance(layer, Labels) else None

    def is_as_given(self, role: str) -> bool:
        """Return whether the role's layer still has our array."""
        return self.layers[role].data is self._given[role].data

    def show(self, analysis: Analysis, below: Sequence[Layer] = (), adds_to_below: bool = False) -> None:
        """Put the analysis on view, in the present layers where they fit. New layers go above those `below`.

        With `adds_to_below`, the restored image is blended with those of other channels there.
        """
        assert analysis.job is not None
        placement = self.origin.placement
        if self.canvas is None or self.canvas.scope is not analysis.scope or self._placement is not placement:
            self.canvas, self._placement = Canvas(analysis, placement), placement
        contents = self.canvas.contents(analysis)
        is_live = any(each.is_iterate for each in analysis.results.values())
        awaits_picture = analysis.shows_picture or not analysis.is_finished
        for role in list(self.layers):
            may_wait = awaits_picture if role.startswith("deblurred") else is_live and not role.startswith("restored")
            self._drop_unless_reusable(role, contents.get(role), may_wait)
        for role in RELATED_OPACITIES.keys() & self.layers.keys() - contents.keys():
            if self.layers[role].data.any():  # an iterate has no cells, and those of the last result would mislead
                self.layers[role].data[...] = 0
                self.layers[role].refresh()
        self._show_contents(analysis, contents, below, adds_to_below)
        self.colour_cells()
        while self._hidden:
            self._hidden.pop().visible = True
        has_picture = any(role.startswith("deblurred") for role in contents)
        keeps_picture = self._front == "deblurred" and analysis.shows_picture and analysis.scope is self._pictured
        self._bring_forward("deblurred" if has_picture or keeps_picture else "restored")

    def show_picture(self, analysis: Analysis) -> None:
        """Add the deblurred picture to the analysis on view, and leave its labels alone."""
        if self.canvas is None or self.canvas.scope is not analysis.scope or self.is_hidden:
            return
        contents = {role: each for role, each in self.canvas.contents(analysis).items() if role.startswith("deblurred")}
        for role in contents.keys() & self.layers.keys():
            self._drop_unless_reusable(role, contents[role], may_wait=False)
        if contents:
            self._show_contents(analysis, contents, (), self._adds_to_below)
            self._pictured = analysis.scope
            self._bring_forward("deblurred")

    def show_related(self, analysis: Analysis) -> None:
        """Bring the cells up to date with corrected nuclei. A layer that the user has deleted stays away."""
        if self.canvas is not None and self.canvas.scope is analysis.scope:
            for role in self.canvas.related_contents(analysis).keys() & self.layers.keys():
                self.layers[role].refresh()

    def colour_cells(self) -> None:
        """Give the cells the colours of their nuclei."""
        if self.labels is not None and "cells" in self.layers:
            self.layers["cells"].colormap = self.labels.colormap

    def _show_related(self, role: str, content: Content, name: str, below: Sequence[Layer]) -> None:
        """Cells and spots follow from the objects and the settings, so their layers are not for editing."""
        layer = self.layers.get(role)
        if layer is None:
            layer = Labels(content.data, name=name, colormap=colours_by(None), **content.geometry)
            layer.metadata[METADATA_KEY] = {}
            layer.events.paint.connect(self._on_paint)
            self._given[role] = _Given(layer.data, name)
            self._insert(role, layer, below)
            self.set_outlines(self._has_outlines)
        else:
            layer.data = content.data
            move_layer(layer, content.geometry)
            if name != self._given[role].name:
                layer.name = name
            self._given[role] = _Given(layer.data, name)
        assert self.canvas is not None
        layer.metadata[AXES_KEY] = self.canvas.label_axes
        layer.editable = False

    def _on_paint(self, event: Event) -> None:
        """Cells or spots that were painted on all the same are the user's."""
        for role in [role for role, layer in self.layers.items() if layer is event.source and self.canvas]:
            assert self.canvas is not None
            self.canvas.give_away(role)
        self.release(event.source)

    def _drop_unless_reusable(self, role: str, content: Content | None, may_wait: bool) -> None:
        """Leave an image layer to the user if they have replaced its data, and remove a layer that does not fit."""
        if role != "labels" and not self.is_as_given(role):
            self.release(self.layers[role])
        elif not _fits(self.layers[role], content, may_wait):
            self._remove(role)

    def drop_picture(self) -> None:
        for role in [role for role in self.layers if role.startswith("deblurred")]:
            self._remove(role)
        self._bring_forward("restored")

    def _bring_forward(self, kind: str, even_if_it_is: bool = False) -> None:
        """Of the restored and the deblurred image only one is visible, so that hiding it uncovers the raw one."""
        if kind != self._front or even_if_it_is:
            for role, layer in self.layers.items():
                if role.startswith(_LIKENESSES) and layer not in self._hidden:
                    layer.visible = role.startswith(kind) and not self._has_outlines
        self._front = kind

    def _show_contents(
        self, analysis: Analysis, contents: dict[str, Content], below: Sequence[Layer], adds_to_below: bool
    ) -> None:
        assert analysis.job is not None
        sources = self.origin.sources
        provenance = _provenance(analysis)
        self._adds_to_below = adds_to_below
        for role, content in contents.items():
            name = f"{sources[0].name} {self._kind}{role}"
            if role == "labels":
                self._show_labels(content, name, below)
            elif role in RELATED_OPACITIES:
                self._show_related(role, content, name, below)
            else:
                style = image_style(role, content, sources * analysis.job.is_local, adds_to_below)
                self._show_image(role, content, name, style, below)
            self.layers[role].metadata[METADATA_KEY] = provenance

    def calibrate_like_labels(self) -> None:
        """Show later analyses with the scale and the units that the user has given the labels."""
        layer, placement = self.labels, self.origin.placement
        if layer is not None and self.canvas is not None:
            scale, units = placement.scale.copy(), list(placement.units)
            for letter, side, unit in zip(self.canvas.label_axes, layer.scale, layer.units, strict=True):
                if (axis := placement.axes.find(letter)) >= 0:
                    scale[axis], units[axis] = side / placement.factors[axis], unit
            self.origin = self.origin._replace(placement=replace(placement, scale=scale, units=tuple(units)))

    def take_labels(self, layer: Labels) -> None:
        """Show the next labels in this layer, under the name that it has."""
        self.layers["labels"] = layer
        self._given["labels"] = _Given(layer.data, f"{self.origin.sources[0].name} {self._kind}labels")

    def take_images(self, other: "ResultLayers") -> None:
        """Go on with the other's image layers, which is then left with its labels."""
        for role in [role for role in other.layers if role != "labels"]:
            self.layers[role], self._given[role] = other.layers.pop(role), other._given.pop(role)
        self._hidden, other._hidden = [each for each in other._hidden if each is not other.labels], []
        self._front, other.canvas = other._front, None

    def _show_labels(self, content: Content, name: str, below: Sequence[Layer]) -> None:
        """A name that the user has set lasts while the source has its own."""
        assert self.canvas is not None
        layer = self.labels
        if layer is None:
            metadata: dict[str, object] = {METADATA_KEY: {}}
            layer = Labels(content.data, name=name, colormap=colours_by(None), metadata=metadata, **content.geometry)
            self._given["labels"] = _Given(layer.data, name)
            self._insert("labels", layer, below)
            self.set_outlines(self._has_outlines)
        else:
            given, self._given["labels"] = self._given["labels"], _Given(content.data, name)
            layer.data = content.data
            with suppress(AttributeError):  # napari would undo edits of the old pixels on the new ones
                layer._reset_history()
            move_layer(layer, content.geometry)
            if name != given.name:
                layer.name = name
        layer.metadata[AXES_KEY] = self.canvas.label_axes

    def _show_image(self, role: str, content: Content, name: str, style: ImageStyle, below: Sequence[Layer]) -> None:
        """The user's name and look last while the source has its name."""
        layer = self.layers.get(role)
        if not isinstance(layer, Image):
            layer = new_image(content, name, style)
            self._given[role] = _Given(layer.data, name, layer.contrast_limits)  # first, since inserting can fail
            layer.visible = not role.startswith(_LIKENESSES) or (
                role.startswith(self._front) and not self._has_outlines
            )
            self._insert(role, layer, below)
            return
        layer.data = content.data
        move_layer(layer, content.geometry)
        limits = self._given[role].contrast_limits
        if name != self._given[role].name:
            layer.name = name
            restyle(layer, style)
            limits = layer.contrast_limits
        elif layer.contrast_limits == limits:
            layer.contrast_limits = style["contrast_limits"]
            limits = layer.contrast_limits
        self._given[role] = _Given(layer.data, name, limits)

    def _insert(self, role: str, layer: PixelLayer, below: Sequence[Layer]) -> None:
        """Put it just above the source, its other channels and our other images. The labels stay selected."""
        sources = self.origin.sources
        family = family_of(sources[0], self._viewer.layers).values()
        images = [each for each in self.layers.values() if each is not self.labels]
        images = [each for each in images if isinstance(each, Image) or isinstance(layer, Labels)]
        self.layers[role] = layer
        insert_above(self._viewer, layer, [*sources, *family, *below, *images], self.labels or layer)

    def set_outlines(self, is_on: bool) -> None:
        """Draw only the borders of the labels, and on the raw image, now and in later results."""
        is_changed, self._has_outlines = is_on != self._has_outlines, is_on
        self._bring_forward(self._front, even_if_it_is=is_changed)
        for role, layer in self.layers.items():
            if isinstance(layer, Labels):
                layer.contour = 1 if is_on else 0
                layer.opacity = 1.0 if is_on else RELATED_OPACITIES.get(role, LABEL_OPACITY)

    @property
    def is_hidden(self) -> bool:
        return bool(self._hidden)

    def hide(self) -> None:
        """Hide the layers until they next show something, since napari takes tenths of a second to make one."""
        for layer in [each for each in self.layers.values() if each.visible]:
            self._hidden.append(layer)
            layer.visible = False

    def release(self, layer: Layer) -> None:
        """Never touch this layer again."""
        for role in [role for role, own in self.layers.items() if own is layer]:
            del self.layers[role], self._given[role]
        self._hidden = [each for each in self._hidden if each is not layer]

    def remove(self) -> None:
        """Take all layers out of the viewer."""
        for role in list(self.layers):
            self._remove(role)

    def _remove(self, role: str) -> None:
        layer = self.layers[role]
        self.release(layer)
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _fits(layer: PixelLayer, content: Content | None, may_wait: bool) -> bool:
    """A layer is reused only for data with the same axes. An iterate has no residual, whose layer `may_wait`."""
    if content is None:
        return may_wait
    return not layer.multiscale and len(layer.data.shape) == content.data.ndim and is_rgb(layer) == content.is_rgb


def _provenance(analysis: Analysis) -> dict[str, object]:
    """The settings alone reproduce the result; where they leave γ open, "run" has the value that was chosen."""
    assert analysis.job is not None
    result = next(iter(analysis.results.values())).solved.result
    run = {"gamma": result.gamma, "is_preview": analysis.scope.is_preview, "stage": result.stage}
    return to_document(analysis.job.recipe) | {"run": run}


def insert_above(viewer: Viewer, layer: Layer, others: Sequence[Layer], selected: Layer | None) -> None:
    """Add a layer just above the highest of the others."""
    listed = viewer.layers
    index = max((listed.index(other) + 1 for other in others if other in listed), default=len(listed))
    with _pointer_away(viewer):
        listed.insert(index, layer)
        listed.selection.active = selected


def raise_above(viewer: Viewer, layer: Layer, others: Iterable[Layer]) -> None:
    """Move a layer just above the highest of the others, unless it is above them all."""
    listed = viewer.layers
    highest = max((listed.index(other) for other in others if other in listed), default=0)
    if listed.index(layer) < highest:
        with _pointer_away(viewer):
            listed.move(listed.index(layer), highest + 1)


def select(viewer: Viewer, layer: Layer) -> None:
    with _pointer_away(viewer):
        viewer.layers.selection.active = layer


@contextmanager
def _pointer_away(viewer: Viewer) -> Iterator[None]:
    """napari 0.9 fails to select labels with features in 3-D under a pointer that has not moved since 2-D."""
    was_over = viewer.mouse_over_canvas
    viewer.mouse_over_canvas = False
    try:
        yield
    finally:
        viewer.mouse_over_canvas = was_over


class SweepLayers:
    """The layers of a sweep. Their first axis is γ, for which the viewer gains a slider."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: list[Layer] = []
        self._gammas: list[float] = []

    def show(self, previews: list[Analysis], origin: Origin) -> None:
        """Replace the sweep on view with one preview for each γ, and go to the middle one."""
        self.remove()
        self._gammas = [result.solved.result.gamma for each in previews for result in each.results.values()]
        pages = [Canvas(each, origin.placement).contents(each) for each in previews]
        ndim = self._viewer.dims.ndim + 1
        lookalikes = origin.sources if previews[0].job and previews[0].job.is_local else ()
        for role in pages[0]:
            layer = self._make_layer(role, [page[role] for page in pages], ndim, lookalikes)
            self.layers.append(layer)
            self._viewer.add_layer(layer)
        self._viewer.dims.set_point(0, len(pages) // 2)

    def _make_layer(self, role: str, contents: list[Content], ndim: int, sources: Sources) -> Layer:
        """The contents along the first of `ndim` axes. Axes of the viewer that they lack get a length of 1."""
        first = contents[0]
        missing = ndim - 1 - len(first.geometry["scale"])
        shape = (len(contents),) + (1,) * missing + first.data.shape
        data = np.stack([content.data for content in contents]).reshape(shape)
        geometry = with_leading_axis(first.geometry, ndim, "γ")
        name = f"γ sweep {role}"
        if role != "labels":
            return new_image(Content(data, geometry, first.is_rgb), name, image_style(role, first, sources))
        layer = Labels(data, name=name, opacity=LABEL_OPACITY, colormap=colours_by(None), **geometry)
        layer.events.paint.connect(self._on_paint)
        return layer

    def _on_paint(self, event: Event) -> None:
        """A layer that was painted on is the user's."""
        self.layers = [layer for layer in self.layers if layer is not event.source]

    @property
    def gamma(self) -> float | None:
        """The γ on view, if a sweep is."""
        dims = self._viewer.dims
        listed = [layer for layer in self.layers if layer in self._viewer.layers]
        if not listed or listed[0].ndim > dims.ndim:
            return None
        page = round(dims.point[-listed[0].ndim])
        return self._gammas[int(np.clip(page, 0, len(self._gammas) - 1))]

    def remove(self) -> None:
        """Close the sweep."""
        layers = self.layers
        self.layers = []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)


def tracks_layer(labels: Labels, axes: str, analysis: Analysis) -> Tracks | None:
    """Return the tracks of labels with these axes. None if there are none, or the first axis is not time."""
    table = analysis.table
    if table is None or not len(table.get("track", ())) or axes[0] != "T" or labels.ndim > MOST_TRACK_AXES:
        return None
    places = centroids_in_layer(analysis, axes)
    has_parent = table["parent_track"] > 0
    pairs = zip(table["track"][has_parent].tolist(), table["parent_track"][has_parent].tolist(), strict=True)
    return Tracks(
        np.column_stack([table["track"], np.nan_to_num(places)]),
        graph={child: [parent] for child, parent in pairs if parent in table["track"]},
        name=f"{labels.name.removesuffix(' labels')} tracks",
        tail_width=TAIL_WIDTH,
        colormap="hsv",
        scale=labels.scale,
        translate=labels.translate,
        rotate=labels.rotate,
        shear=labels.shear,
        affine=labels.affine.affine_matrix,
        units=labels.units,
    )


def centroids_in_layer(analysis: Analysis, axes: str) -> np.ndarray:
    """Return where each row of the table lies in a layer with these axes. Along an axis of channels that is NaN."""
    assert analysis.table is not None
    table, specimen, scope = analysis.table, analysis.specimen, analysis.scope
    columns = {}
    for letter, part in zip(specimen.stack.frame_axes, scope.frame_ranges, strict=True):
        columns[letter] = table[FRAME_COLUMNS[letter]] - part.start
    for letter, side, part in zip(specimen.stack.spatial_axes, specimen.grid.sides, scope.region, strict=True):
        columns[letter] = table[f"centroid_{letter.lower()}"] / side - part.start
    return np.column_stack([columns.get(letter, np.full(len(table["label"]), np.nan)) for letter in axes])


def add_psf_layers(viewer: Viewer, placement: Placement, kernels: list[np.ndarray]) -> None:
    """A layer for each kernel, on the image's pixel grid and with its axes, so that depth is on the slider for depth.

    It lies where the sliders are, with its middle on view.
    """
    geometry = placement.geometry({})
    for kernel in kernels:
        spatial = [letter for letter in placement.axes if letter in "ZYX"][-kernel.ndim :]
        lengths = dict(zip(spatial, kernel.shape[-len(spatial) :], strict=True))
        first = placement.axes.index(spatial[0])
        axes = placement.axes[first:]
        scale = geometry["scale"][first:]
        middles = np.array([lengths.get(letter, 1) // 2 for letter in axes])
        is_in_plane = [letter in "YX" for letter in axes]
        point = ((0.0,) * len(axes) + viewer.dims.point)[-len(axes) :]  # the image may be gone by now
        viewer.add_image(
            kernel.reshape([lengths.get(letter, 1) for letter in axes]),
            name="PSF",
            rgb=False,
            colormap="magma",
            gamma=PSF_DISPLAY_GAMMA,
            metadata={AXES_KEY: axes, AUXILIARY_KEY: True},
            scale=list(scale),
            translate=list(np.where(is_in_plane, 0, point - middles * scale)),
            units=list(geometry["units"][first:]),
        )
