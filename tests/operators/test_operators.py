import numpy as np
import pytest
from helpers import blur, dense
from scipy import fft, ndimage
from skimage import data, transform

import napari_potts as potts

RNG = np.random.default_rng(0)
BLURS = [
    (potts.Identity(), (7, 5)),
    (potts.GaussianBlur(1.5), (13, 11)),
    (potts.GaussianBlur(6), (5, 7)),
    (potts.GaussianBlur((1, 0, 2)), (3, 5, 7)),
    (potts.Convolution(RNG.random((4, 3))), (11, 13)),
    (potts.Convolution(RNG.random((24, 31)), prepare=False), (5, 7)),
    (potts.Convolution(np.outer([1, 2, 1], [1, 3, 5, 3, 1])), (1, 7, 9)),
    (potts.Convolution(RNG.random((3, 2, 4))), (5, 3, 7)),
    (potts.Convolution(RNG.random((24, 4)), prepare=False, border="empty"), (5, 7)),
    (potts.Convolution(np.ones((3, 9, 3)), border="empty"), (4, 3, 5)),
    (potts.MotionBlur(7, 33), (13, 11)),
    (potts.MotionBlur(4, 90), (2, 7, 5)),
]
ALL = [*BLURS, (potts.Radon([0, 17, 45, 90, 200], 11, centre=4.3), (11, 11))]


@pytest.mark.parametrize(("operator", "shape"), ALL, ids=repr)
def test_dot_test_normal_operator_and_norm(operator, shape):
    x = RNG.normal(size=shape)
    y = RNG.normal(size=operator.forward(x).shape)
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)))
    matrix, normal = dense(operator.forward, shape), np.empty(shape)
    operator.normal(x, normal)
    np.testing.assert_allclose(normal.ravel(), matrix.T @ matrix @ x.ravel(), rtol=1e-9, atol=1e-9)
    assert 1 - 1e-9 <= operator.squared_norm(shape) / np.linalg.norm(matrix, 2) ** 2 < 2
    assert operator.forward(x.astype(np.float32)).dtype == np.float32
    if (found := operator.spectrum(shape)) and found[1]:
        np.testing.assert_allclose(fft.idctn(fft.dctn(x) * found[0]), normal, atol=1e-10)


@pytest.mark.parametrize("shape", [(97, 131), (3, 200), (211,), (9, 70, 67), (1, 1)])
@pytest.mark.parametrize("sigma", [0, 0.7, 3, 11])
def test_gaussian_equals_scipy(shape, sigma):
    x = RNG.random(shape)
    np.testing.assert_allclose(potts.GaussianBlur(sigma).forward(x), blur(x, sigma), atol=1e-12)


@pytest.mark.parametrize("size", [(3, 5), (4, 6), (1, 2)])
def test_an_unprepared_kernel_equals_scipy(size):
    x, kernel = RNG.random((23, 29)), RNG.normal(size=size) + 1
    np.testing.assert_allclose(
        potts.Convolution(kernel, prepare=False).forward(x), ndimage.convolve(x, kernel), atol=1e-12
    )
    empty = potts.Convolution(kernel, prepare=False, border="empty")
    np.testing.assert_allclose(empty.forward(x), ndimage.convolve(x, kernel, mode="constant"), atol=1e-12)


@pytest.mark.parametrize("angle", [0, 20, 45, 90, 135, -70])
def test_motion_has_its_length_and_direction(angle):
    psf = potts.MotionBlur(30, angle).psf
    y, x = (np.indices(psf.shape).T - np.array(psf.shape) // 2).T
    along = x * np.cos(np.radians(angle)) - y * np.sin(np.radians(angle))
    assert psf.sum() == pytest.approx(1)
    assert (psf * along**2).sum() == pytest.approx(30**2 / 12, rel=0.01)
    assert (psf * (x**2 + y**2 - along**2)).sum() < 0.2


@pytest.mark.parametrize("size", [64, 67])
def test_radon_has_the_geometry_of_skimage(size):
    image, angles = transform.resize(data.shepp_logan_phantom(), (size, size)), [0, 31, 90, 144, 260]
    reference = transform.radon(image, angles).T
    assert np.linalg.norm(potts.Radon(angles, size).forward(image) - reference) < 0.02 * np.linalg.norm(reference)
    shifted = potts.Radon(angles, size, centre=size // 2 - 2).forward(image)
    np.testing.assert_allclose(shifted[:, :-2], potts.Radon(angles, size).forward(image)[:, 2:], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: potts.Convolution(np.zeros((5, 5))), "all zero"),
        (lambda: potts.Convolution([[np.nan, 1]]), "NaN"),
        (lambda: potts.solve(np.ones((9, 9)), operator=potts.Convolution(np.ones((3, 3, 3)))), "PSF has 3 dimensions"),
        (lambda: potts.solve(np.ones((9, 9, 3)), operator=potts.Convolution(np.ones((3, 3)))), "channel_axis"),
        (lambda: potts.solve(np.ones((5, 16)), operator=potts.Radon([0, 90], 16)), "one angle for each"),
        (lambda: potts.solve(np.ones((16, 2)), operator=potts.Radon([0, 90], 16)), "Transpose"),
        (lambda: potts.Convolution([[1]], border="wrap"), "'mirror', 'empty'"),
        (lambda: potts.GaussianBlur(-1), "sigma"),
        (lambda: potts.solve(np.ones((9, 9)), operator=potts.GaussianBlur((1, 2, 3))), "3 widths"),
        (lambda: potts.solve(np.ones((9, 9)), operator=potts.GaussianBlur(1, physical=True)), "spacing"),
        (lambda: potts.solve(np.ones((9, 9)), operator=np.ones((3, 3))), r"Convolution\(psf\)"),
        (lambda: potts.solve(np.ones((9, 9)), operator=potts.GaussianBlur), "instance"),
        (lambda: potts.theoretical_psf(1.4, 0.5, (0.1, 0.1)), "immersion"),
        (lambda: potts.theoretical_psf(0.5, 500, (0.1, 0.1)), "unit"),
    ],
)
def test_bad_operators_are_explained(make, words):
    with pytest.raises(ValueError, match=words):
        make()
