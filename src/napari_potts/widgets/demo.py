"""napari with the sample and the widget, already running."""

import napari
from qtpy.QtCore import QTimer


def show_demo() -> None:
    viewer = napari.Viewer()
    viewer.open_sample("napari-potts", "blurred_cells")
    _, widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")
    QTimer.singleShot(1500, widget.panel.buttons["run"].native.click)  # after a moment to see the blur
    napari.run()
