"""Shifts of the whole field, cells that overlap, the assignment, and the confidence of links."""

import numpy as np
import pytest
from helpers import ball
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array

import napari_potts as potts
from napari_potts.kernels.assignment import cheapest_assignment
from napari_potts.tracking.drift import field_shift
from napari_potts.tracking.frame_overlaps import FrameLabels, overlap_matrix
from napari_potts.tracking.lineage import predecessors_in
from napari_potts.tracking.link_confidence import link_confidence


def wandering(shape, offsets, step=1.0, seed=0):
    """Return frames of numbered balls that wander by `step`, in a field that is moved by each of the `offsets`."""
    rng = np.random.default_rng(seed)
    centres = np.empty((0, len(shape)))
    for new in rng.uniform(-0.5, 1.5, (1500, len(shape))) * shape:
        if (np.linalg.norm(centres - new, axis=1) > 20).all():
            centres = np.vstack([centres, new])
    labels = np.zeros((len(offsets), *shape), int)
    for frame, offset in zip(labels, offsets, strict=True):
        centres += rng.normal(0, step, centres.shape)
        for number, centre in enumerate(centres + offset, 1):
            if (centre > -6).all() and (centre < np.add(shape, 6)).all():
                frame[ball(shape, centre, 6)] = number
    return labels


def share_of_right_links(table):
    earlier = predecessors_in(table)
    present = set(zip(table["time"].tolist(), table["label"].tolist(), strict=True))
    rows = [row for row, label in enumerate(table["label"].tolist()) if (table["time"][row] - 1, label) in present]
    return np.mean((earlier[rows] >= 0) & (table["label"][earlier[rows]] == table["label"][rows]))


@pytest.mark.parametrize("jump", [(0, 12), (-25, 18), (70, -60)])
def test_tracks_survive_a_jump_of_the_stage(jump):
    table = potts.track(wandering((200, 200), [(0, 0), (0, 0), jump, jump]))
    assert share_of_right_links(table) > 0.97


def test_tracks_survive_a_nearly_empty_frame_at_a_jump():
    labels = wandering((200, 200), [(0, 0), (0, 0), (0, 40), (0, 40)])
    labels[2] *= labels[2] == labels[2].max()
    table = potts.track(labels)
    rows = [table["time"] == time for time in (1, 3)]
    before, after = (dict(zip(table["label"][each], table["track"][each], strict=True)) for each in rows)
    assert np.mean([before[label] == after[label] for label in before.keys() & after.keys()]) > 0.95


@pytest.mark.parametrize("closest", [11, 14, 16])
def test_unequal_cells_with_unsteady_outlines_overlap_without_dividing(closest):
    labels, rng = np.zeros((9, 50, 100), int), np.random.default_rng(0)
    for frame, distance in zip(labels, [24, 22, 20, closest, closest, closest, 20, 22, 24], strict=True):
        large, small = (10, 7) * rng.normal(1, 0.02, 2)
        frame[ball(frame.shape, (25, 50 - distance / 2), large)] = 1
        frame[ball(frame.shape, (25, 50 + distance / 2), small)] = 1 if distance == closest else 2
    assert not potts.track(labels)["parent_track"].any()


def test_a_steady_drift_in_a_volume_with_long_voxels():
    labels = wandering((48, 90, 90), np.outer(range(3), (4, 9, -7)), step=0.5)[:, ::2]
    assert share_of_right_links(potts.track(labels, spacing=(1, 0.5, 0.5))) > 0.95


@pytest.mark.parametrize("count", [2, 10, 300])
def test_unrelated_frames_and_regular_grids_show_no_shift(count):
    rng = np.random.default_rng(0)
    shifts = [field_shift(*rng.uniform(0, 25 * count**0.5, (2, count, 2)), diameter=12) for _ in range(20)]
    assert np.any(shifts, axis=1).sum() <= 1
    grid = 20.0 * np.argwhere(np.ones((count // 20 + 6,) * 2))
    assert np.linalg.norm(field_shift(grid, grid + 5, diameter=12)) < 8


def test_overlaps_in_blocks_are_those_of_the_shifted_frames():
    labels = np.random.default_rng(0).integers(0, 4, (2, 12, 14))
    blocks = [np.s_[y : y + 6, x : x + 7] for y in (0, 6) for x in (0, 7)]
    frames, names, offsets = np.repeat([0, 1], 3), np.tile([1, 2, 3], 2), np.array([[0, 0], [-7.2, 2.9]])
    found = overlap_matrix(frames, names, FrameLabels(lambda t, part: labels[t][part], blocks), (12, 14), offsets)
    before, after = labels[0, 7:, :-3], labels[1, :-7, 3:]
    expected = [[((before == a) & (after == b)).sum() for b in (1, 2, 3)] for a in (1, 2, 3)]
    np.testing.assert_array_equal(found.toarray()[:3, 3:], expected)


@pytest.mark.parametrize("closest", [6, 10, 15])
@pytest.mark.parametrize("moving_share", [0.5, 1])
def test_cells_that_overlap_for_three_frames_do_not_divide(closest, moving_share):
    labels = np.zeros((9, 50, 100), int)
    for frame, distance in zip(labels, [32, 27, 22, closest + 3, closest, closest + 3, 22, 27, 32], strict=True):
        frame[ball(frame.shape, (25, 40 - (1 - moving_share) * distance), 10)] = 1
        frame[ball(frame.shape, (25, 40 + moving_share * distance), 10)] = 1 if distance < 20 else 2
    table = potts.track(labels)
    assert not table["parent_track"].any()
    assert table["track"].max() == 2 or closest * moving_share == 6  # a cell that was nearly hidden begins anew


@pytest.mark.parametrize("seed", range(20))
def test_the_assignment_costs_what_a_dense_solver_finds(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 40, 2)
    values = rng.integers(1, 5, (rows, columns)) if seed % 2 else rng.uniform(0.1, 4, (rows, columns))
    costs = np.hstack([values * (rng.random((rows, columns)) < 0.2), 4.5 * np.eye(rows)])
    matrix = csr_array(costs)
    chosen = cheapest_assignment(matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data, costs.shape[1])
    dense = np.where(costs > 0, costs, np.inf)
    assert len(set(chosen)) == rows
    assert dense[np.arange(rows), chosen].sum() == pytest.approx(dense[linear_sum_assignment(dense)].sum())


def test_a_link_with_a_rival_a_gap_or_a_change_of_size_is_less_sure():
    labels = np.zeros((3, 60, 300), int)
    for t, frame in enumerate(labels):
        for number, x in enumerate((20, 50, 80), 1):
            frame[ball(frame.shape, (30, x), 7)] = number
        frame[ball(frame.shape, (30, 120), 7 if t else 5)] = 4
        frame[ball(frame.shape, (30, 160), 7)] = 5 * (t != 1)
        frame[ball(frame.shape, (30, 200 + 7 * bool(t)), 7)] = 6
        frame[ball(frame.shape, (30, 185), 7)] = 7
        frame[ball(frame.shape, (30, 270), 7)] = 8 * (t == 2)
    table = potts.track(labels)
    found = dict(
        zip(zip(table["time"].tolist(), table["label"].tolist(), strict=True), link_confidence(table), strict=True)
    )
    assert np.isnan(found[0, 1])
    assert found[1, 1] == 1
    assert found[1, 4] == pytest.approx(25 / 49, abs=0.05)
    assert found[2, 5] == 0.5
    assert found[1, 6] == pytest.approx(1 - 7 / 15)
    assert found[2, 8] < 0.5
