import numpy as np
import pytest
import tifffile
from helpers import DATA, blur, needs_data, noisy

import napari_potts as potts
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
