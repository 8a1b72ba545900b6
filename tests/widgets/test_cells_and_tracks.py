"""Cells and spots that follow corrected nuclei, and the tools that edit tracks."""

import numpy as np
import pytest
import tifffile
from helpers import ball, f1, noisy

from napari_potts.samples import cell_monolayer


def reopened(bench, path):
    bench.wait()
    bench.answer("Save all…", path)
    bench.wait()
    bench.viewer.layers.clear()
    return bench.open(path)


def test_a_corrected_nucleus_updates_its_cell_and_all_comes_back(bench, tmp_path):
    image, truth = cell_monolayer((120, 160), seed=1)
    tifffile.imwrite(tmp_path / "a.ome.tif", image, metadata={"axes": "CYX"})
    bench.open(tmp_path / "a.ome.tif")
    bench.form.show_channels(None)
    bench.form.nuclei.set(0)
    bench.run(operator="gaussian", sigma=1.2, preset="fast", cell_channel=2, cell_stain="membrane", spot_channel=3)

    def layer(role):
        return next(each for each in bench.viewer.layers if each.name.endswith(role))

    assert f1(truth["cells"], layer("cells").data, 0.8) == 1
    assert f"12 objects with {truth['spots'].max()} spots" in bench.status
    assert not layer("cells").editable
    np.testing.assert_array_equal(layer("cells").get_color(5), bench.labels.get_color(5))
    place = tuple(np.argwhere(truth["nuclei"] == 6).mean(axis=0))
    bench.use("Delete", place)
    bench.wait()
    assert (layer("cells").data > 0)[truth["cells"] == 6].mean() < 0.1
    before = layer("cells").data.copy(), layer("spots").data.copy(), bench.labels.features.copy()

    labels = reopened(bench, tmp_path / "a_labels.ome.tif")
    np.testing.assert_array_equal(layer("cells").data, before[0])
    np.testing.assert_array_equal(layer("spots").data, before[1])
    for name in ("child_count", "cytoplasm_mean_1"):
        assert labels.features[name].tolist() == before[2][name].tolist()
    assert bench.form.nuclei.get() == 0
    bench.use("Add", place)
    bench.wait()
    assert (layer("cells").data == labels.data.max())[truth["cells"] == 6].mean() > 0.9
    bench.run("stop", cell_channel=None, spot_channel=None)
    assert not any(each.name.endswith(("cells", "spots")) for each in bench.viewer.layers)


@pytest.fixture
def movie(bench, tmp_path):
    """One cell drifts. Another jumps too far after the second frame."""
    frames = [ball((96, 96), (20, 20 + 3 * t), 8) + ball((96, 96), (70, 20 if t < 2 else 75), 8) for t in range(5)]
    tifffile.imwrite(tmp_path / "m.ome.tif", noisy(np.array(frames)).astype(np.float32), metadata={"axes": "TYX"})
    bench.open(tmp_path / "m.ome.tif")
    bench.run(track=True)
    return bench.labels


def tracks(bench):
    """Return the times of each track, by its number."""
    bench.wait()
    return {track: rows["time"].tolist() for track, rows in bench.labels.features.groupby("track")}


def test_each_edit_of_a_track_is_one_step_of_undo_and_redo(bench, movie):
    states = [tracks(bench)]
    assert states[0] == {1: [0, 1, 2, 3, 4], 2: [0, 1], 3: [2, 3, 4]}
    movie.features = movie.features.assign(note=range(10))
    bench.use("Join tracks", (4, 70, 75))
    bench.use("Join tracks", (0, 70, 20))
    states.append(tracks(bench))
    assert states[-1] == {1: [0, 1, 2, 3, 4], 3: [0, 1, 2, 3, 4]}
    assert sorted(movie.features["note"]) == list(range(10))
    bench.use("Cut track", (3, 20, 29))
    states.append(tracks(bench))
    assert states[-1] == {1: [0, 1, 2], 2: [3, 4], 3: [0, 1, 2, 3, 4]}
    bench.use("Delete track", (1, 70, 20))
    states.append(tracks(bench))
    assert (states[-1], movie.data[:, 48:].any()) == ({1: [0, 1, 2], 2: [3, 4]}, False)
    for state in states[-2::-1]:
        movie.undo()
        assert tracks(bench) == state
    for state in states[1:]:
        movie.redo()
        assert tracks(bench) == state


def test_links_by_hand_outlast_new_settings_and_saving(bench, movie, tmp_path):
    bench.use("Join tracks", (1, 20, 23))
    bench.use("Join tracks", (2, 70, 75))
    expected = tracks(bench)
    assert sorted(expected.values()) == [[0, 1], [0, 1], [2, 3, 4], [2, 3, 4]]
    assert bench.widget.view.has_unsaved_work
    for change in ({"sensitivity": 0.6}, {"rim": 2}, {"track_distance": 12}):
        bench.run("stop", **change)
        assert tracks(bench) == expected
    labels = reopened(bench, tmp_path / "m_labels.ome.tif")
    assert tracks(bench) == expected
    assert (labels.features["parent_track"] > 0).sum() == 6


def test_a_track_is_not_edited_while_the_last_edit_is_being_tracked(bench, movie):
    bench.use("Cut track", (1, 20, 23))
    bench.use("Cut track", (4, 70, 75))
    assert "still being made" in bench.review.status.text()
    assert len(tracks(bench)) == 4


def test_one_click_adds_an_object_through_the_following_frames(bench, movie):
    found = movie.data > 0
    bench.use("Delete track", (0, 20, 20))
    assert len(tracks(bench)) == 2
    bench.use("Follow", (0, 20, 20))
    assert tracks(bench)[1] == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(movie.data > 0, found)
    movie.undo()
    assert len(tracks(bench)) == 2


def test_an_edit_of_a_track_that_can_do_nothing_says_why(bench, movie):
    found = movie.data.copy()
    for tool, places, words in (
        ("Cut track", [(0, 20, 20)], "begins its track"),
        ("Delete track", [(0, 48, 48)], "no object"),
        ("Join tracks", [(0, 20, 20), (1, 20, 23)], "one track already"),
        ("Join tracks", [(0, 20, 20), (0, 70, 20)], "different times"),
        ("Follow", [(0, 20, 20)], "already"),
    ):
        for place in places:
            bench.use(tool, place)
        assert words in bench.review.status.text()
    np.testing.assert_array_equal(movie.data, found)
