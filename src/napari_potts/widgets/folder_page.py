"""The tab “Folder”, which lists the images of a batch, opens them, and compares their conditions."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from napari.layers import Labels, Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QHeaderView,
    QLabel,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_potts.analysis.folder_listing import ListedImage, compare
from napari_potts.widgets.controls.messages import Notice, for_the_widget
from napari_potts.widgets.controls.picture_window import show_picture
from napari_potts.widgets.layers.layer_info import sibling_channels
from napari_potts.widgets.layers.layer_list import select
from napari_potts.widgets.save_dialog import SAVE
from napari_potts.widgets.workspace import Workspace

HEADINGS = "Image", "Condition", "Count", "Warnings"
IMAGE, CONDITION, COUNT, WARNINGS = range(len(HEADINGS))
WIDTHS = 100, 85, 50  # pixels, of all columns but the last, which takes the rest
_HINT = "Click on an image to open it. To enter a condition, select it in one or more rows, and type."


class FolderPage(QWidget):
    """Shows a `table` of the images in a folder of results. The button `compare` writes and shows their comparison."""

    def __init__(self, workspace: Workspace, notice: Notice) -> None:
        super().__init__()
        self._workspace = workspace
        self._notice = notice
        self._folder = Path()
        self._images: Sequence[ListedImage] = ()
        self._opened: Path | None = None  # the labels that the last click opened
        self._layers_before: set[int] = set()  # the identities of the layers that were open before that
        self.table = QTableWidget(0, len(HEADINGS))
        self.table.setHorizontalHeaderLabels(HEADINGS)
        self.table.setWordWrap(False)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.table.horizontalHeader().setStretchLastSection(True)
        for column, width in enumerate(WIDTHS):
            self.table.setColumnWidth(column, width)
        self.table.cellClicked.connect(self._on_click)
        self.table.itemChanged.connect(self._fill_selected)
        self.compare = QPushButton("Compare conditions")
        self.compare.setToolTip("Write a table and a plot into the overview, with a mean over each condition's images.")
        self.compare.clicked.connect(lambda: notice.attempt(self._compare))
        hint = QLabel(_HINT)
        hint.setWordWrap(True)
        column = QVBoxLayout(self)
        column.setContentsMargins(2, 4, 2, 4)
        for widget in hint, self.table, self.compare:
            column.addWidget(widget)

    def show_images(self, folder: Path, images: Sequence[ListedImage]) -> None:
        """List the images. Conditions that have been typed for this folder stay."""
        typed = self._conditions() if folder == self._folder else {}
        self._folder, self._images = folder, images
        self.table.clearSelection()
        self.table.setRowCount(len(images))
        for row, image in enumerate(images):
            count = "failed" if image.number is None else str(image.number)
            texts = image.name, typed.get(image.name, image.condition), count, for_the_widget(image.notes)
            for column, text in enumerate(texts):
                item = QTableWidgetItem(text)
                item.setToolTip("" if column == CONDITION else text)
                if column != CONDITION or image.labels_file is None:
                    item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                self.table.setItem(row, column, item)

    def _conditions(self) -> dict[str, str]:
        rows = (row for row, image in enumerate(self._images) if image.labels_file)
        return {self._images[row].name: self.table.item(row, CONDITION).text().strip() for row in rows}

    def _fill_selected(self, edited: QTableWidgetItem) -> None:
        """Give all selected rows the condition that has been typed into one of them."""
        for item in self.table.selectedItems() if edited.isSelected() else ():
            if item.column() == CONDITION and self._images[item.row()].labels_file:
                item.setText(edited.text())

    def _compare(self) -> str:
        if self._workspace.scheduler.task(SAVE):
            raise ValueError("The last files are still being written. Wait a moment, and compare again.")
        work = partial(compare, self._folder, self._conditions())

        def show(plot: Path, warnings: list[str]) -> str:
            show_picture(self._workspace.window, plot)
            self._notice.warn(warnings)
            return f"Saved the comparison as {plot.name} and as a table, in {plot.parent}."

        def done(answer: tuple[Path, list[str]]) -> None:
            self._notice.attempt(partial(show, *answer))

        self._workspace.scheduler.start(SAVE, lambda _: work(), done, self._notice.fail)
        return "Comparing…"

    def _on_click(self, row: int, column: int) -> None:
        if column != CONDITION:
            self._notice.attempt(partial(self._open, self._images[row]))

    def _open(self, image: ListedImage) -> str:
        """Open a result, which brings its image with it. It replaces the one before, unless that has unsaved work."""
        viewer = self._workspace.viewer
        if image.labels_file is None:
            raise ValueError(f"{image.name} has no result. {image.notes}")
        if layer := self._layer_of(image.labels_file):
            select(viewer, layer)
            self._workspace.choose(self._workspace.view_of(layer))
            return ""
        if not image.labels_file.exists():
            raise ValueError(f"{image.labels_file.name} is gone. Run on the folder again.")
        for earlier in self._replaceable_layers():
            if earlier in viewer.layers:
                viewer.layers.remove(earlier)
        self._opened, self._layers_before = image.labels_file, set(map(id, viewer.layers))
        viewer.open(image.labels_file, plugin="napari-potts")
        return ""

    def _layer_of(self, labels_file: Path | None) -> Labels | None:
        layers = (layer for layer in self._workspace.viewer.layers if isinstance(layer, Labels) and layer.source.path)
        return next((layer for layer in layers if Path(layer.source.path or "") == labels_file), None)

    def _replaceable_layers(self) -> list[Layer]:
        """Return the layers that the last click has brought, unless the user has worked on them."""
        workspace, labels = self._workspace, self._layer_of(self._opened)
        if labels is None:
            return []
        view = workspace.view_of(labels)
        if view.has_unsaved_work or len(workspace.views_of(view.image)) > 1:
            return []
        layers: list[Layer] = [labels]
        if view.layers and view.image:
            channels = sibling_channels(view.image, workspace.viewer.layers).values()
            layers += [*view.layers.layers.values(), *view.layers.origin.sources, *channels]
        return [layer for layer in layers if id(layer) not in self._layers_before]
