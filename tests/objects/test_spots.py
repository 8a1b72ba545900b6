import numpy as np
import pytest
from helpers import blur
from scipy.spatial import KDTree

import napari_potts as potts

PLACES = np.argwhere(np.isin(np.indices((160, 160)) % 80, (26, 40, 54)).all(axis=0))


def cells_with_spots(peaks, seed=0):
    """Return four autofluorescent cells with nine spots each, of one peak intensity in each cell."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((160, 160))
    texture = blur(rng.normal(size=y.shape), 3)
    light = 120 * (np.hypot(y % 80 - 40, x % 80 - 40) < 34) * (1 + 0.1 * texture / texture.std())
    light[tuple(PLACES.T)] += np.reshape(peaks, (2, 2))[tuple(PLACES.T // 80)] * 2 * np.pi * 1.3**2
    return rng.poisson(100 + blur(light, 1.3))


def centroids(result, **settings):
    table = potts.measure(result, potts.find_spots(result, **settings))
    return np.column_stack([column for name, column in table.items() if name.startswith("centroid")])


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_a_negative_control_has_no_spots(seed):
    assert not potts.find_spots(potts.solve(cells_with_spots([0] * 4, seed), preset="fast")).any()


@pytest.mark.parametrize("operator", [None, potts.GaussianBlur(1.3)])
@pytest.mark.parametrize("brightest", [4000, 40000])
def test_a_bright_cell_hides_no_spots_of_the_others(operator, brightest):
    found = centroids(potts.solve(cells_with_spots([250, 300, 350, brightest]), operator=operator, preset="fast"))
    assert len(found) == len(PLACES)
    assert KDTree(found).query(PLACES)[0].max() < 1


@pytest.mark.parametrize("brightness", [500, 3000])
def test_the_edge_of_an_even_cell_has_no_spots(brightness):
    y, x = np.indices((160, 160)) % 80 - 40
    image = np.random.default_rng(0).poisson(100 + blur(brightness * (np.hypot(y, x) < 34.0), 1.3))
    assert not potts.find_spots(potts.solve(image, preset="fast")).any()


def test_a_wide_black_frame_does_not_lower_the_threshold():
    with pytest.warns(UserWarning, match="constant frame"):
        result = potts.solve(np.pad(cells_with_spots([0] * 4), 60), preset="fast")
    assert not potts.find_spots(result).any()


def test_a_threshold_means_the_same_in_images_of_any_range():
    for peaks in ([200, 200, 800, 800], [200, 200, 800, 20000]):
        result = potts.solve(cells_with_spots(peaks), preset="fast")
        assert [len(centroids(result, threshold=each)) for each in (50, 200)] == [36, 18]


def test_a_higher_sensitivity_finds_no_fewer_spots():
    result = potts.solve(cells_with_spots([40, 100, 300, 1000]), preset="fast")
    counts = [potts.find_spots(result, sensitivity=each).max() for each in np.linspace(0, 1, 5).tolist()]
    assert counts == sorted(counts)
    assert counts[0] < 18 <= counts[2] < counts[-1]


def test_hot_pixels_and_fibres_are_no_spots():
    light = np.zeros((96, 96))
    light[30] = 1500
    image = np.random.default_rng(0).poisson(100 + blur(light, 1.3))
    image[[60, 70], [20, 75]] += 300
    assert not potts.find_spots(potts.solve(image, preset="fast")).any()


def test_spots_in_a_volume_with_long_voxels():
    places = np.array([(3, 10, 12), (8, 10, 12), (6, 30, 25)])
    light = np.zeros((12, 40, 40))
    light[tuple(places.T)] = 8000
    image = np.random.default_rng(0).poisson(100 + blur(light, (0.8, 1.4, 1.4)))
    found = centroids(potts.solve(image, spacing=(2, 1, 1), preset="fast"))
    np.testing.assert_allclose(sorted(found.tolist()), sorted((places * (2, 1, 1)).tolist()), atol=0.7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"diameter": 0}, "diameter"), ({"threshold": -1}, "threshold"), ({"channel": 2}, "count from 0")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        potts.find_spots(potts.solve(np.eye(16)), **settings)
