"""The correction tools, driven through napari's own mouse callbacks."""

import numpy as np
import pytest
from helpers import ball, f1, noisy


def count(bench):
    bench.wait()
    assert bench.labels.features["index"].tolist() == np.unique(bench.labels.data)[1:].tolist()
    return len(bench.labels.features)


def test_each_tool_is_one_step_of_undo_and_survives_new_object_settings(bench):
    bench.add(scale=(2, 2), translate=(10, 0))
    found = bench.run(operator="gaussian").copy()
    layer = bench.labels
    bench.use("Delete", (42, 32))
    assert (count(bench), layer.data[16, 16]) == (8, 0)
    assert bench.status.startswith("8 objects")
    bench.use("Add", (46, 30))
    np.testing.assert_array_equal(layer.data == 10, found == found[16, 16])
    bench.use("Merge", (106, 32), (106, 96))
    assert (count(bench), layer.data[48, 16]) == (8, layer.data[48, 48])
    bench.use("Split", (140, 161), (170, 161), (200, 161))
    assert (count(bench), layer.data[80, 76] != layer.data[80, 85]) == (9, True)
    for expected in (8, 9, 8, 9):
        layer.undo()
        assert count(bench) == expected
    np.testing.assert_array_equal(layer.data, found)

    bench.use("Delete", (42, 32))
    bench.use("Merge", (106, 32), (106, 96))
    for min_size, expected in ((10, 7), (5000, 1), (None, 7)):
        bench.set(min_size=min_size)
        assert (count(bench), bench.labels, layer.data[16, 16]) == (expected, layer, 0)
        assert layer.data[48, 16] == layer.data[48, 48] > 0
    corrected = layer.data.copy()
    layer.undo()  # there is nothing left that fits these pixels
    assert bench.run().max() == 9
    np.testing.assert_array_equal(bench.viewer.layers["cells labels (corrected)"].data, corrected)


def test_a_click_or_stroke_that_can_do_nothing_says_why_and_changes_nothing(bench):
    bench.add()
    found = bench.run().copy()
    for tool, places, words in (
        ("Add", [(32, 32)], "Nothing stands out"),
        ("Add", [(16, 16)], "already"),
        ("Delete", [(32, 32)], "no object"),
        ("Delete", [(-9, 5)], "no object"),
        ("Merge", [(16, 16), (16, 28)], "no two"),
        ("Split", [(16, 16)], "cuts no object"),
    ):
        bench.use(tool, *places)
        assert words in bench.review.status.text()
    bench.use("Delete", (16, 16), (40, 40))  # a drag, which moves the view
    np.testing.assert_array_equal(bench.labels.data, found)
    camera = getattr(bench.viewer, "scene", bench.viewer).camera
    bench.click("Split")
    assert not camera.mouse_pan
    bench.dock.raise_()
    bench.until(lambda: camera.mouse_pan)
    assert bench.review.buttons["Pick"].isChecked()


@pytest.mark.parametrize("ndisplay", [2, 3])
def test_in_a_volume_of_a_time_series(bench, ndisplay):
    shape = 20, 40, 64
    truth = ball(shape, (10, 20, 16), 7) + 2 * ball(shape, (10, 20, 46), 7)
    bench.add(noisy(np.stack([truth > 0] * 2), 0.1), axis_labels=tuple("tzyx"))
    first = bench.run(preset="fast")[0].copy()
    bench.viewer.dims.ndisplay = ndisplay
    # In 3-D the view is slanted, and the pointer's place lies in front of the volume.
    view = np.array([0, 1, 0.3, 0]) * (ndisplay == 3)
    direction = view if view.any() else None
    bench.use("Delete", tuple((1, 10, 20, 16) - 30 * view), direction=direction)
    assert count(bench) == 3
    bench.use("Add", tuple((1, 10, 20, 16) - 30 * view), direction=direction)
    assert f1(truth, np.unique(bench.labels.data[1], return_inverse=True)[1], 0.9) == 1
    bench.use("Split", *(tuple((1, 10, y, 46.5) - 30 * view) for y in (5, 35)), direction=direction)
    assert count(bench) == 5
    left, right = (set(np.unique(bench.labels.data[1, ..., part])) for part in (slice(32, 47), slice(47, None)))
    assert (len(left), len(right), left & right) == (2, 2, {0})
    np.testing.assert_array_equal(bench.labels.data[0], first)


def test_the_labels_on_top_are_the_chosen_ones(bench):
    bench.add()
    bench.run()
    corrected, chosen = bench.labels, bench.review.choices.labels
    bench.use("Delete", (16, 16))
    bench.run()
    new = bench.labels
    assert "kept in “cells labels (corrected)”" in bench.status
    assert (chosen.value, bench.viewer.layers[-1], corrected.visible) == (new, new, False)
    chosen.value = corrected
    assert (bench.viewer.layers[-1], corrected.visible, bench.labels) == (corrected, True, corrected)
    bench.use("Add", (16, 16))
    assert corrected.data[16, 16]
    bench.viewer.layers.move(bench.viewer.layers.index(new), len(bench.viewer.layers))
    assert chosen.value is new
    new.visible = False
    assert chosen.value is corrected


def test_labels_that_are_repeated_for_each_channel_are_edited_as_one(bench):
    bench.add(np.stack([[bench.image] * 2] * 5), axis_labels=tuple("zcyx"))
    bench.run(preset="fast")
    bench.labels.n_edit_dimensions = 2
    bench.labels.paint((2, 1, 32, 32), 50)
    assert bench.labels.data[2, :, 32, 32].tolist() == [50, 50]
    assert count(bench) == 10


def test_a_message_goes_with_its_labels(bench):
    bench.add()
    bench.run()
    bench.use("Delete", (32, 32))
    assert "no object here" in bench.review.status.text()
    bench.run(gamma=0.02)
    assert "no object here" not in bench.review.status.text()
