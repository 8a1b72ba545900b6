import numpy as np
import pytest
from helpers import ball, discs, f1, noisy
from skimage.segmentation import expand_labels

import napari_potts as potts

TRUTH, LABELS = discs(128)
FEW = LABELS * (LABELS % 4 == 1)


def test_the_channel_and_the_polarity():
    other = 2 * discs(128, 16, 5)[0]
    result = potts.solve(noisy(np.stack([other, 1 - TRUTH])), channel_axis=0)
    learned = potts.learn(result, FEW)
    assert (learned["channel"], learned["polarity"]) == (1, "dark")
    assert f1(LABELS, potts.find_objects(result, **learned), 0.8) == 1


def test_examples_that_are_already_found_change_nothing():
    result = potts.solve(noisy(TRUTH))
    np.testing.assert_array_equal(potts.find_objects(result, **potts.learn(result, FEW)), LABELS)


def test_a_generous_rim_carries_over_to_another_image():
    learned = potts.learn(potts.solve(noisy(TRUTH)), expand_labels(FEW, 2))
    found = potts.find_objects(potts.solve(noisy(TRUTH.T, seed=1)), **learned)
    assert f1(expand_labels(LABELS.T, 2), found, 0.95) == 1


def test_a_rim_along_z_alone():
    shape = 24, 40, 72
    objects, drawn = (sum(k * ball(shape, (12, 20, 24 * k), 7, (z, 1, 1)) for k in (1, 2)) for z in (1.6, 1.1))
    rim = potts.learn(potts.solve(noisy(1.0 * (objects > 0))), drawn)["rim"]
    assert rim[0] >= 1
    assert rim[1:] == (0, 0)


def test_the_size():
    cell = ball((120, 120), (60, 60), 48)
    spots = sum(k * ball(cell.shape, 36 + 24 * np.array(place), 4) for k, place in enumerate(np.ndindex(3, 3), 1))
    result = potts.solve(noisy(0.5 * cell + 0.5 * (spots > 0), 0.02))
    for examples, truth in ((spots * (spots < 3), spots), (cell * 1, cell * 1)):
        assert f1(truth, potts.find_objects(result, **potts.learn(result, examples)), 0.8) == 1


@pytest.mark.parametrize(
    ("examples", "cause"),
    [
        (0 * FEW, "empty"),
        (FEW[1:], "shape"),
        (TRUTH, "whole numbers"),
        (-FEW, "whole numbers"),
        (np.where(FEW, 1, np.nan), "whole numbers"),
        (FEW + 1, "most of the image"),
    ],
)
def test_examples_that_will_not_do(examples, cause):
    with pytest.raises(ValueError, match=cause):
        potts.learn(potts.solve(noisy(TRUTH)), examples)


def pairs(distance):
    """Return labels of nine pairs of discs whose centres are `distance` apart, as single discs and as pairs."""
    y, x = np.indices((150, 180))
    is_right = x % 60 >= 30
    is_inside = np.hypot(y % 50 - 25, abs(x % 60 - 29.5) - distance / 2) < 10
    pair = 3 * (y // 50) + x // 60
    return is_inside * (1 + 2 * pair + is_right), is_inside * (1 + pair)


@pytest.mark.filterwarnings("ignore:The objects were taken")
@pytest.mark.parametrize("distance", [13, 18])
def test_a_few_splits_or_merges_carry_over_to_the_rest(distance):
    singles, doubles = pairs(distance)
    result = potts.solve(noisy(1.0 * (doubles > 0)))
    for truth in (singles, doubles):
        learned = potts.learn(result, truth * (doubles <= 2))
        assert f1(truth, potts.find_objects(result, **learned), 0.8) > 0.9
