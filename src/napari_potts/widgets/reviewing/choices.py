"""The lists of the second widget: which labels, on which images, within which parents."""

from magicgui.widgets import ComboBox, Select, Widget
from napari import Viewer
from napari.layers import Image, Labels, Layer

from napari_potts.widgets.controls.choosers import OTHERS_HEIGHT
from napari_potts.widgets.controls.words import listed
from napari_potts.widgets.running.workbench import Workbench


class Choices:
    """They show the workbench's state, and change it."""

    def __init__(self, viewer: Viewer, workbench: Workbench) -> None:
        self._viewer = viewer
        self._workbench = workbench
        self._is_quiet = False
        self._shown: object = None
        self.labels = ComboBox(label="Labels", tooltip="The layer to correct and measure.", choices=self._labels)
        self.images = Select(
            label="Also measure",
            tooltip="Further images to take intensities from. A result is always measured on all its channels.",
            choices=self._images,
        )
        self.images.max_height = OTHERS_HEIGHT
        self.parents = ComboBox(
            label="Parents",
            tooltip="Larger objects, such as cells. Each row names the one that it lies in.",
            choices=self._parents,
        )
        self.labels.changed.connect(self._on_labels)
        self.images.changed.connect(self._on_others)
        self.parents.changed.connect(self._on_others)

    def refresh(self) -> None:
        """Only if something has changed, since this is called often."""
        chosen = self._workbench.chosen
        follower = None if chosen is None else self._workbench.follower(chosen)
        images, parents = (follower.images, follower.parents) if follower else ([], None)
        state = [(id(layer), layer.name) for layer in self._viewer.layers], list(map(id, (chosen, parents, *images)))
        if state == self._shown:
            return
        self._shown = state
        self._is_quiet = True
        for control, value in ((self.labels, chosen), (self.parents, parents)):
            control.reset_choices()
            control.value = value if value in control.choices else None
        self.images.reset_choices()
        self.images.value = [each for each in images if each in self.images.choices]
        self._is_quiet = False

    def _on_labels(self, layer: Labels | None) -> None:
        if not self._is_quiet:
            self._workbench.choose(layer)

    def _on_others(self, _: object) -> None:
        if not self._is_quiet and self._workbench.chosen is not None:
            self._workbench.follower(self._workbench.chosen).choose(list(self.images.value), self.parents.value)

    def _labels(self, _: Widget) -> list[tuple[str, Layer | None]]:
        return [("none", None), *listed([layer for layer in self._viewer.layers if isinstance(layer, Labels)])]

    def _parents(self, widget: Widget) -> list[tuple[str, Layer | None]]:
        return [
            (name, layer)
            for name, layer in self._labels(widget)
            if layer is None or layer is not self._workbench.chosen
        ]

    def _images(self, _: Widget) -> list[tuple[str, Layer]]:
        return listed([layer for layer in self._viewer.layers if isinstance(layer, Image)])
