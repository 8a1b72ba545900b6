import numpy as np
import pytest
from scipy import ndimage

from napari_potts.kernels.morphology import distance_transform, maximum_filter

SHAPES = [(40,), (2, 16), (37, 50), (16, 2), (5, 33, 18), (9, 1, 64), (300, 130)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", [0.3, 0.99])
def test_distances_are_scipys(shape, share):
    rng = np.random.default_rng(0)
    mask, spacing = rng.random(shape) < share, rng.uniform(1, 4, len(shape))
    mask.flat[3] = False
    expected = ndimage.distance_transform_edt(mask, spacing)
    np.testing.assert_allclose(distance_transform(mask, spacing), expected, rtol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_maxima_are_scipys(shape):
    rng = np.random.default_rng(0)
    image, reach = rng.normal(size=shape).astype(np.float32), rng.integers(8, size=len(shape))
    np.testing.assert_array_equal(maximum_filter(image, reach), ndimage.maximum_filter(image, 2 * reach + 1))
