"""Results that each release wrote from releases/m.tif, which is the movie of `write_movie`.

In the results named "widget", the dirt was deleted by hand. In that of 210f197, the moving cell's track was also cut
before its third frame, two objects got a note, and there was a mask.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from analyses import all_bytes, as_version_1, relabelled, reopened, rows, run, saved_as
from helpers import assert_same_analysis

from napari_potts.io.read import read_stacks

RELEASES = Path(__file__).with_name("releases")
BATCHES = "971c606", "971c606_tiled", "4f6afc7", "210f197", "210f197_tiled"
LONG_AGO = 1e9


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RELEASES / "m.tif", ".")


def restore(release):
    """Copy a release's results, with the dates that git does not keep."""
    shutil.copytree(RELEASES / release, "out")
    for path in Path("out").rglob("*"):
        os.utime(path, (LONG_AGO, LONG_AGO))


@pytest.mark.parametrize(
    ("release", "stem"), [*((each, "m") for each in BATCHES), ("4f6afc7", "widget"), ("210f197", "widget")]
)
def test_each_opens_whole_and_can_be_saved_again(release, stem):
    restore(release)
    (labels,) = Path("out").glob(f"{stem}_labels.ome.*")
    analysis, table = reopened(labels), rows(f"out/{stem}_measurements.csv")
    for name in {"pixels", "time", "track", "parent_track", "raw_mean_0", "restored_mean_0", "cell_size"} & {*table[0]}:
        np.testing.assert_allclose(analysis.table[name], [float(row[name]) for row in table], 1e-6, err_msg=name)
    np.testing.assert_array_equal(analysis.labels > 0, read_stacks(labels)[0].data[...] > 0)
    assert analysis.is_corrected == (stem == "widget")
    before = all_bytes("out")
    del before[Path(f"out/{stem}_settings.json")]
    saved_as(analysis, f"out/{stem}")
    assert all_bytes("out").items() >= before.items()
    assert_same_analysis(reopened(labels), analysis)
    saved_as(analysis, "copy")
    np.testing.assert_array_equal(reopened("copy_labels.ome.tif").labels, analysis.labels)


def test_notes_and_a_cut_come_back_and_the_cut_is_now_explicit():
    restore("210f197")
    analysis = reopened("out/widget_labels.ome.tif")
    assert analysis.own_columns["note"][:3].tolist() == ["left", "right", ""]
    assert [(link.later.frame_number, link.earlier) for link in analysis.links] == [(2, None)]
    assert len(set(relabelled(relabelled(analysis), track=True).table["track"])) == 5


def test_the_first_corrections_outlast_new_settings():
    restore("4f6afc7")
    assert relabelled(reopened("out/widget_labels.ome.tif"), track=True, min_size=5).table["track"].max() == 4


@pytest.mark.parametrize("release", BATCHES)
def test_a_batch_replaces_all_of_an_old_result_unless_a_file_is_newer(release, capsys):
    restore(release)
    (image,) = Path("out").glob("m_image.ome.*")
    os.utime(image)
    assert run("m.tif", "--overwrite") == 1
    assert f"{image.name}, which was edited by hand" in capsys.readouterr().err
    os.utime(image, (LONG_AGO, LONG_AGO))
    assert run("m.tif", "--overwrite") == 0
    assert len(list(Path("out").glob("m_*"))) == 5


def test_an_old_overview_is_kept_beside_the_new_one():
    restore("210f197")
    old = Path("out/overview/summary.csv").read_bytes()
    assert run("m.tif", "--overwrite") == 0
    assert Path("out/overview/summary_earlier.csv").read_bytes() == old
    assert [(row["result"], row["count"]) for row in rows("out/overview/summary.csv")] == [("widget", "10"), ("m", "")]


@pytest.mark.parametrize("release", ["4f6afc7", "210f197"])
def test_old_corrections_are_named(release, capsys):
    restore(release)
    os.rename("m.tif", "widget.tif")
    assert run("widget.tif", "--overwrite") == 1
    assert "by hand" in capsys.readouterr().err


def test_a_result_of_other_frames_than_the_file_now_gives_is_not_done(capsys):
    """Readers before version 3 filled the missing end of a stopped series with black frames."""
    assert run("m.tif") == 0
    as_version_1("out/m_settings.json")
    document = json.loads(Path("out/m_settings.json").read_text())
    for count, status in ((4, 0), (6, 1)):
        document["run"] |= {"reading": 2, "gamma": [0.02] * count}
        Path("out/m_settings.json").write_text(json.dumps(document))
        assert run("m.tif") == status
    assert "an earlier release that read other pixels, frames or channels" in capsys.readouterr().err
