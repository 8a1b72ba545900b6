"""Creates and updates the layers that show an analysis."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import Scope
from napari_potts.io.layer_data import AXES_KEY
from napari_potts.io.settings_file import to_document
from napari_potts.widgets.layers.layer_info import METADATA_KEY, PixelLayer, is_rgb, sibling_channels
from napari_potts.widgets.layers.layer_list import insert_above
from napari_potts.widgets.layers.placement import move_layer
from napari_potts.widgets.layers.result_arrays import Content, ResultArrays
from napari_potts.widgets.layers.sources import Origin
from napari_potts.widgets.layers.styles import (
    FADED_OPACITY,
    LABEL_OPACITY,
    RELATED_OPACITIES,
    ImageStyle,
    colours_by,
    image_style,
    new_image,
    restyle,
    set_colours,
)

_RESTORATIONS = "restored", "deblurred"  # the roles of the images that are shown in place of the raw image


class _Assigned(NamedTuple):
    """Records what the plugin last assigned to a layer, so that changes by the user can be detected."""

    data: object
    name: str
    contrast_limits: list[float | None] | None = None


class ResultLayers:
    """Shows successive analyses in the same layers. `layers` holds the layers by role; see `ResultArrays`.

    A layer's name is the source's name, then `kind`, such as "preview ", and then the role.
    """

    def __init__(self, viewer: Viewer, origin: Origin, kind: str = "") -> None:
        self._viewer = viewer
        self.origin = origin
        self.layers: dict[str, PixelLayer] = {}
        self.arrays: ResultArrays | None = None
        self._placement = origin.placement  # the placement that `arrays` was made with
        self._kind = kind
        self._assigned: dict[str, _Assigned] = {}
        self._covered: list[Layer] = []  # the sources that are hidden in favour of their restored images
        self._is_restored = False
        self._shows_raw = True
        self._has_outlines = False
        self._opacity: float | None = None  # of the labels, while they are faded
        self._visible_role = "restored"
        self._deblurred_scope: Scope | None = None  # the scope that the deblurred layers show

    @property
    def labels(self) -> Labels | None:
        layer = self.layers.get("labels")
        return layer if isinstance(layer, Labels) else None

    def has_assigned_data(self, role: str) -> bool:
        """Return whether the role's layer still has the array that the plugin assigned."""
        return self.layers[role].data is self._assigned[role].data

    @property
    def restorations(self) -> list[PixelLayer]:
        """The layers of the restored and the deblurred image."""
        return [layer for role, layer in self.layers.items() if role.startswith(_RESTORATIONS)]

    @property
    def is_additive(self) -> bool:
        """Whether the image has further channels, which must stay on view. The source is then hidden, not covered."""
        sources = self.origin.sources
        siblings = sibling_channels(sources[0], self._viewer.layers).values()
        return not self._kind and any(each not in sources for each in siblings)

    def show(self, analysis: Analysis, below: Sequence[Layer] = ()) -> None:
        """Show the analysis, reusing the layers that fit. New layers are inserted above the layers `below`."""
        assert analysis.job is not None
        self.follow_job(analysis)
        placement = self.origin.placement
        if self.arrays is None or self.arrays.scope is not analysis.scope or self._placement is not placement:
            self.arrays, self._placement = ResultArrays(analysis, placement), placement
        contents = self.arrays.contents(analysis)
        is_running = any(each.is_iterate for each in analysis.results.values())
        awaits_picture = analysis.shows_picture or not analysis.is_finished
        for role in list(self.layers):
            is_pending = is_running and not role.startswith(("restored", "labels"))
            if role.startswith("deblurred"):
                is_pending = awaits_picture
            self._drop_unless_reusable(role, contents.get(role), is_pending)
        for role in RELATED_OPACITIES.keys() & self.layers.keys() - contents.keys():
            if self.layers[role].data.any():  # an iterate has no cells or spots, and the old ones would mislead
                self.layers[role].data[...] = 0
                self.layers[role].refresh()
        self._show_contents(analysis, contents, below)
        self.colour_cells()
        has_picture = any(role.startswith("deblurred") for role in contents)
        had_picture = self._visible_role == "deblurred" and analysis.scope is self._deblurred_scope
        keeps_picture = had_picture and analysis.shows_picture
        self._make_visible("deblurred" if has_picture or keeps_picture else "restored")

    def follow_job(self, analysis: Analysis) -> None:
        """Leave the raw image on view unless a blur was undone. A flip by the user holds until that changes."""
        if analysis.is_restored != self._is_restored:
            self._is_restored, self._shows_raw = analysis.is_restored, not analysis.is_restored
            self._make_visible(self._visible_role, force=True)

    def show_picture(self, analysis: Analysis) -> None:
        """Add the deblurred image of the analysis that is shown, without changing the labels."""
        if self.arrays is None or self.arrays.scope is not analysis.scope:
            return
        contents = {role: each for role, each in self.arrays.contents(analysis).items() if role.startswith("deblurred")}
        for role in contents.keys() & self.layers.keys():
            self._drop_unless_reusable(role, contents[role], is_pending=False)
        if contents:
            self._show_contents(analysis, contents, ())
            self._deblurred_scope = analysis.scope
            self._make_visible("deblurred")

    def show_related(self, analysis: Analysis) -> None:
        """Update the cells after their nuclei were corrected. A layer that the user deleted is not added again."""
        if self.arrays is not None and self.arrays.scope is analysis.scope:
            for role in self.arrays.related_contents(analysis).keys() & self.layers.keys():
                self.layers[role].refresh()

    def colour_cells(self) -> None:
        """Give the cells the colours of their nuclei."""
        cells = self.layers.get("cells")
        if self.labels is not None and isinstance(cells, Labels):
            set_colours(cells, self.labels.colormap)

    def _on_paint(self, event: Event) -> None:
        """Release a layer of cells or spots to the user, who has painted on it although it is not editable."""
        for role, layer in self.layers.items():
            if layer is event.source and self.arrays is not None:
                self.arrays.release(role)
        self.release(event.source)

    def _drop_unless_reusable(self, role: str, content: Content | None, is_pending: bool) -> None:
        """Release a layer, other than the labels, whose data the user replaced. Remove a layer that does not fit."""
        if role != "labels" and not self.has_assigned_data(role):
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
                if role.startswith(_RESTORATIONS):
                    layer.visible = role.startswith(prefix) and not self._shows_raw
        self._visible_role = prefix
        self._cover_sources()

    def flip(self) -> None:
        """Show the raw image if a restored one is on view, and otherwise that."""
        self._shows_raw = any(layer.visible for layer in self.restorations)
        self._make_visible(self._visible_role, force=True)

    def _cover_sources(self, _: object = None) -> None:
        """Hide the sources for as long as their restored images are added to the other channels."""
        if self.is_additive and any(layer.visible for layer in self.restorations):
            for source in [each for each in self.origin.sources if each.visible]:
                self._covered.append(source)
                source.visible = False
        else:
            while self._covered:
                self._covered.pop().visible = True

    def _show_contents(self, analysis: Analysis, contents: dict[str, Content], below: Sequence[Layer]) -> None:
        assert analysis.job is not None
        sources = self.origin.sources
        provenance = _provenance(analysis)
        for role, content in contents.items():
            name = f"{sources[0].name} {self._kind}{role}"
            if role == "labels" or role in RELATED_OPACITIES:
                self._show_labels(role, content, name, below)
            else:
                style = image_style(role, content, sources * analysis.job.is_local, self.is_additive)
                self._show_image(role, content, name, style, below)
            self.layers[role].metadata[METADATA_KEY] = provenance

    def follow_labels(self) -> None:
        """Show later analyses with the transform and the units that the user has given the labels."""
        if self.labels is not None and self.arrays is not None:
            placement = self.origin.placement.following(self.labels, self.arrays.origin)
            self.origin = self.origin._replace(placement=placement)

    def take_labels(self, layer: Labels) -> None:
        """Show the next labels in the given layer, and keep that layer's name."""
        self.layers["labels"] = layer
        self._assigned["labels"] = _Assigned(layer.data, f"{self.origin.sources[0].name} {self._kind}labels")

    def take_images(self, other: "ResultLayers") -> None:
        """Take over all layers of `other` except its labels."""
        for role in [role for role in other.layers if role != "labels"]:
            self.layers[role], self._assigned[role] = other.layers.pop(role), other._assigned.pop(role)
        for layer in self.restorations:
            layer.events.visible.connect(self._cover_sources)
        self._covered, other._covered = other._covered, []
        self._visible_role, self._shows_raw, self._is_restored = (
            other._visible_role,
            other._shows_raw,
            other._is_restored,
        )
        other.arrays = None

    def _show_labels(self, role: str, content: Content, name: str, below: Sequence[Layer]) -> None:
        """Show the labels, the cells or the spots. A name set by the user stays until the source's name changes."""
        assert self.arrays is not None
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
        layer.metadata[AXES_KEY] = self.arrays.label_axes
        if role != "labels":  # cells and spots are computed from the objects and the settings
            layer.editable = False

    def _show_image(self, role: str, content: Content, name: str, style: ImageStyle, below: Sequence[Layer]) -> None:
        """Show a result image. A name and a style set by the user stay until the source's name changes."""
        layer = self.layers.get(role)
        if not isinstance(layer, Image):
            layer = new_image(content, name, style)
            self._assigned[role] = _Assigned(layer.data, name, layer.contrast_limits)  # first, as inserting can fail
            if role.startswith(_RESTORATIONS):
                layer.visible = role.startswith(self._visible_role) and not self._shows_raw
                layer.events.visible.connect(self._cover_sources)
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
        siblings = sibling_channels(sources[0], self._viewer.layers).values()
        images = [each for each in self.layers.values() if each is not self.labels]
        images = [each for each in images if isinstance(each, Image) or isinstance(layer, Labels)]
        self.layers[role] = layer
        insert_above(self._viewer, layer, [*sources, *siblings, *below, *images], self.labels or layer)

    def set_outlines(self, is_on: bool) -> None:
        """Switch between filled labels and outlines, for this result and later ones."""
        self._has_outlines = is_on
        for role, layer in self.layers.items():
            if isinstance(layer, Labels):
                layer.contour = 1 if is_on else 0
                layer.opacity = 1.0 if is_on else RELATED_OPACITIES.get(role, LABEL_OPACITY)

    def fade_labels(self, is_faded: bool) -> None:
        """Make the labels faint, or give them back their opacity."""
        if self.labels is not None and is_faded and self._opacity is None:
            self._opacity, self.labels.opacity = self.labels.opacity, FADED_OPACITY
        elif not is_faded and self._opacity is not None:
            if self.labels is not None:
                self.labels.opacity = self._opacity
            self._opacity = None

    def release(self, layer: Layer) -> None:
        """Leave the layer to the user, and never change it again."""
        for role in [role for role, own in self.layers.items() if own is layer]:
            del self.layers[role], self._assigned[role]
        self._cover_sources()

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
