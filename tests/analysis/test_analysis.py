"""An analysis from the run to its files and back, without a viewer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import (
    IMAGE,
    as_version_1,
    edited,
    messages_of,
    relabelled,
    reopened,
    rows,
    run,
    saved_as,
    solved,
    write_movie,
)
from helpers import assert_same_analysis, discs
from makers import write_deltavision

from napari_potts.analysis import editing, solving
from napari_potts.analysis.iterates import Iterates


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


def test_an_analysis_needs_no_viewer():
    modules = ", ".join(f"napari_potts.analysis.{each}" for each in ("solving", "editing", "reopening", "folders"))
    subprocess.check_call(
        [sys.executable, "-c", f"import sys, {modules}; assert not {{'qtpy', 'napari'}} & set(sys.modules)"]
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"operator": "gaussian"}, {"background": "smooth", "spacing": (0.5,)}, {"noise": "shot", "normalize": False}],
)
def test_a_reopened_analysis_is_complete_and_behaves_as_before(settings):
    analysis = edited(solved(**settings), editing.delete, (), 16, 16)
    editing.merge(analysis, (), [np.array([[48, 16]]), np.array([[48, 48]])]).apply(analysis)
    assert analysis.has_unsaved_work
    saved_as(analysis, "b")
    again = reopened("b_labels.ome.tif")
    assert_same_analysis(again, analysis.measured())
    assert (again.is_corrected, again.has_unsaved_work) == (True, False)
    for change in (lambda each: relabelled(each, min_size=30), lambda each: edited(each, editing.add, (), 16, 16)):
        differing = np.count_nonzero(change(again).labels != change(analysis).labels)
        assert differing <= (5 if "background" in settings else 0)  # the background is not saved, but fitted again


def test_a_preview_and_edited_segments_come_back():
    preview = solved(region=np.s_[32:96, 10:60], output="segments")
    preview = edited(preview, editing.delete, (), 16, 6)
    saved_as(preview, "b")
    again = reopened("b_labels.ome.tif")
    assert (again.scope.region, again.scope.is_preview, again.has_edited_segments) == (preview.scope.region, True, True)
    np.testing.assert_array_equal(again.labels, preview.labels)
    np.testing.assert_array_equal(again.table["centroid_y"], preview.table["centroid_y"])


def test_correcting_one_track_leaves_the_others_through_saving():
    def lineage(of):
        return {each[:2] for each in zip(of.table["track"], of.table["parent_track"], strict=True)}

    write_movie()
    analysis = solved("m.tif", frame=(2,), track=True)
    assert lineage(analysis) == {(1, 0), (2, 0), (3, 0), (4, 3), (5, 3)}
    analysis = edited(analysis, editing.delete, (0,), 8, 8)
    analysis = edited(analysis, editing.delete, (1,), 30, 15)  # the gap is closed
    assert lineage(analysis) == {(2, 0), (3, 0), (4, 3), (5, 3)}
    saved_as(analysis, "b")
    again = reopened("b_labels.ome.tif")
    assert_same_analysis(again, analysis)
    saved_as(again, "c")
    assert Path("c_measurements.csv").read_text().count("\n") == 10
    assert [(row["label"], row["parent_track"]) for row in rows("c_measurements.csv")] == [
        (row["label"], row["parent_track"]) for row in rows("b_measurements.csv")
    ]
    assert lineage(edited(again, editing.add, (1,), 30, 15)) == lineage(analysis)


def test_the_lineage_outlasts_its_table():
    write_movie()
    assert run("m.tif", "--track") == 0
    Path("out/m_measurements.csv").unlink()
    assert set(reopened("out/m_labels.ome.tif").table["parent_track"]) == {0, 3}


def test_saved_links_stand_even_where_the_tracker_would_choose_others():
    write_movie()
    assert run("m.tif", "--track") == 0
    table = Path("out/m_measurements.csv")
    table.write_text(table.read_text().replace(",4,3,m.tif", ",4,0,m.tif").replace(",5,3,m.tif", ",5,0,m.tif"))
    analysis = edited(reopened("out/m_labels.ome.tif"), editing.delete, (0,), 8, 8)
    assert (set(analysis.table["track"]), set(analysis.table["parent_track"])) == ({2, 3, 4, 5}, {0})


def test_a_batch_writes_what_opens_as_the_analysis_even_after_moving_both():
    write_movie()
    assert run("m.tif", "--track") == 0
    os.mkdir("elsewhere")
    for name in ("m.tif", "out"):
        shutil.move(name, "elsewhere")
    assert_same_analysis(reopened("elsewhere/out/m_labels.ome.tif"), solved("elsewhere/m.tif", track=True))


def test_a_set_of_files_is_read_again_as_one_image():
    os.mkdir("planes")
    for time in range(3):
        tifffile.imwrite(f"planes/t{time}.tif", IMAGE * (discs()[1] > time))
    assert run("planes", "--axes", "TYX") == 0
    assert np.bincount(reopened("out/planes_labels.ome.tif").table["time"]).tolist() == [9, 8, 7]


def test_corrections_in_a_batchs_folder_reach_its_overview_and_are_never_replaced_unasked(capsys, monkeypatch):
    assert run("a.tif") == 0
    saved_as(edited(reopened("out/a_labels.ome.tif"), editing.delete, (), 16, 16), "out/a")
    assert (rows("out/overview/summary.csv")[0]["count"], Path("out/overview/a_outlines.png").exists()) == ("8", True)
    assert [run("a.tif"), run("a.tif", "--overwrite")] == [0, 1]
    assert "corrections made by hand in a_labels.ome.tif" in capsys.readouterr().err
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    for answer, count in (("", 8), ("y", 9)):
        monkeypatch.setattr("builtins.input", lambda question, answer=answer: answer * ("by hand" in question))
        run("a.tif", "--overwrite")
        assert (len(rows("out/a_measurements.csv")), Path("out/a_rois.zip").exists()) == (count, count == 8)


def test_labels_that_another_program_has_edited_count_as_corrected(capsys):
    assert run("a.tif") == 0
    labels = tifffile.imread("out/a_labels.ome.tif")
    tifffile.imwrite("out/a_labels.ome.tif", labels * (labels != labels[16, 16]))
    assert len(relabelled(reopened("out/a_labels.ome.tif"), min_size=5).table["label"]) == 8
    assert [run("a.tif", "--overwrite"), run("a.tif", "--overwrite", "--discard-corrections")] == [1, 0]
    assert "edited by hand" in capsys.readouterr().err


def test_a_file_that_cannot_be_replaced_leaves_all_as_they_were(monkeypatch):
    def refuse_table(source, target):
        if Path(source).name == "b_measurements.csv":
            raise PermissionError(13, "It is open in another program")
        replace(source, target)

    analysis, replace = solved(), os.replace
    saved_as(analysis, "b")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "replace", refuse_table)
    with pytest.raises(PermissionError):
        saved_as(edited(analysis, editing.delete, (), 16, 16), "b")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_mirrored_result_of_the_first_release_is_turned_over():
    pixels = (1000 * IMAGE[:80].clip(0)).astype("u2")
    write_deltavision(Path("a.dv"), pixels[None, ::-1])
    assert run("a.dv") == 0
    right = rows("out/a_measurements.csv")
    write_deltavision(Path("a.dv"), pixels[None])  # which that release read as the one above is read now
    as_version_1("out/a_settings.json", without=["reading"])
    table = reopened("out/a_labels.ome.tif").table
    np.testing.assert_allclose(table["raw_mean_0"], [float(row["raw_mean_0"]) for row in right])
    np.testing.assert_allclose(table["centroid_y"], [39.5 - float(row["centroid_y"]) for row in right])


def test_iterates_stay_evenly_spread_within_their_memory():
    messages = messages_of(solving.solve_all, "a.tif", preset="algorithm2", refine=False)
    complete = next(each for each in messages if isinstance(each, Iterates))
    thinned = Iterates(messages[-1].empty, most_bytes=10 * IMAGE.nbytes)
    for state in complete.states:
        thinned.add(state)
    steps = [len(each.result.history) for each in thinned.states]
    stride = steps[1] - steps[0]
    assert 5 <= len(steps) <= 10 < len(complete.states)
    assert steps == list(range(1, len(complete.states) + 1, stride))
