import numpy as np
import pytest
from helpers import blur, noisy

import napari_potts as potts


def bead(shape, centre, sigma=2.0):
    return 800 * np.exp(-0.5 * (((np.indices(shape).T - centre) / sigma) ** 2).sum(axis=-1)).T


def recorded(light):
    return noisy(100 + light, 3).round()


def with_hot_pixels(image, *places):
    for place in places:
        image[place] = 4095
    return image


def inspected(image):
    """Return the standard deviation of the prepared PSF along each axis, and its warnings as one text."""
    operator = potts.Convolution(image)
    widths = [
        np.cov(index.ravel(), aweights=operator.psf.ravel(), ddof=0) ** 0.5 for index in np.indices(operator.psf.shape)
    ]
    return widths, " ".join(operator.warnings((64,) * image.ndim))


PLANE, VOLUME = (32, 36), (21, 32, 36)
CORRECTED = {
    "hot pixels": (with_hot_pixels(recorded(bead(PLANE, (16, 16))), (4, 25), (0, 0), (21, 16)), "hot pixels (3)"),
    "hot pixel, no noise": (with_hot_pixels(bead(PLANE, (16, 16)), (4, 25)), "hot pixels (1)"),
    "hot column": (with_hot_pixels(recorded(bead(VOLUME, (10, 16, 16))), np.s_[:, 4, 25]), "hot pixels (1)"),
    "corner": (np.fft.ifftshift(bead(PLANE, (16, 18))), "corner"),
    "corner, recorded": (np.fft.ifftshift(recorded(bead(VOLUME, (10, 16, 18)))), "corner"),
    "two beads": (recorded(bead(PLANE, (9, 9)) + 0.4 * bead(PLANE, (22.5, 26))), "2 beads"),
    "two depths": (recorded(bead(VOLUME, (8, 9, 9)) + bead(VOLUME, (12, 22, 26))), "2 beads"),
}


@pytest.mark.parametrize("name", CORRECTED)
def test_a_defect_is_corrected_with_a_warning(name):
    widths, warnings = inspected(CORRECTED[name][0])
    assert widths == pytest.approx([2] * len(widths), rel=0.12)
    assert CORRECTED[name][1] in warnings


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (recorded(bead(PLANE, (16, 16))).clip(max=600), "saturated at 600"),
        (bead(PLANE, (16, 16)).clip(max=255).round(), "saturated at 255"),
        (recorded(bead(PLANE, (2, 16))), "cut off"),
        (bead((9, 9), (4, 4), 3), "cut off"),
    ],
)
def test_a_defect_that_cannot_be_corrected_gives_a_warning_when_solving(image, words):
    with pytest.warns(UserWarning, match=words):
        potts.iterate(np.ones((20, 20)), operator=potts.Convolution(image))


def test_beads_that_overlap_are_refused():
    with pytest.raises(ValueError, match="too close"):
        potts.Convolution(
            recorded(bead(PLANE, (16, 12), 1.5) + bead(PLANE, (16, 20), 1.5) ** 2 / 800 + bead(PLANE, (16, 27), 1))
        )


@pytest.mark.parametrize(
    "kernel",
    [
        recorded(bead(PLANE, (15.3, 17))),
        recorded(bead(VOLUME, (10, 15.5, 17.5))),
        bead((16, 16), (7.5, 7.5)),
        blur(np.pad([[1.0]], 5), 0.45),
        np.pad([[1.0]], 5),
        np.ones((9, 9)),
        np.hypot(*np.indices((15, 15)) - 7) <= 7,
        potts.MotionBlur(20, 30).psf,
        potts.theoretical_psf(0.9, 0.5, (0.06, 0.06)),
    ],
)
def test_a_psf_without_defects_gives_no_warning(kernel):
    assert inspected(kernel)[1] == ""


@pytest.mark.parametrize(("shape", "sigma"), [((9, 9), 2), ((7, 7), 3), ((9, 15), (4, 2)), ((7, 9, 9), 2), ((9,), 3)])
def test_a_clean_kernel_is_only_scaled(shape, sigma):
    kernel = bead(shape, np.array(shape) // 2, np.array(sigma))
    np.testing.assert_allclose(potts.Convolution(kernel).psf, kernel / kernel.sum())


@pytest.mark.parametrize(
    ("second", "is_named"),
    [(bead((25, 25), (12, 14)), True), (bead((25, 25), (12, 12.2)), False), (bead((21, 21), (10, 10)), False)],
)
def test_a_shift_between_the_beads_of_one_image_is_named(second, is_named):
    data = np.random.default_rng(0).normal(np.stack([bead((40, 40), (20, 20), 4)] * 2), 5)
    operators = [potts.Convolution(bead((25, 25), (12, 12))), potts.Convolution(second)]
    warnings = potts.solve(data, operator=operators, channel_axis=0, preset="fast").warnings
    assert [("channel 1 lies (0.0, 2.0) pixels" in each) for each in warnings if "bead of" in each] == [True] * is_named
