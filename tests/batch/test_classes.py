"""Classes in folders, movies and tiles, and saved and reopened with their corrections."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from analyses import all_bytes, edited, relabelled, reopened, rows, run, saved_as, solved
from helpers import assert_same_analysis, blur, noisy

import napari_potts as potts
from napari_potts.analysis.editing import reclassify
from napari_potts.samples import three_phases

TRUTH = three_phases((160, 160), seed=8)
LACKING = np.where(TRUTH == 2, 1, TRUTH)
CLASSES = {"output": "classes", "operator": "estimated"}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", image_of(TRUTH))


def image_of(truth, seed=0):
    return noisy(blur(200 * truth, 1.2), 20, seed).astype("u2")


def shares(truth):
    return pytest.approx(np.bincount(truth.ravel(), minlength=4)[1:] / truth.size, abs=0.015)


def column(path, name):
    return [float(row[name]) for row in rows(path)]


def write_movie(frames):
    images = [image_of(each, seed) for seed, each in enumerate(frames)]
    tifffile.imwrite("m.tif", np.array(images), imagej=True, metadata={"axes": "TYX"})


def test_one_flag_gives_what_python_gives(capsys):
    assert run("a.tif", "--classes", "3", "--class-names", "pore,,solid") == 0
    assert "3 classes in a_*" in capsys.readouterr().out
    result = potts.solve(image_of(TRUTH), classes=3)
    labels = potts.find_classes(result, 3)
    np.testing.assert_array_equal(tifffile.imread("out/a_labels.ome.tif"), labels)
    for name, values in potts.measure_classes(result, labels).items():
        assert column("out/a_measurements.csv", name) == pytest.approx(values, rel=1e-5)
    assert [row["name"] for row in rows("out/a_measurements.csv")] == ["pore", "class 2", "solid"]


@pytest.mark.parametrize(
    ("flags", "operator"), [((), "estimated"), (("--sigma", "1"), "gaussian"), (("--operator", "identity"), "identity")]
)
def test_the_blur_is_estimated_unless_one_is_given(flags, operator):
    assert run("a.tif", "--output", "classes", "--preset", "fast", *flags) == 0
    assert json.loads(Path("out/a_settings.json").read_text())["operator"] == operator


def test_levels_hold_for_a_folder_and_the_summary_has_the_fractions(capsys):
    tifffile.imwrite("b.tif", image_of(LACKING))
    assert run("a.tif", "b.tif", "--class-levels", "200,400,600") == 0
    assert "own levels" not in capsys.readouterr().err
    for row, truth in zip(rows("out/overview/summary.csv"), (TRUTH, LACKING), strict=True):
        assert [float(row[f"fraction_{each}"]) for each in (1, 2, 3)] == shares(truth)
    assert run("a.tif", "b.tif", "--output", "classes", "--overwrite") == 0
    assert "own levels" in capsys.readouterr().err


def test_levels_follow_their_channels_by_name():
    stains = {"red": image_of(1 + (TRUTH == 3)), "green": image_of(1 + (TRUTH == 2))}
    for name, order in (("c.ome.tif", ["red", "green"]), ("d.ome.tif", ["green", "red"])):
        metadata = {"axes": "CYX", "Channel": {"Name": order}}
        tifffile.imwrite(name, np.array([stains[each] for each in order]), metadata=metadata)
    assert (
        run("c.ome.tif", "d.ome.tif", "--class-levels", "200/200,200/400,400/200", "--channel-names", "red,green") == 0
    )
    for stem in "cd":
        assert column(f"out/{stem}_measurements.csv", "fraction") == shares(TRUTH)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--classes", "1"), "greater than or equal to 2"),
        (("--class-levels", "1,x"), "Write levels as"),
        (("--class-levels", "1/2,3/4"), "for 2 channels, and 1 are solved"),
        (("--classes", "3", "--gamma", "1000"), "too few different segments"),
    ],
)
def test_bad_flags_are_explained(flags, message, capsys):
    assert run("a.tif", *flags) != 0
    assert message in capsys.readouterr().err
    assert not Path("out/a_labels.ome.tif").exists()


@pytest.mark.parametrize("flags", [(), ("--tile", "128")])
def test_a_class_that_appears_later_in_a_movie_has_its_number_throughout(flags):
    write_movie([LACKING, TRUTH])
    assert run("m.tif", "--output", "classes", *flags) == 0
    fractions = column("out/m_measurements.csv", "fraction")
    assert (fractions[:3], fractions[3:]) == (shares(LACKING), shares(TRUTH))


def test_the_widgets_movie_equals_the_batchs_whichever_frame_is_on_view():
    write_movie([LACKING, TRUTH])
    assert run("m.tif", "--output", "classes") == 0
    for frame in (0, 1):
        analysis = solved("m.tif", frame=(frame,), **CLASSES)
        np.testing.assert_array_equal(analysis.labels, tifffile.imread("out/m_labels.ome.tif"))


def test_tiles_measure_their_labels_as_a_whole_image_would():
    truth = three_phases((200, 300), seed=9)
    mask = np.indices(truth.shape).sum(axis=0) > 60
    image = image_of(truth + np.linspace(0, 1.2, 300))
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("mask.tif", mask.astype("u1"))
    assert run("a.tif", "--classes", "3", "--tile", "128", "--mask-file", "mask.tif") == 0
    labels = zarr.open_array("out/a_labels.ome.zarr/0")[...]
    assert np.mean(labels == truth * mask) > 0.97
    assert not labels[~mask].any()
    whole = potts.measure_classes(potts.solve(image, weights=mask, preset="fast"), labels)
    for name in whole.keys() - {"restored_mean_0"}:
        assert column("out/a_measurements.csv", name) == pytest.approx(whole[name], rel=1e-6), name


def test_a_correction_survives_saving_reopening_and_other_levels():
    analysis = solved(**CLASSES, class_names=("pore", "filler"))
    pixel = tuple(np.argwhere(blur(TRUTH == 1, 3) > 0.99)[0])
    segment = analysis.results[()].solved.segments == analysis.results[()].solved.segments[pixel]
    before = analysis.table["pixels"].copy()
    analysis = edited(analysis, partial(reclassify, number=None), (), *pixel)
    assert (analysis.table["pixels"] - before).tolist() == [-segment.sum(), segment.sum(), 0]
    saved_as(analysis, "a")
    again = reopened("a_labels.ome.tif")
    assert_same_analysis(again, analysis)
    files = all_bytes()
    saved_as(again, "a")
    assert all_bytes() == files
    moved = relabelled(again, **CLASSES, class_levels=[(1, 200), (3, 450)])
    np.testing.assert_array_equal(moved.labels == 2, segment)
    assert np.mean(moved.labels[TRUTH == 2] == 3) > 0.9


def test_an_edit_by_another_program_is_a_correction():
    assert run("a.tif", "--classes", "3") == 0
    labels = tifffile.imread("out/a_labels.ome.tif")
    labels[:4] = 5
    tifffile.imwrite("out/a_labels.ome.tif", labels)
    analysis = reopened("out/a_labels.ome.tif")
    assert analysis.table["label"].tolist() == [1, 2, 3, 5]
    assert (relabelled(analysis, **CLASSES, class_levels=[(1, 200), (2, 500)]).labels[:4] == 5).all()
