"""The deblurred picture, against the sharp image and against Richardson-Lucy."""

import numpy as np
import pytest
import tifffile
from helpers import DATA, ball, blur, needs_data, noisy
from scipy import sparse

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.deblurring.picture import make_picture
from napari_potts.io.read import read_stacks
from napari_potts.kernels import variation_steps
from napari_potts.model.lattice import Lattice

Y, X = np.indices((96, 96))
SOFT = 0.1 + np.exp(-((Y - 30) ** 2 + (X - 30) ** 2) / 128) + ball((96, 96), (64, 62), 16) * (X / 96)
pytestmark = pytest.mark.filterwarnings("ignore:The blur is too")


def error(image, sharp):
    return np.sqrt(np.mean((image - sharp) ** 2))


def best_richardson_lucy(data, sigma, sharp):
    estimate, errors = np.full(data.shape, data.mean()), []
    for _ in range(60):
        estimate = estimate * blur(data.clip(1e-6) / blur(estimate, sigma), sigma)
        errors.append(error(estimate, sharp))
    return min(errors)


@pytest.mark.parametrize(
    ("sharp", "share"), [(SOFT, 0.9), (0.1 + ball((96, 96), (30, 30), 14) + 0.6 * ball((96, 96), (64, 62), 16), 0.7)]
)
def test_it_beats_richardson_lucy_at_its_best_step(sharp, share):
    data = noisy(blur(sharp, 3), 0.02)
    result = potts.solve(data, operator=potts.GaussianBlur(3))
    before = result.image.copy()
    assert error(potts.deblur(result), sharp) < share * best_richardson_lucy(data, 3, sharp)
    np.testing.assert_array_equal(result.image, before)


@pytest.mark.parametrize(
    "operator",
    [
        potts.Identity(),
        potts.MotionBlur(11, 30),
        potts.GaussianBlur(2, border="unknown"),
        potts.Convolution(blur(np.pad([[1.0]], 7), 2), border="empty"),
        potts.Radon(np.arange(0, 180, 4), 96),
    ],
    ids=repr,
)
def test_under_every_operator_it_is_nearer_a_soft_specimen_than_the_segments(operator):
    sharp = SOFT - 0.1
    clean = operator.forward(sharp)
    result = potts.solve(noisy(clean, 0.02 * clean.max()), operator=operator)
    assert error(potts.deblur(result), sharp) < 0.8 * error(result.image, sharp)


def test_a_matrix_a_signal_and_a_blank_image():
    every_other = sparse.eye_array(SOFT.size, format="csr")[np.flatnonzero((X + Y) % 2)]
    result = potts.solve(every_other @ SOFT.ravel(), 0.01, operator=every_other, image_shape=SOFT.shape)
    assert error(potts.deblur(result), SOFT) < error(result.image, SOFT)
    signal = potts.solve(noisy(blur(SOFT[30], 2), 0.01), operator=potts.GaussianBlur(2))
    assert error(potts.deblur(signal), SOFT[30]) < error(signal.image, SOFT[30])
    np.testing.assert_allclose(potts.deblur(potts.solve(np.full((20, 20), 7.0))), 7, atol=1e-4)


def test_channels_keep_their_axis_units_and_offset_despite_gaps_and_hot_pixels():
    sharp = np.stack([1000 * SOFT, 30 * SOFT.T + 500], axis=-1)
    data = np.stack([noisy(blur(sharp[..., c], 2), level) for c, level in enumerate((20, 0.6))], -1).astype("f4")
    data[10:14, 60:70], data[80, 10] = np.nan, 1e5
    picture = potts.deblur(potts.solve(data, operator=potts.GaussianBlur(2), channel_axis=-1))
    assert (picture.shape, picture.dtype) == (data.shape, np.float32)
    for c, extent in enumerate((1000, 30)):
        assert error(picture[..., c], sharp[..., c]) < 0.03 * extent
        assert picture[..., c].min() > sharp[..., c].min() - 0.01 * extent


def test_dark_objects_are_not_clipped_and_long_voxels_work():
    sharp = 1 - 0.8 * ball((16, 48, 48), (8, 24, 24), 5)
    data = noisy(blur(sharp, (1, 3, 3)), 0.01)
    picture = potts.deblur(potts.solve(data, operator=potts.GaussianBlur((1, 3, 3)), spacing=(3, 1, 1)))
    assert picture[8, 24, 24] < data[8, 24, 24] - 0.1
    assert error(picture, sharp) < 0.7 * error(data, sharp)


def test_smoothness_is_checked_and_smooths_and_the_work_can_be_stopped():
    result = potts.solve(noisy(blur(SOFT, 2), 0.05), operator=potts.GaussianBlur(2))
    roughness = [np.abs(np.diff(potts.deblur(result, smoothness=each))).sum() for each in (0.1, 1, 10)]
    assert roughness == sorted(roughness, reverse=True)
    with pytest.raises(ValueError, match="smoothness is 0"):
        potts.deblur(result, smoothness=0)
    with pytest.raises(ZeroDivisionError):
        make_picture(result, 1, lambda _: 1 / 0)


@pytest.mark.parametrize("shape", [(70, 130), (9, 1, 31), (5, 40, 33)])
def test_the_kernels_agree_with_differences(shape):
    lattice, rng = Lattice(shape), np.random.default_rng(0)
    image = rng.random(shape, np.float32)
    axes, offsets, _ = lattice.along_axes
    gains = rng.random(len(axes), np.float32)
    steps = [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in axes]
    field = np.array([gain * step.ravel() for gain, step in zip(gains, steps, strict=True)])
    slopes = variation_steps.gradient_magnitude(image, lattice.links, offsets, gains)
    np.testing.assert_allclose(slopes.ravel(), np.linalg.norm(field, axis=0), atol=1e-6)
    expected = -sum(g**2 * np.diff(s, axis=a, prepend=0) for g, s, a in zip(gains, steps, axes, strict=True))
    pull, laplacian = np.zeros((2, *shape), np.float32)
    variation_steps.add_adjoint_gradient(pull, offsets, gains, field, np.ones(image.size, np.float32))
    variation_steps.add_laplacian(image, lattice.links, offsets, gains**2, laplacian)
    np.testing.assert_allclose([pull, laplacian], [expected] * 2, atol=1e-5)


@pytest.mark.parametrize(("flags", "suffix"), [([], "tif"), (["--tile", "32"], "zarr")])
def test_the_command_writes_it_calibrated_for_each_time_point(tmp_path, flags, suffix):
    frames = np.stack([noisy(blur(each, 2), 0.02) for each in (SOFT, SOFT.T)]).astype("f4")
    np.save(tmp_path / "a.npy", frames)
    options = ["--axes", "TYX", "--spacing", "0.5", "--sigma", "2", "--deblurred", "--smoothness", "2"]
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), *options, *flags]) == 0
    (stack,) = read_stacks(tmp_path / f"a_deblurred.ome.{suffix}")
    assert stack.spacing == (0.5, 0.5)
    expected = potts.deblur(potts.solve(frames[1], operator=potts.GaussianBlur(2)), smoothness=2)
    np.testing.assert_allclose(stack.load((1,))[0], expected, atol=0.02)


@needs_data
def test_real_defocus_which_no_gaussian_fits_gives_no_false_detail():
    from imageio.v3 import imread

    data, sharp = tifffile.imread(DATA / "defocus/defocused.tif"), imread(DATA / "defocus/in_focus.png")
    picture = potts.deblur(potts.solve(data, operator=potts.GaussianBlur(17), preset="fast"))
    assert np.corrcoef(picture.ravel(), sharp.ravel())[0, 1] > 0.81
