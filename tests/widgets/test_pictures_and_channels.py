"""The picture alone, and images with several channels."""

import numpy as np
import pytest
import tifffile
from helpers import discs, noisy
from napari.layers import Labels

import napari_potts as potts
from napari_potts.widgets.objects_dock import DOCK_NAME, ObjectsWidget


def open_stains(bench, path, names):
    pixels = np.stack([noisy(bench.image * (bench.truth % 3 == each), seed=each) for each in (1, 2)] + [bench.image])
    tifffile.imwrite(path, pixels, metadata={"axes": "CYX", "Channel": {"Name": names}}, photometric="minisblack")
    bench.open(path)
    return list(bench.viewer.layers)


def test_only_the_picture_makes_and_saves_no_labels(bench, tmp_path):
    bench.add()
    bench.run(output="picture")
    assert bench.form.recipe().operator == "estimated"
    bench.run("stop", operator="gaussian")
    assert not any(isinstance(layer, Labels) for layer in bench.viewer.layers)
    assert bench.on_view == ["cells", "cells deblurred"]
    bench.answer("save_all", tmp_path / "a_deblurred.ome.tif")
    bench.wait()
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "a_deblurred.ome.tif",
        "a_methods.txt",
        "a_settings.json",
    ]
    expected = potts.deblur(potts.solve(bench.image, operator=potts.GaussianBlur(2)))
    np.testing.assert_allclose(tifffile.imread(tmp_path / "a_deblurred.ome.tif"), expected, atol=1e-5)
    assert bench.run("stop", output="objects").max() == 9


def test_a_picture_takes_the_place_of_corrected_labels_neither_on_view_nor_on_disk(bench, tmp_path):
    bench.add()
    bench.run(operator="gaussian")
    bench.use("Delete", (16, 16))
    layer = bench.labels
    bench.answer("save_all", tmp_path / "a_labels.ome.tif")
    bench.wait()
    bench.run("stop", output="picture")
    assert (layer in bench.viewer.layers, layer.visible, layer.data[16, 16]) == (True, False, 0)
    bench.answer("save_all", tmp_path / "a_deblurred.ome.tif")
    assert "the labels and the table" in bench.reply("Cancel")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a_labels.ome.tif"), layer.data)


@pytest.mark.parametrize("name", ["DAPI", "Hoechst 33342", "blue"])
def test_a_nuclear_stain_is_proposed_by_its_name(bench, tmp_path, name):
    *others, nuclei = open_stains(bench, tmp_path / "a.ome.tif", ["lysosomes", "mitochondria", name])
    assert bench.form.image.value is nuclei
    bench.form.others.value = others
    assert bench.form.channel.widget.native.isVisibleTo(bench.panel)
    assert (bench.run().max(), bench.form.recipe().channel) == (9, 2)
    bench.set(channel=0)
    bench.form.others.value = others[:1]
    assert bench.form.recipe().channel == 0


def test_the_mean_of_unnamed_channels_gets_a_warning(bench, tmp_path):
    _, *bench.form.others.value = open_stains(bench, tmp_path / "a.ome.tif", ["one", "two", "three"])
    bench.run(preset="fast")
    assert "mean of all channels" in bench.status


def test_a_channels_picture_takes_the_place_of_that_channel_alone(bench, tmp_path):
    layers = open_stains(bench, tmp_path / "a.ome.tif", ["one", "two", "three"])
    bench.run(operator="gaussian", preset="fast")
    picture = bench.viewer.layers["a one deblurred"]
    assert (bench.on_view[:3], picture.blending) == (["a two", "a three", picture.name], "additive")
    bench.click("flip")
    assert [each.visible for each in (*layers, picture)] == [True, True, True, False]
    picture.visible = True
    assert not layers[0].visible
    bench.viewer.layers.remove(picture)
    assert layers[0].visible


def test_hundreds_of_cells_show_as_outlines(bench):
    bench.add(noisy(discs(360, 20, 5)[0]))
    bench.panel.outlines.value = True
    assert bench.run(cell_distance=3.0, preset="fast").max() > 256
    shown = bench.viewer.screenshot(flash=False)
    bench.viewer.layers["cells cells"].visible = False
    assert (bench.viewer.screenshot(flash=False) != shown).any(axis=-1).mean() > 0.02


def test_the_second_panel_opens_once_and_under_the_menus_name(bench):
    for _ in range(2):
        bench.click("review")
    opened = [name for name, each in bench.viewer.window.dock_widgets.items() if isinstance(each, ObjectsWidget)]
    assert opened == [DOCK_NAME]
    bench.viewer.window.remove_dock_widget(bench.viewer.window.dock_widgets[DOCK_NAME])
    bench.viewer.window.add_plugin_dock_widget("napari-potts", "Potts objects")
    bench.click("review")
    assert DOCK_NAME not in bench.viewer.window.dock_widgets
