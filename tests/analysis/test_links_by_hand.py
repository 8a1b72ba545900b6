"""Joins and cuts are a list of their own, which outlasts whatever else happens to the labels and the files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import relabelled, reopened, saved_as, solved
from helpers import ball, noisy

from napari_potts.analysis import track_editing
from napari_potts.tracking.manual_links import RowLink, differences, overruled

LEFT, RIGHT = (20, 15), (20, 45)
CROSSED = {(LEFT, LEFT, RIGHT, RIGHT), (RIGHT, RIGHT, LEFT, LEFT)}


@pytest.fixture
def crossed(tmp_path, monkeypatch):
    """Two cells rest for four frames. By hand, their tracks are made to swap after the second."""
    monkeypatch.chdir(tmp_path)
    frame = ball((40, 60), LEFT, 7) + ball((40, 60), RIGHT, 7)
    tifffile.imwrite("m.tif", noisy(np.array([frame] * 4)).astype("f4"), imagej=True, metadata={"axes": "TYX"})
    analysis = solved("m.tif", frame=(0,), track=True)
    for tool, *places in (
        (track_editing.cut, (2, LEFT)),
        (track_editing.cut, (2, RIGHT)),
        (track_editing.join, (1, LEFT), (2, RIGHT)),
        (track_editing.join, (1, RIGHT), (2, LEFT)),
    ):
        picked = [track_editing.pick(analysis, (time,), np.array([place])) for time, place in places]
        (edit,) = tool(analysis, *picked)
        analysis = edit.apply(analysis).measured()
    return analysis


def paths(analysis):
    table = analysis.table
    sides = [LEFT if x < 30 else RIGHT for x in table["centroid_x"]]
    return {tuple(sides[row] for row in np.flatnonzero(table["track"] == track)) for track in table["track"]}


def test_they_survive_retouching_either_object(crossed):
    for time in (1, 2):
        crossed.labels[time, 20:36, 8:24] = crossed.labels[time, *LEFT]
        crossed.labels[time, :22, 30:] = 0
        crossed = crossed.measured()
        assert paths(crossed) == CROSSED


def test_they_survive_tracking_turned_off_and_a_result_without_objects(crossed):
    saved_as(relabelled(crossed, track=False), "off")
    assert paths(relabelled(reopened("off_labels.ome.tif"), track=True)) == CROSSED
    assert paths(relabelled(relabelled(crossed, output="segments"), track=True, track_distance=3)) == CROSSED


def test_they_survive_a_table_whose_rows_were_deleted(crossed):
    saved_as(crossed, "m")
    table = Path("m_measurements.csv")
    table.write_text("\n".join(table.read_text().splitlines()[:3]))
    again = reopened("m_labels.ome.tif")
    np.testing.assert_array_equal(again.labels, crossed.labels)
    assert (again.links, paths(relabelled(again, track=True, track_distance=9))) == (crossed.links, CROSSED)


def test_inferred_links_give_any_lineage_from_any_other():
    def lineage():
        """Five frames of four rows, in which each row has at most two successors."""
        slots = [rng.permutation([*range(4 * time, 4 * time + 4)] * 2 + [-1] * 3)[:4] for time in range(4)]
        return np.concatenate([[-1] * 4, *slots])

    rng = np.random.default_rng(0)
    for _ in range(200):
        wanted, found = lineage(), lineage()
        np.testing.assert_array_equal(overruled(found, differences(wanted, found)), wanted)


def test_a_join_displaces_the_trackers_own_link_unless_it_is_a_division():
    found = np.array([-1, 0, -1])
    assert overruled(found, [RowLink(2, 0)]).tolist() == [-1, -1, 0]
    assert overruled(found, [RowLink(2, 0, is_division=True)]).tolist() == [-1, 0, 0]
