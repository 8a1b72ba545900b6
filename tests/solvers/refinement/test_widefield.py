"""Widefield stacks."""

import numpy as np
import pytest
import tifffile
from helpers import DATA, needs_data

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.samples import WIDEFIELD_OPTICS, widefield_nuclei

STACK, TRUTH = widefield_nuclei((21, 48, 48))
PSF = potts.theoretical_psf(**WIDEFIELD_OPTICS, shape=STACK.shape)


def overlap(found):
    return (found & (TRUTH > 0)).sum() / (found | (TRUTH > 0)).sum()


def test_a_nucleus_has_its_volume_above_the_offset_and_is_seen_forming():
    states = list(potts.iterate(STACK, operator=potts.Convolution(PSF, border="empty")))
    result = states[-1]
    assert overlap(result.image > 0.3 * result.image[TRUTH > 0].mean()) > 0.82
    assert result.image.min() == pytest.approx(200, abs=10)
    assert result.warnings == ()
    assert sum(state.stage == "start" for state in states) > 20
    assert np.diff([state.progress for state in states]).min() >= 0
    from_truth = potts.solve(
        STACK, operator=potts.Convolution(PSF, border="empty"), init=np.where(TRUTH, result.image.max(), 200)
    )
    assert result.energy < 1.05 * from_truth.energy


def test_the_command_line_chooses_the_empty_border(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    np.save(tmp_path / "psf.npy", PSF)
    common = ["run", str(tmp_path / "a.npy"), "--axes", "ZYX", "--preset", "fast", "--output", "segments"]
    optics = ["--spacing", "0.5", "--numerical-aperture", "1.2", "--wavelength", "460", "--refractive-index", "1.33"]
    for number, flags in enumerate((optics, ["--psf-file", str(tmp_path / "psf.npy")])):
        assert main([*common, *flags, "-o", str(tmp_path / str(number))]) == 0
        labels = tifffile.imread(tmp_path / str(number) / "a_labels.ome.tif")
        assert overlap(labels != labels[0, 0, 0]) > 0.75


def test_tiles_narrower_than_the_out_of_focus_light_are_refused(tmp_path, capsys):
    np.save(tmp_path / "a.npy", STACK)
    flags = ["--axes", "ZYX", "--spacing", "0.5", "--wavelength", "460", "--tile", "32"]
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), *flags]) == 1
    assert "light reaches all 21 planes" in capsys.readouterr().err


def test_tiles_cope_with_a_stack_wider_than_its_out_of_focus_light(tmp_path):
    stack, truth = widefield_nuclei((13, 40, 160))
    np.save(tmp_path / "a.npy", stack)
    flags = "--axes ZYX --spacing 0.5 --numerical-aperture 1.2 --wavelength 460 --refractive-index 1.33 --preset fast"
    assert main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path), *flags.split(), "--tile", "64"]) == 0
    image = read_stacks(tmp_path / "a_image.ome.zarr")[0].data[...]
    found = image > 0.3 * image[truth > 0].mean()
    assert (found & (truth > 0)).sum() > 0.7 * (found | (truth > 0)).sum()


def test_a_mirrored_or_shallow_widefield_psf_gives_a_warning():
    with pytest.warns(UserWarning, match="border='empty'"):
        potts.iterate(STACK, operator=potts.Convolution(PSF))
    with pytest.warns(UserWarning, match="twice as deep"):
        potts.iterate(STACK, operator=potts.Convolution(PSF[14:-14], border="empty"))


@needs_data
def test_a_real_bead_is_compact():
    stack, psf = (tifffile.imread(DATA / "bead" / name) for name in ("data.tif", "psf.tif"))
    with pytest.warns(UserWarning, match="twice as deep"):
        result = potts.solve(stack, operator=potts.Convolution(psf, border="auto"), preset="fast")
    image = result.image[5:-5, 5:-5, 5:-5]  # out-of-focus light beyond this PSF ends up on the stack's faces
    depth, _, width = np.ptp(np.argwhere(image > (image.max() + 3 * image.min()) / 4), axis=0) + 1
    assert 3 <= depth <= 7
    assert 8 <= width <= 12
