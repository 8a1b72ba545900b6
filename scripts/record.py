"""Record the README's animation and the tutorial's screenshots from the real viewer, into docs/images.

xvfb-run -a -s "-screen 0 1600x1000x24" .venv/bin/python scripts/record.py
"""

import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QCursor
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_potts.widgets.objects_dock import DOCK_NAME

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
DRAG = 0, -12, -26, -40, -26, -12, 4, 20, 36  # pixels from where the slider was
viewer = napari.Viewer()
viewer.window.resize(1180, 720)
dock, widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")
panel = widget.panel


def wait(condition=lambda: not widget.is_busy, at_least=0.3):
    deadline = time.perf_counter() + at_least
    while time.perf_counter() < deadline or not condition():
        QApplication.processEvents()
        time.sleep(0.005)


def screenshot():
    return Image.fromarray(viewer.window.screenshot(canvas_only=False, flash=False)[..., :3])


def save(name):
    wait()
    screenshot().quantize(256, dither=Image.Dither.NONE).save(FOLDER / name, optimize=True)


def press(name):
    panel.buttons[name].native.click()


def open_sample(name):
    viewer.layers.clear()
    viewer.open_sample("napari-potts", name)
    dock.raise_()
    wait()
    viewer.reset_view()


def solve_sample(name):
    open_sample(name)
    press("run")
    wait()


def record_animation():
    """A drag of γ with the mouse, down and up again, and the run that its release starts."""
    solve_sample("stained_tissue")
    frames = [screenshot()]
    slider = widget.form.gamma.slider
    start = (slider.value() - slider.minimum()) / (slider.maximum() - slider.minimum()) * slider.width()
    places = [QPoint(round(start) + shift, slider.height() // 2) for shift in DRAG]
    QTest.mousePress(slider, Qt.MouseButton.LeftButton, pos=places[0])
    for place in places[1:]:
        QTest.mouseMove(slider, place)
        wait(at_least=0.1)
        frames.append(screenshot())
    QTest.mouseRelease(slider, Qt.MouseButton.LeftButton, pos=places[-1])
    wait(at_least=1)
    frames.append(screenshot())
    small = [
        each.resize((885, 540), Image.Resampling.LANCZOS).quantize(96, dither=Image.Dither.NONE) for each in frames
    ]
    durations = [1500, *[300] * (len(small) - 2), 2500]
    small[0].save(FOLDER / "demo.gif", save_all=True, append_images=small[1:], duration=durations, loop=0)


def record_stroke(review):
    """Across the largest object, with the button still down."""
    review.table.selectRow(int(widget.view.table["size"].argmax()))
    viewer.scene.camera.zoom *= 3
    review.buttons["Split"].click()
    canvas = viewer.window._qt_viewer.canvas.native
    places = [canvas.rect().center() + QPoint(step // 4, step) for step in range(-70, 71, 20)]
    QCursor.setPos(canvas.mapToGlobal(places[0]))
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=places[0])
    for place in places:
        QCursor.setPos(canvas.mapToGlobal(place))
        QTest.mouseMove(canvas, place)
        wait(at_least=0.05)
    save("correct.png")
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=places[-1])


FOLDER.mkdir(exist_ok=True)
record_animation()

panel.outlines.value = True
solve_sample("two_stains")
press("review")
wait()
viewer.reset_view()
save("objects.png")
record_stroke(viewer.window.dock_widgets[DOCK_NAME])
panel.outlines.value = False

solve_sample("porous_material")
save("classes.png")

panel.tabs.setCurrentWidget(panel.pages["Objects"])
solve_sample("cells_with_spots")
save("cells.png")

solve_sample("dividing_cells")
viewer.dims.set_point(0, 9)
save("tracks.png")
panel.tabs.setCurrentWidget(panel.pages["Job"])

solve_sample("widefield_stack")
viewer.layers[0].visible = False
viewer.dims.ndisplay = 3
viewer.scene.camera.angles = 15, 20, 50
save("volume.png")
viewer.close()
