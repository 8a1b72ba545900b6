import numpy as np
import pytest
from helpers import jumps
from scipy import ndimage
from skimage import measure

from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition


@pytest.mark.parametrize(
    ("shape", "name"),
    [((301, 97), "diagonal"), ((301, 97), "axes"), ((31, 23, 29), "diagonal"), ((1, 50, 1), "diagonal")],
)
def test_components_borders_and_sums_match_numpy_and_skimage(shape, name):
    rng, lattice = np.random.default_rng(0), Lattice(shape, name)
    classes = rng.integers(0, 2 if len(shape) == 2 else 8, shape, dtype=np.int32)
    pieces = Partition(lattice, classes.ravel(), 8).connected()
    expected = measure.label(classes + 1, connectivity=1 if name == "axes" else len(shape)).ravel() - 1
    np.testing.assert_array_equal(pieces.labels, expected)
    np.testing.assert_array_equal(pieces.first_pixels, np.unique(expected, return_index=True)[1])
    length = jumps(classes, dict(zip(map(tuple, lattice.steps), lattice.weights, strict=True)))
    assert pieces.border_length == pytest.approx(length)
    assert pieces.borders()[1].sum() == pytest.approx(length)
    image = rng.random((1, *shape))
    np.testing.assert_allclose(pieces.sums(image)[0][:, 0], np.bincount(expected, image.ravel()))


@pytest.mark.parametrize("shape", [(300, 97), (200, 2), (40, 50, 60), (1, 9000, 1)])
@pytest.mark.parametrize("name", ["axes", "diagonal"])
def test_wide_components_across_strips_match_skimage(shape, name):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3)
    classes = np.digitize(smooth, np.percentile(smooth, [15, 80])).astype(np.int32)
    pieces = Partition(Lattice(shape, name), classes.ravel(), 3).connected()
    expected = measure.label(classes + 1, connectivity=1 if name == "axes" else len(shape))
    np.testing.assert_array_equal(pieces.labels, expected.ravel() - 1)
