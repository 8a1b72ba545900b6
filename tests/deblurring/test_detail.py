"""How much detail the picture keeps, what it does at the image's edge, and when it does without segments."""

import numpy as np
import pytest
import tifffile
import zarr
from helpers import DATA, ball, blur, needs_data, noisy
from skimage import draw

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.deblurring.picture import details_of
from napari_potts.solvers import run

pytestmark = pytest.mark.filterwarnings("ignore:The blur is too")


def filaments(side, count):
    image = np.zeros((side, side))
    for ends in np.random.default_rng(0).integers(side, size=(count, 4)):
        rows, columns, coverage = draw.line_aa(*ends)
        image[rows, columns] += coverage
    return image


def discs(side):
    y, x = np.indices((side, side))
    return 0.1 + (np.hypot(y % 50 - 24, x % 50 - 24) < 13)


def error(image, sharp):
    return np.sqrt(np.mean((image - sharp) ** 2))


def solved(data, sigma):
    return potts.solve(data, operator=potts.GaussianBlur(sigma), preset="fast")


def test_filaments_are_as_good_as_at_the_best_plain_step_whatever_the_noise():
    sharp, steps = filaments(128, 30), []
    for level in (0.003, 0.1):
        data = noisy(blur(sharp, 2), level)
        estimate, errors = np.full(data.shape, data.mean()), []
        for _ in range(150):
            estimate = estimate * blur(data.clip(1e-6) / blur(estimate, 2), 2)
            errors.append(error(estimate, sharp))
        result = solved(data, 2)
        assert error(potts.deblur(result), sharp) < 1.05 * min(errors)
        steps.append(details_of(result)[0].steps)
    assert steps[0] > 2 * steps[1]


@pytest.mark.parametrize("sigma", [1.5, 3])
def test_the_blur_of_filaments_is_estimated(sigma):
    assert potts.estimate_blur(noisy(blur(filaments(256, 80), sigma), 0.003)) == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("sigma", [0, 0.5, 1, 2])
@pytest.mark.parametrize("sharp", [discs(100), filaments(100, 12)], ids=["discs", "filaments"])
def test_an_image_without_noise_does_not_get_worse(sharp, sigma):
    data = blur(sharp, sigma)
    assert error(potts.deblur(solved(data, sigma)), sharp) <= error(data, sharp) + 2e-4  # the data is rounded


def test_a_low_smoothness_gives_no_checkerboard():
    picture = potts.deblur(solved(noisy(blur(discs(100), 2), 0.05), 2), smoothness=0.01)
    power = np.abs(np.fft.fft2(picture - picture.mean())) ** 2
    assert power[35:66, 35:66].sum() < 1e-3 * power.sum()


@pytest.mark.parametrize("border", ["mirror", "unknown"])
def test_objects_that_the_edge_cuts_are_not_too_bright(border):
    sharp = sum(ball((140, 140), centre, 14) for centre in ((10, 45), (22, 90), (70, 12), (70, 70), (122, 80))) + 0.1
    data = noisy(blur(sharp, 5), 0.01)[20:-20, 20:-20]
    picture = potts.deblur(potts.solve(data, operator=potts.GaussianBlur(5, border=border)))
    assert picture.max() < 1.1 * picture[30:70, 30:70].max()  # that disc lies within the image


@needs_data
def test_no_light_piles_up_in_the_end_planes_of_a_real_widefield_stack():
    stack, spacing = tifffile.imread(DATA / "stacks/widefield_nucleus.tif")[::2, ::3, ::3], (0.6, 0.39, 0.39)
    psf = potts.theoretical_psf(1.45, 0.461, spacing, refractive_index=1.512, shape=stack.shape)
    picture = potts.deblur(potts.solve(stack, operator=potts.Convolution(psf, border="empty"), preset="fast"))
    profile = (picture - picture.min())[:, 30:43, 12:22].mean(axis=(1, 2))
    assert profile[[0, -1]].max() < 0.5 * profile.max()


@pytest.mark.parametrize(("sharp", "is_segmented"), [(filaments(300, 80), False), (discs(300), True)])
def test_the_picture_alone_is_segmented_only_if_it_is_flat(sharp, is_segmented, tmp_path, monkeypatch):
    data, shapes, run_stages = noisy(blur(sharp, 2), 0.02).astype("f4"), [], run.run_stages
    expected = potts.deblur(potts.solve(data, operator=potts.GaussianBlur(2)))
    monkeypatch.setattr(run, "run_stages", lambda state: shapes.append(state.problem.shape[1:]) or run_stages(state))
    np.save(tmp_path / "a.npy", data)
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), "--sigma", "2", "--output", "picture"]) == 0
    assert (data.shape in shapes) == is_segmented
    np.testing.assert_allclose(tifffile.imread(tmp_path / "a_deblurred.ome.tif"), expected, atol=1e-4)


def test_an_empty_tile_keeps_as_much_detail_as_its_neighbours(tmp_path):
    sharp = filaments(128, 30)
    sharp[:, 40:] = 0
    data = noisy(blur(sharp, 1.5), 0.02).astype("f4")
    np.save(tmp_path / "a.npy", data)
    flags = ["--sigma", "1.5", "--output", "picture", "--tile", "64"]
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), *flags]) == 0
    tiled, whole = zarr.open_array(tmp_path / "a_deblurred.ome.zarr/0")[...], potts.deblur(solved(data, 1.5))
    assert tiled[:, 70:].std() == pytest.approx(whole[:, 70:].std(), rel=0.3)
    assert error(tiled, whole) < 0.01
