import numpy as np
from helpers import ball, noisy

from napari_potts.objects.corrections import Surroundings, cut_off, missed_object

SHAPE = 80, 80
FREE, SQUARE = np.zeros(SHAPE, int), np.ones(2)


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def test_an_object_that_the_partition_lacks_comes_from_the_data():
    disc = ball(SHAPE, (40, 40), 10)
    around = Surroundings(FREE, np.zeros(SHAPE), noisy(disc, 0.5), SQUARE, 10)
    assert overlap(missed_object(around, (42, 38)), disc) > 0.8


def test_of_two_missed_neighbours_only_one_is_added():
    left, right = ball(SHAPE, (40, 30), 10), ball(SHAPE, (40, 48), 10)
    image = 1.0 * (left | right)
    assert overlap(missed_object(Surroundings(FREE, image, noisy(image), SQUARE, 10), (40, 28)), left) > 0.9


def test_a_rough_stroke_cuts_along_the_segments_border():
    points = np.argwhere(np.ones((10, 40)))
    stroke = np.array([[-2, 14], [5, 16.5], [12, 13]])
    np.testing.assert_array_equal(cut_off(points, stroke, points[:, 1] // 15), points[:, 1] < 15)
    assert not np.array_equal(cut_off(points, stroke, None), points[:, 1] < 15)
