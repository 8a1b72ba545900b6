"""Tests that a saved result states every choice of its run."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import edited, reopened, run, saved_as, solved
from helpers import blur, discs

import napari_potts as potts
from napari_potts.analysis import editing

TRUTH, _ = discs()
DARK_DISCS = np.random.default_rng(0).poisson(30 * blur(1.3 - TRUTH, 2)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", DARK_DISCS)


def record(path):
    return json.loads(Path(path).read_text())["run"]


@pytest.mark.parametrize("flags", [[], ["--tile", "64"]])
def test_a_batch_records_what_it_chose_and_found(flags):
    assert run("a.tif", "--sigma", "2", "--polarity", "auto", *flags) == 0
    saved = record("out/a_settings.json")
    (settings,), (objects,) = saved["settings"], saved["objects"]
    assert (objects["polarity"], saved["borders"]) == ("dark", ["mirror"])
    assert objects["diameter"] == pytest.approx(18, rel=0.1)
    assert (settings["noise"], settings["method"]) == ("shot", "penalty")
    if not flags:
        again = potts.solve(DARK_DISCS, operator=potts.GaussianBlur(2), **settings)
        np.testing.assert_array_equal(again.image.astype(np.float32), tifffile.imread("out/a_image.ome.tif"))


def test_the_choices_outlast_reopening_and_correcting():
    saved_as(solved(operator="gaussian", polarity="auto", bounds=(0, np.inf)), "b")
    saved_as(edited(reopened("b_labels.ome.tif"), editing.delete, (), 16, 16), "c")
    first, second = record("b_settings.json"), record("c_settings.json")
    assert first["settings"][0]["bounds"] == [0, np.inf]
    assert first["objects"][0]["polarity"] == "dark"
    assert (second["settings"], second["objects"]) == (first["settings"], first["objects"])


def test_a_flag_turns_the_bounds_off():
    assert run("a.tif", "--sigma", "2", "--preset", "fast", "--bounds", "off", "OFF") == 0
    assert record("out/a_settings.json")["settings"][0]["bounds"] == [-np.inf, np.inf]
    assert reopened("out/a_labels.ome.tif").job.recipe.bounds == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--operator identity --sigma 3", "--sigma has no effect, since the operator is identity"),
        ("--track-distance 5", "--track-distance has no effect, since tracking is off"),
        ("--smoothness 2", "--smoothness has no effect"),
        ("--spot-diameter 3", "--spot-diameter has no effect"),
        ("--output segments --splitting 0", "--splitting has no effect, since the output is segments"),
        ("--tau 2", "no effect on this run: tau"),
        ("--sigma 3 --deblurred --smoothness 2 --splitting 0 --diameter 18 --gamma 0.1", ""),
    ],
)
def test_a_flag_without_effect_gets_a_warning(flags, words, capsys):
    assert run("a.tif", "--preset", "fast", *flags.split()) == 0
    errors = capsys.readouterr().err
    assert words in errors
    assert errors.count("no effect") == bool(words)
