"""From a folder to a comparison, a figure and a methods text, and objects from another program."""

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from analyses import rows
from napari.layers import Labels
from qtpy.QtWidgets import QApplication, QDialog

from napari_potts.widgets.folder_page import CONDITION, COUNT, IMAGE


@pytest.fixture
def folder(bench, tmp_path):
    (tmp_path / "in").mkdir()
    for number, name in enumerate(("x_A01", "x_A02", "x_B01"), 1):
        tifffile.imwrite(tmp_path / f"in/{name}.tif", bench.image[: 32 * number].astype("f4"))
        imageio.imwrite(tmp_path / f"in/{name}_cp_masks.png", (5 * bench.truth[: 32 * number]).astype("u2"))
    return tmp_path / "in"


def column(table, number):
    return [table.item(row, number).text() for row in range(table.rowCount())]


def test_the_widget_alone_leads_from_a_folder_with_masks_to_a_plot_a_figure_and_methods(bench, folder, tmp_path):
    image = bench.open(folder / "x_B01.tif")
    bench.form.objects.value = bench.open(folder / "x_B01_cp_masks.png")
    assert isinstance(bench.form.objects.value, Labels)
    assert np.array_equal(bench.run(), 5 * bench.truth)
    bench.answer("batch", folder, tmp_path / "out")
    bench.wait()
    page = bench.panel.tabs.currentWidget()
    assert column(page.table, CONDITION) == ["A01", "A02", "B01"]
    assert column(page.table, COUNT) == ["3", "6", "9"]
    for row in (0, 2):
        page.table.item(row, CONDITION).setSelected(True)
    page.table.item(0, CONDITION).setText("control")
    page.compare.click()
    bench.wait()
    compared = rows(tmp_path / "out/overview/conditions.csv")
    assert [(row["condition"], row["images"]) for row in compared] == [("control", "2"), ("A02", "1")]
    titles = [each.windowTitle() for each in bench.viewer.window._qt_window.findChildren(QDialog)]
    assert str(tmp_path / "out/overview/conditions.png") in titles

    def opened(row):
        page.table.cellClicked.emit(row, IMAGE)
        bench.wait()
        return {layer.name.split("_")[1][:3] for layer in bench.viewer.layers}

    assert opened(0) == {"A01", "B01"}
    assert opened(1) == {"A02", "B01"}
    assert np.array_equal(bench.run(), 5 * bench.truth[:64])
    bench.use("Delete", (16, 16))
    assert opened(0) == {"A01", "A02", "B01"}
    assert image in bench.viewer.layers

    bench.answer("figure", tmp_path / "figure.png")
    bench.wait()
    assert imageio.imread(tmp_path / "figure.png").shape[1] > 2000
    bench.click("methods")
    bench.wait()
    assert QApplication.clipboard().text() == (tmp_path / "out/x_A01_methods.txt").read_text("utf-8")


def test_labels_that_napari_opens_as_an_image_are_compared_with_our_own(bench, folder):
    image = bench.open(folder / "x_B01.tif")
    (masks,) = bench.viewer.open(folder / "x_B01_cp_masks.png", plugin="napari")
    assert bench.form.image.value is image
    bench.run()
    bench.click("keep")
    bench.form.objects.value = masks
    assert np.array_equal(bench.run(), 5 * bench.truth)
    assert "9 labels against 9, of which 9 match" in bench.panel.comparison.text()
    bench.click("copy")
    bench.wait()
    names = {}
    exec(QApplication.clipboard().text(), names)
    assert np.array_equal(names["labels"], 5 * bench.truth)
    bench.open(folder / "x_A01.tif")
    assert bench.form.objects.value is None


def test_a_folder_cannot_take_the_labels_of_one_layer(bench, folder, tmp_path):
    bench.add()
    bench.form.objects.value = bench.viewer.add_labels(bench.truth)
    bench.answer("batch", folder, tmp_path / "out")
    assert "labels of its own" in bench.status
    assert not (tmp_path / "out").exists()
