import numpy as np
import pytest
from helpers import ball, blur, discs, energy, f1, noisy

import napari_potts as potts

TRUTH, LABELS = discs()
DATA = noisy(blur(TRUTH, 2))
BLUR = potts.GaussianBlur(2)


@pytest.mark.parametrize("operator", [None, BLUR])
def test_number_type_layout_and_offset_do_not_change_the_labels(operator):
    picture = (DATA * 200 + 20).clip(0, 255).astype(np.uint8)
    frozen = picture.copy()
    frozen.flags.writeable = False
    forms = [
        picture.astype(np.uint16) * 257,
        picture.astype(">u2") + 33000,
        picture / 255,
        (picture / 255).astype(">f4"),
        np.asfortranarray(picture),
        frozen,
        picture.tolist(),
        (picture.astype(int) - 128).astype(np.int8),
    ]
    expected = potts.solve(picture, operator=operator).labels
    for form in forms:
        np.testing.assert_array_equal(potts.solve(form, operator=operator).labels, expected)
    np.testing.assert_array_equal(potts.solve(picture[None], operator=operator).labels[0], expected)
    np.testing.assert_array_equal(
        potts.solve(LABELS > 0, operator=operator).labels, potts.solve((LABELS > 0) * 255, operator=operator).labels
    )
    assert potts.solve(picture.astype(np.float32), operator=operator).image.dtype == np.float32


@pytest.mark.parametrize("operator", [None, BLUR])
def test_a_hot_pixel_changes_nothing_elsewhere(operator):
    plain = (1000 * (DATA if operator else noisy(TRUTH)) + 200).astype(np.uint16)
    hot = plain.copy()
    hot[33, 31] = 65535
    before, after = (potts.find_objects(potts.solve(each, operator=operator)) for each in (plain, hot))
    assert f1(before, after, 0.95) == 1


@pytest.mark.parametrize("operator", [None, BLUR])
def test_missing_and_masked_pixels_are_ignored_alike(operator):
    data, lost = DATA if operator else noisy(TRUTH), np.random.default_rng(1).random(DATA.shape) < 0.2
    options = {"operator": operator, "gamma": 0.01, "normalize": False}
    masked = potts.solve(np.where(lost, -77, data), weights=~lost, **options)
    assert masked.energy == pytest.approx(
        energy(masked.image, data, 0.01, (operator or potts.Identity()).forward, ~lost)
    )
    assert np.abs(masked.image - TRUTH).mean() < 0.012
    np.testing.assert_array_equal(potts.solve(np.where(lost, np.nan, data), **options).image, masked.image)


def test_shot_noise_weights_keep_dim_objects_without_breaking_up_bright_ones():
    truth = np.where(np.arange(96) < 48, 8.0, 400.0) * np.ones((96, 1))
    dim = ball(truth.shape, (48, 22), 10)
    counts = np.random.default_rng(0).poisson(truth + 25 * dim)
    result = potts.solve(counts, noise="shot")
    assert result.labels.max() == 3
    assert ((result.labels == result.labels[48, 22]) != dim).sum() < 15
    assert potts.solve(counts).labels.max() == 2


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_bounds_hold(preset):
    image = potts.solve(DATA[:32, :32], operator=BLUR, bounds=(0.2, 0.6), preset=preset).image
    assert (image.min(), image.max()) == pytest.approx((0.2, 0.6))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.full((4, 4), np.nan), {}, "No pixel is left"),
        (np.array([[1, np.inf]]), {}, "infinity"),
        (np.empty((0, 4)), {}, "empty"),
        (np.float64(3), {}, "no spatial axis"),
        (DATA + 1j, {}, "real numbers"),
        (DATA, {"gamma": -1}, "gamma .* greater than or equal to 0"),
        (DATA, {"gamma": np.nan}, "finite"),
        (DATA, {"tau": 1}, "tau .* greater than 1"),
        (DATA, {"preset": "quick"}, "'fast', 'balanced'"),
        (DATA, {"neighborhood": "axes"}, "Did you mean 'neighbourhood'"),
        (DATA, {"channel_axis": 2}, "channel_axis"),
        (DATA, {"spacing": (1, 0)}, "spacing"),
        (DATA, {"weights": np.ones((3, 3))}, "one weight for each pixel"),
        (DATA, {"weights": -np.ones(DATA.shape)}, "negative"),
        (DATA, {"bounds": (2, 1)}, "Swap"),
        (DATA, {"init": np.ones((3, 3))}, "start has shape"),
        (DATA, {"coupling": np.diag([1, 0, 1], 1)}, "not connected"),
        (DATA, {"coupling": np.ones((3, 3))}, "4 directions"),
        (DATA, {"operator": [BLUR, BLUR]}, "2 operators for 1 channels"),
        (np.ones((3, 3, 3)), {"neighbourhood": "knight"}, "not defined for 3"),
    ],
)
def test_bad_input_is_explained_at_the_call(data, options, words):
    with pytest.raises(ValueError, match=words):
        potts.iterate(data, **options)
