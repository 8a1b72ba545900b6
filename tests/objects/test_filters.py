"""The finder's filters and sums, against scipy and scikit-image."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import measure

from napari_potts.objects import filters
from napari_potts.objects.adjacency import Regions


@pytest.mark.parametrize(("shape", "reach"), [((40,), (7,)), ((23, 31), (2, 5)), ((4, 12, 9), (6, 0, 1))])
def test_dilation_and_opening(shape, reach):
    image = np.random.default_rng(0).random(shape, np.float32)
    box = [2 * each + 1 for each in reach]
    reach = np.array(reach, float)
    np.testing.assert_array_equal(filters.dilated(image, reach), ndimage.maximum_filter(image, box, mode="nearest"))
    np.testing.assert_array_equal(filters.opened(image, reach), ndimage.grey_opening(image, box, mode="nearest"))


def test_the_opening_of_a_ramp_is_the_ramp_up_to_its_edge():
    ramp = np.fromfunction(lambda y, x: 2 * y - x, (20, 30), dtype=np.float32)
    image = ramp.copy()
    image[:2, 14:17] += 50
    np.testing.assert_array_equal(filters.opened_to_the_edge(ramp, np.array([3, 4])), ramp)
    assert (filters.opened_to_the_edge(image, np.array([3, 4])) - ramp).max() < 10


def test_block_means_leave_out_an_incomplete_block():
    image = np.random.default_rng(0).random((13, 10))
    expected = measure.block_reduce(image[:12], (3, 2), np.mean)
    np.testing.assert_allclose(filters.block_means(image, np.array([3, 2])), expected, rtol=1e-6)


def test_interpolation_restores_a_plane_between_its_samples():
    plane = np.fromfunction(lambda y, x: 2 * y - x, (12, 17), dtype=np.float32)
    grid = slice(1, None, 3), slice(0, None, 4)
    np.testing.assert_allclose(filters.interpolated(plane[grid], grid, plane.shape)[1:11], plane[1:11], atol=1e-5)


def test_the_curvature_of_a_quadratic_is_its_larger_eigenvalue():
    y, x = np.indices((9, 9)) * np.reshape([2, 1], (2, 1, 1))
    larger = filters.larger_curvature((3 * y**2 - x**2) / 2 + 2 * x * y, np.array([2.0, 1.0]))
    eigenvalues = np.linalg.eigvalsh([[3, 2], [2, -1]])
    assert larger[4, 4] == pytest.approx(eigenvalues.max())


def test_two_halves_of_an_ellipse_unite_to_it():
    y, x = np.indices((80, 80)) - 40
    is_inside = ((x + y) / 45) ** 2 + ((x - y) / 15) ** 2 < 1
    halves = Regions.of(is_inside * (1 + (x > 3)), 1.0 * is_inside, 1.0 * is_inside, [True, True])
    union = halves.rows([1]).united(halves.rows([2]))
    misfit, elongation = union.ellipsoids(np.ones(2))
    assert union.sizes == is_inside.sum()
    assert misfit < 0.01
    assert np.exp(elongation) == pytest.approx(3, rel=0.03)
