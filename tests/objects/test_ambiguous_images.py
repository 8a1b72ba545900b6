"""Images on which scale selection can fail, and images that fit two sizes or polarities."""

import re
import warnings

import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy, spotted_cells

import napari_potts as potts
from napari_potts.objects.finder_image import noise_level


def photographed(light, seed=0):
    return np.random.default_rng(seed).poisson(100 + blur(light, 1))


def rods(length, gap=6):
    """Return labels of upright rods that are 8 pixels wide, with round ends."""
    y, x = np.indices((3 * (length + 10), 10 * (8 + gap)))
    row, along = np.divmod(y, length + 10)
    column, across = np.divmod(x, 8 + gap)
    beyond_axis = (abs(along - (length + 10) / 2) - (length - 8) / 2).clip(0)
    return (np.hypot(beyond_axis, across - (7 + gap) / 2) < 4) * (1 + 10 * row + column)


@pytest.mark.parametrize(("factor", "count"), [(15, 1), (40, 3), (8, 12)])
def test_bright_nuclei_do_not_hide_the_rest(factor, count):
    labels = discs(200, 40, 9)[1]
    brightness = np.r_[0, np.random.default_rng(0).permutation([factor] * count + [1] * (25 - count))]
    assert f1(labels, potts.find_objects(potts.solve(photographed(200 * brightness[labels]))), 0.6) == 1


@pytest.mark.parametrize("stripes", [(1, 200), (200, 1)])
@pytest.mark.parametrize("shading", [0, 25])
def test_a_blank_well_is_empty(stripes, shading):
    y, x = np.indices((200, 200)) - 90
    light = 100 + shading * np.exp(-(y**2 + x**2) / 5000) + noisy(np.zeros(stripes), 2.5, seed=1)
    assert not potts.find_objects(potts.solve(noisy(light, 3)), polarity="auto").any()


def test_one_nucleus_in_a_well_with_stripes_is_found():
    nucleus = 1 * ball((200, 200), (60, 120), 10)
    image = noisy(100 + 30 * nucleus + noisy(np.zeros(200), 2, seed=1), 3)
    assert f1(nucleus, potts.find_objects(potts.solve(image)), 0.75) == 1


@pytest.mark.filterwarnings("ignore:The objects were taken")
def test_chromocentres_are_not_taken_for_the_nuclei():
    labels = discs(200, 40, 15)[1]
    spots = blur(np.random.default_rng(0).random(labels.shape) < 0.008, 1.3)
    assert f1(labels, potts.find_objects(potts.solve(photographed((labels > 0) * (150 + 2000 * spots)))), 0.75) == 1


@pytest.mark.parametrize("length", [24, 56])
def test_rods_stay_whole(length):
    labels = rods(length)
    texture = 1 + 0.8 * blur(noisy(0.0 * labels, 1, seed=1), 2)
    assert f1(labels, potts.find_objects(potts.solve(photographed(200 * (labels > 0) * texture))), 0.7) == 1


def test_the_other_size_is_named_and_gives_the_other_objects():
    image, cells, spots = spotted_cells()
    result = potts.solve(image)
    with pytest.warns(UserWarning, match="also fits bright ones") as caught:
        first = potts.find_objects(result)
    diameter = float(re.search(r"diameter=([\d.]+) ", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        second = potts.find_objects(result, diameter=diameter)
    larger, smaller = sorted((first, second), key=np.max)
    assert (f1(cells, larger, 0.8), f1(spots, smaller, 0.6)) == (1, 1)


def test_the_gaps_between_dark_rods_are_not_taken_for_objects_without_a_warning():
    labels = rods(40, gap=4)
    result = potts.solve(photographed(300.0 * (labels == 0)))
    with pytest.warns(UserWarning, match="polarity='dark'"):
        potts.find_objects(result)
    assert f1(labels, potts.find_objects(result, polarity="auto"), 0.7) == 1


def test_plain_nuclei_give_no_warning():
    image, labels = discs(128)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(potts.find_objects(potts.solve(noisy(image)), polarity="auto"), labels)


def test_smooth_shading_is_not_taken_for_noise():
    shading = blur(noisy(np.zeros((256, 256)), 1, seed=1), 12)
    data = noisy(0.1 * shading / shading.std(), 0.02).astype(np.float32)
    under_a_gaussian_of_one_pixel = 0.02 / (2 * np.pi**0.5)
    assert 1 < noise_level([data], np.ones(2)) / under_a_gaussian_of_one_pixel < 1.5


def test_dark_rods_in_a_colony_win_over_their_bright_gaps():
    labels = rods(32, gap=2)[:, :-1]
    halo = np.where(labels > 0, 0, 300.0)
    assert f1(labels, potts.find_objects(potts.solve(photographed(halo)), polarity="auto"), 0.6) > 0.9


def test_no_alternative_is_nearly_as_wide_as_the_image():
    specimen = ball((160, 160), (80, 80), 70)
    nuclei = discs(160, 20, 5)[1] * ball((160, 160), (80, 80), 60)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = potts.find_objects(potts.solve(noisy(0.5 * specimen + 0.5 * (nuclei > 0))))
    assert found.max() > 20
    assert all(float(width) < 70 for each in caught for width in re.findall(r"diameter=([\d.]+) ", str(each.message)))
