"""Record the README's animation and the tutorial's screenshots from the real viewer, into docs/images.

xvfb-run -a -s "-screen 0 1600x1000x24" .venv/bin/python scripts/record.py
"""

import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
viewer = napari.Viewer()
viewer.window.resize(1180, 700)
widget = viewer.window.add_plugin_dock_widget("napari-potts", "Potts segmentation")[1]
panel = widget.panel


def wait(condition=lambda: not widget.is_busy, at_least=0.3):
    deadline = time.perf_counter() + at_least
    while time.perf_counter() < deadline or not condition():
        QApplication.processEvents()
        time.sleep(0.005)


def screenshot():
    return Image.fromarray(viewer.window.screenshot(canvas_only=False, flash=False)[..., :3])


def save(name):
    screenshot().quantize(256, dither=Image.Dither.NONE).save(FOLDER / name, optimize=True)


def press(name):
    panel.buttons[name].native.click()


FOLDER.mkdir(exist_ok=True)
viewer.open_sample("napari-potts", "blurred_cells")
wait()
frames = [screenshot()]
# Screenshots are slower than the solver, so it is held for each.
press("run")
while widget.is_busy:
    shown = widget.session.picture
    wait(lambda shown=shown: widget.session.picture is not shown or not widget.is_busy, 0)
    press("pause")
    frames.append(screenshot())
    press("pause")
wait()
frames.append(screenshot())
small = [frame.resize((944, 560), Image.Resampling.LANCZOS).quantize(128, dither=Image.Dither.NONE) for frame in frames]
small[0].save(
    FOLDER / "demo.gif",
    save_all=True,
    append_images=small[1:],
    duration=[1500, *[300] * (len(small) - 2), 2500],
    loop=0,
)

panel.sections["Objects"].expand(animate=False)
wait()
save("objects.png")
panel.sections["Objects"].collapse(animate=False)
panel.sections["Tuning by eye"].expand(animate=False)
widget.form.fields["output"].set("segments")
wait()
press("sweep")
wait()
viewer.dims.set_point(0, 0)
wait()
save("sweep.png")
viewer.close()
