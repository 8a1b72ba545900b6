"""Estimating the objects' size and polarity, and the filters and the rim."""

import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy

import napari_potts as potts

TRUTH, LABELS = discs(96)


@pytest.mark.parametrize("radius", [4, 12, 45])
def test_the_size_is_found_from_the_image(radius):
    image, labels = discs(9 * radius, 3 * radius, radius)
    texture = 1 + 0.4 * blur(noisy(0 * image, 1, seed=1), 2)
    assert f1(labels, potts.find_objects(potts.solve(noisy(image * texture))), 0.8) == 1


def test_the_diameter_chooses_between_a_cell_and_its_spots():
    cell = ball((120, 120), (60, 60), 48)
    spots = sum(k * ball(cell.shape, 36 + 24 * np.array(place), 4) for k, place in enumerate(np.ndindex(3, 3), 1))
    result = potts.solve(noisy(0.5 * cell + 0.5 * (spots > 0), 0.02))
    assert f1(spots, potts.find_objects(result, diameter=8), 0.8) == 1
    assert f1(cell * 1, potts.find_objects(result, diameter=96), 0.95) == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_polarity_is_found_from_the_image(sign):
    np.testing.assert_array_equal(potts.find_objects(potts.solve(noisy(sign * TRUTH)), polarity="auto"), LABELS)


@pytest.mark.parametrize("planes", [2, 3, 5])
def test_a_stack_thinner_than_its_objects(planes):
    result = potts.solve(noisy(np.stack([TRUTH] * planes)))
    assert f1(np.stack([LABELS] * planes), potts.find_objects(result, keep_border=False), 0.9) == 1


def test_hot_pixels_are_no_objects():
    data = noisy(TRUTH)
    data[[2, 31, 64, 90], [60, 33, 3, 65]] = 500
    assert f1(LABELS, potts.find_objects(potts.solve(data, noise="gaussian")), 0.9) == 1


def test_the_border_of_an_object_is_a_border_of_the_result():
    shape = ball((64, 64), (32, 32), 16) & ~ball((64, 64), (32, 50), 5)
    result = potts.solve(noisy(blur(shape, 1.5), 0.02), operator=potts.GaussianBlur(1.5))
    np.testing.assert_array_equal(potts.find_objects(result), result.labels == result.labels[32, 32])


def test_filters_on_size_and_place():
    places = ((30, 30), 10), ((30, 80), 15), ((74, 50), 11)
    labels = sum(k * ball((80, 110), *place) for k, place in enumerate(places, 1))
    result = potts.solve(noisy(1.0 * (labels > 0)))
    np.testing.assert_array_equal(potts.find_objects(result, max_size=500) > 0, np.isin(labels, (1, 3)))
    np.testing.assert_array_equal(potts.find_objects(result, keep_border=False) > 0, np.isin(labels, (1, 2)))
    with pytest.raises(ValueError, match="above the maximum"):
        potts.find_objects(result, min_size=9, max_size=5)


@pytest.mark.parametrize(("rim", "extent"), [(2, [23, 23]), (-1, [17, 17]), ((0, 3), [19, 25])])
def test_a_rim_moves_the_outline_along_each_axis(rim, extent):
    found = potts.find_objects(potts.solve(noisy(1.0 * ball((48, 48), (24, 24), 9.5))), rim=rim)
    assert [found.any(axis=1).sum(), found.any(axis=0).sum()] == extent


def test_specks_below_the_resolution_do_not_set_the_diameter():
    shape = 40, 72, 72
    labels = ball(shape, (20, 22, 22), 11) + 2 * ball(shape, (20, 50, 48), 11)
    specks = np.zeros(shape)
    specks[6::18, 6::18, 6::18] = 9
    image = blur(0.3 * (labels > 0) + specks, 1.5)
    objects = potts.find_objects(potts.solve(noisy(image, 0.01), operator=potts.GaussianBlur(1.5)))
    assert f1(labels, objects, 0.5) == 1


def test_a_round_object_at_a_ninth_of_the_intensity_is_kept():
    shape = 96, 128
    labels = ball(shape, (30, 30), 12) + 2 * ball(shape, (66, 96), 12) + 3 * ball(shape, (70, 36), 13)
    image = np.array([0, 1, 1, 0.11])[labels]
    assert f1(labels, potts.find_objects(potts.solve(noisy(image, 0.01))), 0.75) == 1
