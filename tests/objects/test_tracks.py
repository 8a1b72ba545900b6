import csv

import numpy as np
import pytest
from helpers import ball, noisy
from skimage.measure import label

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.samples import dividing_cells


def series(*cells):
    """Each cell is a function from the time to its centre and radius, or to None. Labels are shuffled in each frame."""
    labels = np.zeros((8, 128, 128), int)
    for t, frame in enumerate(labels):
        for number, cell in zip(np.random.default_rng(t).permutation(len(cells)) + 1, cells, strict=True):
            if cell(t):
                frame[ball(frame.shape, *cell(t))] = number
    return labels


def lineage(table):
    """For each track: where it starts along x, its times, and its parent."""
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
    assert potts.track(labels, spacing=0.1, track_distance=25)["track"].max() == 1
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
