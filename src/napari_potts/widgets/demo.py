"""napari with the sample and the widget, already running."""

import napari
from qtpy.QtCore import QTimer

DELAY_MS = 1500  # a moment to see the blur before the run begins


def show_demo() -> None:
    """Returns when the window is closed."""
    viewer = napari.Viewer()
    viewer.open_sample("napari-potts", "blurred_cells")
    _, widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")
    QTimer.singleShot(DELAY_MS, widget.panel.buttons["run"].native.click)
    napari.run()
