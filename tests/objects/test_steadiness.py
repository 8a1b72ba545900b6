"""Objects do not depend on what should not matter, and say how sure they are."""

import warnings
import zlib

import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy
from scipy import ndimage

import napari_potts as potts
from napari_potts.objects.confidence import Runs
from napari_potts.objects.finder_input import finder_image_of
from napari_potts.problem.result import solution_of

pytestmark = pytest.mark.filterwarnings("ignore:The objects were taken")


@pytest.fixture(scope="module", params=[0, 2])
def nuclei(request):
    """Return textured, touching nuclei, the keywords that solve them, and their objects."""
    rng, sigma = np.random.default_rng(0), request.param
    light = sum(ball((240, 240), centre, rng.uniform(7, 10)) for centre in rng.uniform(0, 240, (100, 2))).clip(max=1)
    image = noisy(blur(light * (1 + 1.5 * blur(rng.normal(size=light.shape), 2)), sigma or 1), 0.05)
    facts = {"operator": potts.GaussianBlur(sigma)} if sigma else {}
    return image, facts, potts.solve(image, **facts)


def test_a_mirrored_image_has_the_mirrored_objects(nuclei):
    image, facts, result = nuclei
    mirrored = potts.find_objects(potts.solve(image[::-1].T.copy(), **facts)).T[::-1]
    assert f1(potts.find_objects(result), mirrored) > 0.96


def test_mirroring_does_not_move_the_outlines_of_large_objects():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 8)
    image = noisy((texture / texture.std()).clip(0), 0.05)
    found = potts.find_objects(potts.solve(image, preset="fast"), diameter=40)
    mirrored = potts.find_objects(potts.solve(image[::-1].T.copy(), preset="fast"), diameter=40).T[::-1]
    assert found.max() > 5
    assert np.mean((found > 0) != (mirrored > 0)) < 1e-4


@pytest.mark.parametrize("factor", [0.25, 1.05, 4])
def test_gamma_changes_no_object(nuclei, factor):
    image, facts, result = nuclei
    assert f1(potts.find_objects(result), potts.find_objects(potts.solve(image, factor * result.gamma, **facts))) == 1


def test_another_channel_changes_no_object(nuclei):
    image, facts, result = nuclei
    both = potts.solve(np.stack([image, noisy(np.full(image.shape, 100), 5)]), channel_axis=0, **facts)
    assert f1(potts.find_objects(result), potts.find_objects(both, channel=0)) == 1


def test_small_flat_objects_get_their_outlines_and_brightness_from_the_segments():
    y, x = np.indices((126, 126))
    sharp = 1.0 * (np.hypot(y % 42 - 20.6, x % 42 - 20.3) < 4.5)
    result = potts.solve(noisy(blur(sharp, 3), 0.03), operator=potts.GaussianBlur(3))
    table = potts.measure(result, potts.find_objects(result))
    assert len(table["label"]) == 9
    assert np.median(table["restored_mean_0"]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("is_solved", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_wrong_labels_from_elsewhere_are_less_sure_than_all_right_ones(is_solved, sign):
    image, labels = discs(128)
    labels = labels.copy()
    labels[labels == 2] = 1
    labels[(labels == 7) & (np.indices(labels.shape)[1] % 32 < 16)] = 90
    labels[ball(labels.shape, (96, 32), 6)] = 91
    channels = np.stack([noisy(0 * image, seed=1), noisy(sign * image)])
    source = {"result": potts.solve(channels, channel_axis=0)} if is_solved else {"result": channels, "channel_axis": 0}
    table = potts.measure(labels=labels, confidence=True, **source)
    is_wrong = np.isin(table["label"], [1, 7, 90, 91])
    assert table["confidence"][is_wrong].max() < 0.65 < 0.8 < table["confidence"][~is_wrong].min()
    assert table["confidence"][-1] < 0.1


def test_the_confidence_is_the_mean_of_the_best_overlaps():
    image, labels = discs(96)
    runs = Runs.around(finder_image_of(solution_of(potts.solve(noisy(image))), None), labels)
    moved = np.roll(labels, 3, axis=1)
    found = [np.frombuffer(zlib.decompress(each), np.int32).reshape(labels.shape) for each in runs.compressed]

    def best_iou(mask, run):
        return max((mask & (run == k)).sum() / (mask | (run == k)).sum() for k in np.unique(run[run > 0]))

    expected = [np.mean([best_iou(moved == k, run) for run in found]) for k in range(1, 10)]
    np.testing.assert_allclose(runs.confidence(moved), expected)


def test_mostly_unsure_objects_get_a_warning_and_sure_ones_none():
    image, labels = discs(128)
    with pytest.warns(UserWarning, match="Most objects are unsure"):
        potts.measure(noisy(image), np.roll(labels, 9, axis=0), confidence=True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        potts.measure(noisy(image), labels, confidence=True)


@pytest.mark.parametrize("shape", [(40, 40), (1, 40, 40), (40,), (6, 20, 20)])
def test_the_confidence_of_no_labels_and_of_labels_on_a_constant_image(shape):
    assert potts.measure(noisy(np.zeros(shape)), np.zeros(shape, int), confidence=True)["confidence"].size == 0
    labels = np.zeros(shape, int)
    labels[..., 5:9] = 3
    assert potts.measure(np.ones(shape), labels, confidence=True)["confidence"].tolist() == [0]


def test_a_black_frame_round_a_quiet_image_of_eight_bits_is_no_object():
    image, labels = discs(128)
    quiet = noisy(100 + 100 * image, 0.3).round().astype(np.uint8)
    result = potts.solve(np.pad(quiet, 8))
    assert f1(np.pad(labels, 8), potts.find_objects(result), 0.9) == 1
