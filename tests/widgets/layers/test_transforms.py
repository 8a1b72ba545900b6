"""Tests that sizes and places follow a layer's whole transform and its units, also beside a layer in another unit."""

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Labels
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

from napari_potts.widgets.layers.placement import Placement
from napari_potts.widgets.layers.region import current_frame, offer_line
from napari_potts.widgets.layers.screen import camera_of, pixel_at_sliders
from napari_potts.widgets.layers.sources import labels_stack, stack_of
from napari_potts.widgets.layers.transform import Transform
from napari_potts.widgets.pointer import MousePath

OBLIQUE = "ignore:Non-orthogonal slicing"


def turned(*sizes, degrees=30, shift=0):
    """An affine for pixels of these sizes, which turns the last two axes."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.eye(len(sizes) + 1)
    matrix[-3:-1, -3:-1] = [[cosine, -sine], [sine, cosine]]
    matrix[:-1, -1] = shift
    return matrix @ np.diag([*sizes, 1])


def in_nanometres(layer, pixel):
    """The place of a pixel of a layer in µm, in a viewer that also has a layer in nm."""
    return 1000 * np.array(layer.data_to_world(pixel))


def drag(bench, start, end):
    """Send real mouse events to the canvas, between two points of the displayed plane."""
    canvas, camera = bench.viewer.window._qt_viewer.canvas.native, camera_of(bench.viewer)
    left, none = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
    kinds = QEvent.Type
    steps = [(kinds.MouseButtonPress, start, left, left), (kinds.MouseMove, (start + end) / 2, none, left)]
    steps += [(kinds.MouseMove, end, none, left), (kinds.MouseButtonRelease, end, left, none)]
    for kind, place, button, held in steps:
        down, right = (place[-2:] - camera.center[-2:]) * camera.zoom
        point = QPointF(canvas.width() / 2 + right, canvas.height() / 2 + down)
        QApplication.sendEvent(canvas, QMouseEvent(kind, point, point, button, held, Qt.KeyboardModifier.NoModifier))
        bench.qtbot.wait(30)  # the canvas drops moves that follow each other at once


@pytest.mark.parametrize(
    ("axes", "place", "spacing", "unit"),
    [
        ("YX", {"affine": np.diag([0.5, 0.5, 1]), "units": "um"}, (0.5, 0.5), "µm"),
        ("YX", {"affine": turned(250, -100), "scale": (2, 3), "units": "nm"}, (0.5, 0.3), "µm"),
        ("YX", {"affine": np.array([[0, 2e-4, 9], [5e-4, 0, 9], [0, 0, 1]]), "units": "mm"}, (0.5, 0.2), "µm"),
        ("YX", {"affine": turned(2, 3)}, (2, 3), "layer unit"),
        ("YX", {"affine": turned(1, 1, shift=7)}, None, None),
        ("ZYX", {"affine": turned(2, 500, 500), "units": ("um", "nm", "nm")}, (2, 0.5, 0.5), "µm"),
        ("ZCYX", {"affine": turned(2, 1, 0.5, 0.5), "units": ("um", "pixel", "um", "um")}, (2, 0.5, 0.5), "µm"),
    ],
)
def test_the_pixel_size_comes_from_the_whole_transform(axes, place, spacing, unit):
    stack = stack_of(Image(np.zeros((5,) * len(axes)), **place), axes)
    assert (stack.measured_spacing, stack.unit, stack.warnings) == (spacing, unit, [])


@pytest.mark.filterwarnings(OBLIQUE)
def test_a_drift_is_no_shear_and_leaves_the_time_step():
    affine = turned(2, 0.5, 0.5)
    affine[1:3, 0] = 3
    stack = stack_of(Image(np.zeros((5, 5, 5)), affine=affine, units=("min", "um", "um")), "TYX")
    assert (stack.spacing, stack.metadata.time_step, stack.warnings) == ((0.5, 0.5), 120, [])


@pytest.mark.filterwarnings(OBLIQUE)
def test_a_sheared_voxel_keeps_its_volume_and_gets_a_warning():
    affine = np.diag([2, 0.5, 0.5, 1])
    affine[2, 0] = 1.5
    stack = stack_of(Image(np.zeros((5, 5, 5)), name="sheet", affine=affine, units="um"), "ZYX")
    assert stack.spacing == (2, 0.5, 0.5)
    assert "“sheet” is sheared" in stack.warnings[0]


@pytest.mark.parametrize(
    ("place", "size"),
    [
        ({"scale": (0.5, 0.5)}, 0.5),
        ({"affine": turned(2, 2), "units": "um"}, 2),
        ({"affine": turned(0.5, 0.5), "units": "mm"}, 500),
    ],
)
def test_foreign_labels_take_only_a_missing_unit_from_their_image(place, size):
    image = Image(np.zeros((5, 5)), affine=turned(0.5, 0.5), units="um")
    stack = labels_stack(Labels(np.zeros((5, 5), int), **place), image)
    assert (stack.spacing, stack.unit) == ((size, size), "µm")


def test_a_reconstruction_has_the_detectors_pixel_size():
    placement = Placement.of(Image(np.zeros((5, 5)), affine=turned(3, 0.5)), "YX", 0)
    assert placement.upright().geometry({})["scale"] == pytest.approx((0.5, 0.5))


def test_a_placement_follows_a_part_of_a_coarse_level_without_channels():
    image = Image([np.zeros((2, 8, 8)), np.zeros((2, 4, 4))], multiscale=True, scale=(3, 2, 2))
    placement, origin = Placement.of(image, "CYX", 1), {"Y": 1, "X": 2}
    labels = Labels(np.zeros((2, 2), int), scale=(1, 5), translate=(4, 2), rotate=20, affine=turned(2, 3), units="um")
    followed = Transform.of(placement.following(labels, origin).geometry(origin, dropped=1))
    assert followed.to_world((1, 1)) == pytest.approx(labels.data_to_world((1, 1)))


@pytest.mark.parametrize(("beside", "unit"), [("mm", "micrometer"), ("pixel", "micrometer"), ("nm", "nanometer")])
def test_the_layer_to_draw_in_has_the_images_unit_or_the_viewers_smaller_one(beside, unit):
    viewer = ViewerModel()
    viewer.add_image(np.zeros((5, 5)), units=beside)
    viewer.add_image(np.zeros((5, 5)), units="um")
    offer_line(viewer)
    assert list(map(str, viewer.layers["diameter"].units)) == [unit, unit]


def test_the_sliders_and_a_click_in_3d_beside_smaller_units():
    viewer = ViewerModel()
    data = np.zeros((6, 8, 20, 20), int)
    data[4, 5, 12, 3] = 7
    labels = viewer.add_labels(data, affine=turned(2, 3, 0.5, 0.5, shift=9), units=("min", "um", "um", "um"))
    viewer.add_image(np.zeros((2, 2, 2, 2)), rgb=False, units=("s", "um", "nm", "nm"))
    point = np.multiply(labels.data_to_world((4, 5, 12, 3)), (60, 1000, 1000, 1000))
    viewer.dims.point = point
    assert current_frame(viewer, labels, stack_of(labels, "TZYX")) == (4,)
    assert MousePath(viewer, [point], None, True).first_label(labels) == 7
    viewer.dims.ndisplay = 3
    direction = np.array([0, 1, 0.1, 0])
    mouse = MousePath(viewer, [point - 5000 * direction], direction, True)
    assert [4, 5, 12, 3] in mouse.rays(labels)[0].tolist()
    assert mouse.first_label(labels) == 7


@pytest.mark.filterwarnings(OBLIQUE)
def test_the_slice_of_a_tilted_volume_is_the_one_that_napari_shows():
    viewer = ViewerModel()
    depths = np.broadcast_to(np.arange(30)[:, None, None], (30, 40, 40))
    order = [1, 0, 2, 3]
    image = viewer.add_image(depths, affine=turned(1, 1, 1, shift=3)[order][:, order])
    viewer.dims.set_point(0, 12)
    assert round(pixel_at_sliders(viewer, image)[0]) == image._slice.image.raw.max() > 0


def test_drawing_previewing_and_correcting_beside_a_layer_in_nanometres(bench):
    def draw(start, end):
        drag(bench, in_nanometres(image, start), in_nanometres(image, end))

    def previewed():
        """Return the first and the last pixel of a preview."""
        shape = bench.run("preview").shape
        first = np.rint(image.world_to_data(bench.labels.data_to_world((0, 0, 0))))
        return np.array([first, first + shape - 1])

    viewer, camera = bench.viewer, camera_of(bench.viewer)
    viewer.add_image(np.zeros((2, 2)), units="nm")
    affine = turned(2, 0.5, -0.5, degrees=90, shift=(4, 30, 10))
    image = bench.add(np.stack([bench.image] * 6), affine=affine, units="um")
    bench.set(preset="fast")
    bench.review.show()
    bench.wait()
    bench.qtbot.wait(200)  # the second panel changes the size of the canvas
    viewer.dims.set_point(0, in_nanometres(image, (4, 0, 0))[0])
    camera.center = in_nanometres(image, (4, 48, 16))[1:]
    camera.zoom = max(viewer.window._qt_viewer.canvas.size) / 500 / 24
    visible = previewed()
    assert visible.mean(axis=0) == pytest.approx((4, 48, 16), abs=1)
    assert np.ptp(visible, axis=0).max() == pytest.approx(24, abs=1)

    viewer.reset_view()
    bench.click("measure")
    draw((4, 10, 10), (4, 40, 50))
    bench.click("measure")
    assert bench.form.recipe().diameter == pytest.approx(50, abs=1)
    viewer.layers.remove("diameter")
    bench.set(diameter=None)
    bench.panel.area.value = "rectangle"
    draw((4, 32, 64), (4, 63, 90))
    assert previewed() == pytest.approx(np.array([[4, 32, 64], [4, 63, 90]]), abs=1)
    bench.form.mask.value = viewer.layers["preview area"]
    assert bench.form.polygons().vertices[0].mean(axis=0) == pytest.approx((47.5, 77), abs=1)
    bench.form.mask.value = None

    bench.run("show_psf", operator="gaussian", sigma=(1.0,))
    psf = viewer.layers["PSF"]
    assert in_nanometres(psf, (len(psf.data) // 2, 2, 3)) == pytest.approx(in_nanometres(image, (4, 2, 3)))
    assert viewer.layers.units is not None

    labels = bench.run(operator="identity")
    bench.use("Pick", in_nanometres(image, (4, 16, 80)))
    assert bench.labels.selected_label == labels[4, 16, 80] > 1
    bench.use("Delete", in_nanometres(image, (4, 16, 80)))
    bench.wait()
    assert not bench.labels.data[4, 16, 80]
    bench.review.table.selectRow(4)
    pixel = np.rint(image.world_to_data(np.array([viewer.dims.point[0], *camera.center[-2:]]) / 1000)).astype(int)
    assert bench.labels.data[tuple(pixel)] == bench.labels.selected_label == bench.labels.features["label"][4]


def test_an_affine_given_to_the_labels_survives_new_objects_and_reopening(bench, tmp_path):
    def pixel_area():
        bench.wait()
        return (bench.labels.features["size"] / bench.labels.features["pixels"]).mean()

    tifffile.imwrite(tmp_path / "a.tif", bench.image.astype("f4"))
    bench.form.image.value = bench.open(tmp_path / "a.tif")
    bench.run(preset="fast", spacing=(3.0,))
    bench.labels.affine = turned(1, 1)
    assert pixel_area() == pytest.approx(9)
    sheared = np.array([[500, 0, 7], [300, 250, 7], [0, 0, 1]])
    bench.labels.affine, bench.labels.units = sheared, ("nm", "nm")
    assert pixel_area() == pytest.approx(0.125)
    assert any("is sheared" in text for text in bench.notifications)
    assert "is sheared" in bench.review.status.text()
    bench.run("stop", min_size=3)
    np.testing.assert_array_equal(bench.labels.affine.affine_matrix, sheared)
    assert pixel_area() == pytest.approx(0.125)
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    bench.wait()
    bench.viewer.layers.clear()
    bench.open(tmp_path / "a_labels.ome.tif")
    assert pixel_area() == pytest.approx(0.125)
