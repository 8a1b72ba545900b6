"""The picture alone on the command line, and a picture that is added to a saved result."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from analyses import IMAGE, all_bytes, reopened, run, saved_as

import napari_potts as potts


def expected():
    return potts.deblur(potts.solve(IMAGE, operator=potts.GaussianBlur(2)))


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


def test_only_the_picture_is_written_and_then_done(capsys):
    for outcome in ("the picture in a_*", "already done"):
        assert run("a.tif", "--output", "picture", "--sigma", "2") == 0
        assert outcome in capsys.readouterr().out
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a_deblurred.ome.tif",
        "a_methods.txt",
        "a_settings.json",
    ]
    np.testing.assert_allclose(tifffile.imread("out/a_deblurred.ome.tif"), expected(), atol=1e-5)


def test_tiles_give_nearly_the_same_picture():
    assert run("a.tif", "--output", "picture", "--sigma", "2", "--tile", "64") == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a_deblurred.ome.zarr",
        "a_methods.txt",
        "a_settings.json",
    ]
    assert np.abs(zarr.open_array("out/a_deblurred.ome.zarr/0")[...] - expected()).mean() < 0.01


def test_a_picture_does_not_replace_labels_unasked():
    assert run("a.tif") == 0
    files = all_bytes("out")
    assert run("a.tif", "--output", "picture") == 1
    assert all(path.read_bytes() == content for path, content in files.items() if path.parent.name == "out")


def test_saving_a_batchs_result_adds_the_picture_on_view_and_leaves_it_done(capsys):
    assert run("a.tif", "--sigma", "2") == 0
    labels = Path("out/a_labels.ome.tif").read_bytes()
    assert saved_as(reopened("out/a_labels.ome.tif"), "out/a").file_names == ["a_rois.zip", "a_deblurred.ome.tif"]
    np.testing.assert_allclose(tifffile.imread("out/a_deblurred.ome.tif"), expected(), atol=1e-3)
    assert Path("out/a_labels.ome.tif").read_bytes() == labels
    assert run("a.tif", "--sigma", "2") == 0
    assert "already done" in capsys.readouterr().out
