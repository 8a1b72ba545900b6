import numpy as np
import pytest
import tifffile
from helpers import DATA, ball, blur, discs, needs_data, noisy

import napari_potts as potts
from napari_potts.estimation.blur.estimate import measure_blur
from napari_potts.samples import sharp_cells


@pytest.mark.parametrize("sigma", [1.5, 3, 5, 8])
@pytest.mark.parametrize("seed", range(3))
def test_blur_is_estimated_within_a_fifth(sigma, seed):
    assert potts.estimate_blur(noisy(blur(sharp_cells(384, seed)[0], sigma), 0.03, seed)) == pytest.approx(
        sigma, rel=0.2
    )


def test_blur_of_a_blank_image_is_an_error():
    with pytest.raises(ValueError, match="blank"):
        potts.estimate_blur(np.ones((64, 64)))


@needs_data
def test_real_defocus():
    assert potts.estimate_blur(tifffile.imread(DATA / "defocus" / "defocused.tif")) == pytest.approx(18, rel=0.2)


def test_blur_along_z():
    balls = ball((48, 64, 64), (24, 30, 30), 13) | ball((48, 64, 64), (20, 52, 54), 8)
    sigmas = potts.estimate_blur(noisy(blur(balls, (3, 1.5, 1.5)), 0.02), per_axis=True)
    assert sigmas == pytest.approx((3, 1.5, 1.5), rel=0.25)
    with pytest.warns(UserWarning, match="too few"):
        assert potts.estimate_blur(noisy(blur(balls, 2), 0.02)[22:26], per_axis=True)[0] == 0


def test_small_cells_on_soft_tissue_and_sharp_images():
    tissue = 2 * blur(ball((384, 384), (190, 190), 120), 25)
    assert potts.estimate_blur(noisy(blur(discs(384, 16, 5)[0], 3) + tissue)) == pytest.approx(3, rel=0.35)
    assert potts.estimate_blur(noisy(sharp_cells(256)[0])) < 0.6


def test_noise_alone_gives_no_estimate():
    with pytest.warns(UserWarning, match="cannot be estimated"):
        assert potts.estimate_blur(noisy(np.zeros((128, 128)))) == 0


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (potts.GaussianBlur(7), "too wide"),
        (potts.Convolution(blur(np.pad([[1.0]], 30), 9)), "too wide"),
        (potts.GaussianBlur(0.6), "too narrow"),
    ],
)
def test_a_blur_that_does_not_fit_is_named(operator, words):
    data = noisy(blur(sharp_cells(200)[0], 3))
    with pytest.warns(UserWarning, match=words):
        assert words in next(potts.iterate(data, operator=operator)).warnings[0]


@pytest.mark.parametrize("operator", [potts.GaussianBlur(1), potts.GaussianBlur(6), potts.MotionBlur(25, 30)])
def test_the_right_blur_gives_no_warning(operator):
    assert next(potts.iterate(noisy(operator.forward(sharp_cells(200)[0])), operator=operator)).warnings == ()


@needs_data
def test_real_nuclei_under_a_known_blur():
    for seed, path in enumerate(sorted((DATA / "nuclei" / "images").iterdir())[2::3]):
        image = tifffile.imread(path)
        sigma = measure_blur(noisy(blur(image / np.percentile(image, 99.8), 3), 0.05, seed), None, False).sigmas[0]
        assert sigma == pytest.approx(3, rel=0.4), path.name


def test_thin_membranes_do_not_make_the_true_blur_too_wide():
    seeds = np.random.default_rng(0).uniform(0, 160, (30, 2))
    cells = np.linalg.norm(np.stack(np.indices((160, 160)), -1)[..., None, :] - seeds, axis=-1).argmin(-1)
    walls = (np.diff(cells, axis=0, prepend=cells[:1]) != 0) | (np.diff(cells, axis=1, prepend=cells[:, :1]) != 0)
    data = np.random.default_rng(1).poisson(60 * blur(3.0 * walls, 1.5) + 5)
    assert next(potts.iterate(data, operator=potts.GaussianBlur(1.5))).warnings == ()
    with pytest.warns(UserWarning, match="too wide"):
        potts.iterate(data, operator=potts.GaussianBlur(4))


def test_the_energy_gives_the_blur_of_a_crowd_of_small_objects():
    centres = np.random.default_rng(0).uniform(0, 320, (110, 2))
    crowd = np.any([ball((320, 320), centre, 8) for centre in centres], axis=0)
    assert potts.estimate_blur(noisy(blur(crowd, 8), 0.005)) == pytest.approx(8, rel=0.1)


def test_a_large_gap_does_not_change_the_estimate():
    data = noisy(blur(sharp_cells(256)[0], 3), 0.03)
    data[:, :150] = np.nan
    assert potts.estimate_blur(data) == pytest.approx(3, rel=0.25)
