"""Theoretical PSFs against Fourier optics, which shares no code with them, and against psfmodels."""

import numpy as np
import pytest
from scipy import fft, signal

import napari_potts as potts

WATER = {"numerical_aperture": 1.2, "wavelength": 0.5, "refractive_index": 1.33}


def by_fourier_optics(heights, side, pixel):
    k = np.hypot(*np.ix_(*[fft.fftfreq(side, pixel)] * 2))
    along = np.sqrt(((1.33 / 0.5) ** 2 - k**2).clip(0))
    return np.array(
        [fft.fftshift(abs(fft.ifft2((k < 1.2 / 0.5) * np.exp(2j * np.pi * along * z))) ** 2) for z in heights]
    )


def middle(psf, *radii):
    cut = psf[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(psf.shape, radii, strict=True))]
    return cut / cut.max()


def half_widths(psf):
    z, y, x = np.unravel_index(psf.argmax(), psf.shape)
    lines = psf[z:, y, x], psf[z::-1, y, x], psf[z, y, x:]
    return [np.interp(-0.5, -np.minimum.accumulate(line) / psf.max(), np.arange(len(line))) for line in lines]


def test_a_widefield_psf_spans_its_stack_with_the_same_light_in_each_plane():
    psf = potts.theoretical_psf(spacing=(0.5, 0.5, 0.5), shape=(21, 64, 64), **WATER)
    assert len(psf) == 41
    np.testing.assert_allclose(psf.sum(axis=(1, 2)), 1 / 41, rtol=0.01)
    assert potts.theoretical_psf(spacing=(0.5, 0.5, 0.5), shape=(21, 9, 12), **WATER).shape == (41, 17, 23)


@pytest.mark.parametrize("pinhole", [None, 0, 1, 2])
def test_widefield_and_confocal_equal_fourier_optics(pinhole):
    expected = by_fourier_optics(np.arange(-10, 11) * 0.1, 401, 0.03)
    options = {}
    if pinhole is not None:
        options = {"microscope": "confocal", "pinhole": pinhole, "excitation_wavelength": 0.5}
        disc = np.hypot(*np.indices((41, 41)) - 20) * 0.03 <= pinhole * 0.61 * 0.5 / 1.2
        expected *= signal.fftconvolve(expected, disc[None], "same")
    psf = potts.theoretical_psf(spacing=(0.1, 0.03, 0.03), **WATER, **options)
    np.testing.assert_allclose(middle(psf, 8, 12, 12), middle(expected, 8, 12, 12), atol=0.025)
    assert potts.Convolution(psf, border="auto").border == ("empty" if pinhole is None else "mirror")


@pytest.mark.parametrize(("given", "excitation"), [(None, 0.47), (0.4, 0.4)])
def test_behind_a_closed_pinhole_the_psf_is_the_product_of_the_exciting_and_the_emitted_one(given, excitation):
    optics = {"numerical_aperture": 1.2, "spacing": (0.01, 0.01), "refractive_index": 1.33}
    exciting, emitted = (potts.theoretical_psf(wavelength=each, **optics) for each in (excitation, 0.5))
    psf = potts.theoretical_psf(wavelength=0.5, microscope="confocal", pinhole=0, excitation_wavelength=given, **optics)
    expected = middle(exciting, 10, 10) * middle(emitted, 10, 10)
    np.testing.assert_allclose(middle(psf, 10, 10), expected, atol=0.003)


def test_a_mismatched_specimen_lengthens_the_psf_and_keeps_it_centred():
    oil = {"numerical_aperture": 1.25, "wavelength": 0.5, "spacing": (0.1, 0.05, 0.05), "refractive_index": 1.515}
    plain = potts.theoretical_psf(**oil)
    np.testing.assert_allclose(potts.theoretical_psf(**oil, specimen_index=1.515, specimen_depth=5), plain, atol=1e-7)
    deep = potts.theoretical_psf(**oil, specimen_index=1.38, specimen_depth=15)
    assert np.unravel_index(deep.argmax(), deep.shape) == tuple(side // 2 for side in deep.shape)
    assert half_widths(deep)[0] > 1.4 * half_widths(plain)[0]
    assert deep[len(deep) // 2 + 15].max() > 3 * deep[len(deep) // 2 - 15].max()


def test_widths_equal_those_of_psfmodels():
    psfmodels = pytest.importorskip("psfmodels")
    common = {"dz": 0.1, "dxy": 0.05, "NA": 1.25, "ni": 1.515, "model": "scalar"}
    ours = {"numerical_aperture": 1.25, "wavelength": 0.5, "spacing": (0.1, 0.05, 0.05), "refractive_index": 1.515}
    pairs = [
        ({"microscope": "confocal"}, psfmodels.confocal_psf(31, 41, ns=1.515, ex_wvl=0.47, em_wvl=0.5, **common)),
        (
            {"specimen_index": 1.38, "specimen_depth": 15},
            psfmodels.make_psf(121, 41, ns=1.38, pz=15, wvl=0.5, **common),
        ),
    ]
    for options, expected in pairs:
        below, above, across = half_widths(potts.theoretical_psf(**ours, **options))
        assert (below + above, across) == pytest.approx(
            (sum(half_widths(expected)[:2]), half_widths(expected)[2]), rel=0.06
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pinhole": -1}, "Airy units"),
        ({"shape": (5, 5)}, "each of the 3 axes"),
        ({"specimen_index": 0.5}, "from 1 up"),
        ({"specimen_index": 1.4}, "specimen_depth"),
        ({"specimen_index": 1.4, "specimen_depth": np.nan}, "coverslip"),
    ],
)
def test_bad_optics_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        potts.theoretical_psf(spacing=(0.2, 0.1, 0.1), **WATER, **options)
