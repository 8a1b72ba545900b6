"""Shot noise, outliers, gaps, saturation and a background, each against the image that was spoiled."""

import numpy as np
import pytest
from helpers import ball, blur, discs, jumps, noisy
from scipy import sparse

import napari_potts as potts
from napari_potts.estimation.noise import Windows, estimate_noise_model
from napari_potts.estimation.offset import darkest_level

TRUTH, LABELS = discs()
BALL = ball((16, 40, 40), (8, 20, 18), 6.5)
BLUR = potts.GaussianBlur(2)
RNG = np.random.default_rng


def overlap(result, is_inside):
    is_bright = result.image > (result.image[is_inside].mean() + result.image[~is_inside].mean()) / 2
    return (is_bright & is_inside).sum() / (is_bright | is_inside).sum()


def smallest_segment(result):
    return np.bincount(result.labels.ravel())[1:].min()


@pytest.mark.parametrize(
    ("photons", "gain", "offset", "read_noise"), [(4, 1, 0, 0), (40, 2.5, 100, 0), (400, 0.5, -30, 2)]
)
def test_gain_and_offset_are_found(photons, gain, offset, read_noise):
    counts = noisy(gain * RNG(0).poisson(photons * blur(discs(256)[0], 2)) + offset, read_noise)
    model = estimate_noise_model(Windows(counts), "shot")
    assert model.gain == pytest.approx(gain, rel=0.15)
    no_variance = model.dark + model.contrast / 2 - model.variance / model.gain
    assert no_variance == pytest.approx(offset - read_noise**2 / gain, abs=0.04 * gain * photons)


@pytest.mark.parametrize("noise", [None, "shot"])
@pytest.mark.parametrize(("inside", "operator"), [(LABELS > 0, None), (LABELS > 0, BLUR), (BALL, None)])
def test_three_photons_give_the_objects_and_no_specks(inside, operator, noise):
    light = 0.2 + 3 * (operator.forward(inside) if operator else inside)
    result = potts.solve(7 * RNG(0).poisson(light) + 100, operator=operator, noise=noise)
    assert overlap(result, inside) > 0.8
    assert smallest_segment(result) > 4
    assert np.median(result.image[inside]) == pytest.approx(100 + 7 * 3.2, abs=3)


@pytest.mark.parametrize(("inside", "operator"), [(LABELS > 0, None), (LABELS > 0, BLUR), (BALL, None)])
@pytest.mark.parametrize("kind", ["salt", "heavy tails"])
def test_outliers_leave_no_trace(inside, operator, kind):
    clean = operator.forward(inside) if operator else inside * 1.0
    data = clean + 0.04 * RNG(0).standard_t(1.5, clean.shape)
    if kind == "salt":
        data = np.where(RNG(0).random(clean.shape) < 0.1, 4 * RNG(1).random(clean.shape), noisy(clean))
    result = potts.solve(data, operator=operator, noise="impulse")
    assert np.abs(result.image - inside).mean() < 0.025
    assert smallest_segment(result) > 4
    with pytest.warns(UserWarning, match="impulse noise"):
        np.testing.assert_array_equal(potts.solve(data, operator=operator).image, result.image)


def test_the_impulse_energy_is_linear_in_an_outlier():
    energies = []
    for intensity in (5, 15, 25):
        data = noisy(TRUTH)
        data[33, 31] = intensity
        energies.append(potts.solve(data, 0.03, noise="impulse", normalize=False).energy)
    assert np.diff(energies)[1] == pytest.approx(np.diff(energies)[0], rel=0.02)


@pytest.mark.parametrize("options", [{"normalize": False}, {"noise": "gaussian", "normalize": (0, 1)}])
def test_the_plain_energy_can_always_be_had(options):
    data = RNG(0).poisson(3 * TRUTH).astype(float)
    result = potts.solve(data, 2, **options)
    assert result.energy == pytest.approx(((result.image - data) ** 2).sum() + 2 * jumps(result.image))


@pytest.mark.parametrize("operator", [None, BLUR])
@pytest.mark.parametrize("gap", [np.s_[46:50], np.s_[:, ::2], np.s_[43:53, 43:53]])
def test_gaps_are_filled_from_their_surroundings(gap, operator):
    data = noisy(operator.forward(TRUTH) if operator else TRUTH)
    data[gap] = np.nan
    result = potts.solve(data, operator=operator)
    assert result.labels.max() == 10
    assert result.image[48, 48] == pytest.approx(TRUTH[48, 48], abs=0.05)


def test_a_missing_plane_and_pixels_that_a_matrix_skips():
    data = noisy(BALL * 1.0)
    data[7:9] = np.nan
    assert potts.solve(data).labels.max() == 2
    every_fourth = sparse.eye_array(TRUTH.size, format="csr")[::4]
    result = potts.solve(every_fourth @ TRUTH.ravel(), 0.02, operator=every_fourth, image_shape=TRUTH.shape)
    assert result.labels.max() == 10


@pytest.mark.parametrize(("operator", "expected"), [(None, 4095), (BLUR, 6000)])
def test_a_saturated_pixel_is_a_lower_bound(operator, expected):
    truth = np.where(LABELS == 5, 6000, 2000 * TRUTH)
    data = noisy(operator.forward(truth) if operator else truth, 20).clip(max=4095)
    result = potts.solve(data, 0.003, operator=operator, saturation=4095)
    assert overlap(result, LABELS == 5) > 0.95
    assert np.median(result.image[LABELS == 5]) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("objects", "operator"), [(TRUTH - 0.1, None), (TRUTH - 0.1, BLUR), (BALL * 1.0, None)])
def test_a_smooth_background_makes_no_staircase(objects, operator, sign):
    places = np.indices(objects.shape).T / objects.shape
    background = 5 + 1.5 * np.exp(-((places - 0.4) ** 2).sum(axis=-1) / 0.2).T
    data = noisy(background + sign * (operator.forward(objects) if operator else objects))
    result = potts.solve(data, operator=operator, background="smooth")
    assert len(np.unique(result.labels[blur(objects, 1) == 0])) == 1
    assert np.abs(result.background - background).mean() < 0.025
    assert np.abs(result.image - sign * objects).mean() < 0.02
    assert not potts.solve(data, preset="fast").background.any()


def test_a_background_has_the_images_axes_and_needs_an_image():
    data = noisy(np.dstack([TRUTH + np.arange(96) / 96, 50 * TRUTH]))
    result = potts.solve(data, channel_axis=-1, background="smooth")
    assert np.abs(result.image + result.background - data).mean() < 0.04
    with pytest.raises(ValueError, match="Set the background to none"):
        potts.solve(np.ones((4, 16)), operator=potts.Radon([0, 45, 90, 135], 16), background="smooth")


def test_the_offset_is_not_that_of_padding_or_dead_pixels():
    stack = noisy(500 + 300 * blur(BALL, 2), 5)
    stack[:, :8], stack[:, 20, 30] = 0, 0
    assert darkest_level(stack, None) == pytest.approx(500, abs=3)


def test_a_noisy_ball_keeps_the_shells_of_its_smoothed_first_pass():
    truth = ball((20, 40, 64), (10, 20, 16), 7) | ball((20, 40, 64), (10, 20, 46), 7)
    found = potts.find_objects(potts.solve(noisy(truth, 0.1), preset="fast")) > 0
    assert (found != truth).sum() < 0.02 * truth.sum()
