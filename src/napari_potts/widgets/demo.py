"""The demo, which opens napari with a sample image and the widget, and starts a run."""

import napari
from qtpy.QtCore import QTimer

DELAY_MS = 1500  # a moment to see the blur before the run begins


def show_demo() -> None:
    """Show the demo, and return when its window is closed."""
    viewer = napari.Viewer()
    viewer.open_sample("napari-potts", "blurred_cells")
    _, widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")
    QTimer.singleShot(DELAY_MS, widget.panel.buttons["run"].native.click)
    napari.run()
