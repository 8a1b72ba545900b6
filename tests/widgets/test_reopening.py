"""Reopening saved results, and the questions that are asked before manual edits are lost."""

import csv

import numpy as np
import pytest
import tifffile
from helpers import DATA, assert_same_analysis, blur, needs_data
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from napari_potts.cli import main


@pytest.fixture
def image_file(bench, tmp_path):
    (tmp_path / "in").mkdir()
    stains = np.stack([bench.image.T[::-1], bench.image]).astype(np.float32)
    tifffile.imwrite(tmp_path / "in/a.tif", stains, imagej=True, metadata={"axes": "CYX"})
    return tmp_path / "in/a.tif"


def corrected_and_saved(bench, image_file, path):
    bench.form.image.value = bench.open(image_file)
    bench.run(operator="gaussian", sigma=(1.9,))
    bench.use("Delete", (16, 16))
    bench.answer("Save all…", path)
    bench.wait()
    saved = bench.widget.view.snapshot()
    bench.viewer.layers.clear()
    bench.click("defaults")
    return saved


def row_count(path):
    return len(list(csv.DictReader(path.read_text().splitlines())))


def test_labels_bring_back_their_image_and_settings_without_solving(bench, image_file, tmp_path, monkeypatch):
    saved = corrected_and_saved(bench, image_file, tmp_path / "a_labels.ome.tif")
    monkeypatch.setattr("napari_potts.solvers.run.Run.__init__", None)
    layer = bench.open(tmp_path / "a_labels.ome.tif")
    assert [each.name for each in bench.viewer.layers] == [
        "a channel 0",
        "a channel 1",
        "a channel 1 restored",
        "a channel 1 deblurred",
        "a_labels",
    ]
    assert (bench.labels, bench.form.image.value.name, bench.form.recipe()) == (layer, "a channel 1", saved.job.recipe)
    assert_same_analysis(bench.widget.view.snapshot(), saved)
    assert not bench.run("stop", min_size=10)[16, 16]
    bench.use("Add", (16, 16))
    assert layer.data[16, 16]


def test_an_image_that_has_moved_is_asked_for_and_a_wrong_one_refused(bench, image_file, tmp_path, monkeypatch):
    saved = corrected_and_saved(bench, image_file, tmp_path / "a_labels.ome.tif")
    moved = image_file.rename(image_file.with_name("renamed.tif"))
    tifffile.imwrite(image_file, tifffile.imread(moved) + 1, imagej=True, metadata={"axes": "CYX"})
    bench.open(tmp_path / "a_labels.ome.tif")
    for path, words in ((image_file, "has changed"), (moved, "a.tif is not that image")):
        assert len(bench.viewer.layers) == 1
        monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_, path=path: (str(path), ""))
        assert words in bench.reply("Locate the image…")
    np.testing.assert_array_equal(bench.widget.view.analysis.corrections(()), saved.corrections(()))


def test_layers_without_a_file_are_recognised_later_with_psf_mask_and_own_columns(bench, tmp_path):
    def add_images():
        return [bench.viewer.add_image(each, name=name) for name, each in (("x", bench.image), ("y", 2 * bench.image))]

    bench.form.psf.value = bench.viewer.add_image(blur(np.pad([[1.0]], 7), 2))
    bench.form.mask.value = bench.viewer.add_labels((np.indices((96, 96))[1] < 64).astype(np.uint8))
    bench.form.image.value, *bench.form.others.value = add_images()
    labels = bench.run(operator="psf").copy()
    bench.labels.features = bench.labels.features.assign(stage=["Oct4", None, 3, 2.5, True, "x"])
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    bench.wait()
    bench.viewer.layers.clear()
    bench.click("defaults")
    layer = bench.open(tmp_path / "a_labels.ome.tif")
    assert len(bench.questions()) == 1
    images = add_images()
    bench.wait()
    assert (bench.questions(), bench.form.sources, bench.labels) == ([], tuple(images), layer)
    assert layer.features["stage"].tolist() == ["Oct4", "", 3, 2.5, True, "x"]
    assert not bench.widget.view.has_unsaved_work
    np.testing.assert_array_equal(bench.run(), labels)


@needs_data
@pytest.mark.parametrize(
    ("name", "stem", "flags"),
    [
        ("vendor/WellD6-7_S2.czi", "WellD6-7_S2_p1", ["--output", "segments"]),
        ("vendor/cluster.nd2", "cluster", ["--track", "--channels", "1"]),
        ("files/dsb2018_rgba.png", "dsb2018_rgba", ["--tile", "128"]),
    ],
)
def test_results_of_a_batch_on_real_files(bench, tmp_path, name, stem, flags):
    assert main(["run", str(DATA / name), "-o", str(tmp_path), "--preset", "fast", *flags]) == 0
    rows = list(csv.DictReader((tmp_path / f"{stem}_measurements.csv").read_text().splitlines()))
    bench.open(next(tmp_path.glob(f"{stem}_labels.ome.*")))
    assert bench.widget.view.analysis.job.recipe.preset == bench.form.recipe().preset == "fast"
    for column in {"size", "raw_mean_0", "track"} & set(rows[0]):
        np.testing.assert_allclose(bench.labels.features[column], [float(row[column]) for row in rows], rtol=1e-6)


def test_one_position_of_many_lies_on_its_slider(bench, tmp_path):
    np.save(tmp_path / "a.npy", np.stack([bench.image * (bench.truth > 3 * each) for each in range(3)]))
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path / "out"), "--axes", "PYX"]) == 0
    bench.open(tmp_path / "out/a_p2_labels.ome.tif")
    labels = bench.viewer.layers[-1]
    assert (labels.data.shape, labels.translate[0], labels.features["position"].tolist()) == ((1, 96, 96), 2, [2] * 3)


def test_a_batch_and_a_save_name_the_corrections_that_they_would_replace(bench, image_file, tmp_path):
    table = tmp_path / "a_measurements.csv"
    corrected_and_saved(bench, image_file, tmp_path / "a_labels.ome.tif")
    bench.form.image.value = bench.open(image_file)
    bench.run()
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    assert "corrections made by hand in a_labels.ome.tif" in bench.reply("Cancel")
    for answer, rows in (("Keep them", 8), ("Replace all", 9)):
        bench.answer("batch", image_file.parent, tmp_path)
        bench.wait()
        assert "corrections made by hand in a_labels.ome.tif" in bench.reply(answer)
        assert (row_count(table), (tmp_path / "a_rois.zip").exists()) == (rows, rows == 8)


def test_closing_napari_asks_only_about_unsaved_work(bench, tmp_path):
    def go_back():
        asked.append(bench.questions()[0].text())
        bench.questions()[0].defaultButton().click()

    asked, window = [], bench.viewer.window._qt_window
    bench.add()
    bench.run()
    assert not bench.widget.view.has_unsaved_work
    bench.use("Delete", (16, 16))
    QTimer.singleShot(200, go_back)
    assert not window.close()
    assert (window.isVisible(), "by hand in “cells labels”" in asked[0]) == (True, True)
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    bench.wait()
    assert not bench.widget.view.has_unsaved_work
    bench.click("Undo")
    assert bench.widget.view.has_unsaved_work


def column(path, name):
    return [row[name] for row in csv.DictReader(path.read_text().splitlines())]


def batch_movie(bench, tmp_path, *flags):
    frames = np.stack([np.roll(bench.image, time, 1) for time in range(3)]).astype(np.float32)
    tifffile.imwrite(tmp_path / "m.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert main(["run", str(tmp_path / "m.tif"), "-o", str(tmp_path), "--sigma", "2", *flags]) == 0
    return tmp_path / "m_labels.ome.tif"


def save_all(bench, path):
    bench.answer("Save all…", path)
    bench.wait()


def test_files_that_are_only_named_like_a_result_are_spared(bench, tmp_path):
    image, labels = tmp_path / "a_image.ome.tif", tmp_path / "a_labels.ome.tif"
    tifffile.imwrite(image, bench.image.astype(np.float32))
    tifffile.imwrite(labels, (bench.image > 0.4).astype(np.uint8))
    before = image.read_bytes()
    bench.form.image.value = bench.open(image)
    bench.review.choices.labels.value = bench.open(labels)
    save_all(bench, labels)
    assert (tmp_path / "a_measurements.csv").exists()
    bench.run()
    save_all(bench, labels)
    assert "a_image.ome.tif, which is an input" in bench.notifications[-1]
    assert image.read_bytes() == before


def test_one_position_of_many_is_an_analysis_like_any(bench, tmp_path):
    np.save(tmp_path / "a.npy", np.stack([bench.image, bench.image]))
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), "--axes", "PYX", "--sigma", "2"]) == 0
    bench.open(tmp_path / "a_p0_labels.ome.tif")
    bench.use("Delete", (0, 16, 16))
    assert bench.widget.view.has_unsaved_work


def test_own_columns_go_by_frame_where_labels_repeat(bench, tmp_path):
    path = batch_movie(bench, tmp_path)
    layer = bench.open(path)
    notes = [f"n{row}" for row in range(27)]
    layer.features = layer.features.assign(note=notes)
    save_all(bench, path)
    assert column(tmp_path / "m_measurements.csv", "note") == notes
    bench.viewer.layers.clear()
    assert bench.open(path).features["note"].tolist() == notes


def test_own_columns_outlast_a_result_without_their_objects(bench):
    bench.add()
    bench.run(operator="gaussian")
    bench.labels.features = bench.labels.features.assign(note=list("abcdefghi"))
    assert not bench.run("stop", min_size=5000).any()
    bench.run("stop", min_size=None)
    assert bench.labels.features["note"].tolist() == list("abcdefghi")


def test_a_table_from_a_spreadsheet_keeps_its_column_and_stops_a_batch(bench, tmp_path):
    path, table = batch_movie(bench, tmp_path, "--track"), tmp_path / "m_measurements.csv"
    head, *rows = table.read_text().replace(",", ";").splitlines()
    table.write_text("\n".join([f"{head};fate", *(f"{row};dead" for row in rows)]))
    assert main(["run", str(tmp_path / "m.tif"), "-o", str(tmp_path), "--overwrite"]) == 1
    bench.open(path)
    save_all(bench, path)
    assert "m_measurements.csv, which was edited by hand" in bench.reply("Replace")
    assert column(table, "fate") == ["dead"] * 27
    bench.answer("Save table…", table)
    bench.wait()
    assert "belongs to a result" in bench.notifications[-1]


def test_tracks_keep_their_numbers_under_new_object_settings(bench, tmp_path):
    layer = bench.open(batch_movie(bench, tmp_path, "--track"))
    for time in range(3):
        bench.viewer.dims.set_current_step(0, time)
        bench.use("Delete", (time, 16, 16))
    bench.wait()
    tracks = set(layer.features["track"])
    bench.run("stop", min_size=3)
    assert set(layer.features["track"]) == tracks != set(range(1, 9))


def test_a_pixel_size_given_to_a_layer_is_kept(bench, image_file, tmp_path):
    bench.form.image.value = bench.open(image_file)
    bench.run(operator="gaussian")
    bench.labels.scale = 0.5, 0.5
    bench.wait()
    sizes = bench.labels.features["size"].tolist()
    bench.run("stop", min_size=3)
    assert bench.labels.features["size"].tolist() == sizes
    save_all(bench, tmp_path / "a_labels.ome.tif")
    bench.viewer.layers.clear()
    bench.open(tmp_path / "a_labels.ome.tif")
    assert {tuple(each.scale) for each in bench.viewer.layers} == {(0.5, 0.5)}


def test_a_stopped_run_is_still_unfinished_when_it_is_opened(bench, image_file, tmp_path):
    bench.form.image.value = bench.open(image_file)
    bench.start_slow_run()
    bench.click("stop")
    save_all(bench, tmp_path / "a_labels.ome.tif")
    bench.viewer.layers.clear()
    bench.open(tmp_path / "a_labels.ome.tif")
    assert not bench.widget.view.analysis.is_finished


def test_a_movie_from_a_folder_reopens_until_a_late_frame_changes(bench, tmp_path):
    (tmp_path / "movie").mkdir()
    for time in range(3):
        tifffile.imwrite(tmp_path / f"movie/a_t{time}.tif", np.roll(bench.image, time).astype(np.float32))
    bench.open(tmp_path / "movie")
    bench.run(preset="fast")
    save_all(bench, tmp_path / "a_labels.ome.tif")
    bench.viewer.layers.clear()
    assert "raw_mean_0" in bench.open(tmp_path / "a_labels.ome.tif").features
    before = {path: path.read_bytes() for path in tmp_path.glob("a_*")}
    save_all(bench, tmp_path / "a_labels.ome.tif")
    assert {path: path.read_bytes() for path in tmp_path.glob("a_*")} == before
    bench.viewer.layers.clear()
    tifffile.imwrite(tmp_path / "movie/a_t2.tif", bench.image.astype(np.float32))
    bench.open(tmp_path / "a_labels.ome.tif")
    assert "It has changed" in bench.reply("Labels only")


def test_channels_in_files_of_their_own_are_found_again_everywhere(bench, tmp_path):
    def open_well(well, *numbers):
        bench.viewer.layers.clear()
        bench.form.image.value, *_ = [bench.open(tmp_path / f"in/{well}_w{number}.tif") for number in numbers]

    (tmp_path / "in").mkdir()
    for well, number in np.ndindex(2, 3):
        stain = bench.image * (bench.truth <= (3, 9, 5)[number])
        tifffile.imwrite(tmp_path / f"in/A{well}_w{number}.tif", stain.astype(np.float32))
    open_well("A0", 1, 0)
    bench.form.others.value = bench.form.others.choices
    assert bench.run(channel=0, operator="gaussian", preset="fast").max() == 9
    bench.answer("save", tmp_path / "s.json")
    save_all(bench, tmp_path / "a_labels.ome.tif")
    bench.answer("batch", tmp_path / "in", tmp_path / "out")
    bench.wait()
    assert [row_count(path) for path in tmp_path.glob("out/*_measurements.csv")] == [9, 9]
    open_well("A1", 2, 0, 1)
    bench.answer("load", tmp_path / "s.json")
    assert ([each.name for each in bench.form.sources], bench.form.recipe().channel) == (["A1_w1", "A1_w0"], 0)
    bench.viewer.layers.clear()
    assert {"raw_mean_0", "raw_mean_1"} <= set(bench.open(tmp_path / "a_labels.ome.tif").features)
