"""Creates and updates the layers that show an analysis, a sweep of γ, tracks and PSFs."""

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

TAIL_WIDTH = 3  # screen pixels, for the lines of tracks
MOST_TRACK_AXES = 4  # the most axes that napari's Tracks layer supports
PSF_DISPLAY_GAMMA = 0.5  # display gamma, which brings out the faint rings and tails of a PSF
_RESTORATIONS = "restored", "deblurred"  # the roles of the images that are shown in place of the raw image


class _Assigned(NamedTuple):
    """Records what the plugin last assigned to a layer, so that changes by the user can be detected."""

    data: object
    name: str
    contrast_limits: list[float | None] | None = None


class ResultLayers:
    """Shows successive analyses in the same layers. `layers` holds the layers by role; see `Canvas`.

    A layer's name is the source's name, then `kind`, such as "preview ", and then the role.
    """

    def __init__(self, viewer: Viewer, origin: Origin, kind: str = "") -> None:
        self._viewer = viewer
        self.origin = origin
        self.layers: dict[str, PixelLayer] = {}
        self.canvas: Canvas | None = None
        self._placement = origin.placement  # the placement that `canvas` was made with
        self._kind = kind
        self._assigned: dict[str, _Assigned] = {}
        self._hidden: list[Layer] = []
        self._has_outlines = False
        self._visible_role = "restored"
        self._deblurred_scope: Scope | None = None  # the scope that the deblurred layers show
        self._adds_to_below = False

    @property
    def labels(self) -> Labels | None:
        layer = self.layers.get("labels")
        return layer if isinstance(layer, Labels) else None

    def is_as_given(self, role: str) -> bool:
        """Return whether the role's layer still has the array that the plugin assigned."""
        return self.layers[role].data is self._assigned[role].data

    def show(self, analysis: Analysis, below: Sequence[Layer] = (), adds_to_below: bool = False) -> None:
        """Show the analysis, reusing the layers that fit. New layers are inserted above the layers `below`.

        With `adds_to_below`, the restored image is blended additively with those of other channels in `below`.
        """
        assert analysis.job is not None
        placement = self.origin.placement
        if self.canvas is None or self.canvas.scope is not analysis.scope or self._placement is not placement:
            self.canvas, self._placement = Canvas(analysis, placement), placement
        contents = self.canvas.contents(analysis)
        is_live = any(each.is_iterate for each in analysis.results.values())
        awaits_picture = analysis.shows_picture or not analysis.is_finished
        for role in list(self.layers):
            is_pending = awaits_picture if role.startswith("deblurred") else is_live and not role.startswith("restored")
            self._drop_unless_reusable(role, contents.get(role), is_pending)
        for role in RELATED_OPACITIES.keys() & self.layers.keys() - contents.keys():
            if self.layers[role].data.any():  # an iterate has no cells or spots, and the old ones would mislead
                self.layers[role].data[...] = 0
                self.layers[role].refresh()
        self._show_contents(analysis, contents, below, adds_to_below)
        self.colour_cells()
        while self._hidden:
            self._hidden.pop().visible = True
        has_picture = any(role.startswith("deblurred") for role in contents)
        had_picture = self._visible_role == "deblurred" and analysis.scope is self._deblurred_scope
        keeps_picture = had_picture and analysis.shows_picture
        self._make_visible("deblurred" if has_picture or keeps_picture else "restored")

    def show_picture(self, analysis: Analysis) -> None:
        """Add the deblurred image of the analysis that is shown, without changing the labels."""
        if self.canvas is None or self.canvas.scope is not analysis.scope or self.is_hidden:
            return
        contents = {role: each for role, each in self.canvas.contents(analysis).items() if role.startswith("deblurred")}
        for role in contents.keys() & self.layers.keys():
            self._drop_unless_reusable(role, contents[role], is_pending=False)
        if contents:
            self._show_contents(analysis, contents, (), self._adds_to_below)
            self._deblurred_scope = analysis.scope
            self._make_visible("deblurred")

    def show_related(self, analysis: Analysis) -> None:
        """Update the cells after their nuclei were corrected. A layer that the user deleted is not added again."""
        if self.canvas is not None and self.canvas.scope is analysis.scope:
            for role in self.canvas.related_contents(analysis).keys() & self.layers.keys():
                self.layers[role].refresh()

    def colour_cells(self) -> None:
        """Give the cells the colours of their nuclei."""
        if self.labels is not None and "cells" in self.layers:
            self.layers["cells"].colormap = self.labels.colormap

    def _on_paint(self, event: Event) -> None:
        """Release a layer of cells or spots to the user, who has painted on it although it is not editable."""
        for role, layer in self.layers.items():
            if layer is event.source and self.canvas is not None:
                self.canvas.release(role)
        self.release(event.source)

    def _drop_unless_reusable(self, role: str, content: Content | None, is_pending: bool) -> None:
        """Release a layer, other than the labels, whose data the user replaced. Remove a layer that does not fit."""
        if role != "labels" and not self.is_as_given(role):
            self.release(self.layers[role])
        elif not _fits(self.layers[role], content, is_pending):
            self._remove(role)

    def drop_picture(self) -> None:
        for role in [role for role in self.layers if role.startswith("deblurred")]:
            self._remove(role)
        self._make_visible("restored")

    def _make_visible(self, prefix: str, force: bool = False) -> None:
        """Show the "restored" or the "deblurred" image, never both, so that hiding one uncovers the raw image."""
        if prefix != self._visible_role or force:
            for role, layer in self.layers.items():
                if role.startswith(_RESTORATIONS) and layer not in self._hidden:
                    layer.visible = role.startswith(prefix) and not self._has_outlines
        self._visible_role = prefix

    def _show_contents(
        self, analysis: Analysis, contents: dict[str, Content], below: Sequence[Layer], adds_to_below: bool
    ) -> None:
        assert analysis.job is not None
        sources = self.origin.sources
        provenance = _provenance(analysis)
        self._adds_to_below = adds_to_below
        for role, content in contents.items():
            name = f"{sources[0].name} {self._kind}{role}"
            if role == "labels" or role in RELATED_OPACITIES:
                self._show_labels(role, content, name, below)
            else:
                style = image_style(role, content, sources * analysis.job.is_local, adds_to_below)
                self._show_image(role, content, name, style, below)
            self.layers[role].metadata[METADATA_KEY] = provenance

    def calibrate_like_labels(self) -> None:
        """Show later analyses with the scale and the units that the user has given the labels."""
        layer, placement = self.labels, self.origin.placement
        if layer is not None and self.canvas is not None:
            scale, units = placement.scale.copy(), list(placement.units)
            for letter, size, unit in zip(self.canvas.label_axes, layer.scale, layer.units, strict=True):
                if (axis := placement.axes.find(letter)) >= 0:
                    scale[axis], units[axis] = size / placement.factors[axis], unit
            self.origin = self.origin._replace(placement=replace(placement, scale=scale, units=tuple(units)))

    def take_labels(self, layer: Labels) -> None:
        """Show the next labels in the given layer, and keep that layer's name."""
        self.layers["labels"] = layer
        self._assigned["labels"] = _Assigned(layer.data, f"{self.origin.sources[0].name} {self._kind}labels")

    def take_images(self, other: "ResultLayers") -> None:
        """Take over all layers of `other` except its labels."""
        for role in [role for role in other.layers if role != "labels"]:
            self.layers[role], self._assigned[role] = other.layers.pop(role), other._assigned.pop(role)
        self._hidden, other._hidden = [each for each in other._hidden if each is not other.labels], []
        self._visible_role = other._visible_role
        other.canvas = None

    def _show_labels(self, role: str, content: Content, name: str, below: Sequence[Layer]) -> None:
        """Show the labels, the cells or the spots. A name set by the user stays until the source's name changes."""
        assert self.canvas is not None
        layer = self.layers.get(role)
        if not isinstance(layer, Labels):
            metadata: dict[str, object] = {METADATA_KEY: {}}
            layer = Labels(content.data, name=name, colormap=colours_by(None), metadata=metadata, **content.geometry)
            if role != "labels":
                layer.events.paint.connect(self._on_paint)
            self._assigned[role] = _Assigned(layer.data, name)
            self._insert(role, layer, below)
            self.set_outlines(self._has_outlines)
        else:
            previous, self._assigned[role] = self._assigned[role], _Assigned(content.data, name)
            layer.data = content.data
            with suppress(AttributeError):  # or napari's undo would apply edits of the old pixels to the new ones
                layer._reset_history()
            move_layer(layer, content.geometry)
            if name != previous.name:
                layer.name = name
        layer.metadata[AXES_KEY] = self.canvas.label_axes
        if role != "labels":  # cells and spots are computed from the objects and the settings
            layer.editable = False

    def _show_image(self, role: str, content: Content, name: str, style: ImageStyle, below: Sequence[Layer]) -> None:
        """Show a result image. A name and a style set by the user stay until the source's name changes."""
        layer = self.layers.get(role)
        if not isinstance(layer, Image):
            layer = new_image(content, name, style)
            self._assigned[role] = _Assigned(layer.data, name, layer.contrast_limits)  # first, as inserting can fail
            if role.startswith(_RESTORATIONS):
                layer.visible = role.startswith(self._visible_role) and not self._has_outlines
            self._insert(role, layer, below)
            return
        layer.data = content.data
        move_layer(layer, content.geometry)
        limits = self._assigned[role].contrast_limits
        if name != self._assigned[role].name:
            layer.name = name
            restyle(layer, style)
            limits = layer.contrast_limits
        elif layer.contrast_limits == limits:
            layer.contrast_limits = style["contrast_limits"]
            limits = layer.contrast_limits
        self._assigned[role] = _Assigned(layer.data, name, limits)

    def _insert(self, role: str, layer: PixelLayer, below: Sequence[Layer]) -> None:
        """Insert a layer just above the source, its other channels and the result images. Keep the labels selected."""
        sources = self.origin.sources
        family = family_of(sources[0], self._viewer.layers).values()
        images = [each for each in self.layers.values() if each is not self.labels]
        images = [each for each in images if isinstance(each, Image) or isinstance(layer, Labels)]
        self.layers[role] = layer
        insert_above(self._viewer, layer, [*sources, *family, *below, *images], self.labels or layer)

    def set_outlines(self, is_on: bool) -> None:
        """Switch between filled labels and outlines on the raw image, for this result and later ones."""
        is_changed = is_on != self._has_outlines
        self._has_outlines = is_on
        self._make_visible(self._visible_role, force=is_changed)
        for role, layer in self.layers.items():
            if isinstance(layer, Labels):
                layer.contour = 1 if is_on else 0
                layer.opacity = 1.0 if is_on else RELATED_OPACITIES.get(role, LABEL_OPACITY)

    @property
    def is_hidden(self) -> bool:
        return bool(self._hidden)

    def hide(self) -> None:
        """Hide the layers until the next result, since napari takes tenths of a second to create a layer."""
        for layer in [each for each in self.layers.values() if each.visible]:
            self._hidden.append(layer)
            layer.visible = False

    def release(self, layer: Layer) -> None:
        """Leave the layer to the user, and never change it again."""
        for role in [role for role, own in self.layers.items() if own is layer]:
            del self.layers[role], self._assigned[role]
        self._hidden = [each for each in self._hidden if each is not layer]

    def remove(self) -> None:
        """Remove all result layers from the viewer."""
        for role in list(self.layers):
            self._remove(role)

    def _remove(self, role: str) -> None:
        layer = self.layers[role]
        self.release(layer)
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _fits(layer: PixelLayer, content: Content | None, is_pending: bool) -> bool:
    """Return whether the content has the layer's axes. Without content, keep only a layer whose content is pending."""
    if content is None:
        return is_pending
    return not layer.multiscale and len(layer.data.shape) == content.data.ndim and is_rgb(layer) == content.is_rgb


def _provenance(analysis: Analysis) -> dict[str, object]:
    """Return the settings, which reproduce the result, and under "run" the γ that was used and the stage reached."""
    assert analysis.job is not None
    result = next(iter(analysis.results.values())).solved.result
    run = {"gamma": result.gamma, "is_preview": analysis.scope.is_preview, "stage": result.stage}
    return to_document(analysis.job.recipe) | {"run": run}


def insert_above(viewer: Viewer, layer: Layer, others: Sequence[Layer], selected: Layer | None) -> None:
    """Insert a layer just above the highest of the others, and make `selected` the active layer."""
    listed = viewer.layers
    index = max((listed.index(other) + 1 for other in others if other in listed), default=len(listed))
    with _mouse_off_canvas(viewer):
        listed.insert(index, layer)
        listed.selection.active = selected


def raise_above(viewer: Viewer, layer: Layer, others: Iterable[Layer]) -> None:
    """Move a layer just above the highest of the others, unless it is above them all."""
    listed = viewer.layers
    highest = max((listed.index(other) for other in others if other in listed), default=0)
    if listed.index(layer) < highest:
        with _mouse_off_canvas(viewer):
            listed.move(listed.index(layer), highest + 1)


def select(viewer: Viewer, layer: Layer) -> None:
    with _mouse_off_canvas(viewer):
        viewer.layers.selection.active = layer


@contextmanager
def _mouse_off_canvas(viewer: Viewer) -> Iterator[None]:
    """Work around napari 0.9 failing to select labels with features in 3-D if the mouse has not moved since 2-D."""
    was_over = viewer.mouse_over_canvas
    viewer.mouse_over_canvas = False
    try:
        yield
    finally:
        viewer.mouse_over_canvas = was_over


class SweepLayers:
    """Shows a sweep of γ in layers whose first axis is γ, for which the viewer adds a slider."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layers: list[Layer] = []
        self._gammas: list[float] = []

    def show(self, previews: list[Analysis], origin: Origin) -> None:
        """Replace the present sweep with one preview for each γ, and move the slider to the middle one."""
        self.remove()
        self._gammas = [result.solved.result.gamma for each in previews for result in each.results.values()]
        contents_by_gamma = [Canvas(each, origin.placement).contents(each) for each in previews]
        ndim = self._viewer.dims.ndim + 1
        sources = origin.sources if previews[0].job and previews[0].job.is_local else ()
        for role in contents_by_gamma[0]:
            layer = self._make_layer(role, [contents[role] for contents in contents_by_gamma], ndim, sources)
            self.layers.append(layer)
            self._viewer.add_layer(layer)
        self._viewer.dims.set_point(0, len(contents_by_gamma) // 2)

    def _make_layer(self, role: str, contents: list[Content], ndim: int, sources: Sources) -> Layer:
        """Stack the contents along the first of `ndim` axes. The viewer's axes that they lack get a length of 1."""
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
        """Leave a layer that was painted on to the user."""
        self.layers = [layer for layer in self.layers if layer is not event.source]

    @property
    def gamma(self) -> float | None:
        """Return the γ that the slider is at, or None if no sweep is shown."""
        dims = self._viewer.dims
        listed = [layer for layer in self.layers if layer in self._viewer.layers]
        if not listed or listed[0].ndim > dims.ndim:
            return None
        index = round(dims.point[-listed[0].ndim])
        return self._gammas[int(np.clip(index, 0, len(self._gammas) - 1))]

    def remove(self) -> None:
        """Remove the sweep's layers from the viewer."""
        layers = self.layers
        self.layers = []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)


def tracks_layer(labels: Labels, axes: str, analysis: Analysis) -> Tracks | None:
    """Return a Tracks layer for labels with the given axes, or None without tracks or if time is not first."""
    table = analysis.table
    if table is None or not len(table.get("track", ())) or axes[0] != "T" or labels.ndim > MOST_TRACK_AXES:
        return None
    centroids = centroids_in_layer(analysis, axes)
    has_parent = table["parent_track"] > 0
    pairs = zip(table["track"][has_parent].tolist(), table["parent_track"][has_parent].tolist(), strict=True)
    return Tracks(
        np.column_stack([table["track"], np.nan_to_num(centroids)]),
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
    """Return each object's centroid in the pixels of a layer with the given axes, with NaN along a channel axis."""
    assert analysis.table is not None
    table, specimen, scope = analysis.table, analysis.specimen, analysis.scope
    columns = {}
    for letter, part in zip(specimen.stack.frame_axes, scope.frame_ranges, strict=True):
        columns[letter] = table[FRAME_COLUMNS[letter]] - part.start
    for letter, size, part in zip(specimen.stack.spatial_axes, specimen.grid.sides, scope.region, strict=True):
        columns[letter] = table[f"centroid_{letter.lower()}"] / size - part.start
    return np.column_stack([columns.get(letter, np.full(len(table["label"]), np.nan)) for letter in axes])


def add_psf_layers(viewer: Viewer, placement: Placement, kernels: list[np.ndarray]) -> None:
    """Add a layer for each PSF, with the image's pixel size and axes, so that the z slider moves through the PSF.

    The PSF's central slice is put at the present position of the sliders.
    """
    geometry = placement.geometry({})
    for kernel in kernels:
        spatial = [letter for letter in placement.axes if letter in "ZYX"][-kernel.ndim :]
        lengths = dict(zip(spatial, kernel.shape[-len(spatial) :], strict=True))
        first = placement.axes.index(spatial[0])
        axes = placement.axes[first:]
        scale = geometry["scale"][first:]
        centres = np.array([lengths.get(letter, 1) // 2 for letter in axes])
        is_in_plane = [letter in "YX" for letter in axes]
        point = ((0.0,) * len(axes) + viewer.dims.point)[-len(axes) :]  # the image may have been deleted meanwhile
        viewer.add_image(
            kernel.reshape([lengths.get(letter, 1) for letter in axes]),
            name="PSF",
            rgb=False,
            colormap="magma",
            gamma=PSF_DISPLAY_GAMMA,
            metadata={AXES_KEY: axes, AUXILIARY_KEY: True},
            scale=list(scale),
            translate=list(np.where(is_in_plane, 0, point - centres * scale)),
            units=list(geometry["units"][first:]),
        )
