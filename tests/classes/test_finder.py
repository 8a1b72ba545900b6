"""`find_classes` on images whose classes are known. The seeds differ from those that the constants were chosen on."""

import numpy as np
import pytest
import tifffile
from helpers import DATA, ball, blur, needs_data, noisy

import napari_potts as potts
from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.samples import three_phases

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUTH = three_phases((192, 192), seed=21)
Y, X = np.indices(TRUTH.shape) / 96 - 1


def classes_of(image, count=None, **facts):
    return potts.find_classes(potts.solve(image, classes=count or 2, **facts), count)


def degraded(sharp, sigma=1.5, noise=0.1):
    return noisy(blur(sharp, sigma), noise, seed=5)


def test_the_estimated_blur_leaves_no_shell_where_thresholds_have_one():
    image = degraded(TRUTH, 2)
    result = potts.solve(image, classes=3)
    assert result.settings["operator"].blur_width(image.shape)[0] == pytest.approx(2, rel=0.25)
    wrong = np.mean(potts.find_classes(result, 3) != TRUTH)
    assert wrong < 0.04
    assert wrong < np.mean(1 + np.digitize(blur(image, 1), [1.5, 2.5]) != TRUTH) / 4
    np.testing.assert_array_equal(potts.solve(image, **result.settings).image, result.image)


def test_an_operator_of_the_users_is_not_replaced():
    result = potts.solve(degraded(TRUTH), classes=3, operator=potts.Identity())
    assert "operator" not in result.settings
    assert result.energy == pytest.approx(potts.solve(degraded(TRUTH), result.gamma, presmooth=False).energy)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_the_number_is_found(count):
    truth = 1 + (TRUTH + 2 * (X > 0.3) + (Y > 0.5)) % count
    assert np.mean(classes_of(degraded(truth, 1)) == truth) > 0.95


@pytest.mark.parametrize(
    "shading", [1.2 * X, 0.8 * (X**2 + Y**2), 0.6 * np.sin(2 * X + Y)], ids=["ramp", "bowl", "wave"]
)
def test_shading_beyond_the_contrast_is_no_class(shading):
    truth = np.where(TRUTH == 3, 2, 1)
    assert np.mean(classes_of(degraded(truth + shading)) == truth) > 0.96


def test_a_class_of_three_pixels_in_a_thousand_is_kept():
    truth = np.where(ball(TRUTH.shape, (90, 70), 6), 3, np.where(TRUTH == 3, 2, 1))
    found = classes_of(degraded(truth), 3)
    assert ((found == 3) & (truth == 3)).sum() > 0.75 * ((found == 3) | (truth == 3)).sum()


def test_the_automatic_gamma_keeps_thin_folds_that_the_usual_one_erases():
    truth = 1 + (np.sin(np.indices((20, 48, 48))[2] * np.pi / 2 + 2 * np.sin(np.arange(48) / 3)[:, None]) > 0)
    image = noisy(truth, 0.25)
    assert np.mean(classes_of(image, 2) == truth) > 0.97
    assert potts.solve(image, classes=2).gamma < potts.solve(image, noise="gaussian").gamma / 1.5


def test_a_channel_of_small_numbers_counts_as_much_as_one_of_large():
    image = np.stack([1000 * degraded(TRUTH == 3), 0.01 * degraded(TRUTH == 2)])
    found = classes_of(image, 3, channel_axis=0)
    assert sum(np.bincount(found[each == TRUTH]).max() for each in (1, 2, 3)) > 0.96 * TRUTH.size
    assert len(np.unique(found)) == 3


def test_a_volume_with_thick_slices_and_a_mask():
    truth = 1 + ball((12, 48, 48), (6, 24, 24), 14, spacing=(3, 1, 1))
    is_inside = np.indices(truth.shape)[2] > 5
    image = np.where(is_inside, noisy(truth, 0.1), 50)
    found = classes_of(image, 2, weights=is_inside, spacing=(3, 1, 1))
    assert np.mean(found == truth * is_inside) > 0.995


def test_a_reconstruction_has_classes():
    truth = 1 + ball((48, 48), (24, 24), 18) + ball((48, 48), (20, 28), 7)
    radon = potts.Radon(np.linspace(0, 180, 30, endpoint=False), 48)
    result = potts.solve(noisy(radon.forward(truth - 1.0), 0.2), operator=radon, classes=3)
    assert np.mean(potts.find_classes(result, 3) == truth) > 0.98
    assert "raw_mean_0" not in potts.measure_classes(result, truth)


def test_strokes_that_stray_over_borders_teach_a_class_with_two_brightnesses():
    truth = np.where(TRUTH == 2, 7, 4)
    examples = np.zeros(TRUTH.shape, int)
    rng = np.random.default_rng(0)
    for phase, number in ((1, 4), (3, 4), (2, 7)):
        examples.flat[rng.choice(np.flatnonzero(phase == TRUTH), 40)] = number
    examples.flat[rng.choice(np.flatnonzero(TRUTH == 3), 3)] = 7
    found = potts.find_classes(potts.solve(degraded(TRUTH), classes=3), examples)
    assert np.mean(found == truth) > 0.97


def test_given_levels_hold_in_an_image_that_lacks_a_class():
    truth = np.where(TRUTH == 2, 1, TRUTH)
    found = potts.find_classes(potts.solve(degraded(100 * truth, noise=10), classes=3), {1: 100, 2: 200, 3: 300})
    assert np.mean(found == truth) > 0.97
    assert np.mean(found == 2) < 0.005


def test_raising_a_level_gives_its_class_less():
    result = potts.solve(degraded(TRUTH), classes=3)
    shares = [np.mean(potts.find_classes(result, {1: 1, 2: level}) == 2) for level in (2, 3.6, 6)]
    assert shares == pytest.approx([np.mean(TRUTH > 1), np.mean(TRUTH > 2), 0], abs=0.02)


def test_the_graph_has_the_sizes_and_neighbours_of_the_labels():
    mask = X < 0.5
    result = potts.solve(degraded(TRUTH), classes=3, weights=mask, neighbourhood="axes")
    graph, labels = SegmentGraph.of(result), np.where(mask, result.labels, 0)
    np.testing.assert_array_equal(graph.sizes, np.bincount(labels.ravel(), minlength=len(graph.sizes) + 1)[1:])
    expected = np.zeros((len(graph.sizes) + 1,) * 2)
    for one, other in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
        np.add.at(expected, (one, other), one != other)
    np.testing.assert_allclose(graph.adjacency().toarray(), (expected + expected.T)[1:, 1:])


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        (1, "Number of classes.*greater than or equal to 2"),
        (2.5, "Number of classes"),
        (3, "too few different segments for 3 classes: only 2"),
        (np.ones((3, 3), int), r"of shape \(32, 32\), but it has the shape \(3, 3\)"),
        (np.ones((32, 32), int), "fewer than two classes"),
        (np.pad([[1, 2, 2]], [(0, 31), (0, 29)]), "lie on the segments of another class"),
        ({1: 0}, "at least two classes"),
        ({0: 0, 1: 1}, "whole numbers from 1"),
    ],
)
def test_bad_classes_are_explained(classes, message):
    with pytest.raises(ValueError, match=message):
        potts.find_classes(potts.solve(np.pad(np.ones((16, 16)), 8)), classes)


@pytest.mark.parametrize("image", [np.zeros((40, 40)), np.ones((3, 3)), np.ones(9)], ids=["blank", "tiny", "signal"])
def test_an_image_without_structure_is_one_class(image):
    assert (classes_of(image) == 1).all()


@needs_data
def test_a_real_alloy():
    folder = DATA / "classes/superalloy"
    image, truth = (tifffile.imread(min((folder / part).iterdir())) for part in ("images", "masks"))
    assert np.mean(classes_of(image) == truth) > 0.95
