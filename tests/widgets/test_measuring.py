"""The table of whichever labels are chosen, its tracks, and saving it."""

import csv

import numpy as np
import pytest
import roifile
import tifffile
from helpers import ball, noisy
from qtpy.QtCore import Qt
from skimage.draw import polygon2mask

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.widgets import table_view
from napari_potts.widgets.objects_dock import ObjectsWidget


def test_any_labels_on_any_images_with_parents(bench):
    place = {"scale": (0.5, 0.5), "units": "um"}
    image = bench.add(**place)
    coarse = bench.viewer.add_image(
        np.arange(48.0 * 48).reshape(48, 48), scale=(1000, 1000), translate=(250, 250), units="nm"
    )
    halves = bench.viewer.add_labels(1 + (np.indices((96, 96))[1] > 30), **place)
    own = bench.viewer.add_labels(bench.truth.copy(), features={"index": [2, 1], "note": ["b", "a"]}, **place)
    choices = bench.review.choices
    bench.wait()
    assert (choices.labels.value, choices.images.value) == (own, [image])
    choices.images.value = [image, coarse]
    choices.parents.value = halves
    own.fill((80, 80), 0)
    bench.wait()
    stains = np.stack([bench.image, np.kron(coarse.data, np.ones((2, 2)))])
    expected = potts.measure(stains, own.data, spacing=0.5, channel_axis=0, parents=halves.data)
    for name, column in expected.items():
        np.testing.assert_allclose(own.features[name], column)
    assert own.features["note"][:2].tolist() == ["a", "b"]
    assert "8 objects · areas and lengths in µm" in bench.review.status.text()
    halves.fill((0, 0), 7)
    own.data[own.data == 8] = 0
    own.refresh()
    bench.wait()
    assert own.features["parent"].tolist() == [7, 2, 2, 7, 2, 2, 7]
    choices.parents.value = None
    bench.wait()
    assert "parent" not in own.features


def test_the_table_and_the_selected_label_follow_each_other(bench):
    bench.add(np.stack([bench.image * (1 + t) for t in range(3)]), axis_labels=tuple("tyx"))
    bench.run(preset="fast")
    table, features = bench.review.table, bench.labels.features
    headings = [table.model().headerData(column, Qt.Orientation.Horizontal) for column in range(4)]
    assert headings == ["label", "size (pixels)", "mean channel 0", "time"]
    table.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    bench.viewer.dims.set_point(0, 0)
    table.selectRow(0)
    assert bench.labels.selected_label == features["label"][features["raw_mean_0"].idxmax()]
    assert bench.viewer.dims.point[0] == 2
    bench.use("Pick", (2, 48, 48))
    (row,) = table.selectionModel().selectedRows()
    assert int(row.data()) == bench.labels.selected_label == bench.labels.data[2, 48, 48]


def test_tracks_are_shown_and_saved_as_the_command_line_saves_them(bench, tmp_path):
    frames = [ball((96, 96), (15 + 12 * t, 25), 9) + ball((96, 96), (80 - 12 * t, 70), 9) for t in range(5)]
    facts = {"axes": "TYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "TimeIncrement": 30}
    tifffile.imwrite(tmp_path / "a.ome.tif", noisy(np.array(frames)).astype(np.float32), metadata=facts)
    bench.viewer.open(tmp_path / "a.ome.tif", plugin="napari-potts")
    labels = bench.run(track=True)
    assert "10 objects in 5 frames, 2 tracks" in bench.status
    colours = [
        {tuple(bench.labels.get_color(labels[t, y + v * t, x])) for t in range(5)}
        for y, v, x in ((15, 12, 25), (80, -12, 70))
    ]
    assert len(colours[0]) == len(colours[1]) == 1
    assert colours[0] != colours[1]
    tracks = bench.viewer.layers["a tracks"]
    np.testing.assert_allclose(tracks.data[tracks.data[:, 0] == 1, 1:], [(t, 15 + 12 * t, 25) for t in range(5)])

    bench.answer("Save all…", tmp_path / "b_labels.ome.tif")
    bench.wait()
    assert (
        main(["run", str(tmp_path / "a.ome.tif"), "-o", str(tmp_path), "--settings", str(tmp_path / "b_settings.json")])
        == 0
    )
    for ending in ("labels", "image"):
        ours, theirs = (read_stacks(tmp_path / f"{stem}_{ending}.ome.tif")[0] for stem in "ba")
        np.testing.assert_array_equal(ours.data, theirs.data)
        assert (ours.spacing, ours.metadata.time_step) == ((0.5, 0.5), 30)
    ours, theirs = (
        list(csv.DictReader((tmp_path / f"{stem}_measurements.csv").read_text().splitlines())) for stem in "ba"
    )
    assert [row | {"image": ""} for row in ours] == [row | {"image": ""} for row in theirs]
    roi = roifile.roiread(tmp_path / "b_rois.zip")[2]
    assert (roi.name, roi.t_position) == ("1-t2", 2)
    np.testing.assert_array_equal(
        polygon2mask((96, 96), roi.coordinates()[:, ::-1] - 0.5), frames[1] & (np.arange(96) < 48)
    )

    (tmp_path / "a_labels.ome.tif").unlink()
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    assert "replaces the result a_*" in bench.reply("Cancel")
    assert not (tmp_path / "a_labels.ome.tif").exists()
    bench.run("stop", track=False)
    assert "a tracks" not in bench.viewer.layers
    assert bench.labels.features["time_s"].max() == pytest.approx(120)


def test_the_table_follows_a_stain_that_moves_and_the_sliders(bench):
    labels = bench.viewer.add_labels(bench.truth.copy())
    series = bench.viewer.add_image(
        np.stack([(bench.truth > 0) * level for level in (1.0, 5.0)]), axis_labels=tuple("tyx")
    )
    bench.review.choices.labels.value = labels
    bench.review.choices.images.value = [series]
    for time, shift, mean in ((0, 0, 1), (1, 0, 5), (1, 16, 0)):
        bench.viewer.dims.set_point(0, time)
        series.translate = 0, -shift, -shift
        bench.wait()
        assert labels.features["raw_mean_0"][0] == pytest.approx(mean, abs=0.1)


def test_corrected_labels_can_be_calibrated_and_are_counted_when_kept(bench):
    bench.add()
    bench.run(preset="fast")
    labels = bench.labels
    bench.click("keep")
    bench.use("Delete", (48, 48))
    labels.scale, labels.units = (0.5, 0.5), ("um", "um")
    bench.wait()
    np.testing.assert_allclose(labels.features["size"], labels.features["pixels"] / 4)
    assert "8 objects · areas and lengths in µm" in bench.review.status.text()
    bench.until(lambda: "8 objects" in bench.status)


def test_a_column_of_the_users_stays_with_its_objects(bench):
    def note_at(place):
        features = bench.labels.features
        return features["note"][features["label"] == bench.labels.data[place]].item()

    bench.add()
    bench.run(preset="fast")
    bench.labels.features = bench.labels.features.assign(note=lambda table: [f"was {n}" for n in table["label"]])
    middle = note_at((48, 48))
    bench.viewer.layers["cells"].data[:32, :32] = 0.1
    assert bench.run().max() == 8
    assert note_at((48, 48)) == middle != f"was {bench.labels.data[48, 48]}"
    bench.use("Delete", (48, 48))
    bench.wait()
    bench.labels.undo()
    bench.wait()
    assert note_at((48, 48)) == middle


def test_labels_are_named_after_the_image_that_they_are_measured_on(bench, tmp_path):
    bench.add(name="a")
    second = bench.add(name="b")
    bench.add(name="c")
    bench.viewer.add_labels(bench.truth.copy())
    bench.review.choices.images.value = [second]
    bench.answer("Save table…", tmp_path / "t.csv")
    bench.wait()
    assert {row["image"] for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())} == {"b"}


def test_saved_spots_name_their_cells_by_track(bench, tmp_path):
    cells = np.array([ball((96, 96), (20 + 5 * t, 25), 12) + ball((96, 96), (70, 70), 12) for t in range(3)])
    bench.add(noisy(cells * 1.0), axis_labels=tuple("tyx"))
    bench.run(preset="fast", track=True)
    spots = np.zeros(cells.shape, int)
    spots[:, 69:72, 69:72] = 1
    layer = bench.viewer.add_labels(spots, axis_labels=tuple("tyx"))
    bench.review.choices.labels.value = layer
    bench.review.choices.parents.value = bench.labels
    bench.answer("Save all…", tmp_path / "s_labels.ome.tif")
    bench.wait()
    rows = csv.DictReader((tmp_path / "s_measurements.csv").read_text().splitlines())
    assert [row["parent"] for row in rows] == ["2"] * 3


def test_a_channel_has_its_own_column_on_any_labels(bench, tmp_path):
    stains = np.stack([bench.image, 7 + 0 * bench.image]).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", stains, imagej=True, metadata={"axes": "CYX"})
    second = bench.open(tmp_path / "a.tif")
    other = bench.viewer.add_image(9 + 0 * bench.image)
    bench.form.image.value = bench.viewer.layers[0]
    bench.run()
    for labels in (bench.labels, bench.viewer.add_labels(bench.truth.copy())):
        bench.review.choices.labels.value = labels
        bench.review.choices.images.value = [other, second]
        bench.wait()
        means = {name: column[0] for name, column in labels.features.items() if "raw_mean" in name and column[0] > 5}
        assert means == {"raw_mean_1": 7, "raw_mean_2": 9}


def test_headings_say_in_which_part_of_a_cell_a_stain_is_measured():
    table = {name: np.ones(1) for name in ("label", "cell_size", "raw_mean_0", "cytoplasm_mean_0")}
    shown = table_view.headings(table | {"channel_0": np.array(["GFP"])}, "µm²")
    assert (shown["raw_mean_0"], shown["cytoplasm_mean_0"]) == ("GFP in nucleus", "GFP in cytoplasm")


def test_the_button_shows_the_widget_that_the_menu_has_opened(bench):
    window = bench.viewer.window
    dock = window.add_dock_widget(ObjectsWidget(bench.viewer), name="Potts objects (Potts segmentation)")
    dock.hide()
    bench.click("review")
    assert not dock.isHidden()
    assert sum(name.startswith("Potts objects") for name in window.dock_widgets) == 1
