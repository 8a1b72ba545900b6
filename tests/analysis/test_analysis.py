"""An analysis from the run to its files and back, without a viewer."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import assert_same_analysis, ball, blur, discs, noisy
from makers import write_deltavision

from napari_potts.analysis import editing, solving
from napari_potts.analysis.iterates import Iterates
from napari_potts.analysis.reopening import SavedResult
from napari_potts.analysis.saving import outputs_at, save
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.cli import main
from napari_potts.io.read import read_stacks, to_stacks
from napari_potts.model.recipe import Recipe

IMAGE = noisy(blur(discs()[0], 2)).astype(np.float32)
RELEASED = Path(__file__).with_name("released")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


def write_movie():
    """Write a movie with dirt in the first frame, a cell that moves, and one that divides in the third frame."""
    places = [
        [(8, 8, 5), (30, 12, 7), (36, 44, 9)],
        [(30, 15, 7), (36, 44, 9)],
        [(30, 18, 7), (28, 44, 6), (44, 44, 6)],
        [(30, 21, 7), (26, 44, 6), (46, 44, 6)],
    ]
    frames = [sum(ball((60, 60), (y, x), radius) for y, x, radius in frame) for frame in places]
    tifffile.imwrite(
        "m.tif", noisy(100 + 400 * np.array(frames), 8).astype("u2"), imagej=True, metadata={"axes": "TYX"}
    )


def messages_of(solve, name, *arguments, frame=(), **settings):
    messages = []
    request = solving.Request(read_stacks(Path(name))[0], Recipe(**settings), frame=frame, name=name)
    solve(messages.append, request, *arguments, ColourMemory())
    return messages


def solved(name="a.tif", region=None, **settings):
    solve = (solving.solve_all, name) if region is None else (solving.preview, name, region)
    analysis = None
    for message in messages_of(*solve, **settings):
        if isinstance(message, solving.Update):
            analysis = (analysis or message.empty).with_result(message.result)
    return analysis.measured()


def edited(analysis, tool, frame, *pixel):
    tool(analysis, frame, np.array([pixel])).apply(analysis)
    return analysis.measured()


def reopened(path):
    saved = SavedResult.beside(Path(path))
    stacks = to_stacks([series for _, series in saved.read_images(saved.image_files())], saved.recipe.axes, "")
    return saved.open(next(filter(saved.is_of, stacks)))


def relabelled(analysis, **settings):
    return solving.relabelled(lambda _: None, analysis, Recipe(**settings), False, ColourMemory()).measured()


def run(*arguments):
    return main(["run", *arguments, "-o", "out"])


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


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
    save(analysis, outputs_at(Path("b")))
    again = reopened("b_labels.ome.tif")
    assert_same_analysis(again, analysis.measured())
    assert (again.is_corrected, again.has_unsaved_work) == (True, False)
    for change in (lambda each: relabelled(each, min_size=30), lambda each: edited(each, editing.add, (), 16, 16)):
        differing = np.count_nonzero(change(again).labels != change(analysis).labels)
        assert differing <= (3 if "background" in settings else 0)  # the background is not saved, but fitted again


def test_a_preview_and_edited_segments_come_back():
    preview = solved(region=np.s_[32:96, 10:60], output="segments")
    preview = edited(preview, editing.delete, (), 16, 6)
    save(preview, outputs_at(Path("b")))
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
    save(analysis, outputs_at(Path("b")))
    again = reopened("b_labels.ome.tif")
    assert_same_analysis(again, analysis)
    save(again, outputs_at(Path("c")))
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
    save(edited(reopened("out/a_labels.ome.tif"), editing.delete, (), 16, 16), outputs_at(Path("out/a")))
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


def test_saving_twice_keeps_the_users_own_mask_and_psf():
    own = [Path("a_mask.ome.tif"), Path("a_psf.ome.tif")]
    for path in own:
        path.write_text("mine")
    analysis = solved()
    for _ in range(2):
        save(analysis, outputs_at(Path("a")))
    assert [path.read_text() for path in own] == ["mine", "mine"]


def test_a_file_that_cannot_be_replaced_leaves_all_as_they_were(monkeypatch):
    def refuse_table(source, target):
        if Path(source).name == "b_measurements.csv":
            raise PermissionError(13, "It is open in another program")
        replace(source, target)

    analysis, replace = solved(), os.replace
    save(analysis, outputs_at(Path("b")))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "replace", refuse_table)
    with pytest.raises(PermissionError):
        save(edited(analysis, editing.delete, (), 16, 16), outputs_at(Path("b")))
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("stem", "tracks", "is_corrected"), [("m", 5, False), ("widget", 4, True)])
def test_results_of_the_first_release(stem, tracks, is_corrected):
    """The files were written by commit 4f6afc7 from `write_movie`. In the widget, the dirt was deleted by hand."""
    shutil.copytree(RELEASED, "out")
    write_movie()
    analysis = reopened(f"out/{stem}_labels.ome.tif")
    for name in ("pixels", "track", "parent_track"):
        assert analysis.table[name].tolist() == [int(row[name]) for row in rows(f"out/{stem}_measurements.csv")]
    assert (analysis.is_corrected, bool(outputs_at(Path("out", stem)).manual_edits())) == (is_corrected, is_corrected)
    assert relabelled(analysis, track=True, min_size=5).table["track"].max() == tracks


def test_a_mirrored_result_of_the_first_release_is_turned_over():
    pixels = (1000 * IMAGE[:80].clip(0)).astype("u2")
    write_deltavision(Path("a.dv"), pixels[None, ::-1])
    assert run("a.dv") == 0
    right = rows("out/a_measurements.csv")
    write_deltavision(Path("a.dv"), pixels[None])  # which that release read as the one above is read now
    document = json.loads(Path("out/a_settings.json").read_text())
    document["run"] = {key: value for key, value in document["run"].items() if key != "reading" and "sum" not in key}
    Path("out/a_settings.json").write_text(json.dumps(document))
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
