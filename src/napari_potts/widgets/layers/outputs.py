"""The layers that show results. They are reused from run to run until the user makes one their own."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap, label_colormap

from napari_potts.io.settings_file import to_document
from napari_potts.model.intensity import sample_indices
from napari_potts.widgets.layers.canvas import Canvas, Content
from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.running.messages import Picture

METADATA_KEY = "napari_potts"
MOST_MATCHED_COLOURS = 20_000
LABEL_OPACITY = 0.45


def image_style(role: str, content: Content, sources: tuple[Any, ...]) -> dict[str, Any]:
    """A restored image looks like its source, with room for the peaks that deblurring raises."""
    sample = content.data.flat[sample_indices(content.data.shape, 1 << 14)]
    if role.startswith("residual"):
        limit = 4 * float(sample.std()) or 1.0
        return {"colormap": "PiYG", "contrast_limits": (-limit, limit)}
    if not sources:
        low, high = np.percentile(sample, [0.1, 99.9]).tolist()
        return {"contrast_limits": (low, high if high > low else low + 1)}
    source = sources[min(int(role.split()[1]), len(sources) - 1) if " " in role else 0]
    blending = "additive" if " " in role and not role.endswith(" 0") else "translucent"
    low, high = source.contrast_limits
    if not content.is_rgb:
        high = max(high, float(np.percentile(sample, 99.9)))
    return {"colormap": source.colormap, "contrast_limits": (low, high), "gamma": source.gamma, "blending": blending}


class Outputs:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layers: dict[str, Layer] = {}
        self.canvas: Canvas | None = None
        self._arrays: dict[str, np.ndarray] = {}
        self._names: dict[str, str] = {}
        self._looks: dict[str, Any] = {}
        self._source: Callable[[], Any] = lambda: None
        self.is_edited = False
        self._palette, self._has_outlines = label_colormap(49), False

    def owns(self, layer: Layer) -> bool:
        return any(layer is own for own in self.layers.values())

    def show(self, picture: Picture, placement: Placement, sources: tuple[Any, ...]) -> None:
        scope = picture.solved.scope
        for role, layer in list(self.layers.items()):
            # A result that the user has renamed is not given up to another image.
            is_claimed = self._source() is not sources[0] and not layer.name.startswith(self._names[role])
            if is_claimed or layer.data is not self._arrays[role]:
                self.release(layer)
        if self.canvas is None or self.canvas.scope is not scope:
            self.canvas = Canvas(scope, placement)
        self._source, self.is_edited = weakref.ref(sources[0]), False
        for earlier in picture.earlier:
            self.canvas.paste(earlier)
        contents = self.canvas.paste(picture)
        for role in [
            role
            for role in self.layers
            if role not in contents and (picture.table is not None or "residual" not in role)
        ]:
            self._remove(role)
        # The settings alone reproduce the result; where they leave γ open, "run" has the value that was chosen.
        run = {
            "gamma": picture.solved.calibration.gamma,
            "is_preview": scope.is_preview,
            "stage": picture.solved.result.stage,
        }
        metadata = {METADATA_KEY: to_document(scope.job.recipe) | {"run": run}}
        # napari takes tenths of a second to make a layer, so the first live frame brings only the labels.
        if picture.table is None and "labels" not in self.layers:
            contents = {"labels": contents["labels"]}
        for role, content in contents.items():
            style = {} if role == "labels" else image_style(role, content, sources if scope.job.is_local else ())
            self._update(role, content, f"{sources[0].name} {role}", style).metadata.update(metadata)
        self._describe_labels(self.layers["labels"], picture)

    def _update(self, role: str, content: Content, name: str, style: dict[str, Any]) -> Layer:
        layer = self.layers.get(role)
        if layer is not None and (layer.data.ndim, getattr(layer, "rgb", False)) != (content.data.ndim, content.is_rgb):
            self._remove(role)
            layer = None
        if layer is None:
            layer = self._add(role, content, name, style)
            looks = getattr(layer, "contrast_limits", None)
        else:
            layer.data = content.data
            for key, value in content.geometry.items():
                if not np.array_equal(layer.affine.affine_matrix if key == "affine" else getattr(layer, key), value):
                    setattr(layer, key, value)
            # While the source stays the same, a name or a look that the user has set is left alone.
            looks = self._looks[role]
            for key, value in {"name": name, **style}.items():
                if name != self._names[role] or (key == "contrast_limits" and layer.contrast_limits == looks):
                    setattr(layer, key, value)
                    looks = getattr(layer, "contrast_limits", None)
        self._arrays[role], self._names[role], self._looks[role] = layer.data, name, looks
        return layer

    def _add(self, role: str, content: Content, name: str, style: dict[str, Any]) -> Layer:
        if role == "labels":
            layer = Labels(content.data, name=name, opacity=LABEL_OPACITY, colormap=self._palette, **content.geometry)
            layer.events.paint.connect(self._on_paint)
        else:
            layer = Image(content.data, name=name, rgb=content.is_rgb, **content.geometry, **style)
        self.layers[role] = layer
        labels = self.layers.get("labels")
        below = self._viewer.layers.index(labels) if labels in self._viewer.layers else len(self._viewer.layers)
        self._viewer.layers.insert(below, layer)
        self._viewer.layers.selection.active = self.layers.get("labels", layer)
        if role == "labels":
            self.set_outlines(self._has_outlines)
        return layer

    def _describe_labels(self, layer: Labels, picture: Picture) -> None:
        table = self.canvas and self.canvas.table
        if table and picture.table is not None:
            layer.features = {"index": table["label"], **table}
        elif not table and len(layer.features):
            layer.features = {}
        # Finished labels are the true ones, so it is the colour map that keeps their live colours.
        colours = picture.colours if len(picture.solved.scope.frames) == 1 else None
        if colours is not None and 1 < len(colours) < MOST_MATCHED_COLOURS:
            layer.colormap = CyclicLabelColormap(
                colors=self._palette.map(np.append(colours, colours.max() + np.arange(1, 50)))
            )
        elif len(layer.colormap.colors) != len(self._palette.colors):
            layer.colormap = self._palette

    def set_outlines(self, is_on: bool) -> None:
        self._has_outlines = is_on
        if (layer := self.layers.get("labels")) is not None:
            layer.contour, layer.opacity = (1, 1.0) if is_on else (0, LABEL_OPACITY)

    def _on_paint(self, event: Any) -> None:
        self.is_edited = True
        self.release(event.source)

    def release(self, layer: Layer) -> None:
        """Never touch this layer again: it was painted on, kept, changed or deleted."""
        for role in [role for role, own in self.layers.items() if own is layer]:
            del self.layers[role], self._arrays[role]
            if role == "labels":
                layer.events.paint.disconnect(self._on_paint)
            if self.canvas:
                self.canvas.release(role)

    def _remove(self, role: str) -> None:
        layer = self.layers[role]
        self.release(layer)
        self._viewer.layers.remove(layer)

    def keep(self) -> None:
        """Leave the present layers to the user, named by their γ. The next result gets new ones."""
        if not self.layers:
            raise ValueError("There is no new result to keep. Press Run first.")
        for layer in list(self.layers.values()):
            self.release(layer)
            layer.name = f"{layer.name} (γ = {layer.metadata[METADATA_KEY]['run']['gamma']:g})"
