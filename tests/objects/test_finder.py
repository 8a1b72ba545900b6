import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy
from skimage.measure import regionprops_table

import napari_potts as potts

TRUTH, LABELS = discs(128)


def solved(image, sigma=1.5, **options):
    return potts.solve(
        noisy(blur(image, sigma), 0.02), operator=potts.GaussianBlur(sigma) if sigma else None, **options
    )


def discs_at(*objects, shape=(96, 128)):
    image, labels = np.zeros(shape), np.zeros(shape, int)
    for number, (centre, radius, value) in enumerate(objects, 1):
        image[ball(shape, centre, radius)], labels[ball(shape, centre, radius)] = value, number
    return image, labels


@pytest.mark.parametrize("light", ["ramp", "vignette", "waves"])
def test_uneven_illumination_is_background(light):
    y, x = np.indices(TRUTH.shape) / 128
    background = {
        "ramp": x + y / 2,
        "vignette": np.exp(-4 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)),
        "waves": 0.12 * np.sin(7 * x) * np.cos(5 * y),
    }[light]
    assert f1(LABELS, potts.find_objects(solved(TRUTH + background)), 0.75) > 0.95


def test_shells_are_joined():
    image, labels = discs_at(((48, 30), 20, 0.6), ((48, 90), 20, 0.7))
    result = solved(image + 0.4 * ball(image.shape, (48, 30), 11) + 0.3 * ball(image.shape, (45, 95), 6))
    assert result.labels.max() == 5
    assert f1(labels, potts.find_objects(result), 0.9) == 1


@pytest.mark.parametrize("sigma", [0, 1.5])
def test_dim_objects_beside_bright_ones_are_kept(sigma):
    image, labels = discs_at(((30, 30), 12, 1), ((30, 57), 12, 0.15), ((70, 90), 12, 1), ((70, 30), 12, 0.2))
    assert f1(labels, potts.find_objects(solved(image, sigma)), 0.75) == 1


def test_touching_objects_are_split_by_shape_and_by_value():
    image, labels = discs_at(((25, 40), 13, 1), ((25, 63), 13, 1))
    image[60:84, 30:54], image[60:84, 54:78], labels[60:84, 30:54], labels[60:84, 54:78] = 1, 0.5, 3, 4
    result = solved(image)
    assert f1(labels, potts.find_objects(result), 0.8) == 1
    assert potts.find_objects(result, splitting=0).max() == 2


def test_dark_objects_in_one_channel():
    data = noisy(np.stack([np.roll(TRUTH, 16, (0, 1)), 1 - TRUTH]))
    objects = potts.find_objects(potts.solve(data, channel_axis=0), polarity="dark", channel=1)
    np.testing.assert_array_equal(objects, LABELS)
    with pytest.raises(ValueError, match="count from 0"):
        potts.find_objects(potts.solve(data, channel_axis=0), channel=2)


def test_size_and_sensitivity_controls():
    result = solved(discs_at(((30, 30), 14, 1), ((60, 90), 14, 1), ((75, 40), 3, 1))[0], 0)
    assert [potts.find_objects(result, min_size=size).max() for size in (5, 100, 1000)] == [3, 2, 0]
    soft = solved(blur(TRUTH, 3))
    assert np.diff([np.count_nonzero(potts.find_objects(soft, sensitivity=level)) for level in (0, 0.5, 1)]).min() > 0


def test_small_objects_on_bright_tissue():
    spots, labels = discs(256, 16, 4)
    tissue = ball(spots.shape, (128, 128), 100)
    labels = np.unique(labels * tissue, return_inverse=True)[1]
    assert f1(labels, potts.find_objects(solved((spots + 0.6) * tissue, 1))) > 0.9


def test_noise_and_a_bare_gradient_hold_no_objects():
    assert not potts.find_objects(potts.solve(noisy(np.zeros((128, 128))))).any()
    assert not potts.find_objects(potts.solve(noisy(np.indices((128, 128))[1] / 128, 0.05))).any()


def test_objects_in_a_volume_and_their_measurements():
    spacing, shape = (2.0, 0.5, 0.5), (16, 60, 80)
    labels = sum(
        k * ball(shape, centre, 7, spacing) for k, centre in enumerate([(6, 30, 20), (7, 30, 48), (15, 5, 70)], 1)
    )
    data = noisy(np.stack([labels > 0, 3.0 * labels], axis=-1), 0.05)
    result = potts.solve(data, channel_axis=-1, spacing=spacing)
    objects = potts.find_objects(result, channel=0)
    assert f1(labels, objects, 0.85) == 1
    table = potts.measure(result, objects)
    expected = regionprops_table(
        objects, np.concatenate([data, result.image], -1), ("area", "centroid", "intensity_mean"), spacing=spacing
    )
    names = (
        "size",
        "centroid_z",
        "centroid_y",
        "centroid_x",
        "raw_mean_0",
        "raw_mean_1",
        "restored_mean_0",
        "restored_mean_1",
    )
    np.testing.assert_allclose([table[name] for name in names], list(expected.values()))
    assert table["touches_border"].tolist() == [False, False, True]


def test_light_from_beyond_the_edge_is_no_object():
    wide, _ = discs_at(((48, 22), 10, 1.0), ((48, 70), 10, 1.0), ((48, 115), 10, 1.0), shape=(96, 160))
    cropped = noisy(blur(wide, 6), 0.005)[:, 30:]
    assert potts.find_objects(potts.solve(cropped, operator=potts.GaussianBlur(6))).max() == 2


def test_what_is_kept_with_a_result_changes_no_later_answer():
    result = solved(TRUTH)
    for settings in (
        {},
        {"sensitivity": 1},
        {"sensitivity": 0, "splitting": 0},
        {"diameter": 9},
        {"polarity": "dark"},
        {},
    ):
        np.testing.assert_array_equal(
            potts.find_objects(result, **settings), potts.find_objects(solved(TRUTH), **settings)
        )
