import csv

import numpy as np
import pytest
from helpers import ball, noisy
from skimage.measure import label

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.samples import dividing_cells
from napari_potts.tracking.lineage import predecessors_in


def series(*cells):
    """Each cell is a function from the time to its centre and radius, or to None. Labels are shuffled in each frame."""
    labels = np.zeros((8, 128, 128), int)
    for t, frame in enumerate(labels):
        for number, cell in zip(np.random.default_rng(t).permutation(len(cells)) + 1, cells, strict=True):
            if cell(t):
                frame[ball(frame.shape, *cell(t))] = number
    return labels


def lineage(table):
    """Return for each track where it starts along x, its times, and its parent."""
    rows = [table["track"] == track for track in np.unique(table["track"])]
    return [
        (round(table["centroid_x"][own][0]), table["time"][own].tolist(), table["parent_track"][own][-1])
        for own in rows
    ]


def test_through_a_gap_and_a_division_while_a_newcomer_is_no_daughter():
    labels = series(
        lambda t: t not in (3, 4) and ((15, 12 + 4 * t), 8),
        lambda t: t < 4 and ((60, 60), 9),
        lambda t: t >= 4 and ((60, 55 - t), 6),
        lambda t: t >= 4 and ((60, 65 + t), 6),
        lambda t: ((110, 30), 8),
        lambda t: t >= 6 and ((110, 48), 8),
    )
    table = potts.track(labels)
    mother = table["track"][(table["time"] == 0) & (table["centroid_x"] == 60)][0]
    assert sorted(lineage(table)) == [
        (12, [0, 1, 2, 5, 6, 7], 0),
        (30, list(range(8)), 0),
        (48, [6, 7], 0),
        (51, [4, 5, 6, 7], mother),
        (60, [0, 1, 2, 3], 0),
        (69, [4, 5, 6, 7], mother),
    ]


def test_the_longest_step_and_empty_frames():
    labels = series(lambda t: t != 2 and ((60, 8 + 15 * t), 3))
    assert potts.track(labels)["track"].max() == 7
    assert potts.track(labels, spacing=0.1, track_distance=25)["track"].max() == 2
    assert potts.track(labels, track_distance=30)["track"].max() == 1
    assert len(potts.track(0 * labels)["track"]) == 0
    with pytest.raises(ValueError, match="time first"):
        potts.track(labels[0])


@pytest.mark.parametrize("flags", [[], ["--tile", "64"]])
def test_a_batch_gives_each_cell_its_tracks_number(tmp_path, flags):
    labels = series(lambda t: ((15 + 12 * t, 30), 9), lambda t: ((110 - 12 * t, 70), 9))[2:6]
    np.save(tmp_path / "a.npy", noisy(labels > 0))
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), "--axes", "TYX", "--track", *flags]) == 0
    written = read_stacks(next(tmp_path.glob("a_labels.*")))[0].data[...]
    assert (np.unique(written[..., :50]).tolist(), np.unique(written[..., 50:]).tolist()) == ([0, 1], [0, 2])
    rows = csv.DictReader((tmp_path / "a_measurements.csv").read_text().splitlines())
    assert {(row["label"], row["track"], row["centroid_x"]) for row in rows} == {("1", "1", "30"), ("2", "2", "70")}


def test_every_second_cell_of_the_sample_divides():
    ((image, _, _),) = dividing_cells()
    table = potts.track([label(frame > 750) for frame in image])
    assert (table["track"].max(), len(set(table["parent_track"]) - {0})) == (32, 8)


def counts(table):
    """Return the numbers of tracks and of divisions."""
    return len(set(table["track"])), len(set(table["parent_track"]) - {0})


@pytest.mark.parametrize("seed", range(4))
def test_still_cells_keep_their_tracks_when_some_are_missed(seed):
    rng, cell = np.random.default_rng(seed), ball((12, 12), (5.5, 5.5), 5)
    present = [np.arange(1, 65) * (rng.random(64) >= 0.03) for _ in range(8)]
    table = potts.track([np.kron(each.reshape(8, 8), cell) for each in present])
    assert len(set(zip(table["track"], table["label"], strict=True))) == counts(table)[0] == 64


def test_overlap_decides_where_centroids_mislead():
    """Two long cells slide past each other, so that each centroid ends nearest to the other's."""
    labels = np.zeros((2, 20, 100), int)
    labels[0, 4:9, 10:70], labels[0, 10:15, 22:82] = 1, 2
    labels[1, 4:9, 22:82], labels[1, 10:15, 10:70] = 1, 2
    assert potts.track(labels)["track"].tolist() == [1, 2, 1, 2]


def test_size_decides_where_nothing_overlaps():
    labels = series(lambda t: ((60 + 9 * (t % 2), 60 - 9 * (t % 2)), 3), lambda t: ((69 - 9 * (t % 2), 60), 1.5))
    table = potts.track(labels, track_distance=20)
    assert len(set(zip(table["track"], table["pixels"], strict=True))) == 2


@pytest.mark.parametrize("duration", [1, 2, 4])
def test_cells_that_touch_and_part_do_not_divide(duration):
    labels = series(lambda t: ((60, 50), 9), lambda t: ((60, 69), 9))
    labels[2 : 2 + duration] = labels[2 : 2 + duration] > 0
    table = potts.track(labels)
    assert counts(table) == (2, 0)
    assert len(set(table["track"][table["centroid_x"] == 50])) == 1


@pytest.mark.parametrize(("duration", "place"), [(1, 60), (1, 63), (2, 60)])
def test_a_cell_that_is_cut_in_two_for_a_moment_does_not_divide(duration, place):
    labels = series(lambda t: ((60, 60), 11))
    labels[3 : 3 + duration, :, place:] *= 2
    assert counts(potts.track(labels)) == (2, 0)


def test_a_division_stands_if_a_daughter_is_missed_once():
    labels = series(
        lambda t: t < 3 and ((60, 60), 11), lambda t: t >= 3 and ((60, 50), 8), lambda t: t >= 4 and ((60, 71), 8)
    )
    assert counts(potts.track(labels)) == (3, 1)


def test_no_step_exceeds_the_longest():
    rng = np.random.default_rng(0)
    labels = np.array([label(rng.random((40, 40)) < 0.2) for _ in range(6)])
    table = potts.track(labels, track_distance=3)
    before = predecessors_in(table)
    later = np.flatnonzero(before >= 0)
    y, x = (table[name][later] - table[name][before[later]] for name in ("centroid_y", "centroid_x"))
    assert (np.hypot(y, x) <= 3 + 1e-9).all()
    assert np.bincount(before[later]).max() == 2
