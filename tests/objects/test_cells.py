import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from skimage.segmentation import expand_labels

import napari_potts as potts
from napari_potts.kernels.flooding import propagate
from napari_potts.samples import MONOLAYER_BLUR, cell_monolayer


@pytest.fixture(scope="module", params=[(160, 200), (40, 80, 80)])
def monolayer(request):
    image, truth = cell_monolayer(request.param, seed=3)
    return potts.solve(image[:3], channel_axis=0, operator=potts.GaussianBlur(MONOLAYER_BLUR), preset="fast"), truth


@pytest.mark.parametrize(("channel", "stain"), [(1, "cytoplasm"), (2, "membrane")])
def test_cells_bear_their_nucleis_numbers_and_stop_at_the_background(monolayer, channel, stain):
    result, truth = monolayer
    numbers = np.r_[0, 2**40 + 7 * np.random.default_rng(0).permutation(truth["cells"].max())]
    cells = potts.find_cells(result, numbers[truth["nuclei"]], channel=channel, stain=stain)
    assert (cells == numbers[truth["cells"]]).mean() > 0.9
    assert (cells == numbers[truth["nuclei"]])[truth["nuclei"] > 0].all()
    assert not cells[ndimage.binary_erosion(truth["cells"] == 0, iterations=3)].any()


def test_membranes_alone(monolayer):
    result, truth = monolayer
    assert f1(truth["cells"], potts.find_cells(result, channel=2, stain="membrane"), 0.75) > 0.85


def test_a_compartment_without_a_nucleus_is_left_alone(monolayer):
    result, truth = monolayer
    cells = potts.find_cells(result, truth["nuclei"] * (truth["nuclei"] != 2), channel=2, stain="membrane")
    assert cells[truth["cells"] == 2].astype(bool).mean() < 0.1


@pytest.mark.parametrize("stain", [{}, {"channel": 1}, {"channel": 2, "stain": "membrane"}])
def test_no_cell_reaches_further_than_the_distance(monolayer, stain):
    result, truth = monolayer
    cells = potts.find_cells(result, truth["nuclei"], distance=4, **stain)
    for label in range(1, cells.max() + 1):
        assert ndimage.distance_transform_edt(truth["nuclei"] != label)[cells == label].max() == 4


def test_a_ring_is_measured_in_pixels_along_x_whatever_the_voxels():
    nucleus = ball((15, 41, 41), (7, 20, 20), 0)
    result = potts.solve(noisy(nucleus), spacing=(1.5, 0.5, 0.5), preset="fast")
    ring = potts.find_cells(result, nucleus, distance=9.5)
    np.testing.assert_array_equal(ring, ball(nucleus.shape, (7, 20, 20), 9.5, (3, 1, 1)))


def test_one_cell_on_a_wide_background_from_its_membrane():
    cell = ball((100, 120), (50, 60), 20)
    result = potts.solve(noisy(blur(cell & ~ball(cell.shape, (50, 60), 18), 1)))
    assert f1(cell * 1, potts.find_cells(result, stain="membrane"), 0.8) == 1


def test_cells_keep_out_of_a_masked_area_but_fill_in_lone_missing_pixels():
    image, truth = cell_monolayer((80, 160))
    image = np.where(np.random.default_rng(0).random(image.shape[1:]) < 0.02, np.nan, image[:2])
    result = potts.solve(image, channel_axis=0, weights=np.indices((80, 160))[1] < 80, preset="fast")
    cells = potts.find_cells(result, truth["nuclei"] * (np.arange(160) < 80), channel=1)
    assert not cells[:, 80:].any()
    assert (cells > 0)[:, :80][(np.isnan(image[0]) & (truth["cells"] > 0))[:, :80]].mean() > 0.9


def test_the_dimmest_cell_of_a_confluent_layer_is_no_background():
    nuclei = cell_monolayer((120, 160))[1]["nuclei"]
    cells = expand_labels(nuclei, 99)
    result = potts.solve(noisy(np.random.default_rng(0).uniform(0.35, 1, 13)[cells]))
    with pytest.warns(UserWarning, match="shows no background"):
        assert f1(cells, potts.find_cells(result, nuclei), 0.8) == 1
    assert (potts.find_cells(result, nuclei, sensitivity=0.4) > 0).mean() < 0.9


def islands():
    """Return nine cells that take 35% of the image, and their nuclei."""
    return discs(180, 60, 20)[1], discs(180, 60, 7)[1]


@pytest.mark.parametrize("light", ["vignette", "strong vignette", "ramp", "black rows"])
def test_cells_do_not_flood_the_background(light):
    cells, nuclei = islands()
    y, x = np.indices(cells.shape) / 90 - 1
    factor = {
        "vignette": 1 - 0.05 * (y**2 + x**2),
        "strong vignette": np.exp(-0.5 * (y**2 + x**2)),
        "ramp": 1 + 0.1 * x,
        "black rows": y > -0.95,
    }[light]
    result = potts.solve(noisy(100 + 60 * blur(cells > 0, 1), 3) * factor)
    assert f1(cells, potts.find_cells(result, nuclei), 0.85) == 1


def test_a_lone_nucleus_gets_only_its_cell():
    cells, nuclei = islands()
    found = potts.find_cells(potts.solve(noisy(100 + 60 * blur(cells > 0, 1), 3)), nuclei == 5)
    assert f1(1 * (cells == 5), found, 0.85) == 1


def test_the_other_nuclei_are_seen_although_the_given_one_is_clearest_in_the_cells_channel():
    nuclei = discs(180, 30, 5)[1]
    layer = expand_labels(nuclei, 14) > 0
    layer[::30] = layer[:, ::30] = layer[15::30] = True
    image = noisy(np.stack([(nuclei > 0) - 0.6 * (nuclei == 15), 0.5 * layer + (nuclei == 15)]), 0.01)
    cells = potts.find_cells(potts.solve(image, channel_axis=0, preset="fast"), nuclei == 15, channel=1)
    assert 400 < cells.sum() < 1200


def test_a_cell_that_is_too_large_for_one_nucleus_is_named():
    distance = np.hypot(*np.indices((200, 200)) - 100)
    result = potts.solve(noisy(1.0 * (distance < 30), 0.02), preset="fast")
    with pytest.warns(UserWarning, match="1 of the cells are over 7 times as wide"):
        potts.find_cells(result, distance < 4)


def test_a_higher_sensitivity_takes_dimmer_cytoplasm():
    distance = np.hypot(*np.indices((160, 160)) - 80)
    result = potts.solve(noisy(np.exp(-((distance / 20) ** 2)), 0.005))
    sizes = [potts.find_cells(result, distance < 7, sensitivity=each).sum() for each in (0, 0.5, 1)]
    assert 1.2 * sizes[0] < sizes[1] < sizes[2] / 1.2


def test_a_deleted_nucleus_does_not_give_its_cell_to_the_neighbour():
    y, x = np.indices((96, 96))
    distance = np.minimum(np.hypot(y - 48, x - 30), np.hypot(y - 48, x - 66))
    result = potts.solve(noisy(np.array([distance < 8, distance < 20])), channel_axis=0)
    nuclei = potts.find_objects(result, channel=0)
    both = potts.find_cells(result, nuclei, channel=1)
    np.testing.assert_array_equal(potts.find_cells(result, nuclei * (nuclei == 1), channel=1), both * (both == 1))


def test_bad_input_is_named():
    nuclei = ball((64, 64), (30, 30), 8)
    result = potts.solve(noisy(np.stack([nuclei, 0 * nuclei])), channel_axis=0, normalize=(0, 1))
    for arguments, words in (
        ({"nuclei": nuclei, "channel": 2}, "the image has 2"),
        ({"nuclei": nuclei}, "Give the channel"),
        ({"nuclei": nuclei[1:], "channel": 1}, r"nuclei must be .* \(64, 64\)"),
        ({"channel": 1}, "need nuclei"),
        ({"nuclei": nuclei, "channel": 1, "stain": "actin"}, "'cytoplasm' or 'membrane'"),
        ({"nuclei": nuclei, "distance": -1}, "distance"),
    ):
        with pytest.raises(ValueError, match=words):
            potts.find_cells(result, **arguments)
    with pytest.warns(UserWarning, match="no nuclei"):
        assert not potts.find_cells(result, 0 * nuclei, channel=1).any()
    for stain in ("cytoplasm", "membrane"):
        with pytest.warns(UserWarning, match=f"no {stain}"):
            assert f1(nuclei * 1, potts.find_cells(result, nuclei, channel=1, stain=stain)) == 1


def test_propagation_takes_the_cheapest_paths():
    rng = np.random.default_rng(0)
    shape, spacing = (5, 6, 7), np.array([2.5, 1, 1])
    log_intensity = 3 * rng.random(shape)
    compartments = (rng.random(shape) > 0.2) * (1 + (np.indices(shape)[2] > 3))
    places = np.argwhere(compartments)
    steps = places[:, None] - places
    values = [each[tuple(places.T)] for each in (log_intensity, compartments)]
    change, wall = (abs(each[:, None] - each) for each in values)
    costs = (np.linalg.norm(steps * spacing, axis=2) + change) * (abs(steps).max(axis=2) == 1) * (wall == 0)
    sources = rng.choice(len(places), 6, replace=False)
    paths = dijkstra(coo_array(costs), indices=sources)
    seeds = np.zeros(shape, int)
    seeds[tuple(places[sources].T)] = range(1, 7)
    found = propagate(seeds, compartments, log_intensity, spacing)
    np.testing.assert_array_equal(found[tuple(places.T)], (1 + paths.argmin(0)) * np.isfinite(paths.min(0)))
    assert not found[compartments == 0].any()
