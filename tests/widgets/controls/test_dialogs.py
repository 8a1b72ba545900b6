"""Tests the buttons that read and write files."""

import csv
import json
from pathlib import Path

import numpy as np
import tifffile
from helpers import blur
from napari.layers._layer_actions import _split_stack

from napari_potts.io.settings_file import load_settings
from napari_potts.model.recipe import Recipe


def test_every_setting_survives_loading_and_saving(bench, tmp_path):
    bench.add(np.stack([bench.image] * 7))
    stored = Path(__file__).parents[2] / "io" / "settings_version_1.json"
    bench.answer("load", stored)
    bench.answer("save", tmp_path / "s.json")
    assert load_settings(tmp_path / "s.json") == load_settings(stored)
    bench.click("defaults")
    assert bench.form.recipe() == Recipe(axes="ZYX", polarity="auto")


def test_export_and_a_batch_with_a_psf_layer(bench, tmp_path):
    bench.form.psf.value = bench.viewer.add_image(blur(np.pad([[1.0]], 7), 2))
    bench.add()
    labels = bench.run(operator="psf")
    bench.answer("Save table…", tmp_path / "table.csv")
    bench.wait()
    with (tmp_path / "table.csv").open() as file:
        assert [int(row["pixels"]) for row in csv.DictReader(file)] == np.bincount(labels.ravel())[1:].tolist()
    tifffile.imwrite(tmp_path / "a.tif", bench.image)
    (tmp_path / "bad.tif").write_text("no image")
    for _ in range(2):  # the second run finds the results of the first
        bench.answer("batch", tmp_path, tmp_path / "out")
        bench.wait()
        assert "1 done, 1 failed" in bench.status
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/a_labels.ome.tif"), labels)
    bench.click("defaults")
    bench.answer("load", tmp_path / "out/a_settings.json")
    np.testing.assert_array_equal(bench.run(), labels)


def test_a_partial_table_is_saved_with_a_warning_and_a_painted_one_as_it_is(bench, tmp_path):
    bench.add()
    bench.run("preview")
    bench.answer("Save table…", tmp_path / "a.csv")
    bench.wait()
    assert "preview's area" in bench.notifications[-1]
    bench.run()
    bench.labels.fill((16, 16), 0)
    bench.answer("Save table…", tmp_path / "a.csv")
    bench.wait()
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 8


def test_loaded_settings_apply_to_an_image_opened_later(bench, tmp_path):
    np.save(tmp_path / "psf.npy", blur(np.pad([[1.0]], 7), 2))
    (tmp_path / "s.json").write_text(json.dumps({"operator": "psf", "psf_file": "psf.npy", "axes": "TYX"}))
    bench.answer("load", tmp_path / "s.json")
    series = bench.viewer.add_image(np.stack([bench.image] * 5))
    assert (bench.form.image.value, bench.form.axes.value) == (series, "TYX")
    bench.form.mask.value = bench.viewer.add_labels(np.ones((5, 96, 96), int) * (np.arange(5) > 0)[:, None, None])
    assert [len(np.unique(frame)) for frame in bench.run()] == [1, 10, 10, 10, 10]
    assert len(np.unique(bench.run("stop", output="segments")[0])) == 1
    assert bench.labels.data.all()
    bench.form.fields["spacing"].widget.value = "2,5"
    bench.click("run")
    assert "with a point" in bench.status


def test_a_folder_gets_the_split_channel_that_was_tuned_and_a_second_run_asks(bench, tmp_path):
    stains = np.stack([bench.image, bench.image * (bench.truth == 5)]).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", stains, imagej=True, metadata={"axes": "CYX"})
    bench.viewer.open(tmp_path / "a.tif", plugin="napari")
    _split_stack(bench.viewer.layers)
    bench.form.image.value = second = bench.viewer.layers[1]
    second.name = "GFP"
    assert bench.form.channel.widget.native.itemText(1) == "1: GFP"
    labels = bench.run(channel=1)
    assert labels.max() == 1
    assert {"raw_mean_0", "raw_mean_1", "restored_mean_1"} <= set(bench.labels.features)
    bench.answer("batch", tmp_path, tmp_path / "out")
    bench.wait()
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/a_labels.ome.tif"), labels)

    bench.set(min_size=5000)
    bench.wait()
    bench.answer("batch", tmp_path, tmp_path / "out")
    bench.wait()
    assert "--" not in bench.notifications[-1]
    assert tifffile.imread(tmp_path / "out/a_labels.ome.tif").any()
    bench.reply("Replace")
    assert not tifffile.imread(tmp_path / "out/a_labels.ome.tif").any()

    bench.form.image.value = bench.viewer.layers[0]
    bench.answer("load", tmp_path / "out/a_settings.json")
    assert bench.form.sources == (second,)
