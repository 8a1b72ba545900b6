import numpy as np
import pytest
from helpers import ball, blur, noisy
from scipy import ndimage, special

import napari_potts as potts


def bead(shape, centre, sigma=2.0):
    return np.exp(-0.5 * (((np.indices(shape).T - centre) / sigma) ** 2).sum(axis=-1)).T


def width(psf, axis):
    profile = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    return np.sqrt(np.cov(np.arange(len(profile)), aweights=profile, ddof=0))


PSFS = {
    "odd": bead((15, 15), (7, 7)),
    "even": bead((16, 16), (7.5, 7.5)),
    "off-centre": bead((24, 31), (8.3, 20)),
    "larger than the image": bead((128, 100), (70, 41.5)),
    "on a noisy background": noisy(300 + 1000 * bead((33, 33), (15, 17)), 5),
    "widefield": potts.theoretical_psf(0.9, 0.5, (0.06, 0.06)),
}


@pytest.mark.parametrize("name", PSFS)
def test_a_point_stays_in_place_and_a_flat_image_flat(name):
    operator, point = potts.Convolution(PSFS[name]), np.zeros((61, 67))
    point[29, 35] = 1
    assert ndimage.center_of_mass(operator.forward(point)) == pytest.approx((29, 35), abs=0.06)
    np.testing.assert_allclose(operator.forward(np.full((13, 17), 5.0)), 5)
    if name != "widefield":
        assert width(operator.psf, 0) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("name", ["even", "off-centre", "larger than the image", "on a noisy background"])
def test_the_result_neither_shifts_nor_rings(name):
    truth = (ball((47, 53), (25, 20), 8) | ball((47, 53), (2, 50), 9)).astype(float)
    result = potts.solve(noisy(blur(truth, 2), 0.02), operator=potts.Convolution(PSFS[name]))
    assert result.labels.max() <= 4
    assert ((result.image > 0.5) != truth).sum() < 25
    assert ndimage.center_of_mass(result.image[10:, :35] > 0.5) == pytest.approx((15, 20), abs=0.15)


@pytest.mark.parametrize(("own", "expected"), [(0.05, (2, 1)), (0.2, (8, 4))])
def test_a_psf_is_resampled_to_the_images_pixels(own, expected):
    psf = potts.Convolution(bead((40, 41), (19.5, 20), 4), spacing=own).on_grid((0.1, 0.2)).psf
    assert (width(psf, 0), width(psf, 1)) == pytest.approx(expected, rel=0.05)


def test_the_focal_plane_is_the_airy_pattern():
    psf = potts.theoretical_psf(0.25, 0.5, (0.06, 0.06))
    middle = len(psf) // 2
    phase = 2 * np.pi * 0.25 / 0.5 * 0.06 * np.arange(1, 50)
    np.testing.assert_allclose(
        psf[middle, middle + 1 :][:49] / psf.max(), (2 * special.j1(phase) / phase) ** 2, atol=0.006
    )


@pytest.mark.parametrize(("aperture", "index"), [(0.5, 1.0), (1.2, 1.33)])
@pytest.mark.parametrize(("microscope", "factor"), [("widefield", 0.886), ("confocal", 0.638)])
def test_the_axial_width_is_the_known_one(aperture, index, microscope, factor):
    expected = factor * 0.5 / (index - np.sqrt(index**2 - aperture**2))
    step = expected / 10
    psf = potts.theoretical_psf(
        aperture,
        0.5,
        (step, 0.04 / aperture, 0.04 / aperture),
        refractive_index=index,
        microscope=microscope,
        pinhole=0,
    )
    axis = psf[len(psf) // 2 :, psf.shape[1] // 2, psf.shape[2] // 2][:9]
    assert 2 * step * np.interp(-axis[0] / 2, -axis, np.arange(9)) == pytest.approx(expected, rel=0.04)
